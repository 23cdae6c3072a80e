"""All that the planner knows of a product and of the cluster that will compute it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Literal

from hcmm_dask.numerics.kernels import Kernel
from hcmm_dask.numerics.precision import Precision
from hcmm_dask.planning.axis import Shape
from hcmm_dask.planning.rates import Rates

Scheme = Literal["adaptive", "hierarchical", "polynomial", "sum-rate", "uncoded"]
FIXED_SCHEMES = ("hierarchical", "polynomial", "sum-rate")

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
    itemsize: int
    seekable: bool = False
    remote: bool = False
    mappable: bool = False
    """Whether a slab that lies in one chunk reaches BLAS without a copy."""

    @property
    def size(self) -> int:
        return math.prod(self.outer)


@dataclass(frozen=True)
class Problem:
    left: StoredLayout
    right: StoredLayout
    inner: Shape
    precision: Precision
    symmetric: bool = False
    remote_output: bool = False
    kernel: Kernel = field(default_factory=Kernel)
    rates: Rates = field(default_factory=Rates)
    same_array: bool = False
    """Whether both operands are one stored array, as in A @ A."""

    @property
    def one_source(self) -> bool:
        return self.symmetric or self.same_array

    @property
    def depth(self) -> int:
        return math.prod(self.inner)

    @property
    def entries(self) -> int:
        return self.left.size * self.right.size

    @property
    def result_bytes(self) -> int:
        return self.entries * self.precision.result.itemsize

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
