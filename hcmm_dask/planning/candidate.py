"""One way to cut a product, described well enough to be priced before it is laid out."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from hcmm_dask.planning.axis import Axis, Shape
from hcmm_dask.planning.operation import Extent
from hcmm_dask.planning.problem import Problem
from hcmm_dask.planning.reuse import Reuse
from hcmm_dask.planning.tiling import Tiling

LARGEST_BLOCK = 2048**2  # entries; larger ones save next to nothing, and take memory
LONGEST_SIDE = 2**16


class Price(NamedTuple):
    """What the cost model expects of a candidate."""

    seconds: float
    """The time of the whole job, with a surcharge if it takes much memory."""
    memory: int
    """The bytes that one thread needs."""
    task_seconds: float
    reuse: Reuse


@dataclass(frozen=True)
class Candidate(ABC):
    """Blocks of rows and columns, and the tiles that they make. By default a tile is one block."""

    problem: Problem
    rows: Axis
    columns: Axis
    slab: Shape
    holds_rows: bool
    """Whether a thread keeps A's panel from one block to the next, and not B's."""
    parts: int = 1
    """Into how many parts the inner dimension is cut."""

    @abstractmethod
    def lay_out(self, price: Price, lanes: int) -> Tiling:
        """List every layer and tile, which takes too long to do for each candidate."""

    @property
    def block(self) -> Extent:
        """What a thread computes at once."""
        height, width = math.prod(self.rows.block), math.prod(self.columns.block)
        stack = math.prod(self.rows.block[: self.problem.batch])
        return Extent(height, width, self.problem.depth / self.parts, stack)

    @property
    def blocks(self) -> int:
        """How many blocks are computed for each part."""
        return pair_count(self.rows.count, self.columns.count, self.problem.symmetric)

    @property
    def tile(self) -> Extent:
        """What a task computes."""
        return self.block

    @property
    def tiles(self) -> int:
        """How many tasks there are for each part."""
        return self.blocks

    @property
    def diagonal_tiles(self) -> int:
        """How many tiles of each part lie on the diagonal of a symmetric product."""
        return self.rows.count if self.problem.symmetric else 0

    @property
    def merges(self) -> tuple[int, int]:
        """How many tasks merge partial results, and how many each takes in."""
        return (self.tiles, self.parts) if self.parts > 1 else (0, 0)

    @property
    def carried_bytes(self) -> int:
        """The results that a task carries from one block to the next."""
        return 0


def pair_count(rows: int, columns: int, symmetric: bool) -> int:
    """Count the pairs of a row and a column. Those below a symmetric diagonal are left out."""
    return rows * (rows + 1) // 2 if symmetric else rows * columns
