"""The matrix product where one operand, or both, is a SciPy sparse array.

An entry that is not stored meets no NaN or Inf, as in SciPy.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from hcmm_dask.numerics.buffers import Buffers
from hcmm_dask.numerics.precision import Precision, widest
from hcmm_dask.numerics.sparse_sums import BLAS_PAYS_FROM, DENSE_ENTRIES, SparseSum
from hcmm_dask.numerics.sums import Accumulator
from hcmm_dask.ops.dot import Dot
from hcmm_dask.planning import memory
from hcmm_dask.planning.operation import Extent, Traits
from hcmm_dask.planning.problem import Problem

_SCIPY_BYTES = 16 * 2**20  # of importing scipy.sparse


@dataclass(frozen=True)
class SparseDot(Dot):
    """The dot product of sparse slabs. Copies protect it, since a mixture of those fills in."""

    @property
    def traits(self) -> Traits:
        return replace(super().traits, linear=False, reads_sparse=True, may_unpack=False)

    def seconds(self, problem: Problem, block: Extent) -> float:
        densities = [x.density for x in (problem.left, problem.right) if x.density is not None]
        saving = min(1.0, math.prod(densities) / BLAS_PAYS_FROM[len(densities)])
        adding = problem.rates.copy_seconds(2 * block.entries * problem.precision.slab.itemsize)
        return saving * super().seconds(problem, block) + adding

    def memory(self, problem: Problem, block: Extent) -> float:
        dtype = problem.precision.slab
        # The total, and a slab's product as a sparse and as a dense array.
        entries = block.entries * (3 * widest(dtype).itemsize + 4)
        through_blas = super().memory(problem, block) + DENSE_ENTRIES * dtype.itemsize
        return _SCIPY_BYTES + entries + through_blas + memory.slab_bytes(problem, block)

    def accumulator(
        self, shape: tuple[int, int], precision: Precision, buffers: Buffers
    ) -> Accumulator:
        return SparseSum(shape, precision, buffers)
