"""A client, its workers and what is known of their speeds, for as many operations as need them."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from distributed import Client

from hcmm_dask.cluster.connection import connected
from hcmm_dask.cluster.demand import seconds_per_thread
from hcmm_dask.cluster.driver import Driver
from hcmm_dask.cluster.graph import PinnedGraph
from hcmm_dask.cluster.roster import WorkerInfo, resources_of, wait_for_workers
from hcmm_dask.cluster.terms import Terms
from hcmm_dask.errors import ClusterError
from hcmm_dask.internals import adaptive_maximum
from hcmm_dask.operands.request import Request
from hcmm_dask.options import Options
from hcmm_dask.planning.costs import tile_seconds
from hcmm_dask.planning.plan import format_size
from hcmm_dask.planning.planner import ExecutionPlan, make_plan
from hcmm_dask.planning.problem import FIXED_SCHEMES, Destination, Problem, Resources
from hcmm_dask.planning.rates import Rates
from hcmm_dask.report.history import load_history
from hcmm_dask.report.report import Report
from hcmm_dask.worker.context import TaskContext

HEARTBEAT_SECONDS = 6.0
"""A worker's memory is known from its heartbeats, so what was just freed may take this long."""
_COMPANY_OF_A_LONE_WORKER = 4


class Session:
    def __init__(self, client: Client, context: Callable[..., Any] = TaskContext) -> None:
        """`context` makes each task's `TaskContext`, on its worker."""
        self.client, self.context = client, context
        self.rates, self.terms = Rates(), Terms.current()
        self.workers: dict[str, WorkerInfo] = {}
        """By address, as `resources` last found them."""
        self.slowness: dict[str, float] = {}
        """By name: a worker's time for a task over the median worker's."""

    @classmethod
    @contextmanager
    def open(
        cls, client: object, workers: int | None = None, small: bool = False
    ) -> Iterator[Session]:
        """For a session, or anything that `connected` takes. Only what is opened is closed."""
        if isinstance(client, Session):
            yield client
        else:
            with connected(client, workers, small) as own:
                yield cls(own)

    def resources(self, timeout: float) -> Resources:
        """Once there is a worker."""
        self.workers = wait_for_workers(self.client, timeout, self.terms)
        return resources_of(self.workers.values())

    def plan(self, request: Request, destination: Destination) -> ExecutionPlan:
        problem = replace(request.problem, destination=destination, rates=self.rates)
        self._require_room(request.options.timeout)
        resources = resources_of(self.workers.values(), self._expected(problem, request.options))
        return make_plan(problem, resources, request.strategy)

    def await_profile(self, plan: ExecutionPlan, options: Options) -> None:
        """A fixed scheme waits for the workers that its user planned on."""
        if plan.scheme in FIXED_SCHEMES and plan.profile and (options.workers or options.profile):
            tiles = sum(plan.profile) if plan.scheme == "sum-rate" else max(plan.profile)
            coming = resources_of(self.workers.values(), self._announced(options)).lanes
            needed = min(-(-tiles // plan.shares_per_lane), coming)
            self.workers = wait_for_workers(self.client, options.timeout, self.terms, needed)

    def driver(self, graph: PinnedGraph, options: Options, began: float) -> Driver:
        slowness = self.slowness | dict(options.history.slowness)
        return Driver(
            self.client,
            graph,
            self.workers,
            timeout=options.timeout,
            slowness=slowness,
            began=began,
        )

    def learn(self, report: Report) -> None:
        self.slowness |= load_history(report).slowness

    def _require_room(self, timeout: float) -> None:
        deadline = time.monotonic() + min(timeout, HEARTBEAT_SECONDS)
        while self.resources(timeout) and all(one.is_full for one in self.workers.values()):
            if time.monotonic() > deadline:
                one = min(self.workers.values(), key=lambda one: one.memory_used)
                raise ClusterError(
                    f"no worker has free memory: {one.name} uses {format_size(one.memory_used)} "
                    f"of {format_size(one.memory_limit or 0)}, and Dask pauses it at 80%; release "
                    "other data or add workers"
                )
            time.sleep(0.25)

    def _announced(self, options: Options) -> int:
        """The workers that the user, or else the cluster's manager, says there will be."""
        if options.workers or self.terms.workers or self.terms.resources:
            return options.workers or 0
        return len(getattr(self.client.cluster, "plan", ()))

    def _expected(self, problem: Problem, options: Options) -> int:
        """A long job leaves room for more, where the cluster adapts or has only just begun."""
        announced, present = self._announced(options), resources_of(self.workers.values())
        if options.workers or options.scheme in FIXED_SCHEMES:
            return announced
        lone = present.workers == 1 and not announced
        most = adaptive_maximum(self.client.cluster) or lone * _COMPANY_OF_A_LONE_WORKER
        sizes = max(1, problem.left.size), max(1, problem.columns.size), max(1, problem.depth)
        seconds = tile_seconds(problem, *sizes)
        return max(announced, int(min(most, seconds / seconds_per_thread() / present.threads)))
