"""All that the planner knows of a product and of the cluster that will compute it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Literal

from hcmm_dask.numerics.kernels import Kernel
from hcmm_dask.numerics.moments import Measure
from hcmm_dask.numerics.precision import Precision
from hcmm_dask.planning.axis import Axis, Shape
from hcmm_dask.planning.rates import Rates

Scheme = Literal["adaptive", "hierarchical", "polynomial", "sum-rate", "uncoded"]
FIXED_SCHEMES = ("hierarchical", "polynomial", "sum-rate")

INDEX_BYTES = 8
IDLE_WORKER_BYTES = 160 * 2**20
"""A worker that has imported NumPy, SciPy and Zarr, and holds no data."""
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
    """With `inner_grain`, the smallest box that can be read without waste."""
    inner_grain: Shape
    itemsize: float
    """The stored bytes of an element, on average."""
    seekable: bool = False
    remote: bool = False
    mappable: bool = False
    """Whether a slab that lies in one chunk reaches BLAS without a copy."""
    density: float | None = None
    """The part of its elements that are stored, if it is read as sparse."""
    unit: Shape | None = None
    """The output's chunks along `outer`, if the user chose them. A tile cuts none."""
    plain: StoredLayout | None = None
    """What an unpacked copy would be like, if one may be made."""
    packed: StoredLayout | None = None
    """The operand itself, if this is its unpacked copy."""

    @property
    def cacheable(self) -> bool:
        return not self.seekable and self.density is None

    @property
    def fullness(self) -> float:
        """The memory of a slab over that of a dense one. A sparse one has indices and copies."""
        return 1.0 if self.density is None else 8 * self.density

    def without(self, dimensions: int) -> StoredLayout:
        """But for its first so many."""
        outer, chunks, grain = (
            x[dimensions:] for x in (self.outer, self.outer_chunks, self.outer_grain)
        )
        unit = self.unit and self.unit[dimensions:]
        return replace(self, outer=outer, outer_chunks=chunks, outer_grain=grain, unit=unit)

    def axis(self, block: Shape) -> Axis:
        """In blocks of about that shape, made of whole chunks of the output."""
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


@dataclass(frozen=True)
class Problem:
    left: StoredLayout
    right: StoredLayout
    inner: Shape
    precision: Precision
    symmetric: bool = False
    destination: Destination = field(default_factory=Destination)
    kernel: Kernel = field(default_factory=Kernel)
    rates: Rates = field(default_factory=Rates)
    same_array: bool = False
    """Whether both operands are one stored array, as in A @ A."""
    batch: int = 0
    """How many dimensions, with which both operands' `outer` begin, are matched and not crossed."""
    kept: int = 0
    """How many of each row's largest entries are wanted, or 0 for all entries."""
    compressed: bool = False
    """Whether the output is."""
    measure: Measure = field(default_factory=Measure)

    @property
    def columns(self) -> StoredLayout:
        """B without the batch."""
        return self.right.without(self.batch)

    @property
    def shape(self) -> Shape:
        """Of the result."""
        return self.left.outer + ((self.kept,) if self.kept else self.columns.outer)

    @property
    def codable(self) -> bool:
        """A code cannot mix the matrices of a batch, and so cannot fill a chunk of several."""
        stacked = math.prod((self.left.unit or ())[: self.batch]) > 1
        return self.kernel.linear and not self.kept and not stacked

    @property
    def one_source(self) -> bool:
        return self.symmetric or self.same_array

    @property
    def depth(self) -> int:
        return math.prod(self.inner)

    @property
    def entries(self) -> int:
        return self.left.size * self.columns.size

    @property
    def result_bytes(self) -> int:
        return math.prod(self.shape) * (
            self.precision.result.itemsize + INDEX_BYTES * bool(self.kept)
        )

    def transposed(self) -> Problem:
        return replace(self, left=self.right, right=self.left)


@dataclass(frozen=True)
class Resources:
    workers: int
    lanes: int
    """Threads over all workers. Each computes one share at a time."""
    threads: int = 1
    """The most that any one worker has."""
    memory_per_lane: int = _BUDGET_WITHOUT_LIMIT
    """The bytes that one thread's buffers may take."""


def spare_bytes(memory_limit: int | None, used: int) -> float:
    """What a worker can take on before Dask starts to spill."""
    return max(0, _USABLE_MEMORY * memory_limit - used) if memory_limit else math.inf


def lane_budget(memory_limit: int | None, threads: int, used: int = 0) -> int:
    """Less where what is `used` already would have Dask pause the worker."""
    if not memory_limit:
        return _BUDGET_WITHOUT_LIMIT
    usual = max(_LEAST_BUDGET, int(_USABLE_MEMORY * memory_limit - IDLE_WORKER_BYTES) // threads)
    free = int(_BEFORE_PAUSE * memory_limit - used) // threads
    return min(usual, max(_TIGHTEST_BUDGET, free * 4 // 5)) if used > IDLE_WORKER_BYTES else usual


def is_full(memory_limit: int | None, threads: int, used: int) -> bool:
    """Whether even the smallest tiles would have Dask pause the worker."""
    if not memory_limit or used <= IDLE_WORKER_BYTES:
        return False
    return _BEFORE_PAUSE * memory_limit - used < 2 * threads * _TIGHTEST_BUDGET
