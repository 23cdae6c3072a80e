"""Cutting a region of the result into one piece a cell, and putting it together again."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hcmm_dask.coding.codes import Share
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


class CellStore(ABC):
    """Writes and reads regions of the result, and shares, as pieces that have names."""

    def __init__(self, tiling: Tiling, precision: Precision, extras: Sequence[DType]) -> None:
        """`extras` are the dtypes of the arrays that the result has beside its values."""
        self._tiling, self._precision = tiling.result, precision
        self._dtypes = precision.result, *extras

    @abstractmethod
    def put_arrays(self, place: Slot | Share, *arrays: Array) -> str:
        """Write a partial result or a share, and return the piece's name."""

    @abstractmethod
    def get_arrays(self, name: str) -> list[Array]:
        """Read what `put_arrays` wrote. The arrays are valid until the next read."""

    @abstractmethod
    def _put_chunk(self, slot: Slot, values: Array) -> str:
        """Write a finished cell, given as rows × columns, and return the piece's name."""

    @abstractmethod
    def _get_chunk(self, name: str, dtype: DType) -> Array:
        """Read a finished cell, which may have gained padding."""

    def expect(self, names: Iterable[str]) -> None:  # noqa: B027
        """Say which pieces will be read next, and in which order."""

    def put(
        self, region: Region, summand: int | None, arrays: Sequence[Array]
    ) -> Iterator[tuple[Slot, str]]:
        """Write the pieces of a region one by one."""
        for slot in slots(self._tiling, region, summand, len(arrays)):
            number, cell = array_and_cell(self._tiling, slot)
            own = [self._values_of(cell, region, values) for values in arrays]
            if summand is not None:
                yield slot, self.put_arrays(slot, *own)
            else:
                values = own[number] if number else self._precision.finish(own[0])
                yield slot, self._put_chunk(slot, values.astype(self._dtypes[number], copy=False))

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

    def _read(self, slot: Slot, name: str) -> dict[int, Array]:
        """Return the arrays that one piece holds, by their number."""
        if slot.part is not None:
            return dict(enumerate(self.get_arrays(name)))
        number, cell = array_and_cell(self._tiling, slot)
        chunk = self._get_chunk(name, self._dtypes[number])
        values = chunk[tuple(map(slice, self._box_shape(cell)))]
        return {number: values.reshape(self._tiling.region(cell).shape)}


class FileCells(CellStore):
    """Keeps pieces as files in the output's stage, for one thread at a time."""

    def __init__(
        self,
        tiling: Tiling,
        precision: Precision,
        extras: Sequence[DType],
        form: CellFormat,
        pieces: PieceStore,
        buffers: Buffers,
    ) -> None:
        super().__init__(tiling, precision, extras)
        self._pieces, self._buffers = pieces, buffers
        self._format, self._chunk_shape = form, form.shape

    def put_arrays(self, place: Slot | Share, *arrays: Array) -> str:
        return self._pieces.put_arrays(*arrays)

    def get_arrays(self, name: str) -> list[Array]:
        return self._pieces.get_arrays(name)

    def expect(self, names: Iterable[str]) -> None:
        self._pieces.expect(names, math.prod(self._chunk_shape) * self._precision.partial.itemsize)

    def _get_chunk(self, name: str, dtype: DType) -> Array:
        return self._format.decode(self._pieces.read(name), dtype)

    def _put_chunk(self, slot: Slot, values: Array) -> str:
        _, cell = array_and_cell(self._tiling, slot)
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


class MemoryCells(CellStore):
    """Keeps pieces in one task's value, and reads them from the values that the task depends on.

    A piece's name follows from its place, so the driver knows it without asking the worker.
    """

    def __init__(
        self,
        tiling: Tiling,
        precision: Precision,
        extras: Sequence[DType],
        given: Mapping[str, Any],
        made: dict[str, Any],
    ) -> None:
        super().__init__(tiling, precision, extras)
        self._given, self._made = given, made

    def put_arrays(self, place: Slot | Share, *arrays: Array) -> str:
        self._made[name := name_in_memory(place)] = [_lean(array) for array in arrays]
        return name

    def get_arrays(self, name: str) -> list[Array]:
        return list(self._given[name])

    def _put_chunk(self, slot: Slot, values: Array) -> str:
        shape = self._box_shape(array_and_cell(self._tiling, slot)[1])
        self._made[name := name_in_memory(slot)] = _lean(values).reshape(shape)
        return name

    def _get_chunk(self, name: str, dtype: DType) -> Array:
        chunk: Array = self._given[name]
        return chunk


def name_in_memory(place: Slot | Share) -> str:
    """Return the name under which a task's value holds the piece for a slot or a share."""
    if isinstance(place, Share):
        return f"share {place.index} of layer {place.layer}"
    cell = f"cell {place.cell.row}, {place.cell.column}"
    return cell if place.part is None else f"part {place.part} of {cell}"


def _lean(values: Array) -> Array:
    """Copy values that are a part of a larger array, all of which they would keep in memory."""
    is_part = isinstance(values.base, np.ndarray) and values.base.nbytes > values.nbytes
    return values.copy("K") if is_part else values


def _contains(outer: Region, inner: Region) -> bool:
    return inner.rows.start in outer.rows and inner.columns.start in outer.columns
