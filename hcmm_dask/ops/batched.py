"""Many small products at once. A slab holds the rows of one matrix after those of another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.pairing import Bounds
from hcmm_dask.numerics.precision import DType, widest
from hcmm_dask.numerics.sums import LONGEST_RUN, Accumulator
from hcmm_dask.ops.dot import Dot
from hcmm_dask.ops.panels import Panels
from hcmm_dask.planning import memory
from hcmm_dask.planning.operation import Extent
from hcmm_dask.planning.problem import Problem


@dataclass(frozen=True)
class BatchedDot(Dot):
    """The dot product for a batch, whose small matrices share a tile and a call of NumPy."""

    def memory(self, problem: Problem, block: Extent) -> float:
        size, precision = super().memory(problem, block), problem.precision
        if block.stack > 1:  # NumPy cannot add a product to a total in place
            size += 2 * block.entries * widest(precision.slab).itemsize
            size += (2 if precision.exact else 1) * memory.slab_bytes(problem, block)
        return size

    def stack_accumulator(self, panels: Panels) -> Accumulator:
        return StackSum(panels.region.shape, panels.stack, panels.precision.partial)


def as_stack(slab: Array, count: int) -> Array:
    """View a slab as `count` matrices."""
    return slab.reshape(count, len(slab) // count, slab.shape[1])


def stack_product(a: Array, b: Array) -> Array:
    """Compute `a @ b.mT` in one call however many matrices there are."""
    product: Array
    with np.errstate(all="ignore"):
        if a.shape[1] == b.shape[1] == 1 and a.dtype != object:  # BLAS would be called for each
            dtype = widest(a.dtype) if a.dtype.kind in "fc" else None
            product = np.einsum("sik,sjk->sij", a, b, dtype=dtype)
        else:
            product = _for_blas(a) @ _for_blas(b).mT
    return product


def _for_blas(stack: Array) -> Array:
    return stack if stack.itemsize in stack.strides[1:] else np.ascontiguousarray(stack)


class StackSum:
    """A running sum of products of stacks, which is exact if `dtype` is an integer type."""

    def __init__(self, shape: tuple[int, int], count: int, dtype: DType) -> None:
        self._shape, self._count, self._dtype = shape, count, dtype
        self._total: Array | None = None
        self._bound = 0

    def add(self, a: Array, b: Array) -> None:
        for start in range(0, a.shape[1], LONGEST_RUN):
            left, right = (as_stack(x[:, start : start + LONGEST_RUN], self._count) for x in (a, b))
            exact = self._dtype.kind == "i"
            values = self._exact(left, right) if exact else stack_product(left, right)
            if self._total is None:
                self._total = values
                continue
            self._total = self._total.astype(
                values.dtype if exact else widest(values.dtype), copy=False
            )
            with np.errstate(over="ignore", invalid="ignore"):
                self._total += values

    def total(self) -> Array:
        if self._total is None:
            return np.zeros(self._shape, self._dtype)
        return self._total.reshape(self._shape)

    def _exact(self, a: Array, b: Array) -> Array:
        bound = Bounds.of(a).peak * Bounds.of(b).peak * a.shape[2]
        self._bound += bound
        if bound <= 2**53:
            values = stack_product(a.astype(np.float64), b.astype(np.float64)).astype(np.int64)
        else:
            integers = (x.astype(np.int64) if x.dtype.kind == "f" else x for x in (a, b))
            values = stack_product(
                *(x.astype(np.int64 if bound < 2**63 else object) for x in integers)
            )
        return values if self._bound < 2**63 else values.astype(object)
