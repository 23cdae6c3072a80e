"""The work of a `check` node: auditing a task, inspecting resumed pieces, verifying a product."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from hcmm_dask.coding.checking import Slabs, is_product
from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.messages import Add, Audit, Decode, Inspect, Multiply, Verify
from hcmm_dask.errors import CorruptDataError
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.precision import DType
from hcmm_dask.planning.tiling import Region
from hcmm_dask.worker.context import TaskContext
from hcmm_dask.worker.encoding import Encoder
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
    product, dtype = task.job.product, task.job.precision.result
    assert product is not None
    try:
        values = product.read(region.rows, region.columns, dtype, task.thread.buffers, "piece")
    except CorruptDataError:
        return False
    return _holds(task, values, partial(task.slab_pairs, region, range(task.job.tiling.inner.size)))


def _audit(task: TaskContext, work: Multiply | Decode | Add) -> bool:
    tiling = task.job.tiling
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
    return _holds(task, task.get_share(work.share)[0], partial(task.slab_pairs, region, task.span))


def _cells_hold(task: TaskContext, region: Region, part: int | None, span: range) -> bool:
    if not _holds(task, task.get_cells(region, part), partial(task.slab_pairs, region, span)):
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


def _holds(task: TaskContext, values: Array, slabs: Slabs) -> bool:
    return is_product(values, slabs, task.job.precision, np.random.default_rng(task.spec.seed))
