"""What is known of a tile of a persisted matrix, and the form in which it enters a code.

A code mixes rows whose norms are near one, and no NaN or Inf. What that leaves out is small, and
is kept beside the code, so that the client can put it back into any product.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hcmm_dask.coding.scaling import ZERO, Exponents, RowNorms
from hcmm_dask.numerics.buffers import Array

MOST_INFINITIES = 4096
"""A matrix with more than this in one tile is multiplied without its code."""
_MODERATE = 40  # rows within 2**±40 of one neither overflow nor underflow in float32


@dataclass(frozen=True, eq=False)
class TileFacts:
    """The scale of each row of a tile, and where its NaN and Inf are."""

    exponents: Exponents
    """The binary exponent of each row's norm without its NaN and Inf, or ZERO."""
    nan_rows: Array
    nan_columns: Array
    infinities: tuple[Array, ...] | None
    """The rows, columns and values of the infinite entries, or None if there are too many."""

    @cached_property
    def is_ordinary(self) -> bool:
        """Whether it can be multiplied as it is, and the result be scaled for a decode."""
        finite = self.infinities is not None and not self.infinities[0].size
        return finite and not self.nan_rows.size and is_moderate(self.exponents)

    @classmethod
    def of(cls, slab: Array) -> TileFacts:
        """Survey some whole rows."""
        exponents = _exponents(slab, _MODERATE)
        if not (odd := np.flatnonzero(exponents > ZERO)).size:
            return cls(exponents, _NONE, _NONE, (_NONE, _NONE, _NONE))
        values = slab[odd]
        exponents[odd], gaps = _exponents_of_any_size(values), np.isnan(values)
        rows, columns = np.nonzero(np.isinf(values))
        listed = (
            (odd[rows], columns, values[rows, columns]) if len(rows) <= MOST_INFINITIES else None
        )
        return cls(exponents, odd[gaps.any(axis=1)], np.flatnonzero(gaps.any(axis=0)), listed)

    @classmethod
    def uncoded(cls, height: int) -> TileFacts:
        """Return empty facts, for a tile that no code will mix."""
        return cls(np.zeros(height, np.int16), _NONE, _NONE, None)

    @classmethod
    def joined(cls, parts: Sequence[TileFacts]) -> TileFacts:
        """Join the facts of consecutive slabs of one tile."""
        starts = np.cumsum([0, *(len(part.exponents) for part in parts)])
        placed = list(zip(starts, parts, strict=False))
        lists = [
            (start + x.infinities[0], *x.infinities[1:]) for start, x in placed if x.infinities
        ]
        few = len(lists) == len(parts) and sum(len(one[0]) for one in lists) <= MOST_INFINITIES
        return cls(
            np.concatenate([part.exponents for part in parts]),
            np.concatenate([start + part.nan_rows for start, part in placed]),
            np.unique(np.concatenate([part.nan_columns for part in parts])),
            tuple(map(np.concatenate, zip(*lists, strict=True))) if few else None,
        )


_NONE = np.empty(0, np.intp)


def is_moderate(exponents: Array) -> bool:
    return bool(((abs(exponents) <= _MODERATE) | (exponents == ZERO)).all())


def normalised(block: Array, exponents: Exponents) -> Array:
    """Copy some rows as they enter a code: finite, and with norms near one."""
    return shifted(finite_part(block), -powers(exponents)[:, None])


def powers(exponents: Exponents) -> Array:
    """Return the exponents as powers of two, with 0 for rows that are zero at any scale."""
    return np.where(exponents == ZERO, 0, exponents).astype(np.int32)


def finite_part(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)


def shifted(values: Array, bits: Array) -> Array:
    """Return `values * 2**bits`, even where that factor itself would overflow."""
    if not bits.any():
        return values
    with np.errstate(over="ignore", under="ignore"):
        if abs(bits).max(initial=0) <= 2 * _MODERATE:
            product: Array = values * np.ldexp(1.0, bits).astype(values.real.dtype)
            return product
        result = np.array(np.ldexp(values.real, bits), values.dtype)
        if values.dtype.kind == "c":
            result.imag = np.ldexp(values.imag, bits)
        return result


def _exponents(block: Array, widest: int) -> Exponents:
    norms = RowNorms(len(block))
    norms.add(block)
    return norms.exponents(widest)


def _exponents_of_any_size(rows: Array) -> Exponents:
    """Find the exponents of rows whose squares might overflow or vanish, by scaling them first."""
    rows = finite_part(rows)
    _, rough = np.frexp(np.maximum(abs(rows.real), abs(rows.imag)).max(axis=1))
    fine = _exponents(shifted(rows, -rough[:, None]), _MODERATE)
    return np.where(fine == ZERO, ZERO, fine + rough).astype(np.int16)
