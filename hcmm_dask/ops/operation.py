"""The base class of every operation: all that the engine knows of what it computes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hcmm_dask.coding.checking import is_product
from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.moments import Moments, times_norms
from hcmm_dask.numerics.precision import DType, Precision, widest
from hcmm_dask.numerics.sums import Accumulator, add_partials, mirrored
from hcmm_dask.ops.expected import Expected
from hcmm_dask.ops.panels import Panels, Slab
from hcmm_dask.planning import grid, memory
from hcmm_dask.planning.axis import Shape
from hcmm_dask.planning.candidate import Candidate
from hcmm_dask.planning.operation import Extent, Traits
from hcmm_dask.planning.problem import Problem, Resources
from hcmm_dask.planning.tiling import Region

Arrays = Sequence[Array]
"""A block of each array of a result: its values, and then the extras that the traits name."""
ChoosePrecision = Callable[[DType, DType], Precision]
"""Gives the precision of a dot product of two dtypes, under the user's options."""

_ADDING_PASSES = 6  # over a partial sum: reading it, its checksum, and adding it
_PROBED_FROM = 128  # on every side; a thinner block takes less time to compute again


class Operands(NamedTuple):
    """What an operation may know of its operands before anything is read."""

    dtypes: tuple[DType, ...]
    """The dtypes of A, of B, and of the result if the user chose one."""
    inner: Shape
    columns: Shape
    """B's own dimensions, which are neither summed nor in the batch."""


@dataclass(frozen=True)
class Operation:
    """How a row of A and a column of B become an entry of the result.

    A new operation needs only an `accumulator`, or a `tile` if one pass is not enough. It is then
    tiled, protected by copies, resumed, and verified by computing it again. Its `traits` can
    promise more, and its `seconds` and `memory` tell the planner how it differs from a dot
    product. Instances are frozen dataclasses, since they are hashed and sent to the workers.
    """

    @property
    def traits(self) -> Traits:
        return Traits()

    # What the user's request asks, before anything is read.

    @property
    def settings(self) -> dict[str, Any]:
        """What tells its results from a dot product's, in their fingerprint and attributes."""
        return {"operation": repr(self)}

    def require_valid(self, operands: Operands) -> None:
        """Raise `InputError` if the operation makes no sense for these operands."""

    def precision(self, a: DType, b: DType, choose: ChoosePrecision) -> Precision:
        """Choose the dtypes to work in. By default, two integer operands count as float64."""
        if a.kind in "biu" and b.kind in "biu":
            a = b = np.dtype(np.float64)
        return choose(a, b)

    # What the planner asks.

    def seconds(self, problem: Problem, block: Extent) -> float:
        """Estimate the arithmetic of a block. By default it is that of a dot product."""
        height, width, depth, stack = block
        dtype = problem.precision.slab
        return stack * problem.rates.compute_seconds(height / stack, width, depth, dtype)

    def merge_seconds(self, problem: Problem, size: float) -> float:
        """Estimate the time to take a partial result of `size` bytes into `merged`."""
        return problem.rates.copy_seconds(_ADDING_PASSES * size)

    def memory(self, problem: Problem, block: Extent) -> float:
        """Bound the bytes that a block takes beside its slabs, which are `block.depth` deep.

        The default allows for a total and a temporary in double precision, and a copy of the slabs.
        """
        entry = 2 * widest(problem.precision.slab).itemsize
        return block.entries * entry + memory.slab_bytes(problem, block)

    def is_probed(self, block: Extent) -> bool:
        """Say whether a block is checked with random probes, and not by computing it again."""
        return self.traits.linear and block.stack == 1 and min(block[:3]) >= _PROBED_FROM

    def candidates(self, problem: Problem, resources: Resources) -> Iterable[Candidate]:
        """Propose ways to cut the product, of which the planner takes the cheapest."""
        return grid.candidates(problem, resources)

    # What the workers ask.

    def survey(self, slab: Slab) -> Moments:
        """Measure the rows of a slab, for an operation whose traits ask for a survey."""
        return Moments.of(slab)

    def prepared(
        self, slab: Slab, moments: Moments, dtype: DType, buffers: Buffers, *, right: bool
    ) -> Slab:
        """Return a slab of A, or of B if `right`, in `dtype` and as `tile` is to see it.

        Only an operation whose traits ask for a survey is asked. `slab` is as wide as it is stored.
        """
        return slab.astype(dtype, copy=False)

    def accumulator(
        self, shape: tuple[int, int], precision: Precision, buffers: Buffers
    ) -> Accumulator:
        """Start a tile of one matrix."""
        raise NotImplementedError(f"{type(self).__name__} needs an accumulator or a tile method")

    def stack_accumulator(self, panels: Panels) -> Accumulator:
        """Start a tile that several matrices of a batch share. By default each has its own."""
        height, width = panels.region.shape
        shape = height // panels.stack, width
        return _EachMatrix(
            [self.accumulator(shape, panels.precision, Buffers()) for _ in range(panels.stack)]
        )

    def tile(self, panels: Panels) -> Array:
        """Compute every entry of the panels' region. It may lie in the panels' buffers."""
        if panels.stack > 1:
            total = self.stack_accumulator(panels)
        else:
            total = self.accumulator(panels.region.shape, panels.precision, panels.buffers)
        for a, b in panels.slabs():
            total.add(a, b)
        return total.total()

    def results(self, panels: Panels) -> dict[Region, Arrays]:
        """Compute what a task stores, by the region of the product that each is made from."""
        values, (rows, columns) = self.tile(panels), panels.region
        # BLAS makes its own tiles exactly symmetric.
        needs_mirror = panels.tiling.symmetric and rows == columns and not self.traits.linear
        return {panels.region: [mirrored(values) if needs_mirror else values]}

    def merged(self, partials: Iterable[Arrays], count: int, precision: Precision) -> Arrays:
        """Combine the `count` partial results of a cell. Each is valid until the next is read."""
        return [add_partials((values for (values,) in partials), count)]

    def holds(self, claimed: Arrays, panels: Panels, random: np.random.Generator) -> bool:
        """Check whether `claimed` can be an honest result for these panels."""
        if self.is_probed(Extent(*panels.region.shape, len(panels.span), panels.stack)):
            return is_product(claimed[0], panels.slabs, panels.precision, random)
        return self.expected(panels).admits(claimed[0])

    def expected(self, panels: Panels) -> Expected:
        """Compute a tile again, for a check."""
        return Expected(self.tile(panels), panels, self.error_bound)

    def error_bound(self, panels: Panels, tolerance: float) -> Array | float:
        """Bound each entry's error, given the tolerance. By default it is tolerance·‖aᵢ‖·‖bⱼ‖."""
        height, width = panels.region.shape
        left, right = Moments.empty(height), Moments.empty(panels.stack * width)
        for a, b in panels.slabs():
            left, right = left + Moments.of_finite(a), right + Moments.of_finite(b)
        return times_norms(tolerance, left, right, panels.stack)


class _EachMatrix:
    """Hands each matrix of a stack to an accumulator of its own."""

    def __init__(self, totals: list[Accumulator]) -> None:
        self._totals = totals

    def add(self, a: Slab, b: Slab) -> None:
        height, width = (slab.shape[0] // len(self._totals) for slab in (a, b))
        for n, total in enumerate(self._totals):
            total.add(a[n * height : (n + 1) * height], b[n * width : (n + 1) * width])

    def total(self) -> Array:
        return np.concatenate([total.total() for total in self._totals])
