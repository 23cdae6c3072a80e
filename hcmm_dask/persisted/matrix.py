"""Products of a persisted matrix with a thin one, for any dtype, values and width."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from distributed.system import MEMORY_LIMIT

from hcmm_dask.coding.thin import (
    ForwardProduct,
    PlainProduct,
    ThinProduct,
    Tiles,
    TransposedProduct,
)
from hcmm_dask.coding.tiles import powers
from hcmm_dask.errors import InputError
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.pairing import Bounds
from hcmm_dask.numerics.precision import DType, Precision, choose_precision, widest
from hcmm_dask.numerics.sums import limbs
from hcmm_dask.options import Options
from hcmm_dask.persisted.run import PersistedRun
from hcmm_dask.planning.axis import even_spans
from hcmm_dask.planning.plan import format_size

_NARROWEST_LIMB = 4  # bits; with fewer, the columns multiply more than waiting would cost


class Multiplier:
    """Brings each thin operand into a form that the workers multiply and the code can decode."""

    def __init__(
        self, run: PersistedRun, stored: DType, precision: Precision, options: Options
    ) -> None:
        self.run, self.shape, self.dtype = run, run.tiles.shape, precision.result
        self.options, self._stored, self._precision = options, stored, precision

    def multiply(self, thin: Array, *, transposed: bool) -> Array:
        """Return the matrix, or its transpose, times a two-dimensional array."""
        precision = choose_precision(
            self._stored, thin.dtype, dtype=self.options.dtype, tolerance=None, always_decoded=False
        )
        _require_memory((self.shape[transposed], thin.shape[1]), precision.result)
        if not thin.shape[1]:
            return np.zeros((self.shape[transposed], 0), precision.result)
        if precision.exact:
            return precision.finish(self._exact(thin, transposed))
        thin = thin if thin.dtype.kind in "fc" else thin.astype(np.float64)
        thin = thin.astype(np.promote_types(thin.dtype, np.float32), copy=False)
        if self.options.skipna:
            thin = np.where(np.isnan(thin), 0, thin)
        if thin.dtype.kind != "c" or self._precision.coded.kind == "c":
            return self._inexact(thin, transposed, precision.result)
        # A real matrix takes the two parts as columns of their own.
        parts = np.ascontiguousarray(thin).view(thin.real.dtype)
        real = np.empty(0, precision.result).real.dtype
        return np.ascontiguousarray(self._inexact(parts, transposed, real)).view(precision.result)

    def sums_and_counts(self, *, transposed: bool) -> tuple[Array, Array]:
        """Add up and count the entries other than NaN in each row, or if `transposed` column."""
        ones, dtype = np.ones((self.shape[not transposed], 1)), widest(self._precision.coded)
        product = PlainProduct(self.run.tiles, ones, dtype, transposed)
        (result,) = self.run.multiply([product], count=True)
        return result[:, 0], result[:, 1].real

    def _inexact(self, thin: Array, transposed: bool, result: DType) -> Array:
        tiles, dtype = self.run.tiles, self._precision.coded
        # What Inf gives depends on which entries are exactly zero, and no decode tells that.
        if (has_inf := np.isinf(thin).any()) and self.run.is_rounded:
            raise InputError(
                f"the thin operand holds Inf, and {self.run.name} was partly rebuilt from parity, "
                "so its exact zeros are not known; persist it again"
            )
        if self.run.has_code and tiles.codable and not has_inf:
            kind = TransposedProduct if transposed else ForwardProduct
            return self._in_blocks(thin, dtype, lambda block: kind(tiles, block, dtype, result))
        with np.errstate(over="ignore"):
            values = self._plain(thin, transposed, np.result_type(dtype, thin))
            return values.astype(result, copy=False)

    def _exact(self, thin: Array, transposed: bool) -> Array:
        """Multiply integers, in limbs so small that a decoded product is within a quarter."""
        peak = Bounds.of(thin).peak
        length = self._norm_bound(self.run.tiles, transposed) * math.sqrt(len(thin))
        bits = math.floor(math.log2(0.25 / self._precision.tolerance / length)) if length else 0
        if bits < min(_NARROWEST_LIMB, max(peak.bit_length(), 1)):
            return self._plain(thin, transposed, np.dtype(np.int64))
        integers = thin if thin.dtype == np.uint64 else thin.astype(np.int64)
        parts = limbs(integers, peak, bits)
        values = self._inexact(np.hstack(parts), transposed, np.dtype(np.float64))
        wide = np.dtype(np.int64 if 4 * length * peak < 2**63 else object)
        products = np.hsplit(np.rint(values).astype(np.int64).astype(wide), len(parts))
        total: Array = sum((one << bits * n for n, one in enumerate(products[1:], 1)), products[0])
        return total

    def _plain(self, thin: Array, transposed: bool, dtype: DType) -> Array:
        tiles = self.run.tiles
        return self._in_blocks(thin, dtype, lambda x: PlainProduct(tiles, x, dtype, transposed))

    def _in_blocks(
        self, thin: Array, dtype: DType, product_of: Callable[[Array], ThinProduct]
    ) -> Array:
        """Multiply as many columns at a time as the workers have memory for in `dtype`."""
        width = thin.shape[1]
        spans = even_spans(range(width), -(-width // self.run.widest_block(dtype.itemsize)))
        columns = [slice(span.start, span.stop) for span in spans]
        results = self.run.multiply(product_of(thin[:, own]) for own in columns)
        if len(columns) == 1:
            (whole,) = results
            return whole
        whole = np.empty((0, width))
        for own, values in zip(columns, results, strict=True):
            if not own.start:
                whole = np.empty((len(values), width), values.dtype)
            # Exact sums come in the narrowest type that holds them, which may differ by block.
            whole = whole.astype(np.result_type(whole, values), copy=False)
            whole[:, own] = values
        return whole

    def _norm_bound(self, tiles: Tiles, transposed: bool) -> float:
        """Bound the norm of any row, or if `transposed` of the whole. It is 0 without a code."""
        if not (self.run.has_code and tiles.codable):
            return 0.0
        exponents = np.concatenate([powers(facts.exponents) for _, facts in tiles])
        norms = np.ldexp(1.5, exponents)
        return float(np.linalg.norm(norms) if transposed else norms.max())


def _require_memory(shape: tuple[int, int], dtype: DType) -> None:
    if (size := math.prod(shape) * dtype.itemsize) > MEMORY_LIMIT:
        raise InputError(
            f"a product of shape {shape} takes {format_size(size)}, but this machine has "
            f"{format_size(MEMORY_LIMIT)} of memory; pass fewer columns, or store it with multiply"
        )
