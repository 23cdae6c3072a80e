"""The tilings of a product whose rows are each reduced to a few entries.

A tile is far larger than memory. It is swept a cell at a time, and leaves only each row's result
for its strip of columns. Those are merged, so there are as few strips as keep all threads busy.

    ┌──┬──┰──┬──┐
    ├──┼──╂──┼──┤     Of a symmetric product, a tile above the diagonal
    ┝━━┷━━╋━━┿━━┥     serves its columns as well as its rows.
          ┠──┼──┤
          ┖──┴──┘
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from hcmm_dask.planning import costs, memory
from hcmm_dask.planning.axis import Axis, Shape, even_spans, fit_block
from hcmm_dask.planning.candidate import (
    LARGEST_BLOCK,
    LONGEST_SIDE,
    Candidate,
    Price,
    pair_count,
)
from hcmm_dask.planning.grid import LONGEST_TASK_SECONDS
from hcmm_dask.planning.operation import Extent
from hcmm_dask.planning.problem import Problem, Resources
from hcmm_dask.planning.tiling import Layer, Sweep

_TILES_A_THREAD = 4
_SHORTEST_TASK_SECONDS = 0.02
_MOST_STRIPS_FOR_SYMMETRY = 48  # each leaves a result's worth of bytes in the stage
_WIDEST_CELL = 2**14
_SIDES = [2**power for power in range(4, LONGEST_SIDE.bit_length())]


@dataclass(frozen=True)
class SweepCandidate(Candidate):
    """A tile is a strip of one block of rows, or in a symmetric product a pair of strips."""

    strips: int = 1

    @property
    def tile(self) -> Extent:
        block = self.block
        width = block.width * self.columns.count / self.strips
        return block._replace(height=width if self.problem.symmetric else block.height, width=width)

    @property
    def tiles(self) -> int:
        bands = self.strips if self.problem.symmetric else self.rows.count
        return pair_count(bands, self.strips, self.problem.symmetric)

    @property
    def diagonal_tiles(self) -> int:
        return self.strips if self.problem.symmetric else 0

    @property
    def merges(self) -> tuple[int, int]:
        return (self.rows.count, self.strips) if self.strips > 1 else (0, 0)

    @property
    def carried_bytes(self) -> int:
        problem, block = self.problem, self.block
        widest = block.width * -(-self.columns.count // self.strips)
        rows = 2 * widest if problem.symmetric else block.height
        return int(rows * problem.result_width(widest) * problem.entry_bytes)

    def lay_out(self, price: Price, lanes: int) -> Sweep:
        problem, rows, columns = self.problem, self.rows, self.columns
        spans = even_spans(range(columns.count), self.strips)
        strips = tuple(columns.span(span.start, span.stop) for span in spans)
        if problem.symmetric:
            layers = [Layer((band,), strips[n + 1 :]) for n, band in enumerate(strips[:-1])]
            layers += [Layer((band,), (band,), rank=1) for band in strips]
        else:
            layers = [Layer((rows.span(n, n + 1),), strips) for n in range(rows.count)]
        return Sweep(
            rows,
            columns,
            Axis(problem.inner, self.slab),
            (range(problem.depth),),
            tuple(layers),
            symmetric=problem.symmetric,
            holds_rows=True,
            batch=problem.batch,
            width=int(problem.result_width(columns.size)),
            strips=strips if len(strips) > 1 else (),
        )


def candidates(problem: Problem, resources: Resources) -> list[SweepCandidate]:
    """Propose cells of many sizes, leaving out those whose tasks would run unheard of for long."""
    found = list(
        dict.fromkeys(
            candidate
            for side in _SIDES
            for chunks in problem.row_chunks
            for candidate in _with_side(problem, resources.lanes, side, chunks)
        )
    )
    seconds = {one: costs.sweep_seconds(problem, one.tile, one.block) for one in found}
    longest = max(3 * LONGEST_TASK_SECONDS, min(seconds.values()))
    return [one for one in found if seconds[one] <= longest]


def _with_side(problem: Problem, lanes: int, side: int, chunks: Shape) -> Iterator[SweepCandidate]:
    """Propose tiles for cells about `side` rows high: square ones, or tall ones of whole rows."""
    left, right = problem.left, problem.columns
    if side * min(side, right.size) > LARGEST_BLOCK:
        return
    rows = left.axis(in_order := _in_order(left.outer, chunks, side))
    stack, height = math.prod(rows.block[: problem.batch]), math.prod(rows.block)
    widest = max(1, min(min(side * side, LARGEST_BLOCK) // height, _WIDEST_CELL))
    columns = Axis(right.outer, _in_order(right.outer, right.outer_chunks, widest))

    def candidate(problem: Problem, columns: Axis, strips: int) -> SweepCandidate:
        slabs = memory.shallow_slabs(problem, height, stack * math.prod(columns.block), 1)
        slab, strips = max(slabs, key=math.prod), min(strips, columns.count)
        return SweepCandidate(problem, rows, columns, slab, holds_rows=True, strips=strips)

    whole = problem.without_symmetry()
    if problem.checked:  # a stored row has to be checked against all columns
        yield candidate(whole, columns, 1)
        return
    seconds = costs.arithmetic_seconds(problem)
    tiles = min(_TILES_A_THREAD * lanes, seconds / _SHORTEST_TASK_SECONDS)
    tiles = max(1.0, tiles, seconds / LONGEST_TASK_SECONDS)
    strips = math.ceil(math.sqrt(2 * tiles))
    if problem.symmetric and rows.block == in_order and strips <= _MOST_STRIPS_FOR_SYMMETRY:
        yield candidate(problem, rows, strips)
        return
    yield candidate(whole, columns, math.ceil(tiles / rows.count))
    yield candidate(whole, columns, 1)


def _in_order(shape: Shape, chunks: Shape, target: int) -> Shape:
    """Choose a block that numbers the positions in C order, so that a position is its index."""
    block: list[int] = []
    for size, chunk in reversed(list(zip(shape, chunks, strict=True))):
        block.insert(0, size if size <= target else fit_block((size,), (chunk,), target)[0])
        target = max(1, target // size)
    return tuple(block)
