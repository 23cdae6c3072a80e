"""An array object of the caller's, which reaches the workers in memory or through scratch."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.errors import InputError
from hcmm_dask.numerics.precision import DType
from hcmm_dask.operands.kinds import is_instance, is_scipy_sparse
from hcmm_dask.operands.temporary.copies import Copy
from hcmm_dask.planning.axis import Box, box_shape
from hcmm_dask.sources.boxes import whole
from hcmm_dask.sources.memory import MemorySource
from hcmm_dask.sources.source import Chunk, Source
from hcmm_dask.sources.sparse import sparse_bytes

_LAYOUT = "shape", "dtype", "chunks", "seekable", "remote", "mappable", "density"


class ArraySource(Source):
    """The source of an array object. It reads through another, once the cluster has been seen.

    Operands are opened and checked before that, so the first source stands in until then. It also
    gives the fingerprint, which must not depend on the route.
    """

    def __init__(self, first: Source) -> None:
        self.name, self._first = first.name, first
        self.read_through(first)

    def read_through(self, route: Source) -> None:
        self.route = route
        for name in _LAYOUT:
            setattr(self, name, getattr(route, name))

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        self.route.read_into(box, out)

    def view(self, box: Box) -> NDArray[Any] | None:
        return self.route.view(box)

    def read_sparse(self, box: Box, dtype: DType) -> Any:
        return self.route.read_sparse(box, dtype)

    def chunks_in_memory(self, box: Box) -> Iterator[Chunk]:
        return self.route.chunks_in_memory(box)

    def fingerprint(self) -> str:
        return self._first.fingerprint()

    def close(self) -> None:
        self.route.close()


@dataclass(eq=False, repr=False)
class GivenArray:
    """What the client knows of an array object that the workers cannot read in place."""

    values: Any
    """A dask array, a SciPy CSR array, or anything else that can be sliced."""
    source: ArraySource
    masked_as: float
    copies: Sequence[tuple[Copy, Any]]
    """What to write, and from which values, if it goes through scratch. Sparse chunks cannot."""

    def __post_init__(self) -> None:
        self._through_scratch = self.source.route

    @property
    def is_dask(self) -> bool:
        return is_instance(self.values, "dask.array", "Array")

    @property
    def in_memory(self) -> MemorySource | None:
        """Return the source that reads this array from memory, or None if scratch is its route."""
        return self.source.route if isinstance(self.source.route, MemorySource) else None

    @property
    def nbytes(self) -> int:
        return self.bytes_of(whole(self.source.shape))

    def bytes_of(self, box: Box) -> int:
        dtype, density = self.source.dtype, self.source.density
        each = dtype.itemsize if density is None else sparse_bytes(density, dtype)
        return math.ceil(math.prod(box_shape(box)) * each)

    def send_in_memory(self) -> MemorySource:
        """Have the workers read it from the cluster's memory, in its own chunks if it has any."""
        source = self.source
        lengths = self.values.chunks if self.is_dask else map(_cut, source.shape, source.chunks)
        memory = MemorySource(
            source.name, list(lengths), source.dtype, self.masked_as, source.density
        )
        source.read_through(memory)
        return memory

    def send_through_scratch(self) -> None:
        if self.copies:
            self.source.read_through(self._through_scratch)

    def cut_out(self, box: Box) -> Any:
        """Return a copy of one chunk of an array that the client holds."""
        if not is_scipy_sparse(self.values):
            return np.array(self.values[box], subok=True)
        from scipy.sparse import csr_array

        # SciPy's own slicing would hide damaged indices, which the workers refuse.
        matrix, rows = self.values, box[0]
        pointers = matrix.indptr[rows.start : rows.stop + 1]
        stored = slice(pointers[0], pointers[-1])
        arrays = matrix.data[stored], matrix.indices[stored], pointers - pointers[0]
        try:
            return csr_array(arrays, (len(pointers) - 1, matrix.shape[1]), copy=True)
        except ValueError as error:
            raise InputError(f"{self.source.name} is damaged ({error}); build it again") from None


def _cut(size: int, step: int) -> list[int]:
    return [min(step, size - start) for start in range(0, size, step)] or [0]
