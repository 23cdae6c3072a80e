"""A flow that creates its cluster on a real SLURM."""

import runpy
import sys
import tempfile
from pathlib import Path

import pytest

from tests.flows import slurm
from tests.flows.stack import ROOT, Stack, wait_for
from tests.support import assert_within_tolerance, gaussian, load, store

pytestmark = [
    pytest.mark.long,
    pytest.mark.timeout(900),
    pytest.mark.skipif(not slurm.INSTALLED, reason=f"needs {', '.join(slurm.PROGRAMS)}"),
]

A, B = gaussian(600, 200), gaussian(200, 500)
PACE = """
import time
from hcmm_dask.worker.context import TaskContext

TaskContext.step = lambda self, name, step=TaskContext.step: time.sleep(0.25) or step(self, name)
"""


def test_an_adaptive_cluster_loses_a_job_midway(tmp_path, monkeypatch):
    (tmp_path / "pace.py").write_text(PACE)
    example = runpy.run_path(str(ROOT / "deploy/slurm.py"))["CLUSTER"]
    example["adapt_kwargs"]["maximum_jobs"] = 3
    example["cluster_kwargs"] |= {
        "cores": 1,
        "memory": "1GB",
        "python": sys.executable,
        "log_directory": str(tmp_path / "logs"),
        "scheduler_options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        "worker_extra_args": [
            *("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"),
            *("--preload", str(tmp_path / "pace.py")),
        ],
    }
    paths = {"a": store(tmp_path / "a", A), "b": store(tmp_path / "b", B), "out": "c.zarr"}

    def running():
        return slurm.ask("squeue", "-ho", "%i", "--states=running")

    with (
        tempfile.TemporaryDirectory() as short,  # a socket's path has at most 107 bytes
        slurm.serving(Path(short), monkeypatch),
        Stack(tmp_path) as stack,
    ):
        run = stack.submit("coded-matmul/on-demand", profile=[1] * 150, **paths, **example)
        wait_for(lambda: len(running()) == 3)
        wait_for(lambda: stack.artifacts(run).get("hcmm-progress", {}).get("data", 0) > 10)
        slurm.ask("scancel", "--signal=KILL", "--full", min(running(), key=int))
        assert stack.ending(run)["type"] == "COMPLETED"
        assert "lost" in stack.artifacts(run)["hcmm-summary"]["data"]
        wait_for(lambda: not slurm.ask("squeue", "-ho", "%i"))
    assert_within_tolerance(load(tmp_path / "c.zarr"), A, B)
