"""Planning a product together with the routes by which its arrays reach the workers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from dask.base import get_scheduler
from distributed import Client

from hcmm_dask.memory.routes import LARGE_BYTES, Routes
from hcmm_dask.operands.request import Request
from hcmm_dask.planning import unpacking
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.planning.problem import Destination
from hcmm_dask.product.regrouping import can_regroup

if TYPE_CHECKING:
    from hcmm_dask.operands.results import ArrayResult

Planner = Callable[[Request, Destination, int], ExecutionPlan]
"""Plans a request for workers that are about to keep so many more bytes between them."""

_MEMORY = Destination(in_memory=True)


def returns_through_memory(result: ArrayResult, routes: Routes, client: Client | None) -> bool:
    """Say whether `matmul` should put its result into the cluster's memory, if it fits there."""
    if routes.has_scratch or result.needs_storage:
        return False
    if result.chunked:
        # An array of futures computes only on its own client, and one in scratch on any scheduler.
        is_default = client is not None and getattr(get_scheduler(), "__self__", None) is client
        return is_default or not routes.is_shared
    return result.nbytes <= LARGE_BYTES or not routes.is_shared


def routed_plan(
    request: Request,
    routes: Routes,
    planner: Planner,
    on_disk: Destination,
    *,
    to_memory: bool = False,
) -> ExecutionPlan:
    """Choose the routes and the plan. The result goes `to_memory` only if that fits and pays."""
    routes.choose()
    routed = request.as_routed()
    if to_memory and can_regroup(request.contraction):  # a stored product must be able to resume
        routed = replace(routed, problem=replace(routed.problem, regrouped=True))
    if to_memory and (routed.problem.left.plain or routed.problem.right.plain):
        needs_disk = unpacking.copies(planner(routed, on_disk, routes.new_bytes).problem)
        to_memory = not (needs_disk and routes.is_shared)
    if not (to_memory or routed.problem.reads_memory or routes.new_bytes):
        return planner(routed, on_disk, 0)
    result_bytes = request.problem.result_bytes if to_memory else 0
    if routes.require_room(result_bytes):
        plan = planner(routed, _MEMORY if to_memory else on_disk, routes.new_bytes + result_bytes)
        # The audit of a cell that was added up from parts needs the chunks of all of them.
        task_bytes = plan.fetched_bytes(whole_sum=request.options.verify)
        if routes.require_room(plan.disk_bytes if to_memory else 0, task_bytes):
            return plan
    return planner(request.as_routed(), on_disk, 0)
