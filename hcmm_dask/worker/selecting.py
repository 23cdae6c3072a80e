"""Keeping each row's largest entries of a tile that is never in memory as a whole."""

from __future__ import annotations

from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.selection import Selection
from hcmm_dask.planning.tiling import Cell, Region
from hcmm_dask.worker.context import TaskContext


def cell_values(task: TaskContext, cell: Cell) -> Array:
    region, span = task.job.tiling.region(cell), range(task.job.tiling.inner.size)
    return task.job.precision.finish(task.product(region, span, task.thread.buffers))


def sweep(task: TaskContext, region: Region) -> dict[tuple[int, int], Selection]:
    """By block of rows and strip of columns."""
    tiling = task.job.tiling
    best: dict[tuple[int, int], Selection] = {}

    def extend(row: int, strip: range, values: Array, start: int) -> None:
        key = row, tiling.strips.index(strip)
        best[key] = Selection.extended(best.get(key), values, start, tiling.kept)

    for cell in tiling.cells(region):
        own = tiling.region(cell)
        task.hold_panel(own)
        values = cell_values(task, cell)
        extend(cell.row, region.columns, values, own.columns.start)
        if tiling.symmetric and cell.row != cell.column:
            extend(cell.column, region.rows, values.T, own.rows.start)
    return best


def merge(task: TaskContext, row: int) -> Selection:
    tiling, cells, names = task.job.tiling, task.thread.cells, task.spec.inputs.cells
    return Selection.merged(
        (cells.get_selection(row, strip, names) for strip in range(tiling.summands)), tiling.kept
    )
