"""Products of a held matrix with a thin one, for any dtype and any values."""

from __future__ import annotations

import math

import numpy as np

from hcmm_dask.cluster.resident import ResidentRun
from hcmm_dask.coding.thin import ForwardProduct, PlainProduct, Tiles, TransposedProduct
from hcmm_dask.coding.tiles import powers
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.packing import Bounds
from hcmm_dask.numerics.precision import DType, Precision, choose_precision, widest
from hcmm_dask.numerics.sums import limbs
from hcmm_dask.options import Options

_NARROWEST_LIMB = 4  # bits; with fewer, the columns multiply more than waiting would cost


class HeldMatrix:
    def __init__(
        self, run: ResidentRun, stored: DType, precision: Precision, options: Options
    ) -> None:
        self.run, self.shape, self.dtype = run, run.tiles.shape, precision.result
        self._stored, self._precision, self._options = stored, precision, options

    def multiply(self, thin: Array, *, transposed: bool) -> Array:
        precision = choose_precision(
            self._stored,
            thin.dtype,
            dtype=self._options.dtype,
            tolerance=None,
            always_decoded=False,
        )
        if not thin.shape[1]:
            return np.zeros((self.shape[transposed], 0), precision.result)
        if precision.exact:
            return precision.finish(self._exact(thin, transposed))
        thin = thin if thin.dtype.kind in "fc" else thin.astype(np.float64)
        thin = thin.astype(np.promote_types(thin.dtype, np.float32), copy=False)
        if self._options.skipna:
            thin = np.where(np.isnan(thin), 0, thin)
        if thin.dtype.kind != "c" or self._precision.coded.kind == "c":
            return self._inexact(thin, transposed, precision.result)
        # A real matrix takes the two parts as columns of their own.
        parts = np.ascontiguousarray(thin).view(thin.real.dtype)
        real = np.empty(0, precision.result).real.dtype
        return np.ascontiguousarray(self._inexact(parts, transposed, real)).view(precision.result)

    def sums_and_counts(self, *, transposed: bool) -> tuple[Array, Array]:
        """Of the entries other than NaN in each row, or if `transposed` in each column."""
        ones, dtype = np.ones((self.shape[not transposed], 1)), widest(self._precision.coded)
        product = PlainProduct(self.run.tiles, ones, dtype, transposed)
        sums, counts = self.run.multiply(product, count=True).T
        return sums, counts.real

    def _inexact(self, thin: Array, transposed: bool, result: DType) -> Array:
        tiles, dtype = self.run.tiles, self._precision.coded
        # What Inf gives depends on which entries are exactly zero, and no decode tells that.
        if self.run.has_parity and tiles.codable and not np.isinf(thin).any():
            kind = TransposedProduct if transposed else ForwardProduct
            return self.run.multiply(kind(tiles, thin, dtype, result))
        values = self.run.multiply(
            PlainProduct(tiles, thin, np.result_type(dtype, thin), transposed)
        )
        with np.errstate(over="ignore"):
            return values.astype(result, copy=False)

    def _exact(self, thin: Array, transposed: bool) -> Array:
        """In limbs so small that a decoded product is within a quarter of its integers."""
        tiles, peak = self.run.tiles, Bounds.of(thin).peak
        length = self._norm_bound(tiles, transposed) * math.sqrt(len(thin))
        bits = math.floor(math.log2(0.25 / self._precision.tolerance / length)) if length else 0
        if bits < min(_NARROWEST_LIMB, max(peak.bit_length(), 1)):
            return self.run.multiply(PlainProduct(tiles, thin, np.dtype(np.int64), transposed))
        integers = thin if thin.dtype == np.uint64 else thin.astype(np.int64)
        parts = limbs(integers, peak, bits)
        values = self._inexact(np.hstack(parts), transposed, np.dtype(np.float64))
        wide = np.dtype(np.int64 if 4 * length * peak < 2**63 else object)
        products = np.hsplit(np.rint(values).astype(np.int64).astype(wide), len(parts))
        total: Array = sum((one << bits * n for n, one in enumerate(products[1:], 1)), products[0])
        return total

    def _norm_bound(self, tiles: Tiles, transposed: bool) -> float:
        """Of any row, or if `transposed` of the whole; 0 if there is no code to use."""
        if not (self.run.has_parity and tiles.codable):
            return 0.0
        exponents = np.concatenate([powers(facts.exponents) for _, facts in tiles])
        norms = np.ldexp(1.5, exponents)
        return float(np.linalg.norm(norms) if transposed else norms.max())
