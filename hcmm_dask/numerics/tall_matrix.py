"""A matrix that is known only by its products, in the form that the SVD's iteration needs."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hcmm_dask.errors import InputError
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.precision import DType, widest

_MODERATE_BITS = 16  # a matrix this close to unit size is not worth rescaling


class NotFiniteError(InputError):
    """A product with the matrix holds NaN or Inf, however its thin operand is scaled."""


class TallMatrix:
    """A matrix, or its conjugate transpose if it is wide, divided by 2**`exponent`.

    The first product chooses the exponent, so that the result is of about unit size and its
    squares neither overflow nor underflow.

    `multiply(thin, transposed)` returns the original matrix, or its plain transpose, times a thin
    matrix of `dtype`. With `center`, the means of the original's columns are taken off its
    products, which is how a sparse matrix is centred without filling it in.
    """

    def __init__(
        self,
        multiply: Callable[[Array, bool], Array],
        shape: tuple[int, int],
        dtype: DType,
        *,
        center: bool = False,
    ) -> None:
        self._multiply, self._center = multiply, center
        self.dtype, self.was_wide = dtype, shape[0] < shape[1]
        self.shape = max(shape), min(shape)
        self.exponent, self._is_measured = 0, False

    def apply(self, thin: Array) -> Array:
        """Return A @ `thin`, which is long."""
        return self._product(thin, adjoint=self.was_wide)

    def adjoint(self, thin: Array) -> Array:
        """Return Aᴴ @ `thin`, which is short."""
        return self._product(thin, adjoint=not self.was_wide)

    def normal(self, thin: Array) -> Array:
        """Return AᴴA @ `thin` in double precision. The iteration needs no other product."""
        return self.adjoint(self.apply(thin)).astype(widest(self.dtype), copy=False)

    def _product(self, thin: Array, *, adjoint: bool) -> Array:
        if adjoint:
            if self._center and not self._is_measured:  # a centred operand may cancel to nothing
                self._rescaled(thin[:, -1:], transposed=True)
            thin = _centred(thin) if self._center else thin
            return self._rescaled(thin.conj(), transposed=True).conj()
        product = self._rescaled(thin, transposed=False)
        return _centred(product) if self._center else product

    def _rescaled(self, thin: Array, *, transposed: bool) -> Array:
        """Multiply, with half of the scaling before and half after, so that nothing overflows."""
        thin = thin.astype(self.dtype, copy=False)
        before = self.exponent // 2
        product = self._multiply(times_power_of_two(thin, -before), transposed)
        peak = _peak(product)
        if not self._is_measured:
            limits = np.finfo(self.dtype)
            if not limits.tiny / limits.eps < peak < math.inf:
                before = limits.minexp // 2 if peak < 1 else limits.maxexp // 2
                product = self._multiply(times_power_of_two(thin, -before), transposed)
                peak = _peak(product)
            exponent = math.frexp(peak)[1] + before if peak else 0
            self.exponent = exponent if abs(exponent) > _MODERATE_BITS else 0
            self._is_measured = True
        if not math.isfinite(peak):
            raise NotFiniteError("the matrix holds NaN or Inf")
        return times_power_of_two(product, before - self.exponent)


def times_power_of_two(values: Array, exponent: int) -> Array:
    """Return `values` * 2**`exponent`, even if that factor is itself beyond the dtype's range."""
    if not exponent:
        return values
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    with np.errstate(over="ignore", under="ignore"):
        return np.asarray(np.ldexp(parts, exponent).view(values.dtype))


def _peak(values: Array) -> float:
    """Return the size of the largest real or imaginary part, or NaN if there is one."""
    parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    return float(np.max([(part.max(), -part.min()) for part in parts]))


def _centred(values: Array) -> Array:
    means = values.mean(axis=0, dtype=widest(values.dtype))
    return np.asarray(np.subtract(values, means, out=np.empty_like(values)))
