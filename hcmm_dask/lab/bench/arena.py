"""The cluster that the benchmark runs on: the user's as it is, or an emulated one."""

from __future__ import annotations

import importlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

import numpy as np
from dask.system import CPU_COUNT
from distributed import Client

from hcmm_dask.cluster.connection import connected
from hcmm_dask.cluster.roster import wait_for_workers
from hcmm_dask.errors import ClusterError, InputError
from hcmm_dask.lab.bench.cases import Phase
from hcmm_dask.lab.bench.throttle import Orders, Throttle
from hcmm_dask.lab.testing.faults import QUIET_WORKERS, FaultyWorkers
from hcmm_dask.planning.plan import counted

T = TypeVar("T")

_PATIENCE_SECONDS = 120
# The workers get two thirds of the machine. The scheduler, driver and throttle need the rest.
_PART_FOR_WORKERS = 2 / 3
_PROBE_SIDE = 768


class Arena:
    """A cluster that is left as it is."""

    def __init__(self, client: Client) -> None:
        self.client = client
        threads = self._threads()
        self.workers, self.lanes = len(set(threads)), len(threads)
        self.description = f"{counted(self.workers, 'worker')} with {counted(self.lanes, 'thread')}"

    def under(self, phases: Sequence[Phase]) -> AbstractContextManager[None]:
        return nullcontext()

    def settle(self) -> None:
        """Wait until each thread is free, since tasks that were given up run on for a while."""
        self._on_each_thread(_import, "dask.array")

    def blas_rate(self, dtype: str, seconds: float) -> float:
        """The flops a second of all threads at once."""
        with self.under([Phase(0, [1.0] * self.workers)]):
            return sum(self._on_each_thread(_blas_rate, dtype, seconds))

    def _threads(self) -> list[str]:
        members = wait_for_workers(self.client, _PATIENCE_SECONDS)
        return [address for address, member in members.items() for _ in range(member.threads)]

    def _on_each_thread(self, function: Callable[..., T], *arguments: object) -> list[T]:
        futures = [
            self.client.submit(function, *arguments, workers=[address], pure=False)
            for address in self._threads()
        ]
        try:
            return [future.result(_PATIENCE_SECONDS) for future in futures]
        except Exception as error:  # a time-out, or whatever a worker raised
            raise ClusterError(
                f"a worker could not run a small task within {_PATIENCE_SECONDS} s ({error!r}); "
                "the bench needs every worker free, answering and with hcmm-dask installed"
            ) from None


class EmulatedArena(Arena):
    def __init__(self, local: FaultyWorkers, throttle: Throttle) -> None:
        super().__init__(local.client)
        self._local, self._throttle = local, throttle
        self._names = list(local.processes)
        self._share = _PART_FOR_WORKERS * min(CPU_COUNT / self.workers, self.lanes / self.workers)
        self.description = (
            f"{self.workers} emulated workers of {counted(self.lanes // self.workers, 'thread')}, "
            f"each held to {self._share:.0%} of a core, "
            f"on one machine with {counted(CPU_COUNT, 'core')}"
        )

    @contextmanager
    def under(self, phases: Sequence[Phase]) -> Iterator[None]:
        pids = [self._local.processes[name].pid for name in self._names]
        self._throttle.order(Orders(pids, self._share, phases))
        yield
        self._throttle.order(Orders())
        for number, speed in enumerate(phases[-1].speeds):
            if speed is None:
                self._replace(number)

    def _replace(self, number: int) -> None:
        self._local.kill(self._names[number])  # in case the run ended before its time came
        self._local.processes[self._names[number]].wait()
        self._names[number] = self._local.add_worker()
        self._local.wait_for(self._names)


@contextmanager
def open_arena(scheduler: str | None, workers: int, threads: int = 1) -> Iterator[Arena]:
    if scheduler is not None:
        with connected(scheduler) as client:
            yield Arena(client)
    elif sys.platform == "linux":
        with (
            FaultyWorkers(workers, threads, environment=QUIET_WORKERS) as local,
            Throttle() as throttle,
        ):
            yield EmulatedArena(local, throttle)
    else:
        raise InputError(f"emulating a cluster needs Linux, not {sys.platform}; pass --scheduler")


def _import(module: str) -> None:
    importlib.import_module(module)


def _blas_rate(dtype: str, seconds: float) -> float:
    a = np.full((_PROBE_SIDE, _PROBE_SIDE), 0.5, dtype)
    b = a.copy()
    product = a @ b
    began, rounds = time.monotonic(), 0
    while not rounds or time.monotonic() - began < seconds:
        np.matmul(a, b, out=product)
        rounds += 1
    return 2 * _PROBE_SIDE**3 * rounds / (time.monotonic() - began)
