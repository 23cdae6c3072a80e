"""The work of a `check` node: auditing a task, inspecting resumed pieces, verifying a product."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hcmm_dask.coding.checking import is_product
from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.messages import Add, Audit, Decode, Inspect, Multiply, Verify
from hcmm_dask.errors import CorruptDataError
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.precision import DType
from hcmm_dask.ops.operation import Arrays
from hcmm_dask.planning.tiling import Region
from hcmm_dask.worker.context import TaskContext
from hcmm_dask.worker.encoding import Encoder
from hcmm_dask.worker.specs import TaskResult


def run_check(task: TaskContext) -> TaskResult:
    """Do an `Inspect`, a `Verify` or an `Audit`, and put the verdict in the task's result."""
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


def _verify(task: TaskContext, tile: Region) -> bool:
    if task.job.pieces is None:  # then it is a cell of the result, which the task was given
        return _cells_hold(task, tile, None)
    ((region, _),) = task.job.tiling.results(tile, 0)
    try:
        stored = [
            matrix.read(*region, matrix.side.source.dtype, task.thread.buffers, ("stored", number))
            for number, matrix in enumerate(task.job.stored)
        ]
    except CorruptDataError:
        return False
    return _holds(task, stored, *task.job.tiling.source_of(region, None))


def _audit(task: TaskContext, work: Multiply | Decode | Add) -> bool:
    tiling = task.job.tiling
    if isinstance(work, Add):
        return _cells_hold(task, tiling.result.region(work.cell), None)
    layer = task.layer
    if isinstance(work, Decode):
        tiles = [layer.region] if tiling.gathered else list(map(layer.tile, work.missing))
    elif not work.share.plain:
        return _coded_share_holds(task, work.share)
    elif tiling.gathered:
        return _holds(task, task.get_share(work.share), layer.tile(work.share.index), task.span)
    else:
        tiles = [layer.tile(work.share.index)]
    written = (result for tile in tiles for result in tiling.results(tile, layer.part))
    return all(_cells_hold(task, region, summand) for region, summand in written)


def _cells_hold(task: TaskContext, region: Region, summand: int | None) -> bool:
    """Check the pieces of a region of the result, and those of its mirror image if it has one."""
    tiling = task.job.tiling
    if not _holds(task, task.get_cells(region, summand), *tiling.source_of(region, summand)):
        return False
    if not tiling.result.symmetric or summand is not None:
        return True
    values = task.get_cells(region, None)[0].copy()
    mirrored = task.get_cells(Region(region.columns, region.rows), None)[0]
    return np.array_equal(values, mirrored.T, equal_nan=True)


def _coded_share_holds(task: TaskContext, share: Share) -> bool:
    encoder = Encoder(task, share)
    values, *exponents = task.get_share(share)

    def slabs(dtype: DType) -> Iterator[tuple[Array, Array]]:
        return (
            (a.astype(dtype, copy=False), b.astype(dtype, copy=False)) for a, b in encoder.slabs()
        )

    if not all(map(np.array_equal, exponents, encoder.exponents())):
        return False
    return is_product(values, slabs, task.job.precision, np.random.default_rng(task.spec.seed))


def _holds(task: TaskContext, claimed: Arrays, region: Region, span: range) -> bool:
    random = np.random.default_rng(task.spec.seed)
    return task.job.operation.holds(claimed, task.operands.panels(region, span), random)
