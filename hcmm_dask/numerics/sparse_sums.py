"""Sums of slab products of which one side, or both, is a SciPy sparse array.

An entry that is not stored meets no NaN or Inf, as in SciPy.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.pairing import Bounds
from hcmm_dask.numerics.precision import Precision, widest
from hcmm_dask.numerics.sums import LONGEST_RUN, FloatSum, IntegerSum, add_partials

# BLAS does a term in about this part of the time that SciPy takes, with one or two sparse sides.
BLAS_PAYS_FROM = {1: 0.1, 2: 0.005}
DENSE_ENTRIES = 2**21
"""The most entries of a slab that are dense at a time."""
_LONGEST_SINGLE_RUN = 256  # SciPy adds a row's terms one after another, and float32 would drift
_WORTH_A_CALL = 10_000  # stored entries


class SparseSum:
    """A running sum of slab products through SciPy, or through BLAS where they are nearly full."""

    def __init__(self, shape: tuple[int, int], precision: Precision, buffers: Buffers) -> None:
        self._shape, self._precision, self._buffers = shape, precision, buffers
        self._dense: FloatSum | IntegerSum | None = None
        self._total: Array | None = None
        self._bound = 0

    def add(self, a: Any, b: Any) -> None:
        sparse = [side for side in (a, b) if not isinstance(side, np.ndarray)]
        density = math.prod(side.nnz / max(1, math.prod(side.shape)) for side in sparse)
        full = density > BLAS_PAYS_FROM[len(sparse)]
        if self._precision.exact:
            bound = Bounds.of(_values(a)).peak * Bounds.of(_values(b)).peak * a.shape[1]
            if full or self._bound + bound >= 2**63:
                return self._add_as_dense(a, b)
            self._bound += bound
            return self._accumulate(_product(a.astype(np.int64), b.astype(np.int64)))
        left = a.astype(self._precision.slab, copy=False)  # summed duplicates may come wider
        a, b = left, left if a is b else b.astype(self._precision.slab, copy=False)
        if full and all(np.isfinite(_values(side)).all() for side in (a, b)):
            return self._add_as_dense(a, b)
        terms = min(map(_fullest_row, sparse))
        if terms > _LONGEST_SINGLE_RUN:
            a, b = (side.astype(widest(side.dtype), copy=False) for side in (a, b))
        step = LONGEST_RUN if terms > LONGEST_RUN else a.shape[1]
        for left, right in _runs(a, b, step):
            self._accumulate(_product(left, right))
        return None

    def total(self) -> Array:
        totals = [self._total, self._dense.total() if self._dense else None]
        found = [total for total in totals if total is not None]
        if len(found) == 2:
            return add_partials(iter(found))
        return found[0] if found else np.zeros(self._shape, self._precision.partial)

    def _accumulate(self, values: Array) -> None:
        if self._total is None:
            self._total = values
            return
        if not self._precision.exact:
            self._total = self._total.astype(widest(values.dtype), copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            self._total += values

    def _add_as_dense(self, a: Any, b: Any) -> None:
        if self._dense is None and self._precision.exact:
            self._dense = IntegerSum(self._shape, self._buffers)
        self._dense = self._dense or FloatSum(self._shape, self._precision.slab, self._buffers)
        for left, right in _runs(a, b, max(1, DENSE_ENTRIES // sum(self._shape))):
            dense = _dense(left)
            self._dense.add(dense, dense if a is b else _dense(right))


def _values(side: Any) -> Array:
    values: Array = side if isinstance(side, np.ndarray) else side.data
    return values


def _fullest_row(side: Any) -> int:
    counts = np.diff(side.indptr) if side.format == "csr" else np.bincount(side.indices)
    return int(counts.max(initial=0))


def _dense(side: Any) -> Array:
    values: Array = side if isinstance(side, np.ndarray) else side.toarray()
    return values


def _runs(a: Any, b: Any, step: int) -> Iterator[tuple[Any, Any]]:
    if step >= a.shape[1]:
        yield a, b
        return
    a, b = (side if isinstance(side, np.ndarray) else side.tocsc() for side in (a, b))
    for start in range(0, a.shape[1], step):
        yield a[:, start : start + step], b[:, start : start + step]


def _product(a: Any, b: Any) -> Array:
    if isinstance(b, np.ndarray):
        return _by_dense(a, b).T
    return _by_dense(b, a) if isinstance(a, np.ndarray) else _dense(a @ b.T)


def _by_dense(sparse: Any, dense: Array) -> Array:
    """Compute `dense @ sparse.T` without SciPy's transposed copy, which may be most of the work."""
    if dense.strides[1] == dense.itemsize and _WORTH_A_CALL <= sparse.nnz <= 4 * dense.shape[1]:
        sparse, values = sparse.tocsr(), np.empty((len(dense), sparse.shape[0]), dense.dtype)
        for row, out in zip(dense, values, strict=True):
            out[...] = sparse @ row
        return values
    return np.asarray(sparse @ dense.T).T
