"""Products of tiny integers, such as allele counts and bools, at two rows for the price of one.

A float32 holds 24 bits. While the sums of products span fewer than 12, one multiplication by
`even + 4096·odd` gives those of two rows side by side, exactly:

    (even + 4096·odd) @ b.T  =  even @ b.T  +  4096·(odd @ b.T)
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hcmm_dask.numerics.blas import multiply_into
from hcmm_dask.numerics.buffers import Array, Buffers

_FIELD_BITS = 12
_FIELD = 1 << _FIELD_BITS
_STRIP = 256  # columns; narrower strips follow the diagonal better, but slow BLAS down
# Beyond these, pairing and separating cost about what they save.
_WIDEST_TERMS, _SHALLOWEST_SLAB = 9, 128
_FLOAT, _INTEGER = np.dtype(np.float32), np.dtype(np.int32)


class Bounds(NamedTuple):
    """The least and the greatest of some integers and zero."""

    low: int
    high: int

    @classmethod
    def of(cls, values: Array) -> Bounds:
        return cls(int(values.min(initial=0)), int(values.max(initial=0)))

    @property
    def peak(self) -> int:
        return max(self.high, -self.low)

    @property
    def width(self) -> int:
        return self.high - self.low

    def times(self, other: Bounds) -> Bounds:
        corners = [own * theirs for own in self for theirs in other]
        return Bounds(min(corners), max(corners))


class PairedRun:
    """Slab products that BLAS accumulates in pairs, and that go to a total when a field is full."""

    def __init__(self, shape: tuple[int, int], buffers: Buffers) -> None:
        self._shape, self._buffers = shape, buffers
        self._sums = Bounds(0, 0)
        self.upper_only = False

    def suits(self, a: Array, terms: Bounds) -> bool:
        large = min(self._shape) >= _STRIP and a.shape[1] >= _SHALLOWEST_SLAB
        return large and a.dtype == _FLOAT and 0 < terms.width <= _WIDEST_TERMS

    def add(self, a: Array, b: Array, terms: Bounds, total: Array) -> None:
        """Add `a @ b.T`, where `terms` bounds the product of any entry of `a` with any of `b`."""
        self.upper_only = a is b
        paired, start = self._paired(a), 0
        while left := a.shape[1] - start:
            if self._room(terms) < min(left, _SHALLOWEST_SLAB):
                self.drain(total)
            count = min(left, self._room(terms))
            span = slice(start, start + count)
            for _, columns, run in self._strips():
                multiply_into(
                    run, paired[: len(run), span], b[columns, span], add=bool(self._sums.width)
                )
            low, high = self._sums
            self._sums = Bounds(low + count * terms.low, high + count * terms.high)
            start += count

    def drain(self, total: Array) -> None:
        """Add the run to `total`, and start a new one."""
        sums, self._sums = self._sums, Bounds(0, 0)
        for height, columns, run in self._strips() if sums.width else ():
            even, odd = self._buffers.take("fields", (2, *run.shape), _INTEGER)
            np.copyto(even, run, casting="unsafe")
            np.subtract(even, sums.low, out=odd)  # so that a negative sum borrows nothing
            odd >>= _FIELD_BITS
            total[1:height:2, columns] += odd[: height // 2]
            odd <<= _FIELD_BITS
            even -= odd
            total[:height:2, columns] += even

    def _room(self, terms: Bounds) -> int:
        return (_FIELD - 1 - self._sums.width) // terms.width

    def _paired(self, a: Array) -> Array:
        paired = self._buffers.take_like("paired", (_half(len(a)), a.shape[1]), a)
        np.multiply(a[1::2], _FIELD, out=paired[: len(a) // 2])
        paired[len(a) // 2 :] = 0
        paired += a[::2]
        return paired

    def _strips(self) -> Iterator[tuple[int, slice, Array]]:
        """Yield each strip's height, columns and run. If symmetric, they end at the diagonal."""
        height, width = self._shape
        step = _STRIP if self.upper_only else width
        memory = self._buffers.take("paired run", (_half(height) * width,), _FLOAT)
        for start in range(0, width, step):
            stop = min(start + step, width)
            rows = stop if self.upper_only else height
            run = memory[_half(height) * start :][: _half(rows) * (stop - start)]
            yield rows, slice(start, stop), run.reshape(-1, stop - start)


def _half(rows: int) -> int:
    return -(-rows // 2)
