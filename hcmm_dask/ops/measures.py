"""Covariance, correlation and cosine, as dot products of rows that are centred and scaled as read.

Centring comes before multiplying, since Σab − n·ā·b̄ loses the digits that the means have in common.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from hcmm_dask.errors import InputError, option
from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.moments import Moments
from hcmm_dask.numerics.precision import DType, Precision
from hcmm_dask.ops.operation import ChoosePrecision, Operands, Operation
from hcmm_dask.ops.panels import Panels, Slab
from hcmm_dask.planning import memory
from hcmm_dask.planning.operation import Extent, Traits
from hcmm_dask.planning.problem import Problem

_SAFE_IN_FLOAT32 = 1e-30, 1e30
_NEGLIGIBLE_SHIFT = 1e-4  # of a row's spread; it enters a product squared


@dataclass(frozen=True)
class Measure(Operation):
    """A dot product of standardised rows. Subclasses say what each row is divided by."""

    product: Operation
    """Multiplies the standardised slabs, whether they are dense, sparse or stacked."""

    name: ClassVar[str]
    centred: ClassVar[bool] = True
    unit_range: ClassVar[bool] = True
    """Whether every entry lies from −1 to 1."""

    def divisors(self, moments: Moments, *, right: bool) -> Array:
        """Return what each row of A, or of B, is divided by, in the units of its moments."""
        raise NotImplementedError

    @property
    def traits(self) -> Traits:
        return replace(self.product.traits, surveyed=True)

    @property
    def settings(self) -> dict[str, Any]:
        return self.product.settings | {"measure": self.name}

    def require_valid(self, operands: Operands) -> None:
        require_real(operands, option("measure", self.name))
        if self.centred and 0 in operands.inner:
            raise InputError(
                f"{option('measure', self.name)} needs a mean, and the summed length is 0; "
                "give data"
            )

    def precision(self, a: DType, b: DType, choose: ChoosePrecision) -> Precision:
        return replace(super().precision(a, b, choose), unit_range=self.unit_range)

    def seconds(self, problem: Problem, block: Extent) -> float:
        return self.product.seconds(problem, block)

    def memory(self, problem: Problem, block: Extent) -> float:
        return self.product.memory(problem, block) + 2 * memory.slab_bytes(problem, block)

    def survey(self, slab: Slab) -> Moments:
        return Moments.of(slab, centred=self.centred)

    def prepared(
        self, slab: Slab, moments: Moments, dtype: DType, buffers: Buffers, *, right: bool
    ) -> Slab:
        divisors = self._divisors_or_nan(moments, right)
        if not isinstance(slab, np.ndarray):
            return _sparse_standardised(slab, moments, divisors).astype(dtype, copy=False)
        out = buffers.take_like(("standardised", right), slab.shape, slab, dtype)
        low, high = _SAFE_IN_FLOAT32
        extreme = ((divisors < low) | (divisors > high) | (moments.norm > high)).any()
        working = np.dtype(np.float64) if extreme else slab.dtype
        values = out if working == dtype else buffers.take_like("wide", slab.shape, slab, working)
        with np.errstate(all="ignore"):
            if moments.exponent.any():
                slab = np.ldexp(slab, -moments.exponent[:, None], out=values)
            if self.centred:
                shift = moments.mean.astype(working)
                slab = np.subtract(slab, shift[:, None], out=values)
                rest = moments.mean - shift
                if (abs(rest) * np.sqrt(moments.size) > _NEGLIGIBLE_SHIFT * moments.norm).any():
                    slab -= rest.astype(working)[:, None]
            return np.divide(slab, divisors.astype(working)[:, None], out=out)

    def tile(self, panels: Panels) -> Array:
        values = self.product.tile(panels)
        if any(panels.sparse):
            left, right = (self._offsets(panels, right) for right in (False, True))
            with np.errstate(all="ignore"):
                excess = left.reshape(panels.stack, -1, 1) * right.reshape(panels.stack, 1, -1)
                excess *= len(panels.span)
                # An entry that has overflowed stays Inf.
                np.subtract(values, excess.reshape(values.shape), values, where=~np.isinf(values))
        return values

    def error_bound(self, panels: Panels, tolerance: float) -> Array | float:
        return tolerance if self.unit_range else super().error_bound(panels, tolerance)

    def _divisors_or_nan(self, moments: Moments, right: bool) -> Array:
        """A row that holds NaN or Inf gets NaN, and so do all its entries of the product."""
        finite = np.isfinite(moments.norm) & np.isfinite(moments.mean)
        return np.where(finite, self.divisors(moments, right=right), np.nan)

    def _offsets(self, panels: Panels, right: bool) -> Array:
        """Return the mean that `prepared` leaves in each row, so that a sparse one stays sparse."""
        moments = panels.moments()[right]
        left_in = np.where(_is_mostly_mean(moments), 0, moments.mean) if panels.sparse[right] else 0
        offsets: Array = left_in / self._divisors_or_nan(moments, right)
        return offsets


@dataclass(frozen=True)
class Covariance(Measure):
    """The sample covariance, with n − 1 in the denominator as in `numpy.cov`."""

    name = "covariance"
    unit_range = False

    def divisors(self, moments: Moments, *, right: bool) -> Array:
        root = np.sqrt(np.where(moments.size > 1, moments.size - 1, np.nan))
        divisors: Array = np.ldexp(root, -moments.exponent)
        return divisors


@dataclass(frozen=True)
class Correlation(Measure):
    """Pearson's correlation, which is NaN for a constant row."""

    name = "correlation"

    def divisors(self, moments: Moments, *, right: bool) -> Array:
        return np.where(moments.norm == 0, np.nan, moments.norm)


@dataclass(frozen=True)
class Cosine(Measure):
    """The cosine similarity, which is 0 for a row of zeros as in scikit-learn."""

    name = "cosine"
    centred = False

    def divisors(self, moments: Moments, *, right: bool) -> Array:
        return np.where(moments.norm == 0, 1, moments.norm)


def require_real(operands: Operands, asked: str) -> None:
    """Refuse complex numbers in the name of the option `asked`."""
    if any(dtype.kind == "c" for dtype in operands.dtypes):
        raise InputError(
            f"{asked} needs real numbers, and these are complex; take their magnitudes"
        )


def _is_mostly_mean(moments: Moments) -> Array:
    """Find the rows that are over half full, so that centring at most doubles their entries."""
    mostly: Array = abs(moments.mean) * np.sqrt(moments.size) > moments.norm
    return mostly


def _sparse_standardised(slab: Slab, moments: Moments, divisors: Array) -> Slab:
    from scipy.sparse import csr_array

    slab, depth = slab.tocsr().astype(np.float64), slab.shape[1]
    with np.errstate(all="ignore"):
        if moments.exponent.any():
            slab.data = np.ldexp(slab.data, -np.repeat(moments.exponent, np.diff(slab.indptr)))
        if (full := _is_mostly_mean(moments)).any():
            means = np.repeat(moments.mean[full], depth), np.tile(np.arange(depth), full.sum())
            slab = slab - csr_array((*means, np.append(0, np.cumsum(full * depth))), slab.shape)
        slab.data /= np.repeat(divisors, np.diff(slab.indptr))
    return slab
