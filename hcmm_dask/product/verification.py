"""Checking a stored product against its operands, a tile a task."""

from __future__ import annotations

import itertools
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING

from hcmm_dask.cluster.in_process import is_small
from hcmm_dask.cluster.session import Session
from hcmm_dask.dispatch.messages import Verify
from hcmm_dask.errors import InputError
from hcmm_dask.memory.delivery import Delivery, needs_workers
from hcmm_dask.operands.layout import stored_layout
from hcmm_dask.operands.opening import open_operand, open_stored
from hcmm_dask.operands.operand import Operand
from hcmm_dask.operands.request import Request
from hcmm_dask.ops.choice import choose_operation
from hcmm_dask.options import Options
from hcmm_dask.output.metadata import PRODUCT
from hcmm_dask.output.provenance import read_provenance
from hcmm_dask.planning.axis import Box
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.planning.problem import Destination
from hcmm_dask.planning.tiling import Region, Tiling
from hcmm_dask.product.job import Findings, product_job
from hcmm_dask.product.routing import routed_plan
from hcmm_dask.report.displays import metered
from hcmm_dask.report.report import Verification
from hcmm_dask.sources.matrix import Matrix
from hcmm_dask.sources.source import Side
from hcmm_dask.storage.locations import Location
from hcmm_dask.worker.specs import JobSpec

if TYPE_CHECKING:
    from hcmm_dask.operands.arrays import Inputs


def verify_product(
    a: object,
    b: object,
    result: Sequence[object],
    options: Options,
    client: object,
    inputs: Inputs | None,
) -> Verification:
    """Plan and run a job whose tasks check the stored `result` in place of writing one."""
    began = time.monotonic()
    stored, needed = _arrays(result, options), needs_workers(options, inputs)
    tolerance = _tolerance(stored[0], options)
    options = replace(options, dtype=stored[0].source.dtype, tolerance=tolerance, chunks=None)
    options = replace(options, scheme="uncoded", code="khatri-rao", profile=None)
    with closing(Request.open(a, b, options)) as request, ExitStack() as stack:
        for one in stored:
            stack.enter_context(closing(one.source))
        sides = [_as_side(one, request) for one in stored]
        small = is_small(request.problem) and not needed
        meter = stack.enter_context(metered(options.progress))
        session = stack.enter_context(Session.open(client, options.workers, small))
        delivery = stack.enter_context(closing(Delivery(session, inputs, options)))

        def planner(request: Request, destination: Destination, kept: int) -> ExecutionPlan:
            problem = replace(request.problem.without_symmetry(), checked=stored_layout(sides[0]))
            return session.plan(replace(request, problem=problem), destination, kept)

        plan = routed_plan(request, delivery.routes, planner, Destination())
        delivery.deliver()
        tiling, findings = plan.tiling, Findings()
        matrices = tuple(Matrix(side, tiling.rows, tiling.result.columns) for side in sides)
        spec = replace(JobSpec.of(plan, request, Location("")), stored=matrices)
        tasks = [Verify(x.tile(tile)) for x in tiling.layers for tile in range(x.grid.tiles)]
        with product_job(session, plan, spec, delivery.chunks, options, began) as job:
            job.run_all(tasks, findings, lambda: meter.update(len(findings.results), len(tasks)))
        meter.update(len(tasks), len(tasks))
        seconds = job.driver.now
    bad = (task.region for task in tasks if not findings.results[task].passed)
    boxes = tuple(box for region in bad for box in _boxes(tiling, region))
    return Verification(stored[0].source.name, seconds, len(tasks), boxes)


def _arrays(result: Sequence[object], options: Options) -> list[Operand]:
    """Open the result's values, and its other arrays as they are given or from beside those."""
    stored = [open_operand(one, options.storage_options) for one in result]
    extras = [name for name, _ in choose_operation(options).traits.extras]
    if len(stored) == 1 + len(extras):
        return stored
    if len(stored) > 1 or stored[0].address is None or stored[0].address[1] != PRODUCT:
        names = ", ".join(["values", *extras])
        raise InputError(f"this result has several arrays; give its whole path, or ({names})")
    return [*stored, *(open_stored(stored[0].address[0], name) for name in extras)]


def _as_side(stored: Operand, request: Request) -> Side:
    """View a stored array as rows × columns, if it has the shape that the request gives."""
    source, shape = stored.source, request.result.shape
    if source.shape != shape:
        raise InputError(
            f"{source.name} has shape {source.shape}, but these operands give {shape}; pass the "
            "options that it was made with"
        )
    axes, split = tuple(range(len(shape))), len(request.problem.left.outer)
    return Side(source, axes[:split], axes[split:])


def _boxes(tiling: Tiling, tile: Region) -> list[Box]:
    """Return the slices of the stored result that a tile covers."""
    (((rows, columns), _),) = tiling.results(tile, 0)
    pairs = itertools.product(tiling.rows.boxes(rows), tiling.result.columns.boxes(columns))
    return [first + second for first, second in pairs]


def _tolerance(product: Operand, options: Options) -> float | None:
    """Unless told otherwise, hold a product of ours to the tolerance that it was made with."""
    if options.tolerance is not None or product.address is None:
        return options.tolerance
    tolerance = (read_provenance(product.address[0]) or {}).get("options", {}).get("tolerance")
    return tolerance if isinstance(tolerance, float) else None
