"""The soak, run as its users run it, and the confinement of its workers."""

import subprocess
import sys

import numpy as np
import psutil
import pytest

from hcmm_dask import ClusterError
from hcmm_dask.lab.soak import MOST_UNPACKING_RUNS
from hcmm_dask.lab.testing.confinement import confining_launcher
from hcmm_dask.lab.testing.faults import FaultyWorkers
from tests.support import eventually

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this")


def soak(*arguments):
    command = [sys.executable, "-m", "hcmm_dask.lab.soak", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def tally_of(*arguments):
    result = soak(*arguments)
    assert result.returncode == 0, result.stderr
    lines = (line.split(maxsplit=1) for line in result.stdout.splitlines())
    return {label: int(count.replace(",", "")) for count, label in lines}


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_three_hundred_runs_under_random_faults():
    tally = tally_of(300)
    assert tally["runs"] == 300
    assert min(tally[f"{name} of arrays"] for name in ("matmul", "persist", "svd")) > 10
    assert min(tally["freeze"], tally["kill"], tally["decoded"], tally["persisted"]) > 20
    assert min(tally["adaptive"], tally["foreign tasks"], tally["join"], tally["retire"]) > 0


@pytest.mark.long
@pytest.mark.timeout(1200)
def test_every_run_unpacks_under_random_faults(tmp_path):
    tally = tally_of(12, 0, "--unpack", "--log", tmp_path / "log")
    assert tally["runs"] == tally["unpacked"] == 12
    assert tally["freeze while unpacking"] > 12
    assert tally["kill while unpacking"] > 0
    assert (tmp_path / "log").read_text().count("was right") == 12


@pytest.mark.long
def test_too_many_unpacking_runs_are_refused():
    assert "at most 25" in soak(MOST_UNPACKING_RUNS + 1, "--unpack").stderr


@linux_only
def test_workers_are_limited_in_memory_and_in_number():
    with FaultyWorkers(1, 1, hard_memory_limit=2**30, most_workers=1) as workers:
        assert workers.client.submit(lambda: np.empty(2**20, "u1").size).result() == 2**20
        with pytest.raises(MemoryError):
            workers.client.submit(lambda: np.empty(2**30, "u1").size).result()
        with pytest.raises(ClusterError, match="most_workers"):
            workers.add_worker()


@linux_only
def test_a_frozen_process_does_not_outlive_its_killed_owner():
    script = """if True:
        import os, subprocess, sys
        command = [*sys.argv[1:-2], str(os.getpid()), "0", "sh", "-c", "echo $$; kill -STOP $$"]
        subprocess.run(command, start_new_session=True)
    """
    command = [sys.executable, "-c", script, *confining_launcher(None)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as owner:
        frozen = psutil.Process(int(owner.stdout.readline()))
        eventually(lambda: frozen.status() == psutil.STATUS_STOPPED)
        owner.kill()
        assert owner.stdout.read() == b""  # the pipe closes only once the frozen process has ended
