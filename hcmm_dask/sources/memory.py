"""Reading an array whose chunks are values in the cluster's memory.

A task names the chunks that it needs as its dependencies, and Dask brings them to its worker. The
task then lends them to this module, where a `MemorySource` finds them.
"""

from __future__ import annotations

import itertools
import threading
import uuid
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.errors import InputError
from hcmm_dask.numerics.convert import copy_values
from hcmm_dask.numerics.precision import DType
from hcmm_dask.planning.axis import Box, box_shape
from hcmm_dask.sources import boxes
from hcmm_dask.sources.duplicates import as_csr
from hcmm_dask.sources.source import Chunk, Source
from hcmm_dask.sources.sparse import from_compressed

_lent: dict[Chunk, Any] = {}
_lenders: Counter[Chunk] = Counter()
_lock = threading.Lock()


@contextmanager
def lending(chunks: Mapping[Chunk, Any]) -> Iterator[None]:
    """Let every thread of this process read these chunks for the length of a block."""
    with _lock:
        _lent.update(chunks)
        _lenders.update(chunks.keys())
    try:
        yield
    finally:
        with _lock:
            _lenders.subtract(chunks.keys())
            for chunk in chunks:
                if not _lenders[chunk]:
                    del _lent[chunk], _lenders[chunk]


class MemorySource(Source):
    """An array of dense or SciPy sparse chunks, which may all differ in size."""

    def __init__(
        self,
        name: str,
        lengths: Sequence[Sequence[int]],
        dtype: DType,
        masked_as: float,
        density: float | None = None,
    ) -> None:
        """`lengths` gives the chunks along each axis, as `dask.array.Array.chunks` does."""
        self.name, self.dtype, self.density = name, dtype.newbyteorder("="), density
        self.token, self._masked_as = uuid.uuid4().hex, masked_as
        self._edges = [[0, *itertools.accumulate(map(int, own))] for own in lengths]
        self._orders: list[Sequence[int]] = [range(len(own)) for own in lengths]
        self.shape = tuple(edges[-1] for edges in self._edges)
        self.chunks = tuple(max(1, *map(int, own)) for own in lengths)
        self.seekable = self.mappable = density is None
        self.carried: dict[Chunk, Any] = {}
        """The chunks of an array so small that it is sent to each worker with the job."""

    def lengths(self, axis: int) -> list[int]:
        return [stop - start for start, stop in itertools.pairwise(self._edges[axis])]

    def reorder(self, axis: int, order: Sequence[int]) -> None:
        """Read the chunks along an axis in another order, in which each keeps its length."""
        self._orders[axis] = order

    def all_chunks(self) -> list[Chunk]:
        """List every chunk that has any elements."""
        return [chunk for chunk, _, _ in self._overlaps(boxes.whole(self.shape))]

    def box_of(self, chunk: Chunk) -> Box:
        places = zip(self._edges, chunk.position, strict=True)
        return tuple(slice(edges[place], edges[place + 1]) for edges, place in places)

    def chunks_in_memory(self, box: Box) -> Iterator[Chunk]:
        return (chunk for chunk, _, _ in self._overlaps(box) if not self.carried)

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        for chunk, in_chunk, in_box in self._overlaps(box):
            target, values = boxes.view(out, in_box), self._values(chunk)
            if self.density is not None:
                self._sparse(values).read_into(in_chunk, target)
                continue
            part = boxes.view(np.asanyarray(values), in_chunk)
            copy_values(target, as_numbers(self.name, part, self.dtype, self._masked_as))

    def view(self, box: Box) -> NDArray[Any] | None:
        overlaps = list(itertools.islice(self._overlaps(box), 2))
        if len(overlaps) != 1:
            return None
        values = self._values(overlaps[0][0])
        if type(values) is not np.ndarray or values.dtype != self.dtype:
            return None
        if not values.flags.aligned or any(step % values.itemsize for step in values.strides):
            return None
        part = values[overlaps[0][1]]
        part.flags.writeable = False
        return part

    def read_sparse(self, box: Box, dtype: DType) -> Any:
        from scipy import sparse

        bands = [
            [
                self._sparse(self._values(chunk)).read_sparse(own, dtype).tocsr()
                for chunk, own, _ in band
            ]
            for _, band in itertools.groupby(self._overlaps(box), lambda one: one[0].position[0])
        ]
        if not bands:
            return sparse.csr_array(box_shape(boxes.bounded(box, self.shape)), dtype=dtype)
        rows = [sparse.hstack(band, format="csr") if band[1:] else band[0] for band in bands]
        return sparse.vstack(rows, format="csr") if rows[1:] else rows[0]

    def fingerprint(self) -> str:
        return self.token

    def _values(self, chunk: Chunk) -> Any:
        values = (self.carried or _lent)[chunk]
        require_shape(self.name, values, box_shape(self.box_of(chunk)))
        # Dask's arrays of sparse chunks often claim to be dense.
        return values.toarray() if self.density is None and hasattr(values, "toarray") else values

    def _sparse(self, values: Any) -> Source:
        """View a chunk as a stored sparse matrix, so that it is checked and summed as those are."""
        from scipy import sparse

        matrix: Any = values if sparse.issparse(values) else sparse.csr_array(values)
        if matrix.format not in ("csr", "csc"):
            matrix = as_csr(matrix)
        data = as_numbers(self.name, matrix.data, self.dtype, self._masked_as)
        arrays = [_Vector(array) for array in (data, matrix.indices, matrix.indptr)]
        return from_compressed(self.name, matrix.format, matrix.shape, arrays)

    def _overlaps(self, box: Box) -> Iterator[tuple[Chunk, Box, Box]]:
        """Yield each chunk that `box` touches, and where they meet in the chunk and in the box."""
        axes = map(_axis_overlaps, self._edges, self._orders, boxes.bounded(box, self.shape))
        for parts in itertools.product(*axes):
            position, in_chunk, in_box = zip(*parts, strict=True) if parts else ((), (), ())
            yield Chunk(self.token, position), in_chunk, in_box


def require_shape(name: str, values: Any, shape: tuple[int, ...]) -> None:
    """Refuse a chunk that does not have the shape that its array declares for it."""
    if np.shape(values) != shape:
        raise InputError(
            f"{name} declares a block of shape {shape}, but holds one of shape "
            f"{np.shape(values)}; mend its chunks, dtype or meta"
        )


def as_numbers(name: str, values: NDArray[Any], dtype: DType, masked_as: float) -> NDArray[Any]:
    """Return values without a mask, and refuse them if the declared `dtype` cannot hold them."""
    masked = np.ma.is_masked(values)
    fits = np.can_cast(values.dtype, dtype, "same_kind" if dtype.kind in "fc" else "safe")
    if not fits or (masked and masked_as != 0 and dtype.kind not in "fc"):
        raise InputError(
            f"{name} declares a block of dtype {dtype}, but holds {'a masked' if masked else 'a'} "
            f"block of dtype {values.dtype}; mend its chunks, dtype or meta"
        )
    return np.ma.filled(values.astype(dtype), masked_as) if masked else np.asarray(values)


def _axis_overlaps(
    edges: list[int], order: Sequence[int], span: slice
) -> list[tuple[int, slice, slice]]:
    found = []
    for place in range(bisect_right(edges, span.start) - 1, bisect_left(edges, span.stop)):
        start, stop = max(span.start, edges[place]), min(span.stop, edges[place + 1])
        if start < stop:
            in_chunk = slice(start - edges[place], stop - edges[place])
            found.append((order[place], in_chunk, slice(start - span.start, stop - span.start)))
    return found


class _Vector(Source):
    """One of the three arrays of a sparse chunk."""

    def __init__(self, values: NDArray[Any]) -> None:
        self._values, self.shape, self.dtype = values, values.shape, values.dtype

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        out[...] = self._values[box]

    def fingerprint(self) -> str:
        return ""
