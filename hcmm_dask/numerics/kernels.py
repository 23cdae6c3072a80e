"""How two panels become a tile. The planner and the workers know a kernel only by this."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.pairwise import pairwise_tile
from hcmm_dask.numerics.precision import Precision, widest
from hcmm_dask.numerics.sparse_sums import SparseSum
from hcmm_dask.numerics.stacks import StackSum
from hcmm_dask.numerics.sums import LONGEST_RUN, FloatSum, IntegerSum

SlabPairs = Callable[[], Iterator[tuple[Any, Any]]]
"""Streams matching slabs of A and of B's transpose, as often as it is called."""


class Accumulator(Protocol):
    def add(self, a: Array, b: Array) -> None:
        """Take in matching slabs of A and of B's transpose."""

    def total(self) -> Array: ...


@dataclass(frozen=True)
class Kernel:
    """The dot product of each row with each column. Other kernels are subclasses."""

    linear: ClassVar[bool] = True
    """Whether a tile is linear in each panel, so that it can be coded. If not, it is copied."""
    work: ClassVar[float] = 1.0
    """Its arithmetic over that of a dot product."""
    additive: ClassVar[bool] = True
    """Whether a tile is the sum of those over the parts of the inner dimension."""
    sparse: ClassVar[bool] = False
    """Whether it takes the slabs of a sparse operand as SciPy arrays."""

    def tile(
        self,
        slabs: SlabPairs,
        shape: tuple[int, int],
        count: int,
        precision: Precision,
        buffers: Buffers,
    ) -> Array:
        """Of `count` matrices of a batch, one below the other."""
        total: Accumulator = (
            StackSum(shape, count, precision.partial)
            if count > 1
            else self.accumulator(shape, precision, buffers)
        )
        for a, b in slabs():
            total.add(a, b)
        return total.total()

    def accumulator(
        self, shape: tuple[int, int], precision: Precision, buffers: Buffers
    ) -> Accumulator:
        if precision.exact:
            return IntegerSum(shape, buffers)
        return FloatSum(shape, precision.slab, buffers)

    def entry_bytes(self, precision: Precision, depth: int) -> int:
        """The accumulator's memory for each entry of a tile."""
        item = precision.slab.itemsize
        if precision.exact:
            return item + (8 if item == 4 else 128)  # sums beyond int64 are Python integers
        return item + (widest(precision.slab).itemsize if depth > LONGEST_RUN else 0)


@dataclass(frozen=True)
class SparseKernel(Kernel):
    """It is linear, but a mixture of sparse panels fills in, so it is not coded."""

    linear = False
    sparse = True

    def accumulator(
        self, shape: tuple[int, int], precision: Precision, buffers: Buffers
    ) -> Accumulator:
        return SparseSum(shape, precision, buffers)

    def entry_bytes(self, precision: Precision, depth: int) -> int:
        """The total, a slab's product as a sparse and as a dense array, and a sum through BLAS."""
        return 3 * widest(precision.slab).itemsize + 4 + super().entry_bytes(precision, depth)


@dataclass(frozen=True)
class PairwiseKernel(Kernel):
    correlation: bool
    linear = additive = False
    work = 6.0

    def tile(
        self,
        slabs: SlabPairs,
        shape: tuple[int, int],
        count: int,
        precision: Precision,
        buffers: Buffers,
    ) -> Array:
        return pairwise_tile(slabs, shape, count, self.correlation)

    def entry_bytes(self, precision: Precision, depth: int) -> int:
        return 16 * 8  # six sums, and the steps from those to the result
