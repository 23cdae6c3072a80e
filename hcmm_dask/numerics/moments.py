"""The mean and the norm of each row of a matrix, accurate at any scale that float64 holds."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from hcmm_dask.numerics.buffers import Array

_BLOCK_ENTRIES = 2**16  # their float64 copy stays in cache
# As in BLAS's nrm2, a row beyond 2**±300 is first brought within that range by a power of two.
_SAFE_EXPONENT = 300
_SAFE_NORMS = 1e-100, 1e100


class Moments(NamedTuple):
    """For each row: how many values it has, their mean, and their norm without that mean."""

    size: Array
    mean: Array
    norm: Array
    exponent: Array
    """`mean` and `norm` are in units of 2**exponent, which is 1 for all but extreme rows."""

    @classmethod
    def of(cls, slab: Any, *, centred: bool = False, skipna: bool = False) -> Moments:
        """Measure a dense or sparse slab. Unless it is `centred`, the mean counts as 0."""
        if not isinstance(slab, np.ndarray):
            return _of_sparse(slab.tocsr(), centred)
        height, depth = slab.shape
        # In column order, a block of a few whole rows would be all over memory.
        step = max(_BLOCK_ENTRIES // max(depth, 1), 256 if slab.strides[0] < slab.strides[1] else 1)
        return cls.concatenated(
            _of_dense(slab[start : start + step], centred, skipna)
            for start in range(0, height, step)
        )

    @classmethod
    def of_finite(cls, slab: Any) -> Moments:
        """Measure the magnitudes in a real or complex slab, leaving out NaN and Inf."""
        if slab.dtype.kind != "c" and np.isfinite((moments := cls.of(slab)).norm).all():
            return moments
        magnitudes = abs(slab)
        values = magnitudes if isinstance(slab, np.ndarray) else magnitudes.data
        values[~np.isfinite(values)] = 0
        return cls.of(magnitudes)

    @classmethod
    def empty(cls, rows: int) -> Moments:
        """Return the moments of rows without values, to which others can be added."""
        return cls(np.zeros(rows), np.zeros(rows), np.zeros(rows), np.zeros(rows, np.int16))

    @classmethod
    def concatenated(cls, bands: Iterable[Moments]) -> Moments:
        """Join the moments of consecutive bands of rows."""
        return cls(*map(np.concatenate, zip(*bands, strict=True)))

    def __add__(self, other: Moments) -> Moments:  # type: ignore[override]
        """Merge two stretches of the same rows (Chan, Golub and LeVeque, 1979)."""
        if not self.size.any():
            return other
        ours, theirs = self._aligned_with(other), other._aligned_with(self)
        size = ours.size + theirs.size
        weight = theirs.size / np.maximum(size, 1)
        with np.errstate(all="ignore"):
            step = theirs.mean - ours.mean
            between = step * np.sqrt(ours.size * weight)
            norm = np.hypot(np.hypot(ours.norm, theirs.norm), between)
            return Moments(size, ours.mean + step * weight, norm, ours.exponent)

    def of_rows(self, rows: slice) -> Moments:
        return Moments(*(values[rows] for values in self))

    def _aligned_with(self, other: Moments) -> Moments:
        """Convert to the larger of both units. A row of zeros takes the other's."""
        if np.array_equal(self.exponent, other.exponent):
            return self
        lowest = np.minimum(self.exponent, other.exponent)
        ours, theirs = (
            np.where((one.mean == 0) & (one.norm == 0), lowest, one.exponent)
            for one in (self, other)
        )
        exponent = np.maximum(ours, theirs)
        mean, norm = (np.ldexp(x, self.exponent - exponent) for x in (self.mean, self.norm))
        return Moments(self.size, mean, norm, exponent)


def times_norms(factor: Array | float, left: Moments, right: Moments, count: int = 1) -> Array:
    """Return factor·‖aᵢ‖·‖bⱼ‖ for the entries of `count` products, one below the other.

    Only the result can overflow or underflow, and no step on the way to it.
    """

    def outer(function: np.ufunc, rows: Array, columns: Array) -> Array:
        pairs: Array = function(rows.reshape(count, -1, 1), columns.reshape(count, 1, -1))
        return pairs.reshape(len(rows), -1)

    with np.errstate(all="ignore"):
        values: Array = factor * outer(np.multiply, left.norm, right.norm)
        if left.exponent.any() or right.exponent.any():
            values = np.ldexp(values, outer(np.add, left.exponent, right.exponent))
    return values


def safe_exponents(peaks: Array) -> Array:
    """Choose units in which values up to these magnitudes can be squared and summed."""
    exponents = np.frexp(peaks)[1]
    shifts: Array = 2 * _SAFE_EXPONENT * np.sign(exponents) * (abs(exponents) > _SAFE_EXPONENT)
    return shifts.astype(np.int16)


def _of_dense(block: Array, centred: bool, skipna: bool) -> Moments:
    moments = _unscaled(block.astype(np.float64), centred, skipna)
    if block.itemsize < 8 or block.dtype.kind != "f":  # float64 holds the squares of these
        return moments
    low, high = _SAFE_NORMS
    suspects = np.flatnonzero(~((moments.norm > low) & (moments.norm < high)))
    exponents = safe_exponents(np.fmax.reduce(abs(block[suspects]), axis=1, initial=0))
    if exponents.any():
        rows, exponents = suspects[exponents != 0], exponents[exponents != 0]
        scaled = _unscaled(np.ldexp(block[rows], -exponents[:, None]), centred, skipna)
        moments.mean[rows], moments.norm[rows] = scaled.mean, scaled.norm
        moments.exponent[rows] = exponents
    return moments


def _unscaled(values: Array, centred: bool, skipna: bool) -> Moments:
    """Measure float64 values as they are, and overwrite them."""
    size, mean, norm, exponent = Moments.empty(len(values))
    size += values.shape[1]
    with np.errstate(all="ignore"):
        if centred:
            gaps = np.isnan(values) if skipna else np.zeros((len(values), 1), bool)
            first = values[np.arange(len(values)), gaps.argmin(axis=1)]
            size -= gaps.sum(axis=1)
            first[size == 0] = 0
            values -= first[:, None]  # so that a constant row has a norm of exactly 0
            if has_gaps := gaps.any():
                values[gaps] = 0
            rest = values.sum(axis=1) / np.maximum(size, 1)
            values -= rest[:, None]
            if has_gaps:
                values[gaps] = 0
            mean = first + rest
        norm = np.sqrt(np.einsum("ij,ij->i", values, values))
    return Moments(size, mean, norm, exponent)


def _of_sparse(slab: Any, centred: bool) -> Moments:
    """Merge the moments of the stored entries with those of the zeros."""
    height, depth = slab.shape
    stored, values = np.diff(slab.indptr), slab.data.astype(np.float64)
    rows, filled = np.repeat(np.arange(height), stored), stored > 0
    starts, mean, peaks = slab.indptr[:-1][filled], np.zeros(height), np.zeros(height)
    with np.errstate(all="ignore"):
        peaks[filled] = np.fmax.reduceat(abs(values), starts)
        if (exponent := safe_exponents(peaks)).any():
            values = np.ldexp(values, -exponent[rows])
        if centred:
            mean[filled] = values[starts]
            mean += np.bincount(rows, values - mean[rows], height) / np.maximum(stored, 1)
            values -= mean[rows]
        norm = np.sqrt(np.bincount(rows, values * values, height))
    zeros = Moments(depth - stored.astype(float), np.zeros(height), np.zeros(height), exponent)
    return Moments(stored.astype(float), mean, norm, exponent) + zeros
