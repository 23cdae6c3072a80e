"""All that the planner knows of a product and of the cluster that will compute it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from hcmm_dask.numerics.precision import Precision
from hcmm_dask.planning.axis import Axis, Shape
from hcmm_dask.planning.operation import Plannable, Traits
from hcmm_dask.planning.rates import Rates

Scheme = Literal["adaptive", "hierarchical", "polynomial", "sum-rate", "uncoded"]
FIXED_SCHEMES = ("hierarchical", "polynomial", "sum-rate")

IDLE_WORKER_BYTES = 160 * 2**20
"""The memory of a worker that has imported NumPy, SciPy and Zarr, and holds no data."""
_USABLE_MEMORY = 0.65  # Dask starts to spill at 70% of a worker's limit
_BEFORE_PAUSE = 0.8
_LEAST_BUDGET, _TIGHTEST_BUDGET = 16 * 2**20, 4 * 2**20
_BUDGET_WITHOUT_LIMIT = 2**30


@dataclass(frozen=True)
class StoredLayout:
    """How one operand is stored: its own (outer) dimensions, and the summed (inner) ones."""

    outer: Shape
    outer_chunks: Shape
    inner_chunks: Shape
    outer_grain: Shape
    """Together with `inner_grain`, this is the smallest box that can be read without waste."""
    inner_grain: Shape
    itemsize: float
    """The stored bytes of an element, on average."""
    seekable: bool = False
    """Whether a part of a chunk can be read without decoding the rest."""
    remote: bool = False
    mappable: bool = False
    """Whether a slab that lies in one chunk reaches BLAS without a copy."""
    density: float | None = None
    """The part of its elements that are stored, if it is read as sparse."""
    in_memory: bool = False
    """Whether its chunks are values in the cluster's memory, which Dask moves whole."""
    unit: Shape | None = None
    """The output's chunks along `outer`, if the user chose them. A tile cuts none."""
    plain: StoredLayout | None = None
    """What an unpacked copy would be like, if one may be made."""
    original: StoredLayout | None = None
    """The operand itself, if this is its unpacked copy."""

    @property
    def cacheable(self) -> bool:
        """Whether workers gain from keeping its chunks once they are decoded."""
        return not self.seekable and self.density is None

    @property
    def fullness(self) -> float:
        """The memory of a slab over that of a dense one. A sparse one has indices and copies."""
        return 1.0 if self.density is None else 8 * self.density

    def without(self, dimensions: int) -> StoredLayout:
        """Return the layout without its first few outer dimensions."""
        outer, chunks, grain = (
            x[dimensions:] for x in (self.outer, self.outer_chunks, self.outer_grain)
        )
        unit = self.unit and self.unit[dimensions:]
        return replace(self, outer=outer, outer_chunks=chunks, outer_grain=grain, unit=unit)

    def axis(self, block: Shape) -> Axis:
        """Cut the outer dimensions into blocks of about that shape, and of whole output chunks."""
        if self.unit:
            steps = zip(self.outer, block, self.unit, strict=True)
            block = tuple(
                size if step >= size else min(size, max(1, round(step / unit)) * unit)
                for size, step, unit in steps
            )
        return Axis(self.outer, block)

    @property
    def size(self) -> int:
        return math.prod(self.outer)


@dataclass(frozen=True)
class Destination:
    """What planning needs to know of where the product goes."""

    remote: bool = False
    spare_disk: float = 0
    """The bytes that a run with unpacked copies may write."""
    in_memory: bool = False
    """Whether the result, and every partial result, stays in the cluster's memory."""


@dataclass(frozen=True)
class Problem:
    """A product to plan: how its operands are stored, and what is computed from them."""

    left: StoredLayout
    right: StoredLayout
    inner: Shape
    precision: Precision
    symmetric: bool = False
    """Whether the product is its own transpose, so that half of it need be computed."""
    operation: Plannable = field(kw_only=True)
    destination: Destination = field(default_factory=Destination)
    rates: Rates = field(default_factory=Rates)
    same_array: bool = False
    """Whether both operands are one stored array, as in A @ A."""
    batch: int = 0
    """How many dimensions, with which both operands' `outer` begin, are matched and not crossed."""
    compressed: bool = False
    """Whether the output is compressed."""
    regrouped: bool = False
    """Whether the sum will be put in an order in which each worker's chunks follow each other."""
    checked: StoredLayout | None = None
    """A stored result that the tasks check in place of writing one. Its rows are `outer`."""

    @cached_property
    def traits(self) -> Traits:
        return self.operation.traits

    @cached_property
    def columns(self) -> StoredLayout:
        """The layout of B without the dimensions of the batch."""
        return self.right.without(self.batch)

    @property
    def shape(self) -> Shape:
        """The shape of the result."""
        reduction = self.traits.reduction
        return self.left.outer + ((reduction.length,) if reduction else self.columns.outer)

    @property
    def row_chunks(self) -> list[Shape]:
        """The stored chunks that blocks of rows may line up with."""
        return [self.left.outer_chunks, *([self.checked.outer_chunks] if self.checked else [])]

    @property
    def codable(self) -> bool:
        """Whether a code can protect it. No code fills a chunk that spans matrices of a batch."""
        return self.traits.linear and math.prod((self.left.unit or ())[: self.batch]) == 1

    @property
    def reads_memory(self) -> bool:
        """Whether an operand is in the cluster's memory, so that it matters where a tile runs."""
        return self.left.in_memory or self.right.in_memory

    @property
    def one_source(self) -> bool:
        return self.symmetric or self.same_array

    @property
    def depth(self) -> int:
        """The number of terms in each entry."""
        return math.prod(self.inner)

    @property
    def entries(self) -> int:
        """The number of entries that are computed, of which the result may keep fewer."""
        return self.left.size * self.columns.size

    @cached_property
    def entry_bytes(self) -> int:
        """The size of one entry over all arrays of the result."""
        extras = sum(dtype.itemsize for _, dtype in self.traits.extras)
        return self.precision.result.itemsize + extras

    @property
    def result_bytes(self) -> int:
        return math.prod(self.shape) * self.entry_bytes

    def result_width(self, columns: float) -> float:
        """Count the entries that so many columns of the product leave in a row of the result."""
        reduction = self.traits.reduction
        return min(columns, reduction.length) if reduction else columns

    def transposed(self) -> Problem:
        return replace(self, left=self.right, right=self.left)

    def without_symmetry(self) -> Problem:
        """Return the same product with both of its halves computed."""
        return replace(self, symmetric=False, same_array=self.one_source)


@dataclass(frozen=True)
class Resources:
    """The workers that a plan is made for."""

    workers: int
    lanes: int
    """The number of threads over all workers. Each computes one share at a time."""
    threads: int = 1
    """The most threads that any one worker has."""
    memory_per_lane: int = _BUDGET_WITHOUT_LIMIT
    """The bytes that one thread's buffers may take."""


def spare_bytes(memory_limit: int | None, used: int) -> float:
    """Return the bytes that a worker can take on before Dask starts to spill."""
    return max(0, _USABLE_MEMORY * memory_limit - used) if memory_limit else math.inf


def lane_budget(memory_limit: int | None, threads: int, used: int = 0) -> int:
    """Return the bytes for one thread, which are fewer where the worker is nearly paused."""
    if not memory_limit:
        return _BUDGET_WITHOUT_LIMIT
    usual = max(_LEAST_BUDGET, int(_USABLE_MEMORY * memory_limit - IDLE_WORKER_BYTES) // threads)
    free = int(_BEFORE_PAUSE * memory_limit - used) // threads
    free -= free % 2 ** max(0, free.bit_length() - 4)  # so that a plan can be used again
    return min(usual, max(_TIGHTEST_BUDGET, free * 4 // 5)) if used > IDLE_WORKER_BYTES else usual


def is_full(memory_limit: int | None, threads: int, used: int) -> bool:
    """Say whether even the smallest tiles would have Dask pause the worker."""
    if not memory_limit or used <= IDLE_WORKER_BYTES:
        return False
    return _BEFORE_PAUSE * memory_limit - used < 2 * threads * _TIGHTEST_BUDGET
