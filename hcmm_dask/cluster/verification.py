"""Checking a stored product against its operands, a tile a task."""

from __future__ import annotations

import itertools
import math
import secrets
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING

from hcmm_dask.cluster.arguments import needs_workers, store
from hcmm_dask.cluster.graph import Graph
from hcmm_dask.cluster.in_process import is_small
from hcmm_dask.cluster.session import Session
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.estimates import Estimates
from hcmm_dask.dispatch.messages import Verify, Work
from hcmm_dask.dispatch.policy import TaskListPolicy
from hcmm_dask.errors import InputError
from hcmm_dask.operands.opening import open_operand, open_stored
from hcmm_dask.operands.operand import Operand
from hcmm_dask.operands.request import Request
from hcmm_dask.options import Options
from hcmm_dask.output.metadata import INDEX, PRODUCT
from hcmm_dask.output.provenance import read_provenance
from hcmm_dask.planning import costs
from hcmm_dask.planning.axis import Axis, fit_block
from hcmm_dask.planning.grid import LARGEST_TILE
from hcmm_dask.planning.planner import ExecutionPlan, Strategy, make_plan
from hcmm_dask.planning.problem import Problem, Resources
from hcmm_dask.planning.tiling import Cell, Layer, Region, Tiling
from hcmm_dask.report.displays import metered
from hcmm_dask.report.report import Verification
from hcmm_dask.sources.matrix import Matrix
from hcmm_dask.sources.source import Side
from hcmm_dask.storage.locations import Location
from hcmm_dask.worker.specs import JobSpec, TaskResult, TaskSpec

if TYPE_CHECKING:
    from hcmm_dask.operands.arrays import Inputs

_BYTES_AN_ENTRY = 64  # a tile, its copies in float64, and the slabs that go with it
_SMALLEST_SIDE = 256


class _BadTiles:
    def __init__(self) -> None:
        self.bad: set[Region] = set()
        self.checked = 0

    def spec(self, work: Work, audited: TaskResult | None) -> TaskSpec:
        return TaskSpec(work, seed=secrets.randbits(62))

    def keep(self, work: Work, result: TaskResult) -> None:
        self.checked += isinstance(work, Verify)
        if isinstance(work, Verify) and not result.passed:
            self.bad.add(work.region)


def verify_product(
    a: object,
    b: object,
    result: Sequence[object],
    options: Options,
    client: object,
    inputs: Inputs | None,
) -> Verification:
    began = time.monotonic()
    stored, needed = _variables(result, options), needs_workers(options, inputs)
    tolerance = _tolerance(stored[0], options)
    options = replace(options, dtype=stored[0].source.dtype, tolerance=tolerance, chunks=None)
    options = replace(options, scheme="uncoded", code="khatri-rao", profile=None)
    with closing(Request.open(a, b, options)) as request, ExitStack() as stack:
        for source in (stack.enter_context(closing(one.source)) for one in stored):
            if source.shape != request.result.shape:
                raise InputError(
                    f"{source.name} has shape {source.shape}, but these operands give "
                    f"{request.result.shape}; pass the options that it was made with"
                )
        small = is_small(request.problem) and not needed
        meter = stack.enter_context(metered(options.progress))
        with Session.open(client, options.workers, small) as session:
            resources = session.resources(options.timeout)
            store(inputs, options, session.client)
            tiling = _tiling(request.problem, resources, stored[0].source.chunks)
            plan = ExecutionPlan(request.problem, resources, "uncoded", "khatri-rao", None, tiling)
            columns = 1 if tiling.kept else tiling.columns.count
            cells = itertools.product(range(tiling.rows.count), range(columns))
            regions = {cell: tiling.source_of(cell) for cell in itertools.starmap(Cell, cells)}
            job = _job(request, plan, stored)
            graph = Graph(session.client, session.terms, job, session.context, plan.encoded_bytes)
            findings, task_list = _BadTiles(), TaskListPolicy(map(Verify, regions.values()))
            with session.driver(graph, options, began) as driver:
                coordinator = Coordinator(task_list, Estimates(plan))
                driver.run(
                    coordinator, findings, lambda: meter.update(findings.checked, len(regions))
                )
            meter.update(len(regions), len(regions))
    bad = [cell for cell, region in regions.items() if region in findings.bad]
    columns_of = _kept_axis(tiling).box
    boxes = tuple(tiling.rows.box(cell.row) + columns_of(cell.column) for cell in bad)
    return Verification(stored[0].source.name, driver.now, len(regions), boxes)


def _variables(result: Sequence[object], options: Options) -> list[Operand]:
    """The product, and with `top_k` its index: as given, or from beside it."""
    stored = [open_operand(one, options.storage_options) for one in result]
    if not options.top_k or len(stored) == 2:
        return stored
    if stored[0].address is None or stored[0].address[1] != PRODUCT:
        raise InputError("with top_k, give the path of the whole result, or (values, index)")
    return [*stored, open_stored(stored[0].address[0], INDEX)]


def _kept_axis(tiling: Tiling) -> Axis:
    return Axis((tiling.kept,), (tiling.kept,)) if tiling.kept else tiling.columns


def _tolerance(product: Operand, options: Options) -> float | None:
    """Unless told otherwise, hold a product of ours to the tolerance that it was made with."""
    if options.tolerance is not None or product.address is None:
        return options.tolerance
    tolerance = (read_provenance(product.address[0]) or {}).get("options", {}).get("tolerance")
    return tolerance if isinstance(tolerance, float) else None


def _tiling(problem: Problem, resources: Resources, chunks: tuple[int, ...]) -> Tiling:
    """Large tiles, because a check is mostly reading; but at least one for every thread."""
    if problem.batch or not problem.codable:  # these are computed again, in a part of the memory
        smaller = replace(resources, memory_per_lane=resources.memory_per_lane // 4)
        tiling = make_plan(replace(problem, symmetric=False), smaller, Strategy("uncoded")).tiling
        return replace(
            tiling,
            parts=(range(tiling.inner.size),),
            layers=tuple(replace(x, part=0) for x in tiling.layers[:1]),
        )
    area = min(LARGEST_TILE, resources.memory_per_lane // _BYTES_AN_ENTRY)
    side = math.isqrt(min(area, max(problem.entries // resources.lanes, _SMALLEST_SIDE**2)))
    split = len(problem.left.outer)
    rows, columns = (
        Axis(outer, fit_block(outer, own, side))
        for outer, own in (
            (problem.left.outer, chunks[:split]),
            (problem.right.outer, chunks[split:]),
        )
    )
    inner = Axis(problem.inner, costs.slab_choices(problem, 2 * side, 2 * side, 1)[0])
    sample = Layer((rows.span(0, 1),), (columns.span(0, 1),))  # what the estimates go by
    return Tiling(rows, columns, inner, (range(inner.size),), (sample,))


def _job(request: Request, plan: ExecutionPlan, stored: list[Operand]) -> JobSpec:
    axes, split = tuple(range(len(request.result.shape))), len(plan.tiling.rows.shape)
    sides = (Side(one.source, axes[:split], axes[split:]) for one in stored)
    matrices = tuple(Matrix(side, plan.tiling.rows, _kept_axis(plan.tiling)) for side in sides)
    return replace(JobSpec.of(plan, request, Location("")), stored=matrices)
