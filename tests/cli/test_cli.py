import json
import os
import pty
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from hcmm_dask import InputError, multiply
from hcmm_dask.cli import hcmm as commands
from hcmm_dask.cli import main
from tests.support import assert_within_tolerance, gaussian, load, store

A, B = gaussian(60, 50), gaussian(50, 40)


@pytest.fixture(autouse=True)
def _in_a_folder_with_operands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    store("a.zarr", A)
    store("b.zarr", B)


@pytest.fixture
def hcmm(capsys):
    def run(line):
        with pytest.raises(SystemExit) as exit_:
            main(line.split())
        return exit_.value.code or 0, *capsys.readouterr()

    return run


def test_a_local_cluster_a_progress_bar_and_a_summary():
    terminal, device = pty.openpty()
    script = "import sys; sys.modules['prefect'] = None; import hcmm_dask.__main__"
    command = [
        sys.executable,
        "-c",
        script,
        "multiply",
        "a.zarr",
        "b.zarr",
        "c.zarr",
        "--workers=2",
    ]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=device, env=environment
    ) as process:
        os.close(device)
        drawn = b""
        with suppress(OSError):  # how a terminal says that it was closed
            while data := os.read(terminal, 4096):
                drawn += data
        summary = process.stdout.read().decode()
    os.close(terminal)
    assert process.returncode == 0
    assert b"100% after" in drawn
    assert b"distributed" not in drawn
    assert all(
        word in summary for word in ("60 × 40 float64", "0 decoded", "worker-0", "Stragglers")
    )
    assert_within_tolerance(load("c.zarr"), A, B)


def test_json_feeds_the_next_run_and_verify_judges(hcmm, client, tmp_path):
    on = f"--scheduler {client.scheduler.address}"
    status, out, _ = hcmm(
        f"multiply a.zarr b.zarr c.zarr {on} --scheme hierarchical --profile 3,1 --json"
    )
    assert (status, json.loads(out)["plan"]["profile"]) == (0, [3, 1])
    (tmp_path / "report.json").write_text(out)
    assert hcmm(f"multiply a.zarr b.zarr c.zarr {on} --overwrite --history report.json")[0] == 0
    assert hcmm(f"verify a.zarr b.zarr c.zarr {on}")[0] == 0
    store("wrong.zarr", A @ B + 1e-6)
    status, out, _ = hcmm(f"verify a.zarr b.zarr wrong.zarr {on}")
    assert status == 1
    assert "product[0:60, 0:40]" in out


def test_plan_prints_for_people_and_for_programs(hcmm):
    assert "60 × 40 float64" in hcmm("plan a.zarr b.zarr")[1]
    plan = json.loads(hcmm("plan a.zarr a.zarr --transpose-a --workers 16 --json")[1])
    assert (plan["shape"], plan["workers"], plan["symmetric"]) == ([50, 50], 16, True)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("missing.zarr b.zarr c.zarr", "missing.zarr"),
        ("a.zarr a.zarr c.zarr", "did you mean --transpose-b or"),
        ("a.zarr b.zarr c.zarr --profile 1,2", "rises"),
        ("a.zarr b.zarr c.zarr --profile 9 --scheduler {live}", "4 worker threads"),
        ("a.zarr b.zarr b.zarr --overwrite", "overlaps the input"),
        ("a.zarr b.zarr c.zarr --scheduler {dead}", "cannot reach"),
        ("a.zarr b.zarr c.zarr --scheme best", "adaptive"),
        ("a.zarr b.zarr c.zarr --storage-options secret", "not JSON"),
        ("a.zarr b.zarr", "OUT"),
    ],
)
def test_bad_input_gives_one_line_and_writes_nothing(
    hcmm, client, tmp_path, monkeypatch, line, words
):
    monkeypatch.setattr("hcmm_dask.cluster.connection.CONNECT_SECONDS", 1 if "dead" in line else 30)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        dead = f"tcp://127.0.0.1:{unanswered.getsockname()[1]}"
        status, out, error = hcmm(
            "multiply " + line.format(live=client.scheduler.address, dead=dead)
        )
    assert (status != 0, out, error.count("\n")) == (True, "", 1)
    assert words in error
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zarr", "b.zarr"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--transpose-b", "did you mean no --transpose-b?"),
        ("--top-k 99", "--top-k is 99"),
        ("--timeout -1", "--timeout is -1"),
        ("--dim x", "no 'x'; leave out --dim to"),
        ("--dim x --transpose-a", "leave out --transpose-a and --transpose-b"),
        ("--batch x", "--batch matches dimensions by name; name the summed ones with --dim too"),
        ("--tolerance 1e-30", "--tolerance 1e-30 is below"),
        ("--dtype int8", "leave --dtype out"),
        ("--workers 4 --scheme polynomial --profile 2,1", "--profile 2 or --scheme hierarchical"),
        ("--history absent.json", "--history: absent.json cannot be read"),
        ("--chunks top_k=1", "--chunks names 'top_k'"),
    ],
)
def test_errors_name_flags(hcmm, flags, words):
    assert words in hcmm(f"plan a.zarr b.zarr {flags}")[2]


def test_an_error_that_is_made_on_a_worker_names_flags_too(hcmm, client):
    store("large.zarr", np.full((4, 4), 100, np.int8))
    line = f"multiply large.zarr large.zarr c.zarr --scheduler {client.scheduler.address}"
    assert "pass --dtype float64 for" in hcmm(f"{line} --dtype int8")[2]
    with pytest.raises(InputError, match="pass dtype='float64' for"):
        multiply("large.zarr", "large.zarr", "c.zarr", dtype="int8", client=client)


def test_a_path_that_looks_like_an_option_stays(hcmm):
    assert "/top_k/dim=3 does not exist" in hcmm("plan top_k/dim=3 b.zarr")[2]


@pytest.mark.parametrize(
    ("flags", "shown"),
    [
        ("", {"100%", "warning"}),
        ("--verbose", {"100%", "warning", "Planned", "Committed"}),
        ("--no-progress", {"warning"}),
        ("--quiet", set()),
    ],
)
def test_a_piped_command_talks_on_stderr_only(hcmm, client, flags, shown):
    line = f"multiply a.zarr b.zarr c.nc --scheduler {client.scheduler.address}"
    _, out, error = hcmm(f"{line} --json {flags}")
    assert json.loads(out)["tiles"] > 0
    assert {word for word in ("100%", "warning", "Planned", "Committed") if word in error} == shown
    assert "\x1b" not in error
    assert "allow --overwrite" in hcmm(line)[2]


@pytest.mark.parametrize(
    ("line", "overwrite", "paths"),
    [
        ("a b c", False, "a b c"),
        ("--overwrite a b c", True, "a b c"),
        ("a --overwrite b c", True, "a b c"),
        ("a b c --overwrite", True, "a b c"),
        ("a b c --overwrite --skipna", True, "a b c"),
        ("a b --overwrite outdated", True, "a b outdated"),
        ("--overwrite -- a b --overwrite", True, "a b --overwrite"),
        ("--overwrite=outdated a b c", "outdated", "a b c"),
        ("--overwrite outdated a b c", "outdated", "a b c"),
        ("a b outdated --overwrite outdated", "outdated", "a b outdated"),
    ],
)
def test_overwrite_stands_alone_or_has_a_value_in_any_position(line, overwrite, paths):
    given = commands.get_command(None, "multiply").make_context("multiply", line.split()).params
    assert (given["overwrite"], [given["a"], given["b"], given["out"]]) == (
        overwrite,
        paths.split(),
    )


@pytest.mark.parametrize("flag", ["--overwrite outdatd", "--overwrite=", "--overwrite=false"])
def test_overwrite_refuses_any_other_value(hcmm, flag):
    status, _, error = hcmm(f"multiply a.zarr b.zarr c.zarr {flag}")
    assert (status, "as --overwrite=outdated" in error) == (2, True)


def test_an_up_to_date_product_keeps_the_page_of_the_run_that_made_it(hcmm):
    line = "multiply a.zarr b.zarr c.zarr --overwrite=outdated --report"
    assert hcmm(f"{line} first.html")[1].startswith("Wrote")
    page = Path("first.html").read_text()
    assert "c.zarr (60 × 40 float64) is up to date" in hcmm(f"{line} first.html")[1]
    assert Path("first.html").read_text() == page
    assert json.loads(hcmm(f"{line} second.html --json")[1])["up_to_date"]
    assert "up to date" in Path("second.html").read_text()


def test_an_svd_is_redone_when_its_files_or_options_change_and_only_then(hcmm):
    def run(flags=""):
        line = f"svd day*.npy pca.zarr --rank 2 --overwrite outdated --json {flags}"
        report = json.loads(hcmm(line)[1])
        return report["up_to_date"], report["singular_values"]

    def values_of(matrix):
        return pytest.approx(np.linalg.svdvals(matrix)[:2], rel=1e-4)

    np.save("day1.npy", A[:30])
    assert run() == (False, values_of(A[:30]))
    assert run("--scheduler not-needed") == (True, values_of(A[:30]))
    np.save("day2.npy", A[30:])
    assert run() == (False, values_of(A))
    assert run() == (True, values_of(A))
    assert run("--center") == (False, values_of(A - A.mean(axis=0)))


@pytest.mark.parametrize("command", ["svd --rank 2 a.npz", "multiply a.npz b.zarr"])
def test_an_operand_that_must_be_copied_can_be_up_to_date_too(hcmm, command):
    def is_up_to_date():
        return json.loads(hcmm(f"{command} c.zarr --overwrite=outdated --json")[1])["up_to_date"]

    scipy.sparse.save_npz("a.npz", scipy.sparse.csr_array(A))
    assert [is_up_to_date(), is_up_to_date()] == [False, True]
    scipy.sparse.save_npz("a.npz", scipy.sparse.csr_array(2 * A))
    assert not is_up_to_date()
