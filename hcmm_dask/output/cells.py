"""Cutting a region of the product into one piece a cell, and putting it together again."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.precision import Precision
from hcmm_dask.output.pieces import PieceStore, Slot
from hcmm_dask.planning.axis import box_shape
from hcmm_dask.planning.tiling import Cell, Region, Tiling

_STRIPE = 128  # columns of a transposed array that are copied at a time, to stay in cache


def slots(tiling: Tiling, region: Region, part: int | None) -> Iterator[Slot]:
    """The slots that a region fills: finished chunks, unless it is one of several parts."""
    part = part if len(tiling.parts) > 1 else None
    if tiling.symmetric and region.rows.start > region.columns.start:
        region = Region(region.columns, region.rows)
    for cell in tiling.cells(region):
        yield Slot(cell, part)
        if tiling.symmetric and part is None and cell.row != cell.column:
            yield Slot(Cell(cell.column, cell.row), None)


def window(outer: Region, inner: Region) -> tuple[slice, slice]:
    """Where `inner` lies in the values of `outer`."""
    top, left = inner.rows.start - outer.rows.start, inner.columns.start - outer.columns.start
    return slice(top, top + len(inner.rows)), slice(left, left + len(inner.columns))


class CellStore:
    def __init__(
        self, tiling: Tiling, precision: Precision, pieces: PieceStore, buffers: Buffers
    ) -> None:
        self._tiling, self._precision = tiling, precision
        self._pieces, self._buffers = pieces, buffers
        self._chunk_shape = tiling.rows.block + tiling.columns.block

    def put(self, region: Region, part: int | None, values: Array) -> Iterator[tuple[Slot, str]]:
        """Write the pieces of a region one by one."""
        for slot in slots(self._tiling, region, part):
            own = self._values_of(slot.cell, region, values)
            if slot.part is None:
                yield (
                    slot,
                    self._pieces.put_chunk(self._chunk(slot.cell, self._precision.finish(own))),
                )
            else:
                yield slot, self._pieces.put_arrays(own)

    def expect(self, names: Iterable[str]) -> None:
        """Say which pieces will be read next, and in which order."""
        self._pieces.expect(names, math.prod(self._chunk_shape) * self._precision.partial.itemsize)

    def get(self, region: Region, part: int | None, names: Mapping[Slot, str]) -> Array:
        """Valid until the next read."""
        wanted = list(slots(self._tiling, region, part))
        if len(wanted) == 1:
            return self._cell(wanted[0], names[wanted[0]])
        finished = wanted[0].part is None
        values = np.empty(
            region.shape, self._precision.result if finished else self._precision.partial
        )
        for slot in wanted:
            own = self._cell(slot, names[slot])
            if own.dtype == object:
                values = values.astype(object, copy=False)
            place = self._tiling.region(slot.cell)
            mirror = Region(place.columns, place.rows)
            if _contains(region, place):
                values[window(region, place)] = own
            if self._tiling.symmetric and not finished and _contains(region, mirror):
                values[window(region, mirror)] = own.T
        return values

    def _values_of(self, cell: Cell, region: Region, values: Array) -> Array:
        place = self._tiling.region(cell)
        if _contains(region, place):
            return values[window(region, place)]
        return values[window(region, Region(place.columns, place.rows))].T

    def _box_shape(self, cell: Cell) -> tuple[int, ...]:
        return box_shape(self._tiling.rows.box(cell.row) + self._tiling.columns.box(cell.column))

    def _chunk(self, cell: Cell, values: Array) -> Array:
        """Zarr pads the chunks at the edges to the full size."""
        shape = self._box_shape(cell)
        if shape == self._chunk_shape and values.flags.c_contiguous:
            return values
        chunk = self._buffers.take("chunk", self._chunk_shape, values.dtype)
        if shape != self._chunk_shape:
            chunk.fill(0)
            chunk[tuple(map(slice, shape))] = values.reshape(shape)
            return chunk
        flat = chunk.reshape(values.shape)
        step = _STRIPE if values.strides[0] < values.strides[1] else values.shape[1]
        for start in range(0, values.shape[1], step):
            flat[:, start : start + step] = values[:, start : start + step]
        return chunk

    def _cell(self, slot: Slot, name: str) -> Array:
        if slot.part is not None:
            return self._pieces.get_arrays(name)[0]
        shape = self._box_shape(slot.cell)
        chunk = self._pieces.get_chunk(name, self._chunk_shape, self._precision.result)
        height = math.prod(shape[: len(self._tiling.rows.shape)])
        return chunk[tuple(map(slice, shape))].reshape(height, -1)


def _contains(outer: Region, inner: Region) -> bool:
    return inner.rows.start in outer.rows and inner.columns.start in outer.columns
