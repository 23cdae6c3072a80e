"""How two panels become a tile. The planner and the workers know a kernel only by this."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol

from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.precision import Precision, widest
from hcmm_dask.numerics.sums import LONGEST_RUN, FloatSum, IntegerSum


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
