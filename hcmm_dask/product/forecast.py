"""The plan that a product would get, found without running a task or writing a file."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING

from distributed import Client
from distributed.comm import get_address_host

from hcmm_dask.cluster.connection import default_cluster
from hcmm_dask.cluster.in_process import THIS_PROCESS, is_small
from hcmm_dask.cluster.local import LOOPBACK, default_workers
from hcmm_dask.cluster.roster import WorkerInfo, resources_of
from hcmm_dask.cluster.session import Session
from hcmm_dask.memory.delivery import needs_workers
from hcmm_dask.memory.routes import Routes
from hcmm_dask.operands.request import Request
from hcmm_dask.options import parse_workers
from hcmm_dask.planning.planner import ExecutionPlan, make_plan
from hcmm_dask.planning.problem import Destination
from hcmm_dask.product.routing import Planner, returns_through_memory, routed_plan

if TYPE_CHECKING:
    from hcmm_dask.operands.arrays import Inputs
    from hcmm_dask.operands.results import ArrayResult


def forecast(
    request: Request,
    inputs: Inputs | None,
    result: ArrayResult | None,
    on_disk: Destination,
    client: object,
    workers: int | None,
) -> ExecutionPlan:
    """Plan for so many `workers`, or else for the cluster that a run would use.

    With a `result`, it is the plan of `matmul`. Workers are taken to see the client's temporary
    folder if they are all on its machine.
    """
    options = request.options

    def planned(routes: Routes, planner: Planner, client: Client | None = None) -> ExecutionPlan:
        to_memory = result is not None and returns_through_memory(result, routes, client)
        return routed_plan(request, routes, planner, on_disk, to_memory=to_memory)

    arrays = inputs.arrays if inputs else []
    if workers is None and (client is not None or default_cluster() is not None):
        with Session.open(client) as session:

            def is_local() -> bool:
                return set(map(get_address_host, session.workers)) <= {LOOPBACK}

            session.resources(options.timeout)
            routes = Routes(arrays, options, lambda: session.counted_on(options), is_local)
            return planned(routes, session.plan, session.client)
    members = _assumed(workers, is_small(request.problem) and not needs_workers(options, inputs))

    def planner(request: Request, destination: Destination, kept: int) -> ExecutionPlan:
        problem = replace(request.problem, destination=destination)
        return make_plan(problem, resources_of(members, kept=kept), request.strategy)

    return planned(Routes(arrays, options, lambda: members, lambda: workers is None), planner)


def _assumed(workers: int | None, small: bool) -> Collection[WorkerInfo]:
    """Describe so many workers of one thread, or else the cluster that would be started."""
    if workers is None:
        return [THIS_PROCESS] if small else default_workers()
    return [WorkerInfo("", 1, None)] * parse_workers("workers", workers)
