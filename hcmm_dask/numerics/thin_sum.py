"""A tile times a thin matrix, or its transpose times one, from slabs of whole rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.convert import converted
from hcmm_dask.numerics.precision import DType, Precision
from hcmm_dask.numerics.sparse_sums import SparseSum
from hcmm_dask.numerics.sums import Accumulator, FloatSum, IntegerSum


class ThinSum:
    """Collects the product of one tile with a thin matrix, a slab of rows at a time."""

    def __init__(self, thin: Array, dtype: DType, transposed: bool, count: bool) -> None:
        """An integer `dtype` is exact.

        With `count`, NaN is taken as 0, and the result has further columns: the product of `thin`
        with a matrix that has a one wherever the tile has no NaN.
        """
        self._exact, self._transposed, self._count = dtype.kind in "iu", transposed, count
        self._dtype, self._buffers, self._sparse = dtype, Buffers(), False
        self._thin = self._operand(thin, Buffers())
        self._parts: list[Array] = []
        self._sums: list[Accumulator] = []

    def add(self, rows: slice, slab: Any) -> None:
        self._sparse = not isinstance(slab, np.ndarray)
        slabs: list[Any] = [self._operand(slab, self._buffers)]
        if self._count:
            slabs = [slabs[0].copy(), slabs[0].copy()]
            filled, marks = (one.data if self._sparse else one for one in slabs)
            marks[...] = np.isnan(filled)
            filled[marks != 0] = 0
        if not self._transposed:
            self._parts.append(np.hstack([self._forward(one).copy() for one in slabs]))
            return
        shape = slab.shape[1], self._thin.shape[1]
        self._sums = self._sums or [self._accumulator(shape, Buffers()) for _ in slabs]
        for total, one in zip(self._sums, slabs, strict=True):
            total.add(one.T, self._thin[rows].T)

    def values(self) -> Array:
        if self._transposed:
            values = np.hstack([total.total() for total in self._sums])
        else:
            values = np.concatenate(self._parts)
        if self._count:  # the gaps were counted, since a sparse slab has few of those
            counts = values[:, self._thin.shape[1] :]
            np.subtract(self._thin.sum(axis=0), counts, out=counts)
        return values

    def _forward(self, slab: Array) -> Array:
        total = self._accumulator((slab.shape[0], self._thin.shape[1]), self._buffers)
        total.add(slab, self._thin.T)
        return total.total()

    def _accumulator(self, shape: tuple[int, int], buffers: Buffers) -> Accumulator:
        if self._sparse:
            dtype = self._dtype
            return SparseSum(shape, Precision(dtype, dtype, dtype, 0, self._exact), buffers)
        return IntegerSum(shape, buffers) if self._exact else FloatSum(shape, self._dtype, buffers)

    def _operand(self, values: Array, buffers: Buffers) -> Array:
        if self._exact:
            return values if values.dtype == np.uint64 else values.astype(np.int64)
        return converted(values, self._dtype, buffers)
