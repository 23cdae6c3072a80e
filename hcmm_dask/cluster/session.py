"""A client, its workers and what is known of their speeds, for as many operations as need them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from distributed import Client

from hcmm_dask.cluster.driver import Driver
from hcmm_dask.cluster.graph import PinnedGraph
from hcmm_dask.cluster.local import connected
from hcmm_dask.cluster.roster import WorkerInfo, resources_of, wait_for_workers
from hcmm_dask.operands.request import Request
from hcmm_dask.options import Options
from hcmm_dask.planning.planner import ExecutionPlan, make_plan
from hcmm_dask.planning.problem import Resources
from hcmm_dask.planning.rates import Rates
from hcmm_dask.report.history import load_history
from hcmm_dask.report.report import Report
from hcmm_dask.worker.context import TaskContext


class Session:
    def __init__(self, client: Client, context: Callable[..., Any] = TaskContext) -> None:
        """`context` makes each task's `TaskContext`, on its worker."""
        self.client, self.context = client, context
        self.rates = Rates()
        self.workers: dict[str, WorkerInfo] = {}
        """By address, as `resources` last found them."""
        self.slowness: dict[str, float] = {}
        """By name: a worker's time for a task over the median worker's."""

    @classmethod
    @contextmanager
    def open(cls, client: object) -> Iterator[Session]:
        """For a session, or anything that `connected` takes. Only what is opened is closed."""
        if isinstance(client, Session):
            yield client
        else:
            with connected(client) as own:
                yield cls(own)

    def resources(self, timeout: float) -> Resources:
        """Once there is a worker."""
        self.workers = wait_for_workers(self.client, timeout)
        return resources_of(self.workers.values())

    def plan(self, request: Request, *, remote_output: bool) -> ExecutionPlan:
        problem = replace(request.problem, remote_output=remote_output, rates=self.rates)
        return make_plan(problem, self.resources(request.options.timeout), request.strategy)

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
