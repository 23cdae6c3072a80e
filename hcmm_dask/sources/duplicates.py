"""Adding up the entries that a sparse matrix stores more than once at one position.

SciPy's `@` adds them in the type of the product. Its `toarray`, `tocsr` and `astype` add them in
the stored type, where 300 ones of uint8 make 44, and `astype` also changes the matrix in place.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.errors import InputError
from hcmm_dask.numerics.precision import DType, widest


def summed(rows: Any, dtype: DType) -> Any:
    """Return a CSR array with one entry for each position, and leave `rows` unchanged.

    Its dtype is `dtype`, unless integers add up to more than that holds exactly.
    """
    if rows.dtype.kind in "fc" or (dtype.kind in "fc" and rows.dtype.itemsize == 8):
        with np.errstate(over="ignore"):
            return _summed_as(rows, widest(rows.dtype)).astype(dtype, copy=False)
    wide = np.dtype(np.uint64 if rows.dtype == np.uint64 else np.int64)
    sums = _summed_as(rows, wide)
    if rows.dtype.itemsize == 8 and sums.nnz < rows.nnz:
        _require_no_overflow(sums.data, _summed_as(rows, np.dtype(np.float64)).data)
    if np.array_equal(sums.data.astype(dtype), sums.data):
        return sums.astype(dtype, copy=False)
    return sums.astype(widest(dtype)) if dtype.kind in "fc" else sums


def as_csr(matrix: Any) -> Any:
    """Convert a matrix to CSR, keeping its duplicates if its own dtype cannot hold their sums."""
    from scipy.sparse import csr_array

    rows = matrix.tocsr()
    if matrix.format != "coo" or rows.nnz == matrix.nnz or matrix.dtype == widest(matrix.dtype):
        return rows
    order = np.argsort(matrix.row, kind="stable")
    starts = np.searchsorted(matrix.row[order], np.arange(matrix.shape[0] + 1))
    apart = csr_array((matrix.data[order], matrix.col[order], starts), matrix.shape)
    return rows if np.array_equal(_summed_as(apart, widest(rows.dtype)).data, rows.data) else apart


def _summed_as(rows: Any, dtype: DType) -> Any:
    from scipy.sparse import csr_array

    sums = csr_array((rows.data.astype(dtype), rows.indices.copy(), rows.indptr.copy()), rows.shape)
    sums.sum_duplicates()
    return sums


def _require_no_overflow(sums: NDArray[Any], rounded: NDArray[Any]) -> None:
    """A sum that wrapped around lies a multiple of 2⁶⁴ away from the same sum in floats."""
    if (wrapped := abs(rounded - sums) > 2.0**63).any():
        raise InputError(
            f"integer overflow: repeated entries of a sparse matrix add up to "
            f"{rounded[wrapped][0]:.3g}, beyond {sums.dtype}; convert its data to float64"
        )
