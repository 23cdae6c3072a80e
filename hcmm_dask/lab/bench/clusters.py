"""The clusters that benchmarks run on: one that is left as it is, or an emulated one."""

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
from hcmm_dask.cluster.local import LocalWorkers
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


class BenchCluster:
    """A cluster that is measured as it is, with no faults added."""

    def __init__(self, client: Client) -> None:
        self.client = client
        threads = self.thread_addresses()
        self.workers, self.threads = len(set(threads)), len(threads)
        self.description = (
            f"{counted(self.workers, 'worker')} with {counted(self.threads, 'thread')}"
        )

    def under(self, phases: Sequence[Phase]) -> AbstractContextManager[None]:
        """Put the workers through these phases during a block. Without any, they are healthy."""
        return nullcontext()

    def settle(self) -> None:
        """Wait until each thread is free, since tasks that were given up run on for a while."""
        self.preload("sys")

    def preload(self, module: str) -> None:
        """Import a module on every worker."""
        self._on_each_thread(_import, module)

    def blas_rate(self, dtype: str, seconds: float) -> float:
        """Measure the flops a second that all threads reach when they multiply at once."""
        with self.under(()):
            return sum(self._on_each_thread(_blas_rate, dtype, seconds))

    def thread_addresses(self) -> list[str]:
        """Return each worker's address, once for each of its threads."""
        members = wait_for_workers(self.client, _PATIENCE_SECONDS)
        return [address for address, member in members.items() for _ in range(member.threads)]

    def _on_each_thread(self, function: Callable[..., T], *arguments: object) -> list[T]:
        futures = [
            self.client.submit(function, *arguments, workers=[address], pure=False)
            for address in self.thread_addresses()
        ]
        try:
            return [future.result(_PATIENCE_SECONDS) for future in futures]
        except Exception as error:  # a time-out, or whatever a worker raised
            raise ClusterError(
                f"a worker could not run a small task within {_PATIENCE_SECONDS} s ({error!r}); "
                "the bench needs every worker free, answering and with hcmm-dask installed"
            ) from None


class EmulatedCluster(BenchCluster):
    """Local workers that are each held to a share of a core, which a fault can lower."""

    def __init__(self, local: FaultyWorkers, throttle: Throttle) -> None:
        super().__init__(local.client)
        self._local, self._throttle = local, throttle
        self._names = list(local.processes)
        threads_each = self.threads // self.workers
        self._share = _PART_FOR_WORKERS * min(CPU_COUNT / self.workers, threads_each)
        self.description = (
            f"{self.workers} emulated workers of {counted(threads_each, 'thread')}, "
            f"each held to {self._share:.0%} of a core, "
            f"on one machine with {counted(CPU_COUNT, 'core')}"
        )

    @contextmanager
    def under(self, phases: Sequence[Phase]) -> Iterator[None]:
        pids = [self._local.processes[name].pid for name in self._names]
        phases = phases or [Phase(0, [1.0] * self.workers)]
        self._throttle.order(Orders(pids, self._share, phases))
        try:
            yield
        finally:
            self._throttle.order(Orders())
        for number, speed in enumerate(phases[-1].speeds):
            if speed is None:
                self._replace(number)

    def _replace(self, number: int) -> None:
        self._local.kill(self._names[number])  # in case the run ended before its time came
        self._names[number] = self._local.add_worker()
        self._local.wait_for(self._names)


@contextmanager
def open_cluster(scheduler: str | None, workers: int, threads: int = 1) -> Iterator[BenchCluster]:
    """Connect to `scheduler`, or without one start an emulated cluster of this size."""
    if scheduler is not None:
        with connected(scheduler) as client:
            yield BenchCluster(client)
    elif sys.platform == "linux":
        with (
            FaultyWorkers(workers, threads, environment=QUIET_WORKERS) as local,
            Throttle() as throttle,
        ):
            yield EmulatedCluster(local, throttle)
    else:
        raise InputError(f"emulating a cluster needs Linux, not {sys.platform}; pass --scheduler")


@contextmanager
def unthrottled_cluster(workers: int = 2) -> Iterator[BenchCluster]:
    """Start local workers of one thread each, which run at full speed."""
    with LocalWorkers(workers, 1) as local:
        yield BenchCluster(local.client)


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
