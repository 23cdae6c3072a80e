"""Reading a source as a matrix of rows × summed positions, a slab at a time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.precision import DType
from hcmm_dask.planning.axis import Axis, box_shape
from hcmm_dask.sources.cached import CachedSource, ChunkCache
from hcmm_dask.sources.source import Chunk, Side
from hcmm_dask.sources.sparse import sparse_bytes


@dataclass(frozen=True, eq=False)
class Matrix:
    """An operand as rows × inner positions. For B, the rows are the product's columns."""

    side: Side
    outer: Axis
    inner: Axis
    skipna: bool = False
    sparse: bool = False
    """Whether `read` gives SciPy arrays."""

    @property
    def is_cached(self) -> bool:
        return isinstance(self.side.source, CachedSource)

    def bytes_an_element(self, dtype: DType) -> float:
        """Return the memory that one element takes on average, whether it is stored or not."""
        return sparse_bytes(self.side.source.density or 0, dtype) if self.sparse else dtype.itemsize

    def through(self, cache: ChunkCache | None) -> Matrix:
        """Return the same matrix, with whatever has to be decoded or fetched kept in `cache`."""
        side = self.side
        if cache is None or side.source.seekable or self.sparse:
            return self
        steps = dict(zip(side.outer + side.inner, self.outer.block + self.inner.block, strict=True))
        source = CachedSource(side.source, cache, tuple(steps[axis] for axis in sorted(steps)))
        return replace(self, side=replace(side, source=source))

    def chunks_in_memory(self, rows: range, span: range) -> Iterator[Chunk]:
        """Yield, perhaps more than once, each chunk in the cluster's memory that a panel needs."""
        as_stored = np.argsort(self.side.outer + self.side.inner).tolist()
        for outer, inner in itertools.product(self.outer.boxes(rows), self.inner.boxes(span)):
            box = outer + inner
            yield from self.side.source.chunks_in_memory(tuple(box[axis] for axis in as_stored))

    def view(self, rows: range, span: range, dtype: DType) -> Array | None:
        """Return what `read` would, read-only and without a copy, or None if that is impossible."""
        if not self.side.maps_as(dtype, skipna=self.skipna):
            return None
        box = slice(rows.start, rows.stop), slice(span.start, span.stop)
        if self.side.outer == (0,):
            return self.side.source.view(box)
        values = self.side.source.view(box[::-1])
        return None if values is None else values.T

    def read(
        self, rows: range, span: range, dtype: DType, buffers: Buffers, name: Hashable
    ) -> Array:
        """Read a slab in the order of its storage. BLAS takes either, and transposing is slow."""
        if self.sparse:
            return self._read_sparse(rows, span, dtype)  # type: ignore[no-any-return]
        source, axes = self.side.source, self.side.outer + self.side.inner
        if self.side.fastest_axis in self.side.outer:
            values = buffers.take(name, (len(span), len(rows)), dtype).T
        else:
            values = buffers.take(name, (len(rows), len(span)), dtype)
        as_stored = np.argsort(axes).tolist()
        for own_rows, outer_box in _placed(self.outer, rows):
            for own_span, inner_box in _placed(self.inner, span):
                box = outer_box + inner_box
                target = values[own_rows, own_span].reshape(box_shape(box), copy=False)
                source.read_into(
                    tuple(box[axis] for axis in as_stored), target.transpose(as_stored)
                )
        if self.skipna and source.dtype.kind in "fc":
            np.copyto(values, 0, where=np.isnan(values))
        return values

    def _read_sparse(self, rows: range, span: range, dtype: DType) -> Any:
        box = slice(rows.start, rows.stop), slice(span.start, span.stop)
        upright = self.side.outer == (0,)
        values = self.side.source.read_sparse(box if upright else box[::-1], dtype)
        if self.skipna and dtype.kind in "fc":
            values.data[np.isnan(values.data)] = 0
        return values if upright else values.T


def _placed(axis: Axis, span: range) -> Iterator[tuple[slice, tuple[slice, ...]]]:
    start = 0
    for box in axis.boxes(span):
        stop = start + math.prod(box_shape(box))
        yield slice(start, stop), box
        start = stop
