"""Cutting a region of the product into one piece a cell, and putting it together again."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.precision import DType, Precision
from hcmm_dask.numerics.selection import Selection
from hcmm_dask.output.encoding import CellFormat
from hcmm_dask.output.pieces import PieceStore, Slot
from hcmm_dask.planning.axis import box_shape
from hcmm_dask.planning.tiling import Cell, Region, Tiling

_STRIPE = 128  # columns of a transposed array that are copied at a time, to stay in cache


def slots(tiling: Tiling, region: Region, part: int | None) -> Iterator[Slot]:
    """The slots that a region fills: finished chunks, unless it is one of several parts."""
    if tiling.kept:
        yield from itertools.starmap(Slot, tiling.contributions(region, 0))
        return
    part = part if tiling.summands else None
    if tiling.symmetric and region.rows.start > region.columns.start:
        region = Region(region.columns, region.rows)
    for cell in tiling.cells(region):
        yield Slot(cell, part)
        if tiling.symmetric and part is None and cell.row != cell.column:
            yield Slot(Cell(cell.column, cell.row), None)


def selected_slots(row: int) -> tuple[Slot, Slot]:
    """Of the finished values and columns of a block of rows, where only the largest are kept."""
    return Slot(Cell(row, 0), None), Slot(Cell(row, 1), None)


def window(outer: Region, inner: Region) -> tuple[slice, slice]:
    """Where `inner` lies in the values of `outer`."""
    top, left = inner.rows.start - outer.rows.start, inner.columns.start - outer.columns.start
    return slice(top, top + len(inner.rows)), slice(left, left + len(inner.columns))


class CellStore:
    def __init__(
        self,
        tiling: Tiling,
        precision: Precision,
        form: CellFormat,
        pieces: PieceStore,
        buffers: Buffers,
    ) -> None:
        self._tiling, self._precision = tiling, precision
        self._pieces, self._buffers = pieces, buffers
        self._format, self._chunk_shape = form, form.shape

    def put(self, region: Region, part: int | None, values: Array) -> Iterator[tuple[Slot, str]]:
        """Write the pieces of a region one by one."""
        for slot in slots(self._tiling, region, part):
            own = self._values_of(slot.cell, region, values)
            if slot.part is None:
                yield slot, self._put_chunk(slot.cell, self._precision.finish(own))
            else:
                yield slot, self._pieces.put_arrays(own)

    def put_selection(self, row: int, strip: int | None, selection: Selection) -> dict[Slot, str]:
        """Of a block of rows: within one strip of columns, or (None) finished."""
        if strip is not None:
            return {Slot(Cell(row, 0), strip): self._pieces.put_arrays(*selection)}
        pairs = zip(selected_slots(row), selection, strict=True)
        return {slot: self._put_chunk(slot.cell, values) for slot, values in pairs}

    def get_selection(self, row: int, strip: int | None, names: Mapping[Slot, str]) -> Selection:
        dtypes = self._precision.result, np.dtype(np.int64)
        if strip is None:
            stored: Iterable[Array] = (
                self._chunk_of(slot.cell, names[slot], dtype)
                for slot, dtype in zip(selected_slots(row), dtypes, strict=True)
            )
        else:
            stored = self._pieces.get_arrays(names[Slot(Cell(row, 0), strip)])
        return Selection(
            *(values.astype(dtype) for values, dtype in zip(stored, dtypes, strict=True))
        )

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
        tiling = self._tiling
        columns = (tiling.kept,) if tiling.kept else box_shape(tiling.columns.box(cell.column))
        return box_shape(tiling.rows.box(cell.row)) + columns

    def _put_chunk(self, cell: Cell, values: Array) -> str:
        chunk = self._chunk(cell, values).reshape(self._chunk_shape)
        return self._pieces.write(self._format.encode(chunk, self._box_shape(cell)))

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
        return self._chunk_of(slot.cell, name, self._precision.result)

    def _chunk_of(self, cell: Cell, name: str, dtype: DType) -> Array:
        shape, chunk = self._box_shape(cell), self._format.decode(self._pieces.read(name), dtype)
        height = math.prod(shape[: len(self._tiling.rows.shape)])
        return chunk[tuple(map(slice, shape))].reshape(height, -1)


def _contains(outer: Region, inner: Region) -> bool:
    return inner.rows.start in outer.rows and inner.columns.start in outer.columns
