"""A sparse matrix as the three arrays of CSR, wherever those are stored. CSC is its transpose."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.errors import CorruptDataError, InputError
from hcmm_dask.numerics.convert import copy_values
from hcmm_dask.planning.axis import Box
from hcmm_dask.sources import boxes
from hcmm_dask.sources.derived import transposed
from hcmm_dask.sources.duplicates import summed
from hcmm_dask.sources.formats.container import digest
from hcmm_dask.sources.source import Source

SPARSE_INDEX_BYTES = 4
_BLOCK_ENTRIES = 2**18  # stored ones, that are read at a time


class SparseSource(Source):
    """A CSR matrix whose three arrays are sources, and are checked as they are read."""

    def __init__(
        self, name: str, shape: tuple[int, ...], data: Source, indices: Source, pointers: Source
    ) -> None:
        self.name, self.shape, self.dtype, self.remote = name, shape, data.dtype, data.remote
        self._arrays, self._data, self._pointers = (data, indices, pointers), data, pointers
        flat = len(shape) == 2 and all(len(array.shape) == 1 for array in self._arrays)
        whole_numbers = indices.dtype.kind in "iu" and pointers.dtype.kind in "iu"
        if not (
            flat
            and whole_numbers
            and data.shape == indices.shape
            and pointers.shape == (shape[0] + 1,)
        ):
            raise InputError(
                f"{name} is no sparse matrix of shape {shape}: its data, indices and indptr have "
                f"the shapes {data.shape}, {indices.shape} and {pointers.shape}; write it again"
            )
        self.density = data.shape[0] / max(1, math.prod(shape))
        self.chunks = max(1, _BLOCK_ENTRIES * shape[0] // max(1, data.shape[0])), max(1, shape[1])

    def read_sparse(self, box: Box, dtype: np.dtype[Any]) -> Any:
        from scipy import sparse

        rows, columns = boxes.bounded(box, self.shape)
        pointers = _read(self._pointers, rows.start, rows.stop + 1).astype(np.int64)
        if pointers[0] < 0 or pointers[-1] > self._data.shape[0] or (np.diff(pointers) < 0).any():
            raise self._damaged("indptr")
        # By entries and not by rows, since some rows may be far fuller than the rest.
        marks = np.searchsorted(pointers, np.arange(pointers[0], pointers[-1], 4 * _BLOCK_ENTRIES))
        cuts = sorted({0, *marks.tolist(), len(pointers) - 1})
        blocks = [
            self._block(pointers[first : last + 1], columns, dtype)
            for first, last in itertools.pairwise(cuts)
        ]
        if len(blocks) > 1:
            return sparse.vstack(blocks, format="csr")
        return (
            blocks[0]
            if blocks
            else sparse.csr_array((0, columns.stop - columns.start), dtype=dtype)
        )

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        values = self.read_sparse(box, out.dtype)
        if out.dtype.kind in "biu" and values.dtype != out.dtype:
            raise InputError(
                f"{self.name} has repeated entries that add up to more than {out.dtype} holds; "
                "convert its data to int64 and save it again"
            )
        copy_values(out, values.toarray())

    def fingerprint(self) -> str:
        return digest(self.shape, [array.fingerprint() for array in self._arrays])

    def close(self) -> None:
        for array in self._arrays:
            array.close()

    def _block(self, pointers: NDArray[Any], columns: slice, dtype: np.dtype[Any]) -> Any:
        from scipy.sparse import csr_array

        data, indices = (
            _read(array, int(pointers[0]), int(pointers[-1])) for array in self._arrays[:2]
        )
        # SciPy does not look, and would write outside its arrays.
        if indices.min(initial=0) < 0 or (indices.size and indices.max() >= self.shape[1]):
            raise self._damaged("indices")
        data = data.astype(np.float32) if data.dtype == np.float16 else data  # SciPy has none
        shape = len(pointers) - 1, self.shape[1]
        index = np.int32 if max(*shape, len(data)) < 2**31 else np.int64
        block = csr_array(
            (data, indices.astype(index, copy=False), (pointers - pointers[0]).astype(index)), shape
        )
        if columns != slice(0, self.shape[1]):
            block = block[:, columns]
        dtype = np.dtype(np.float32) if dtype == np.float16 else dtype
        if not block.has_canonical_format:  # often it is only unsorted, which is cheap to mend
            block.sort_indices()
            block = csr_array((block.data, block.indices, block.indptr), block.shape)
        return (
            block.astype(dtype, copy=False) if block.has_canonical_format else summed(block, dtype)
        )

    def _damaged(self, array: str) -> CorruptDataError:
        return CorruptDataError(
            f"The {array} of {self.name} do not fit its shape {self.shape}; restore it from a copy"
        )


def _read(array: Source, start: int, stop: int) -> NDArray[Any]:
    values = np.empty(stop - start, array.dtype)
    if values.size:
        array.read_into((slice(start, stop),), values)
    return values


def from_compressed(
    name: str, layout: str, shape: tuple[int, ...], arrays: Sequence[Source]
) -> Source:
    """Return the source of a "csr" or "csc" matrix whose `arrays` are data, indices and indptr."""
    if layout == "csr":
        return SparseSource(name, shape, *arrays)
    return transposed(SparseSource(name, shape[::-1], *arrays), (1, 0))


def sparse_bytes(density: float, dtype: np.dtype[Any]) -> float:
    """Return the average bytes for an element, where a stored one takes a value and an index."""
    return max(density, 1e-12) * (dtype.itemsize + SPARSE_INDEX_BYTES)
