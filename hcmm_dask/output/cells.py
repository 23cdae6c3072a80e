"""Cutting a region of the result into one piece a cell, and putting it together again."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.precision import DType, Precision
from hcmm_dask.output.encoding import CellFormat
from hcmm_dask.output.pieces import PieceStore, Slot
from hcmm_dask.planning.axis import box_shape
from hcmm_dask.planning.tiling import Cell, Region, Tiling

_STRIPE = 128  # columns of a transposed array that are copied at a time, to stay in cache


def slots(tiling: Tiling, region: Region, summand: int | None, arrays: int = 1) -> Iterator[Slot]:
    """Yield the slots of a region of the result: of one summand, or with None of finished chunks.

    A partial result is one piece. A finished cell has a piece for each of the result's `arrays`,
    which are numbered as if the arrays stood side by side.
    """
    result = tiling.result
    if result.symmetric and region.rows.start > region.columns.start:
        region = Region(region.columns, region.rows)
    for row, column in result.cells(region):
        if summand is not None:
            yield Slot(Cell(row, column), summand)
            continue
        for shift in range(0, arrays * result.columns.count, result.columns.count):
            yield Slot(Cell(row, shift + column), None)
            if result.symmetric and row != column:
                yield Slot(Cell(column, shift + row), None)


def array_and_cell(tiling: Tiling, slot: Slot) -> tuple[int, Cell]:
    """Return which of the result's arrays a slot belongs to, and its cell there."""
    array, column = divmod(slot.cell.column, tiling.result.columns.count)
    return array, Cell(slot.cell.row, column)


def window(outer: Region, inner: Region) -> tuple[slice, slice]:
    """Return where `inner` lies in the values of `outer`."""
    top, left = inner.rows.start - outer.rows.start, inner.columns.start - outer.columns.start
    return slice(top, top + len(inner.rows)), slice(left, left + len(inner.columns))


class CellStore:
    """Writes and reads regions of the result as pieces, for one thread at a time."""

    def __init__(
        self,
        tiling: Tiling,
        precision: Precision,
        extras: Sequence[DType],
        form: CellFormat,
        pieces: PieceStore,
        buffers: Buffers,
    ) -> None:
        """`extras` are the dtypes of the arrays that the result has beside its values."""
        self._tiling, self._precision = tiling.result, precision
        self._dtypes = precision.result, *extras
        self._pieces, self._buffers = pieces, buffers
        self._format, self._chunk_shape = form, form.shape

    def put(
        self, region: Region, summand: int | None, arrays: Sequence[Array]
    ) -> Iterator[tuple[Slot, str]]:
        """Write the pieces of a region one by one."""
        for slot in slots(self._tiling, region, summand, len(arrays)):
            number, cell = array_and_cell(self._tiling, slot)
            own = [self._values_of(cell, region, values) for values in arrays]
            if summand is not None:
                yield slot, self._pieces.put_arrays(*own)
            else:
                values = own[number] if number else self._precision.finish(own[0])
                yield slot, self._put_chunk(cell, values.astype(self._dtypes[number], copy=False))

    def expect(self, names: Iterable[str]) -> None:
        """Say which pieces will be read next, and in which order."""
        self._pieces.expect(names, math.prod(self._chunk_shape) * self._precision.partial.itemsize)

    def get(self, region: Region, summand: int | None, names: Mapping[Slot, str]) -> list[Array]:
        """Read a region of each array. They are valid until the next read."""
        wanted = list(slots(self._tiling, region, summand, len(self._dtypes)))
        if len(wanted) == 1:
            return list(self._read(wanted[0], names[wanted[0]]).values())
        first = self._precision.result if summand is None else self._precision.partial
        arrays = [np.empty(region.shape, dtype) for dtype in (first, *self._dtypes[1:])]
        for slot in wanted:
            place = self._tiling.region(array_and_cell(self._tiling, slot)[1])
            mirror = Region(place.columns, place.rows)
            for number, own in self._read(slot, names[slot]).items():
                if own.dtype == object:
                    arrays[number] = arrays[number].astype(object, copy=False)
                if _contains(region, place):
                    arrays[number][window(region, place)] = own
                if self._tiling.symmetric and summand is not None and _contains(region, mirror):
                    arrays[number][window(region, mirror)] = own.T
        return arrays

    def _values_of(self, cell: Cell, region: Region, values: Array) -> Array:
        place = self._tiling.region(cell)
        if _contains(region, place):
            return values[window(region, place)]
        return values[window(region, Region(place.columns, place.rows))].T

    def _box_shape(self, cell: Cell) -> tuple[int, ...]:
        return box_shape(self._tiling.rows.box(cell.row) + self._tiling.columns.box(cell.column))

    def _put_chunk(self, cell: Cell, values: Array) -> str:
        chunk = self._chunk(cell, values).reshape(self._chunk_shape)
        return self._pieces.write(self._format.encode(chunk, self._box_shape(cell)))

    def _chunk(self, cell: Cell, values: Array) -> Array:
        """Lay a cell out as its chunk, which Zarr pads to the full size at the edges."""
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

    def _read(self, slot: Slot, name: str) -> dict[int, Array]:
        """Return the arrays that one piece holds, by their number."""
        if slot.part is not None:
            return dict(enumerate(self._pieces.get_arrays(name)))
        number, cell = array_and_cell(self._tiling, slot)
        chunk = self._format.decode(self._pieces.read(name), self._dtypes[number])
        values = chunk[tuple(map(slice, self._box_shape(cell)))]
        return {number: values.reshape(self._tiling.region(cell).shape)}


def _contains(outer: Region, inner: Region) -> bool:
    return inner.rows.start in outer.rows and inner.columns.start in outer.columns
