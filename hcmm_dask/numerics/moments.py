"""Covariance, correlation and cosine as dot products, of rows that are centred and scaled as read.

Centring comes before multiplying, since Σab − n·ā·b̄ loses the digits that the means have in common.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.precision import DType

MeasureName = Literal["dot", "covariance", "correlation", "cosine"]

_BLOCK_ENTRIES = 2**16  # their float64 copy stays in cache
_SAFE_NORMS = 1e-140, 1e140  # beyond these, squares underflow or overflow
_SAFE_IN_FLOAT32 = 1e-30, 1e30
_NEGLIGIBLE_SHIFT = 1e-4  # of a row's spread; it enters a product squared


class Moments(NamedTuple):
    """Of each row: how many values it has, their mean, and the norm of what is left without it."""

    size: Array
    mean: Array
    norm: Array

    def __add__(self, other: Moments) -> Moments:  # type: ignore[override]
        """Over both stretches of the same rows (Chan, Golub and LeVeque, 1979)."""
        size = self.size + other.size
        weight = other.size / np.maximum(size, 1)
        with np.errstate(all="ignore"):
            step = other.mean - self.mean
            between = step * np.sqrt(self.size * weight)
            norm = np.hypot(np.hypot(self.norm, other.norm), between)
            return Moments(size, self.mean + step * weight, norm)

    def of_rows(self, rows: slice) -> Moments:
        return Moments(*(values[rows] for values in self))


@dataclass(frozen=True)
class Measure:
    name: MeasureName = "dot"
    skipna: bool = False

    @property
    def centred(self) -> bool:
        return self.name in ("covariance", "correlation")

    @property
    def pairwise(self) -> bool:
        """Whether each entry is over the positions at which neither of its rows has a gap."""
        return self.centred and self.skipna

    @property
    def fills_gaps(self) -> bool:
        """Whether NaN is read as 0."""
        return self.skipna and not self.centred

    def moments(self, slab: Any) -> Moments:
        """Without centring, the mean counts as 0."""
        if not isinstance(slab, np.ndarray):
            return _sparse_moments(slab.tocsr(), self.centred)
        height, depth = slab.shape
        if slab.strides[0] < slab.strides[1]:  # then a block of whole rows would be all over memory
            step = max(_BLOCK_ENTRIES // max(depth, 1), 256)
        else:
            step = max(_BLOCK_ENTRIES // max(depth, 1), 1)
        blocks = [self._moments(slab[start : start + step]) for start in range(0, height, step)]
        return Moments(*map(np.concatenate, zip(*blocks, strict=True)))

    def divisors(self, moments: Moments) -> Array:
        """NaN for a row whose entries of the product are all NaN."""
        norm = moments.norm
        if self.name == "covariance":
            usual = np.sqrt(np.where(moments.size > 1, moments.size - 1, np.nan))
            divisors = np.ones(len(norm)) if self.pairwise else usual
        else:
            divisors = np.where(norm == 0, np.nan if self.centred else 1, norm)
        return np.where(np.isfinite(norm) & np.isfinite(moments.mean), divisors, np.nan)

    def standardised(
        self, slab: Any, moments: Moments, dtype: DType, buffers: Buffers, name: Hashable
    ) -> Any:
        """A slab in `dtype`, which may be narrower than it was read in."""
        divisors = self.divisors(moments)
        if not isinstance(slab, np.ndarray):
            return _sparse_standardised(slab, moments, divisors).astype(dtype, copy=False)
        out = buffers.take_like(name, slab.shape, slab, dtype)
        low, high = _SAFE_IN_FLOAT32
        extreme = ((divisors < low) | (divisors > high) | (moments.norm > high)).any()
        working = np.dtype(np.float64) if extreme else slab.dtype
        values = out if working == dtype else buffers.take_like("wide", slab.shape, slab, working)
        with np.errstate(all="ignore"):
            if self.centred:
                shift = moments.mean.astype(working)
                slab = np.subtract(slab, shift[:, None], out=values)
                rest = moments.mean - shift
                if (abs(rest) * np.sqrt(moments.size) > _NEGLIGIBLE_SHIFT * moments.norm).any():
                    slab -= rest.astype(working)[:, None]
            return np.divide(slab, divisors.astype(working)[:, None], out=out)

    def offsets(self, moments: Moments, *, sparse: bool) -> Array:
        """The mean that `standardised` leaves in each row, so that a sparse one stays sparse."""
        left_in = np.where(_is_mostly_mean(moments), 0, moments.mean) if sparse else 0
        offsets: Array = left_in / self.divisors(moments)
        return offsets

    def _moments(self, block: Array) -> Moments:
        values = block.astype(np.float64)
        size, mean = np.full(len(values), float(values.shape[1])), np.zeros(len(values))
        if not self.centred:
            return Moments(size, mean, _norms(values))
        gaps = np.isnan(values) if self.pairwise else np.zeros((len(values), 1), bool)
        first = values[np.arange(len(values)), gaps.argmin(axis=1)]
        size -= gaps.sum(axis=1)
        first[size == 0] = 0
        with np.errstate(all="ignore"):
            values -= first[:, None]  # so that a constant row has a norm of exactly 0
            if has_gaps := gaps.any():
                values[gaps] = 0
            mean = values.sum(axis=1) / np.maximum(size, 1)
            values -= mean[:, None]
            if has_gaps:
                values[gaps] = 0
            return Moments(size, first + mean, _norms(values))


def _norms(values: Array) -> Array:
    with np.errstate(all="ignore"):
        norms: Array = np.sqrt(np.einsum("ij,ij->i", values, values))
        if (unsafe := (norms < _SAFE_NORMS[0]) | (norms > _SAFE_NORMS[1])).any():
            peaks = abs(values[unsafe]).max(axis=1, keepdims=True)
            scaled = values[unsafe] / np.where(peaks == 0, 1, peaks)
            norms[unsafe] = peaks[:, 0] * np.linalg.norm(scaled, axis=1)
    return norms


def _sparse_moments(slab: Any, centred: bool) -> Moments:
    """Those of the stored entries, merged with those of the zeros."""
    height, depth = slab.shape
    stored, values = np.diff(slab.indptr), slab.data.astype(np.float64)
    rows, filled = np.repeat(np.arange(height), stored), stored > 0
    starts, mean, peak = slab.indptr[:-1][filled], np.zeros(height), np.zeros(height)
    with np.errstate(all="ignore"):
        if centred:
            mean[filled] = values[starts]
            mean += np.bincount(rows, values - mean[rows], height) / np.maximum(stored, 1)
            values -= mean[rows]
        peak[filled] = np.maximum.reduceat(abs(values), starts)
        values /= np.where(peak == 0, 1, peak)[rows]
        norm = peak * np.sqrt(np.bincount(rows, values * values, height))
    zeros = np.zeros(height)
    return Moments(stored.astype(float), mean, norm) + Moments(depth - stored + zeros, zeros, zeros)


def _is_mostly_mean(moments: Moments) -> Array:
    """Such a row is over half full, so centring it at most doubles its entries."""
    mostly: Array = abs(moments.mean) * np.sqrt(moments.size) > moments.norm
    return mostly


def _sparse_standardised(slab: Any, moments: Moments, divisors: Array) -> Any:
    from scipy.sparse import csr_array

    slab, depth = slab.tocsr().astype(np.float64), slab.shape[1]
    if (full := _is_mostly_mean(moments)).any():
        means = np.repeat(moments.mean[full], depth), np.tile(np.arange(depth), full.sum())
        slab = slab - csr_array((*means, np.append(0, np.cumsum(full * depth))), slab.shape)
    with np.errstate(all="ignore"):
        slab.data /= np.repeat(divisors, np.diff(slab.indptr))
    return slab
