import json
import math
import shutil
import subprocess
import sys

import psutil
import pytest
import zarr
from click.testing import CliRunner

from hcmm_dask.cli import hcmm
from hcmm_dask.errors import ClusterError, InputError
from hcmm_dask.lab.bench import in_memory, neighbours, parity, scaling
from hcmm_dask.lab.bench.cases import SCENARIOS, SHAPES, Extent, Phase, limit_seconds, phases_of
from hcmm_dask.lab.bench.clusters import BenchCluster
from hcmm_dask.lab.bench.harness import Contender, Harness, OutOfTimeError
from hcmm_dask.lab.bench.results import CONTENDERS, BenchResults, Case, Run
from hcmm_dask.lab.bench.throttle import Orders, Throttle
from hcmm_dask.lab.bench.workload import Workload
from tests.support import eventually, repeats

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="the throttle needs Linux")


def bench(*arguments):
    words = ["bench", "--scale", "0.02", *map(str, arguments)]
    return CliRunner().invoke(hcmm, words, catch_exceptions=False)


@linux_only
def test_an_emulated_cluster_gives_json_and_a_plot(tmp_path):
    plot = tmp_path / "plot.svg"
    cases = "--shape", "square", "--scenario", "passing", "--scenario", "one-freezes"
    flags = (
        "--workers",
        2,
        "--threads",
        2,
        "--give-up",
        3,
        "--folder",
        tmp_path,
        "--plot",
        plot,
        "--json",
    )
    results = json.loads(bench(*cases, *flags).stdout)
    assert results["cluster"].startswith("2 emulated workers of 2 threads")
    passing, frozen = results["cases"]
    assert passing["scenario"] == "passing"
    assert tuple(passing["contenders"]) == CONTENDERS
    assert passing["limit"] > 0
    assert frozen["contenders"]["dask.array"]["seconds"] is None
    assert "square, one-freezes" in plot.read_text()
    assert list(tmp_path.iterdir()) == [plot]


def test_a_given_cluster_is_measured_as_it_is(workers, tmp_path):
    shapes = "--shape", "gram", "--shape", "zstd-steps"
    cluster = "--scheduler", workers.cluster.scheduler_address, "--folder", tmp_path
    table = bench(*shapes, *cluster, "--give-up", 120).stdout.partition("\n\n")[0]
    heading, _, *rows = ([cell.strip() for cell in x.split("|")[1:-1]] for x in table.splitlines())
    assert tuple(heading[3:6]) == CONTENDERS
    assert [row[:2] for row in rows] == [["gram", "as it is"], ["zstd-steps", "as it is"]]
    assert all(cell.endswith("×)") for row in rows for cell in row[3:6])
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("names", ["forward", *repeats("forward transposed svd")])
def test_the_schemes_of_a_persisted_matrix_race_plain_dask(workers, tmp_path, names):
    cluster = "--scheduler", workers.cluster.scheduler_address, "--folder", tmp_path
    jobs = [word for name in names.split() for word in ("--job", name)]
    results = json.loads(bench(*jobs, *cluster, "--plot", tmp_path / "a.svg", "--json").stdout)
    assert [case["job"] for case in results["held"]] == ["loading", *jobs[1::2]]
    for case in results["held"]:
        assert {"hierarchical", "polynomial", "sum-rate", "Dask"} < case["seconds"].keys()
    assert f"{jobs[-1]}, healthy" in (tmp_path / "a.svg").read_text()


def test_the_check_sees_one_wrong_entry(client, tmp_path):
    workload = Workload(SHAPES["thin"].product.scaled(0.01), BenchCluster(client), tmp_path)
    contender = workload.with_dask(workload.product.dask_blocks[-1])
    written = contender.run(120)
    assert contender.is_right(written)
    zarr.open_array(f"{written.out}/product")[7, 0] = 100
    assert not contender.is_right(written)


def test_the_harness_takes_turns_and_refuses_a_wrong_result(client):
    harness, turns = Harness(BenchCluster(client)), []

    def too_slow(give_up):
        turns.append("slow")
        raise OutOfTimeError

    quick = Contender("quick", lambda give_up: turns.append("quick"), lambda result: True)
    timings = harness.rounds([quick, Contender("slow", too_slow, bool)], 3)
    assert turns == ["quick", "slow", "quick", "slow", "quick"]  # two of three settle a median
    assert [timing.seconds for timing in timings["slow"]] == [math.inf] * 2
    with pytest.raises(ClusterError, match="liar gave a wrong result"):
        harness.time(Contender("liar", lambda give_up: 5, lambda result: result == 4))


@linux_only
@pytest.mark.long
@pytest.mark.timeout(900)
def test_the_other_benchmarks_run_at_toy_size(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(neighbours, "_SHAPE", (300, 8))
    toy = parity.Comparison("toy", Extent(60, 40, 20), (3,), ("one-dies",))
    monkeypatch.setattr(parity, "COMPARISONS", [toy])
    neighbours.main()
    parity.main()
    in_memory.main(0.02)
    for part in (scaling.against_numpy, scaling.beyond_memory, scaling.growth):
        part(tmp_path, side=50)
    printed = capsys.readouterr().out
    for words in (
        "two arrays",
        "| toy | one-dies",
        "| covariance | half-slow",
        "numpy.matmul",
        "0 bytes spilled",
        "10 × the terms",
    ):
        assert words in printed


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("weed"), reason="needs weed")
def test_the_benchmark_on_slow_storage_runs_at_toy_size():
    flags = "thin", "--unthrottled", "--scale", "0.02", "--repeats", "1", "--latency", "0.001"
    command = [sys.executable, "-m", "hcmm_dask.lab.bench.slow_storage", *flags]
    assert "| thin | " in subprocess.check_output(command, text=True)


@linux_only
def test_the_throttle_stops_and_kills_and_lets_go_when_it_ends():
    command = [sys.executable, "-c", "input()"]
    with (
        subprocess.Popen(command, stdin=subprocess.PIPE) as frozen,
        subprocess.Popen(command, stdin=subprocess.PIPE) as doomed,
    ):
        status = psutil.Process(frozen.pid).status
        with Throttle() as throttle:
            phases = [Phase(0, [1, 1]), Phase(0.05, [0, None])]
            throttle.order(Orders([frozen.pid, doomed.pid], 0.5, phases))
            assert doomed.wait(60) == -9
            eventually(lambda: status() == psutil.STATUS_STOPPED)
        frozen.communicate(b"\n", timeout=60)
        assert frozen.returncode == 0


@pytest.mark.parametrize(
    ("scenario", "seconds"),
    list(zip(SCENARIOS, [10, 10 / 0.75, 80 / 7.1, 3 + 8, 3 + 8, 80 / 7.1], strict=True)),
)
def test_the_limit_allows_for_the_scenario(scenario, seconds):
    assert limit_seconds(phases_of(scenario, 8, 10, seed=0), 10) == pytest.approx(seconds)


def test_passing_slowness_moves_from_worker_to_worker():
    assert len({phase.speeds.index(0.1) for phase in phases_of("passing", 8, 10, seed=0)}) == 8


def test_a_run_that_was_given_up_counts_in_the_median():
    seconds = [[1, 9, 2], [1, math.inf, 3], [math.inf, math.inf]]
    runs = {
        name: [Run(each, limit=0.5) for each in times]
        for name, times in zip(CONTENDERS, seconds, strict=True)
    }
    results = BenchResults("x", 3, [Case("square", "healthy", "AB", Extent(1, 1, 1), 20, runs)])
    assert "| 2.00 s (4.00 ×) | 3.00 s (6.00 ×) | not done after 20 s |" in str(results)
    assert "Infinity" not in json.dumps(results.to_dict())


@pytest.mark.parametrize(
    ("flags", "problem"),
    [
        (["--scheduler", "tcp://127.0.0.1:0"], "add --folder"),
        (["--scheduler", "tcp://127.0.0.1:0", "--scenario", "one-dies"], "as it is"),
        (["--job", "svd", "--scenario", "one-dies"], "one-passing"),
        (["--plot", "plot.txt"], "ending in .png"),
        (["--plot", "missing/plot.png"], "folder that can be written"),
        (["--scale", "1000"], "lower --scale"),
    ],
)
def test_bad_flags_are_refused_at_once(flags, problem):
    with pytest.raises(InputError, match=problem):
        bench(*flags)
