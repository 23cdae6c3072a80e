"""What the planner asks of an operation. The operations themselves are in `hcmm_dask.ops`."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

from hcmm_dask.numerics.precision import DType

if TYPE_CHECKING:
    from hcmm_dask.planning.candidate import Candidate
    from hcmm_dask.planning.problem import Problem, Resources


class Reduction(NamedTuple):
    """The one dimension that a result has in place of the columns of the product."""

    name: str
    length: int


@dataclass(frozen=True)
class Traits:
    """What the engine may assume of an operation. The defaults assume nothing."""

    linear: bool = False
    """Whether a tile is the dot product of its prepared slabs, so that a code can protect it and
    random probes can check it. Otherwise copies protect it, and a check computes it again."""
    additive: bool = False
    """Whether a tile is the sum of the tiles over the parts of the inner dimension."""
    commutative: bool = False
    """Whether swapping a row and a column leaves their entry as it is, so that only half of an
    array times its own transpose is computed."""
    surveyed: bool = False
    """Whether each slab is prepared with the moments of its whole rows, which a survey finds."""
    fills_gaps: bool = False
    """Whether NaN in an operand is read as 0."""
    reads_sparse: bool = False
    """Whether the slabs of a sparse operand arrive as SciPy arrays."""
    may_unpack: bool = True
    """Whether the planner may have a compressed operand unpacked into a plain copy first."""
    reduction: Reduction | None = None
    """What each row is reduced to, unless the result has every entry of the product."""
    extras: tuple[tuple[str, DType], ...] = ()
    """The name and dtype of each array that the result has beside its values."""


class Extent(NamedTuple):
    """The size of a block of the product, and of the stretch of the sum that goes into it."""

    height: float
    width: float
    depth: float
    stack: int = 1
    """How many matrices of a batch share its rows. Each has `width` columns of its own."""

    @property
    def entries(self) -> float:
        return self.height * self.width


class Plannable(Protocol):
    """The planner's view of `hcmm_dask.ops.operation.Operation`, where each member is explained."""

    @property
    def traits(self) -> Traits: ...

    def seconds(self, problem: Problem, block: Extent) -> float: ...

    def merge_seconds(self, problem: Problem, size: float) -> float: ...

    def memory(self, problem: Problem, block: Extent) -> float: ...

    def is_probed(self, block: Extent) -> bool: ...

    def candidates(self, problem: Problem, resources: Resources) -> Iterable[Candidate]: ...
