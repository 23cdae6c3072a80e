"""Checking what no probe can by computing it again: stacks, sparse products, gaps, selections."""

from __future__ import annotations

from typing import Any

import numpy as np

from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.moments import Measure
from hcmm_dask.numerics.precision import widest
from hcmm_dask.numerics.selection import Selection
from hcmm_dask.planning.tiling import Cell, Region
from hcmm_dask.worker.context import TaskContext


def tile_holds(task: TaskContext, claimed: Array, region: Region, span: range) -> bool:
    return bool(_agree(claimed, *_again(task, region, span)).all())


def selection_holds(task: TaskContext, claimed: Selection, row: int, columns: range) -> bool:
    """Whether it is in order, has the values of its columns, and passes over no larger one."""
    tiling = task.job.tiling
    if not claimed.is_well_formed(columns, min(tiling.kept, len(columns))):
        return False
    last, last_column = claimed.values[:, -1:], claimed.columns[:, -1:]
    for column in tiling.columns.blocks(columns):
        own = tiling.region(Cell(row, column))
        direct, allowed = _again(task, own, range(tiling.inner.size))
        rows, ranks = np.nonzero(
            (claimed.columns >= own.columns.start) & (claimed.columns < own.columns.stop)
        )
        listed = rows, claimed.columns[rows, ranks] - own.columns.start
        if not _agree(claimed.values[rows, ranks], direct[listed], allowed[listed]).all():
            return False
        if task.job.precision.exact:
            direct = direct != 0 if last.dtype == bool else direct
            better = (direct > last) | ((direct == last) & (np.array(own.columns) < last_column))
        else:
            with np.errstate(all="ignore"):
                better = (direct - allowed > last) | (np.isnan(last) & ~np.isnan(direct))
        better[listed] = False
        if better.any():
            return False
    return True


def _again(task: TaskContext, region: Region, span: range) -> tuple[Array, Array]:
    """The entries, and how far another honest result may be from each."""
    precision, count = task.job.precision, len(task.job.tiling.stack(region.rows))
    direct = task.product(region, span, Buffers())
    if precision.exact:
        return direct, np.broadcast_to(0, direct.shape)
    norms = [np.zeros(len(region.rows)), np.zeros(count * len(region.columns))]
    for pair in task.slab_pairs(region, span, widest(precision.slab)):
        for norm, slab in zip(norms, pair, strict=True):
            np.hypot(norm, _finite_norms(slab), out=norm)
    with np.errstate(all="ignore"):
        scale = (norms[0].reshape(count, -1, 1) * norms[1].reshape(count, 1, -1)).reshape(
            direct.shape
        )
        scale = np.ones_like(scale) if precision.unit_range else scale
        tiny = float(np.finfo(precision.result).smallest_subnormal) * max(1, len(span))
        allowed = 2 * precision.tolerance * scale + tiny
    allowed[scale > np.finfo(precision.result).max] = np.inf  # what overflows depends on the order
    return direct, allowed


def _finite_norms(slab: Any) -> Array:
    magnitudes = abs(slab)
    values = magnitudes if isinstance(slab, np.ndarray) else magnitudes.data
    values[~np.isfinite(values)] = 0
    return Measure("cosine").moments(magnitudes).norm


def _agree(claimed: Array, direct: Array, allowed: Array) -> Array:
    if claimed.dtype.kind not in "fc":
        return np.asarray(claimed == (direct != 0 if claimed.dtype == bool else direct), bool)
    with np.errstate(all="ignore"):
        alike = (claimed == direct) | (np.isnan(claimed) & np.isnan(direct))
        if claimed.dtype.kind == "c":  # BLAS libraries differ on complex Inf
            alike |= ~np.isfinite(claimed) & ~np.isfinite(direct)
        return np.asarray(alike | (abs(claimed - direct) <= allowed) | np.isinf(allowed))
