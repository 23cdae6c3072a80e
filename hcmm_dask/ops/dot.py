"""The plain matrix product, through BLAS."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from hcmm_dask.numerics.buffers import Buffers
from hcmm_dask.numerics.precision import DType, Precision, widest
from hcmm_dask.numerics.sums import LONGEST_RUN, Accumulator, FloatSum, IntegerSum
from hcmm_dask.ops.operation import ChoosePrecision, Operation
from hcmm_dask.planning.operation import Extent, Traits
from hcmm_dask.planning.problem import Problem


@dataclass(frozen=True)
class Dot(Operation):
    """The dot product of each row with each column. It is exact for integers."""

    skipna: bool = False

    @property
    def traits(self) -> Traits:
        return Traits(linear=True, additive=True, commutative=True, fills_gaps=self.skipna)

    @property
    def settings(self) -> dict[str, Any]:
        return {}

    def precision(self, a: DType, b: DType, choose: ChoosePrecision) -> Precision:
        return choose(a, b)

    def memory(self, problem: Problem, block: Extent) -> float:
        precision = problem.precision
        item = precision.slab.itemsize
        if not precision.exact:
            second_level = widest(precision.slab).itemsize * (problem.depth > LONGEST_RUN)
            return block.entries * (item + second_level)
        if item > 4:  # sums beyond int64 are Python integers
            return block.entries * (item + 128)
        paired_rows = block.height * block.depth * item // 2
        return block.entries * (item + 8) + paired_rows

    def accumulator(
        self, shape: tuple[int, int], precision: Precision, buffers: Buffers
    ) -> Accumulator:
        if precision.exact:
            return IntegerSum(shape, buffers)
        return FloatSum(shape, precision.slab, buffers)
