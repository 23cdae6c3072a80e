"""Starting a cluster on loopback."""

from __future__ import annotations

import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from distributed.deploy.utils import nprocesses_nthreads
from distributed.system import MEMORY_LIMIT

from hcmm_dask.cluster.annotations import Annotations
from hcmm_dask.cluster.roster import WorkerInfo, current_workers
from hcmm_dask.errors import ClusterError, option

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 10
_START_SECONDS = 180
_ONE_BLAS_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)


class LocalWorkers:
    """A scheduler in this process, and workers that are `dask worker` processes.

    `LocalCluster`'s own workers import the caller's main module again, which breaks a script
    without a `__main__` guard and loads all of Prefect under a flow.
    """

    def __init__(
        self,
        workers: int | None = None,
        threads: int | None = None,
        *,
        memory_limit: int | None = None,
        dashboard_port: int | None = None,
        environment: Mapping[str, str] | None = None,
    ) -> None:
        """A `dashboard_port` of 0 takes any free port, and None serves no dashboard."""
        self._count = workers or nprocesses_nthreads()[0]
        self._threads = threads or max(1, CPU_COUNT // self._count)
        self._memory_limit = memory_limit or MEMORY_LIMIT // self._count
        self._dashboard_port = dashboard_port
        self._environment = {**os.environ, **_ONE_BLAS_THREAD, **(environment or {})}
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        """The process of each worker, by the worker's name."""

    def __enter__(self) -> Self:
        if dask.config.get("distributed.comm.require-encryption"):
            raise ClusterError(
                "Dask's settings have require-encryption, but the local cluster that would be "
                f"started has no TLS; start one that has, and pass it as {option('client', ...)}"
            )
        with ExitStack() as stack:
            self._scratch = stack.enter_context(
                tempfile.TemporaryDirectory(prefix="hcmm-workers-", ignore_cleanup_errors=True)
            )
            self.cluster = stack.enter_context(
                LocalCluster(
                    n_workers=0,
                    host=LOOPBACK,
                    protocol="tcp://",
                    dashboard_address=f"{LOOPBACK}:{self._dashboard_port or 0}",
                    scheduler_kwargs={"dashboard": False}
                    if self._dashboard_port is None
                    else {"dashboard": True, "preload": ["hcmm_dask.dashboard"]},
                    silence_logs=logging.ERROR,
                )
            )
            self.client = stack.enter_context(Client(self.cluster, set_as_default=False))
            stack.callback(self._stop_workers)
            self.wait_for([self.add_worker() for _ in range(self._count)])
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def revive(self) -> list[str]:
        """Start the workers that have ended again, and return their names."""
        ended = {name for name, process in self.processes.items() if process.poll() is not None}
        # The scheduler refuses a name that it still knows.
        free = ended and ended - {member.name for member in self.members().values()}
        return [self.add_worker(name) for name in sorted(free)]

    def add_worker(
        self, name: str | None = None, *, threads: int | None = None, launcher: Sequence[str] = ()
    ) -> str:
        """Start one more worker, and return its name without waiting for it.

        `launcher` is a command that runs the worker's, as `env` does.
        """
        name = name or f"worker-{len(self.processes)}"
        command = [
            *launcher,
            *(sys.executable, "-P", "-m", "distributed.cli.dask_worker"),
            *(self.cluster.scheduler_address, "--preload", _same_modules()),
            *("--name", name, "--no-nanny", "--nthreads", str(threads or self._threads)),
            *("--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"),
            *("--memory-limit", str(self._memory_limit), "--local-directory", self._scratch),
            *("--death-timeout", "60", "--preload", "hcmm_dask.worker.nodes"),
            *("--preload", "scipy.linalg"),  # or the first task would make its worker look slow
        ]
        with open(self._log(name), "wb") as log:  # noqa: PTH123
            # In a session of its own, so that Ctrl-C reaches only the driver, which tidies up.
            self.processes[name] = subprocess.Popen(
                command,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        return name

    def wait_for(self, names: list[str]) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while waiting := set(names) - {member.name for member in self.members().values()}:
            for name, process in self.processes.items():
                if name in waiting and (process.poll() is not None or time.monotonic() > deadline):
                    with open(self._log(name), errors="replace") as log:  # noqa: PTH123
                        last = log.read().strip().rpartition("\n")[2]
                    raise ClusterError(
                        f"a local worker did not start ({last}); pass {option('client', ...)}"
                    )
            time.sleep(0.05)

    def members(self) -> dict[str, WorkerInfo]:
        return current_workers(self.client, CONNECT_SECONDS, Annotations())

    def _log(self, name: str) -> str:
        return f"{self._scratch}/{name.encode().hex()}.log"

    def _stop_workers(self) -> None:
        for process in self.processes.values():
            process.kill()
        for process in self.processes.values():
            process.wait()
        # A scheduler that closes before it has noticed logs a traceback for each worker.
        deadline = time.monotonic() + CONNECT_SECONDS
        while self.cluster.scheduler.workers and time.monotonic() < deadline:
            time.sleep(0.01)


def _same_modules() -> str:
    """Return code that lets a worker import the caller's modules, after Python's own."""
    folders = [str(Path(folder).absolute()) for folder in (*sys.path, "")]
    return f"import sys; sys.path += [one for one in {folders!a} if one not in sys.path]"


def default_workers() -> list[WorkerInfo]:
    """Describe the workers that `LocalWorkers()` would start."""
    count = nprocesses_nthreads()[0]
    return [WorkerInfo("", max(1, CPU_COUNT // count), MEMORY_LIMIT // count)] * count
