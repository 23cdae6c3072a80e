"""Progress, the log and warnings, as a user meets them."""

import logging
import signal
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pytest
import xarray as xr

import hcmm_dask as hcmm
from hcmm_dask.lab.testing.faults import Paced
from hcmm_dask.report.displays import lines
from hcmm_dask.report.progress import Status, TimeLeft
from tests.support import gaussian, interrupted, multiply_with, names, store

A = gaussian(300, 200)
CALLS = {
    "multiply": lambda a, **options: hcmm.multiply(a, a, f"{a}-c", transpose_b=True, **options),
    "matmul": lambda a, **options: hcmm.matmul(a, A.T, profile=(4, 4), **options),
    "verify": lambda a, **options: hcmm.verify(a, A.T, A @ A.T, **options),
    "persist": lambda a, **options: hcmm.persist(a, **options).close(),
    "svd": lambda a, **options: hcmm.svd(a, 2, center=True, **options),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_callable_hears_counts_that_rise_to_the_total(call, client, tmp_path, capsys):
    a, heard = store(tmp_path / "a", A), []
    call(a, client=client, progress=heard.append)
    assert [one.done for one in heard] == sorted(one.done for one in heard)
    assert heard[-1].done == heard[-1].total > 0
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("progress", [None, False, True])
def test_without_a_terminal_only_true_writes_lines(client, capsys, progress):
    hcmm.matmul(A, A.T, client=client, progress=progress)
    out, error = capsys.readouterr()
    assert (out, "100% after" in error, "\x1b" in error) == ("", bool(progress), False)


def test_lines_come_soon_and_then_rarely():
    written = []
    display = lines(written.append)
    for second in (*range(101), 100):
        display(Status(second, 100, second, 100 - second, ("w\x1b",) * (second == 6)))
    assert [int(line.partition("%")[0]) for line in written] == [0, 2, 6, 14, 30, 60, 90, 100]
    assert written[2] == "6% after 6 s, about 94 s left; stragglers: w\\x1b"


def test_the_time_left_does_not_count_resumed_tiles():
    left = TimeLeft()
    seen = [(80, 5), (80, 6), (82, 9), (82, 10), (99, 43), (99, 50), (100, 51)]
    assert [left.estimate(done, 100, at) for done, at in seen] == [None, None, 36, 35, 2, 2, 0]


def test_the_time_left_is_unknown_while_nothing_finishes():
    left = TimeLeft()
    seen = [(0, 0), (10, 3), (20, 6), (20, 9), (20, 13), (20, 30), (30, 30)]
    assert [left.estimate(done, 100, at) for done, at in seen] == [None, 27, 24, 21, None, None, 70]


def test_the_log_tells_of_the_plan_resuming_stragglers_and_the_commit(workers, tmp_path, caplog):
    a, options = store(tmp_path / "a", A), {"transpose_b": True, "profile": (4,) * 6}
    with interrupted() as observer:
        multiply_with(None, a, a, tmp_path / "c", workers.client, observer, **options)
    with caplog.at_level(logging.INFO, "hcmm_dask"), workers.frozen(victim := names(workers)[0]):
        multiply_with(Paced(0.1), a, a, tmp_path / "c", workers.client, **options)
    ours = [one.message for one in caplog.records if one.name == "hcmm_dask"]
    assert ours[0].startswith(f"Planned {tmp_path}/c\nProduct   300 × 300")
    assert ours[1].startswith("Resumed")
    assert ours.count(f"Worker {victim} is unresponsive") == 1
    assert any(one.startswith(f"Committed {tmp_path}/c after") for one in ours)


def test_ctrl_c_says_that_the_command_resumes(workers, tmp_path):
    a = store(tmp_path / "a", A)
    command = [sys.executable, "-m", "hcmm_dask", "multiply", a, a, tmp_path / "c", "--transpose-b"]
    command += ["--scheduler", workers.cluster.scheduler_address]
    with (
        workers.frozen(*names(workers)),
        subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process,
    ):
        assert process.stderr.readline().startswith("hcmm: 0% after")
        process.send_signal(signal.SIGINT)
        last = process.stderr.read().splitlines()[-1]
    assert last == "hcmm: interrupted; the same command resumes from the finished tiles"
    assert process.returncode == 130


@pytest.mark.parametrize("name", ["c.npy", "c.NC", "c.csv"])
def test_an_output_named_as_a_file_warns_with_a_line_that_converts_it(client, tmp_path, name):
    with pytest.warns(UserWarning, match="Zarr folder") as caught:
        hcmm.multiply(A, A.T, out := tmp_path / name, client=client)
    assert caught[0].filename == __file__
    out.rename(tmp_path / "c.zarr")
    exec(str(caught[0].message).partition("convert it with ")[2], {"numpy": np, "xarray": xr})
    readers = {"c.npy": np.load, "c.NC": xr.load_dataarray}
    read = readers.get(name, lambda path: np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:])
    np.testing.assert_allclose(read(out), A @ A.T, atol=1e-10)


def test_scheduler_points_to_client():
    with pytest.raises(hcmm.InputError, match=r"did you mean client=\?"):
        hcmm.matmul(A, A.T, scheduler="tcp://127.0.0.1:1")


def test_a_report_names_its_making_and_saves_itself(client, tmp_path):
    a = store(tmp_path / "a", A)
    report = hcmm.multiply(a, A.T, tmp_path / "c", client=client)
    assert (report.inputs, report.release) == ((a, "a NumPy array"), hcmm.__version__)
    assert abs(datetime.fromisoformat(report.created) - datetime.now(UTC)).total_seconds() < 600
    page = report.to_html(tmp_path / "run.html")
    assert page == (tmp_path / "run.html").read_text()
    assert all(word in text for word in (a, report.created) for text in (page, str(report)))
