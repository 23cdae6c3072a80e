"""A client, its workers and what is known of their speeds, for as many operations as need them."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from distributed import Client

from hcmm_dask.cluster.annotations import Annotations
from hcmm_dask.cluster.connection import connected, default_cluster
from hcmm_dask.cluster.demand import seconds_per_thread
from hcmm_dask.cluster.roster import (
    MEMORY_SECONDS,
    WorkerInfo,
    out_of_memory,
    resources_of,
    wait_for_workers,
)
from hcmm_dask.errors import ClusterError
from hcmm_dask.internals import adaptive_maximum
from hcmm_dask.operands.request import Request
from hcmm_dask.options import Options
from hcmm_dask.planning.costs import arithmetic_seconds
from hcmm_dask.planning.planner import ExecutionPlan, make_plan
from hcmm_dask.planning.problem import (
    FIXED_SCHEMES,
    IDLE_WORKER_BYTES,
    Destination,
    Problem,
    Resources,
)
from hcmm_dask.planning.rates import Rates
from hcmm_dask.report.history import load_history
from hcmm_dask.report.report import Report
from hcmm_dask.worker.context import TaskContext

_COMPANY_OF_A_LONE_WORKER = 4
_MOST_WORKERS_TO_COUNT_ON = 1000


class Session:
    """A connection to a cluster, through which jobs are planned and run."""

    def __init__(self, client: Client, context: Callable[..., Any] = TaskContext) -> None:
        """`context` makes each task's `TaskContext`, on its worker."""
        self.client, self.context = client, context
        self.rates, self.annotations = Rates(), Annotations.current()
        self.is_borrowed = True
        """Whether the client is the caller's own, which outlives the session."""
        self.workers: dict[str, WorkerInfo] = {}
        """The running workers by address, as `resources` last found them."""
        self.slowness: dict[str, float] = {}
        """Each worker's time for a task over the median worker's, by its name."""

    @classmethod
    @contextmanager
    def open(
        cls, client: object, workers: int | None = None, small: bool = False
    ) -> Iterator[Session]:
        """Give the session `client`, or a new one for anything that `connected` takes."""
        if isinstance(client, Session):
            yield client
        else:
            with connected(client, workers, small) as own:
                session = cls(own)
                session.is_borrowed = own is client or (client is None and own is default_cluster())
                yield session

    @property
    def most_workers(self) -> float:
        """The number of workers up to which the cluster grows by itself, or 0 if it does not."""
        restricted = self.annotations.workers
        return 0 if restricted else adaptive_maximum(self.client.cluster)

    def resources(self, timeout: float) -> Resources:
        """Wait until the cluster has a worker, and sum up those that it then has."""
        self.workers = wait_for_workers(self.client, timeout, self.annotations)
        return resources_of(self.workers.values())

    def plan(self, request: Request, destination: Destination, kept: int = 0) -> ExecutionPlan:
        """Plan a product for the workers that are there or expected, once one has free memory.

        Their tiles leave room for `kept` bytes, which they are about to take on between them.
        """
        problem = replace(request.problem, destination=destination, rates=self.rates)
        self._require_room(request.options.timeout)
        expected = self._expected(problem, request.options)
        resources = resources_of(self.workers.values(), expected, kept)
        return make_plan(problem, resources, request.strategy)

    def counted_on(self, options: Options) -> list[WorkerInfo]:
        """List the workers as they are now, and idle ones for those that the cluster may add."""
        self.resources(options.timeout)
        present, most = list(self.workers.values()), max(self.announced(options), self.most_workers)
        coming = int(min(most, _MOST_WORKERS_TO_COUNT_ON)) - len(present)
        return present + [replace(present[0], memory_used=IDLE_WORKER_BYTES)] * coming

    def await_profile(self, plan: ExecutionPlan, options: Options) -> None:
        """Under a fixed scheme, wait for the workers that its user has planned on."""
        if plan.scheme in FIXED_SCHEMES and plan.profile and (options.workers or options.profile):
            tiles = sum(plan.profile) if plan.scheme == "sum-rate" else max(plan.profile)
            coming = resources_of(self.workers.values(), self.announced(options)).lanes
            needed = min(-(-tiles // plan.shares_per_lane), coming)
            self.workers = wait_for_workers(self.client, options.timeout, self.annotations, needed)

    def learn(self, report: Report) -> None:
        """Remember the workers' speeds in a finished job, for the next one."""
        self.slowness |= load_history(report).slowness

    def _require_room(self, timeout: float) -> None:
        deadline = time.monotonic() + min(timeout, MEMORY_SECONDS)
        while self.resources(timeout) and all(one.is_full for one in self.workers.values()):
            if time.monotonic() > deadline:
                raise ClusterError(out_of_memory(self.workers.values()))
            time.sleep(0.25)

    def announced(self, options: Options) -> int:
        """Return how many workers the user, or else the cluster's manager, says there will be."""
        if options.workers or self.annotations.workers or self.annotations.resources:
            return options.workers or 0
        return len(getattr(self.client.cluster, "plan", ()))

    def _expected(self, problem: Problem, options: Options) -> int:
        """Return how many workers to plan for, which for a long job may be more than announced."""
        announced, present = self.announced(options), resources_of(self.workers.values())
        if options.workers or options.scheme in FIXED_SCHEMES:
            return announced
        lone = present.workers == 1 and not announced
        most = self.most_workers or lone * _COMPANY_OF_A_LONE_WORKER
        seconds = arithmetic_seconds(problem)
        return max(announced, int(min(most, seconds / seconds_per_thread() / present.threads)))
