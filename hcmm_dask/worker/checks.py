"""The work of a `check` node: auditing a task, inspecting resumed pieces, verifying a product."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from hcmm_dask.coding.checking import Slabs, is_product
from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.messages import Add, Audit, Decode, Inspect, Multiply, Verify
from hcmm_dask.errors import CorruptDataError
from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.precision import DType
from hcmm_dask.numerics.selection import Selection
from hcmm_dask.planning.tiling import Region
from hcmm_dask.worker.context import TaskContext
from hcmm_dask.worker.encoding import Encoder
from hcmm_dask.worker.recomputing import selection_holds, tile_holds
from hcmm_dask.worker.specs import TaskResult


def run_check(task: TaskContext) -> TaskResult:
    with task.step("check"):
        match task.spec.work:
            case Inspect():
                names = task.spec.inputs.cells.values()
                task.thread.cells.expect(names)
                task.result.damaged = [name for name in names if not _is_intact(task, name)]
            case Verify(region=region):
                task.result.passed = _verify(task, region)
            case Audit(work=work):
                task.result.passed = _audit(task, work)
    return task.result


def _is_intact(task: TaskContext, name: str) -> bool:
    task.checkpoint()
    try:
        task.thread.pieces.read(name)
    except CorruptDataError:
        return False
    return True


def _verify(task: TaskContext, region: Region) -> bool:
    tiling, buffers = task.job.tiling, Buffers() if task.job.tiling.kept else task.thread.buffers
    columns = range(tiling.kept) if tiling.kept else region.columns
    try:
        stored = [
            matrix.read(region.rows, columns, matrix.side.source.dtype, buffers, ("stored", number))
            for number, matrix in enumerate(task.job.stored)
        ]
    except CorruptDataError:
        return False
    if tiling.kept:
        row = tiling.rows.blocks(region.rows).start
        return selection_holds(task, Selection(*stored), row, region.columns)
    return _tile_holds(task, stored[0], region, range(tiling.inner.size))


def _selections_hold(task: TaskContext) -> bool:
    tiling, names = task.job.tiling, task.spec.inputs.cells
    for row, strip in {(slot.cell.row, slot.part) for slot in names}:
        columns = range(tiling.columns.size) if strip is None else tiling.strips[strip]
        if not selection_holds(
            task, task.thread.cells.get_selection(row, strip, names), row, columns
        ):
            return False
    return True


def _audit(task: TaskContext, work: Multiply | Decode | Add) -> bool:
    tiling = task.job.tiling
    if tiling.kept:
        return _selections_hold(task)
    if isinstance(work, Add):
        return _cells_hold(task, tiling.region(work.cell), None, range(tiling.inner.size))
    layer = task.layer
    if isinstance(work, Decode):
        regions = [layer.region] if tiling.gathered else map(layer.tile, work.missing)
        return all(_cells_hold(task, region, layer.part, task.span) for region in regions)
    if not work.share.plain:
        return _coded_share_holds(task, work.share)
    region = layer.tile(work.share.index)
    if not tiling.gathered:
        return _cells_hold(task, region, layer.part, task.span)
    return _tile_holds(task, task.get_share(work.share)[0], region, task.span)


def _cells_hold(task: TaskContext, region: Region, part: int | None, span: range) -> bool:
    if not _tile_holds(task, task.get_cells(region, part), region, span):
        return False
    tiling = task.job.tiling
    if not tiling.symmetric or (part is not None and len(tiling.parts) > 1):
        return True
    values = task.get_cells(region, part).copy()
    mirrored = task.get_cells(Region(region.columns, region.rows), part)
    return np.array_equal(values, mirrored.T, equal_nan=True)


def _coded_share_holds(task: TaskContext, share: Share) -> bool:
    encoder = Encoder(task, share)
    values, *exponents = task.get_share(share)

    def slabs(dtype: DType) -> Iterator[tuple[Array, Array]]:
        return (
            (a.astype(dtype, copy=False), b.astype(dtype, copy=False)) for a, b in encoder.slabs()
        )

    return all(map(np.array_equal, exponents, encoder.exponents())) and _holds(task, values, slabs)


def _tile_holds(task: TaskContext, values: Array, region: Region, span: range) -> bool:
    if task.job.kernel.linear and len(task.job.tiling.stack(region.rows)) == 1:
        return _holds(task, values, partial(task.slab_pairs, region, span))
    return tile_holds(task, values, region, span)


def _holds(task: TaskContext, values: Array, slabs: Slabs) -> bool:
    return is_product(values, slabs, task.job.precision, np.random.default_rng(task.spec.seed))
