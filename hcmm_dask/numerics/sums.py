"""Running sums of slab products: Σ a @ b.T over the slabs of the inner dimension."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from hcmm_dask.numerics.blas import multiply_into, square_into
from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.pairing import Bounds, PairedRun
from hcmm_dask.numerics.precision import DType, widest

# Rounding grows with the number of terms added in a row, so long sums are added up in two levels.
LONGEST_RUN = 16_384
_LARGEST_EXACT = {np.dtype(np.float32): 2**24, np.dtype(np.float64): 2**53}
_LIMB_BITS = 19  # products of two limbs, summed over the longest run, stay below 2**53
_FEW_PARTS = 8  # adding so many rounds less than the product of each did
_MIRROR_BLOCK = 128  # a block and its transpose both stay in the first-level caches


class Accumulator(Protocol):
    """Turns a stream of slabs into a tile."""

    def add(self, a: Any, b: Any) -> None:
        """Take in matching slabs of A and of B's transpose."""

    def total(self) -> Array:
        """Return the tile, once every slab is in."""


class _Run:
    """Slab products that BLAS accumulates in place."""

    def __init__(self, shape: tuple[int, int], buffers: Buffers) -> None:
        self._shape, self._buffers = shape, buffers
        self._values: Array | None = None
        self.upper_only = False

    def add(self, a: Array, b: Array) -> None:
        started = self._values is not None
        if self._values is None:
            self._values = self._buffers.take("run", self._shape, a.dtype)
        if a is b:
            if not started:
                self._values.fill(0)
            square_into(self._values, a, add=True)
            self.upper_only = True
        else:
            multiply_into(self._values, a, b, add=started)

    def take(self) -> Array | None:
        """Return the sum so far. It is valid until the next `add`, which starts a new one."""
        values, self._values = self._values, None
        return values


class FloatSum:
    """A running sum in floating point. One slab given as both sides costs half the work."""

    def __init__(self, shape: tuple[int, int], dtype: DType, buffers: Buffers) -> None:
        self._shape, self._dtype, self._buffers = shape, dtype, buffers
        self._run = _Run(shape, buffers)
        self._run_length = 0
        self._earlier: Array | None = None

    def add(self, a: Array, b: Array) -> None:
        for left, right in _in_runs(a, b):
            if self._run_length + left.shape[1] > LONGEST_RUN:
                self._flush()
            self._run.add(left, right)
            self._run_length += left.shape[1]

    def total(self) -> Array:
        if self._earlier is not None:
            self._flush()
        values = self._run.take() if self._earlier is None else self._earlier
        if values is None:
            return np.zeros(self._shape, self._dtype)
        return mirrored(values) if self._run.upper_only else values

    def _flush(self) -> None:
        if self._earlier is None:
            self._earlier = self._buffers.take("earlier", self._shape, widest(self._dtype))
            self._earlier.fill(0)
        with np.errstate(over="ignore", invalid="ignore"):
            self._earlier += self._run.take()
        self._run_length = 0


class IntegerSum:
    """A running sum that is exact for any integers, and still goes through BLAS.

    Floating point is exact while every partial sum is an integer that it can hold, so a run ends
    before its bound gets that far. Tiny values are paired, and huge ones are multiplied
    limb by limb. The total is int32, int64 or Python integers, as its bound requires.
    """

    def __init__(self, shape: tuple[int, int], buffers: Buffers) -> None:
        self._run, self._paired = _Run(shape, buffers), PairedRun(shape, buffers)
        self._run_dtype: DType | None = None
        self._run_bound = self._bound = 0
        self._total = buffers.take("earlier", shape, np.dtype(np.int32))
        self._total.fill(0)

    def add(self, a: Array, b: Array) -> None:
        for left, right in _in_runs(a, b):
            ours = Bounds.of(left)
            theirs = ours if left is right else Bounds.of(right)
            terms = ours.times(theirs)
            bound = terms.peak * left.shape[1]
            self._bound += bound
            self._total = _with_room(self._total, self._bound)
            if self._paired.suits(left, terms):
                self._paired.add(left, right, terms, self._total)
            elif bound > _LARGEST_EXACT[np.dtype(np.float64)]:
                self._add_by_limbs(limbs(left, ours.peak), limbs(right, theirs.peak))
            elif bound:
                self._add_to_run(left, right, bound)

    def total(self) -> Array:
        self._flush()
        self._paired.drain(self._total)
        upper_only = self._run.upper_only or self._paired.upper_only
        return mirrored(self._total) if upper_only else self._total

    def _add_to_run(self, a: Array, b: Array, bound: int) -> None:
        dtype = a.dtype if bound <= _LARGEST_EXACT.get(a.dtype, 0) else np.dtype(np.float64)
        if dtype != self._run_dtype or self._run_bound + bound > _LARGEST_EXACT[dtype]:
            self._flush()
        left = a.astype(dtype, copy=False)
        self._run.add(left, left if a is b else b.astype(dtype, copy=False))
        self._run_dtype, self._run_bound = dtype, self._run_bound + bound

    def _add_by_limbs(self, a: list[Array], b: list[Array]) -> None:
        for i, left in enumerate(a):
            for j, right in enumerate(b):
                product = (left @ right.T).astype(np.int64).astype(self._total.dtype, copy=False)
                self._total += product << (_LIMB_BITS * (i + j))

    def _flush(self) -> None:
        if (values := self._run.take()) is not None:
            if self._total.dtype == object:
                self._total += values.astype(np.int64).astype(object)
            else:
                np.add(
                    self._total, values, out=self._total, dtype=self._total.dtype, casting="unsafe"
                )
        self._run_bound = 0


def add_partials(partials: Iterator[Array], count: float = math.inf) -> Array:
    """Add up the products over `count` parts of the sum, without wrapping or drifting."""
    first = next(partials)
    if first.dtype.kind in "fc":
        total = first.astype(first.dtype if count <= _FEW_PARTS else widest(first.dtype))
        with np.errstate(over="ignore", invalid="ignore"):
            for partial in partials:
                total += partial
        return total
    total, bound = np.zeros(first.shape, np.int64), 0
    for partial in itertools.chain([first], partials):
        bound += 2**31 if partial.dtype == np.int32 else Bounds.of(partial).peak
        total = _with_room(total, bound)
        total += partial.astype(total.dtype) if object in (total.dtype, partial.dtype) else partial
    return total


def _with_room(total: Array, bound: int) -> Array:
    """Widen an array of integers, if need be, to hold any up to `bound`."""
    if bound < 2**31:
        return total
    return total.astype(np.int64 if bound < 2**63 else object, copy=False)


def _in_runs(a: Array, b: Array) -> list[tuple[Array, Array]]:
    runs = []
    for start in range(0, a.shape[1], LONGEST_RUN):
        left = a[:, start : start + LONGEST_RUN]
        runs.append((left, left if a is b else b[:, start : start + LONGEST_RUN]))
    return runs


def limbs(values: Array, peak: int, bits: int = _LIMB_BITS) -> list[Array]:
    """Split integers into digits in base 2**bits, lowest first. Only the last has a sign."""
    rest = values.astype(np.int64) if values.dtype.kind == "f" else values
    digits = []
    for _ in range((peak.bit_length() - 1) // bits):
        digits.append((rest & (2**bits - 1)).astype(np.float64))
        rest = rest >> bits
    return [*digits, rest.astype(np.float64)]


def mirrored(upper: Array) -> Array:
    """Fill the lower triangle from the upper one, in place."""
    for start in range(0, len(upper), _MIRROR_BLOCK):
        stop = start + _MIRROR_BLOCK
        corner = upper[start:stop, start:stop]
        corner[...] = np.where(np.tri(len(corner), dtype=bool), corner.T, corner)
        upper[stop:, start:stop] = upper[start:stop, stop:].T
    return upper
