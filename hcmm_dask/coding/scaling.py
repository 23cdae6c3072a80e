"""Scaling every row to a norm near one, so that small rows do not drown when blocks are mixed.

B is handled through its transpose, so "rows" are also its columns. A row's scale is a power of
two, which costs no accuracy, and is kept as the exponent. Rows that would harm the others stay
out of the code, and are marked in place of an exponent.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.numerics.precision import Precision

Exponents = NDArray[np.int16]

ZERO = 10_000
"""Marks a row of zeros or of padding. Its entries of the product are exactly zero."""
HAS_NAN = 10_001
"""Marks a row with a NaN. Its entries of the product are all NaN."""
IRREGULAR = 10_002
"""Marks a row with Inf, or so large or small that its entries have to be computed directly."""

# Workers must round a norm to the same exponent. Norms of exactly 2**n are common and differ in
# the last bit between machines, so the boundaries are put where no real data lies.
_BOUNDARY = 0.7123456789
_TERM_ENTRIES = 2**15


class RowNorms:
    """Gathers the norms of a panel's rows, slab by slab."""

    def __init__(self, rows: int) -> None:
        self._squares = np.zeros(rows)
        self._nonzero = np.zeros(rows, bool)

    def add(self, slab: NDArray[Any]) -> None:
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            for part in (slab.real, slab.imag) if slab.dtype.kind == "c" else (slab,):
                by_rows = part.strides[1] == part.itemsize  # then BLAS takes half the time
                squares = np.vecdot(part, part) if by_rows else np.einsum("ij,ij->i", part, part)
                self._squares[: len(slab)] += squares
        # Squares of tiny values vanish, so a sum of zero proves nothing.
        unproven = np.flatnonzero((self._squares[: len(slab)] == 0) & ~self._nonzero[: len(slab)])
        self._nonzero[unproven] = slab[unproven].any(axis=1)

    @property
    def norms(self) -> NDArray[np.float64]:
        return np.sqrt(self._squares)

    def exponents(self, widest_exponent: int) -> Exponents:
        _, exponents = np.frexp(self.norms * _BOUNDARY)
        return np.select(
            [
                np.isnan(self._squares),
                (self._squares == 0) & ~self._nonzero,
                (self._squares == 0) | np.isinf(self._squares) | (abs(exponents) > widest_exponent),
            ],
            [HAS_NAN, ZERO, IRREGULAR],
            exponents,
        ).astype(np.int16)


def widest_exponent(precision: Precision) -> int:
    """Return the largest |exponent| of a row that may be mixed with others."""
    if precision.exact:
        # Decoded integers are rounded, which is right while the error stays below one half.
        return math.floor(math.log2(0.2 / precision.tolerance) / 2)
    # Entries of two such rows neither overflow nor lose accuracy to underflow.
    return 480 if np.finfo(precision.result).bits == 64 else 48


def factors(exponents: Exponents) -> NDArray[np.float64]:
    """Return what each row is multiplied by, which is zero for those that stay out of the code."""
    regular = exponents < ZERO
    return np.where(regular, np.ldexp(1.0, -np.where(regular, exponents, 0)), 0.0)


def inverse_factors(exponents: Exponents) -> NDArray[np.float64]:
    """Return the factors that undo `factors`, and restore the rows of zeros and of NaN."""
    inverse = factors(np.where(exponents < ZERO, -exponents, exponents))
    return np.where(exponents == HAS_NAN, np.nan, inverse)


def add_scaled(
    encoded: NDArray[Any], slab: NDArray[Any], exponents: Exponents, coefficient: float
) -> None:
    """Add one block's term to an encoded slab, which may have more rows."""
    own = exponents[: len(slab)]
    weights = (coefficient * factors(own)).astype(slab.real.dtype)[:, None]
    excluded, (height, depth) = own > ZERO, slab.shape
    # Along the direction of storage and a little at a time, so that each term stays in cache.
    if slab.strides[0] > slab.strides[1]:
        step = max(1, _TERM_ENTRIES // depth)
        boxes = [(slice(i, min(i + step, height)), slice(None)) for i in range(0, height, step)]
    else:
        step = max(1, _TERM_ENTRIES // max(height, 1))
        boxes = [(slice(height), slice(i, i + step)) for i in range(0, depth, step)]
    with np.errstate(invalid="ignore"):
        for rows, columns in boxes:
            term = slab[rows, columns] * weights[rows]
            term[excluded[rows]] = 0
            encoded[rows, columns] += term
