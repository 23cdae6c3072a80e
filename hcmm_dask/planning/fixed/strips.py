"""The paper's Algorithm 1: each layer is a strip of columns, as wide as its share of the tiles.

The profile (8, 4, 3, 1) on a square product. Each strip is cut for the least traffic, and all
sixteen tiles have the same area:

    ┌───────┬───────┰───────┰─────┰─┐
    │       │       ┃       ┃     ┃ │
    ├───────┼───────╂───────┨     ┃ │
    │       │       ┃       ┠─────┨ │
    ├───────┼───────╂───────┨     ┃ │
    │       │       ┃       ┠─────┨ │
    ├───────┼───────╂───────┨     ┃ │
    │       │       ┃       ┃     ┃ │
    └───────┴───────┸───────┸─────┸─┘
          4 × 2       4 × 1  3 × 1  1 × 1

The paper rounds the strips down and leaves the remaining columns to the master. Here they are
rounded so that the workers get them all. A product whose tiles would not fit in memory is first
cut into blocks, and each block gets the whole profile.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

from hcmm_dask.coding.codes import Grid
from hcmm_dask.planning import costs, memory
from hcmm_dask.planning.axis import Axis, Shape, even_spans, fit_block
from hcmm_dask.planning.grid import LONGEST_TASK_SECONDS
from hcmm_dask.planning.problem import Problem
from hcmm_dask.planning.tiling import Layer, Tiling


def least_traffic_grid(tiles: int, height: float, width: float) -> Grid:
    """Find the Mx × My = K whose tiles are nearest to square, and so read the least."""
    divisors = [n for n in range(1, math.isqrt(tiles) + 1) if tiles % n == 0]
    grids = [Grid(tiles // n, n) for n in divisors] + [Grid(n, tiles // n) for n in divisors]
    return min(grids, key=lambda grid: -(-height // grid.rows) + -(-width // grid.columns))


def strip_tiling(
    problem: Problem, profile: Sequence[int], largest_tile: int, *, gathered: bool
) -> Tiling:
    """Lay out the strips of a profile. Unless `gathered`, each tile is one cell of the output."""
    if problem.batch:
        single = replace(
            problem, left=problem.left.without(problem.batch), right=problem.columns, batch=0
        )
        tiling = strip_tiling(single, profile, largest_tile, gathered=gathered)
        return _repeated(tiling, problem.left.outer[: problem.batch])
    height, width, tiles = problem.left.size, problem.right.size, sum(profile)
    if width < tiles and width < height:
        return strip_tiling(
            problem.transposed(), profile, largest_tile, gathered=gathered
        ).transposed()
    block_area = largest_tile * tiles
    row_blocks = math.ceil(height / max(math.sqrt(block_area), block_area / width))
    column_blocks = math.ceil(height / row_blocks * width / block_area)
    bands = 1 if gathered else _common_bands(profile, height / row_blocks, width / column_blocks)
    rows = problem.left.axis(_cut(problem.left.outer, row_blocks * bands).block)
    columns = problem.right.axis(_cut(problem.right.outer, column_blocks * tiles // bands).block)

    repeated = list(profile) * column_blocks
    ends = [0, *itertools.accumulate(repeated)]
    cuts = [round(columns.count * end / ends[-1]) for end in ends]
    shapes = []
    for top in range(0, rows.count, bands):
        for count, (first, stop) in zip(repeated, itertools.pairwise(cuts), strict=True):
            if first == stop:
                continue
            if gathered:
                shapes.append(_gathered(rows.span(top, top + 1), columns.span(first, stop), count))
            else:
                band = range(top, min(top + bands, rows.count))
                shapes.append(Layer(_each(rows, band), _each(columns, range(first, stop))))
    inner, parts = _inner(problem, shapes)
    layers = (Layer(one.rows, one.columns, part) for part in range(len(parts)) for one in shapes)
    return Tiling(rows, columns, inner, parts, tuple(layers), gathered=gathered)


def _repeated(tiling: Tiling, batch: Shape) -> Tiling:
    """Repeat the tiling of one matrix for each matrix of a batch."""
    layers = (
        replace(layer, rows=tuple(range(top + span.start, top + span.stop) for span in layer.rows))
        for top in range(0, math.prod(batch) * tiling.rows.size, tiling.rows.size)
        for layer in tiling.layers
    )
    rows = Axis(batch + tiling.rows.shape, (1,) * len(batch) + tiling.rows.block)
    return replace(tiling, rows=rows, layers=tuple(layers), batch=len(batch))


def _common_bands(profile: Sequence[int], height: float, width: float) -> int:
    """Find the Mx with the least traffic, of those that all layers can have."""
    common = math.gcd(*profile)
    divisors = (n for n in range(1, common + 1) if common % n == 0)
    return min(divisors, key=lambda n: height / n + width * n / sum(profile))


def _cut(shape: Shape, count: int) -> Axis:
    """Cut dimensions into at least `count` blocks, as far as there are positions for them."""
    size = math.prod(shape)
    axis = Axis(shape, fit_block(shape, shape, -(-size // count)))
    if axis.count >= count:
        return axis
    return Axis(shape, fit_block(shape, shape, max(1, size // count)))


def _each(axis: Axis, blocks: range) -> tuple[range, ...]:
    return tuple(axis.span(block, block + 1) for block in blocks)


def _gathered(rows: range, columns: range, tiles: int) -> Layer:
    grid = least_traffic_grid(tiles, len(rows), len(columns))
    return Layer(even_spans(rows, grid.rows), even_spans(columns, grid.columns))


def _inner(problem: Problem, layers: Sequence[Layer]) -> tuple[Axis, tuple[range, ...]]:
    """Choose slabs, and enough parts that no share runs for long without being heard of."""
    height, width = max((layer.share_shape for layer in layers), key=sum)
    dtype = problem.precision.coded
    mixed = max(sum(layer.region.shape) for layer in layers) * problem.depth * dtype.itemsize
    seconds = problem.rates.compute_seconds(
        height, width, problem.depth, dtype
    ) + problem.rates.copy_seconds(4 * mixed)
    count = max(1, math.ceil(seconds / LONGEST_TASK_SECONDS))
    inner = Axis(problem.inner, _slab(problem, max(height, width), count))
    slabs = even_spans(range(inner.count), max(1, min(count, inner.count)))
    return inner, tuple(inner.span(part.start, part.stop) for part in slabs)


def _slab(problem: Problem, longest_side: int, parts: int) -> Shape:
    """Choose the slab that is cheapest to read, of those that about suit the cache."""

    def reading(slab: Shape) -> float:
        sides = problem.left, problem.right
        return sum(
            costs.reading(problem.rates, side, problem.inner, side.outer, slab) for side in sides
        )

    return min(memory.shallow_slabs(problem, longest_side, longest_side, parts), key=reading)
