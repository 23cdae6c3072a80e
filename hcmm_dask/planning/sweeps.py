"""The tiling of a product of which only each row's largest entries are kept.

A tile is far larger than memory. It is swept a cell at a time, and leaves only the best of each row
in its strip of columns. Those are merged, so there are as few strips as keep all threads busy.

    ┌──┬──┰──┬──┐
    ├──┼──╂──┼──┤     Of a symmetric product, a tile above the diagonal
    ┝━━┷━━╋━━┿━━┥     serves its columns as well as its rows.
          ┠──┼──┤
          ┖──┴──┘
"""

from __future__ import annotations

import math

from hcmm_dask.planning import costs
from hcmm_dask.planning.axis import Axis, Shape, even_spans, fit_block
from hcmm_dask.planning.grid import LARGEST_TILE, LONGEST_TASK_SECONDS
from hcmm_dask.planning.problem import INDEX_BYTES, Problem, Resources, StoredLayout
from hcmm_dask.planning.tiling import Layer, Tiling

_TILES_A_THREAD = 4
_SHORTEST_TASK_SECONDS = 0.02
_MOST_STRIPS_FOR_SYMMETRY = 32  # each leaves a result's worth of bytes in the stage
_WIDEST_CELL, _NARROWEST_SIDE = 2**14, 16
_SORTING_COPIES = 12  # of a cell's selections, while entries are merged into them


def sweep_tiling(problem: Problem, resources: Resources) -> Tiling:
    side, room = math.isqrt(LARGEST_TILE), costs.room(problem, resources.memory_per_lane)
    while True:
        tiling = _with_side(problem, resources.lanes, side)
        height, width = math.prod(tiling.rows.block), math.prod(tiling.columns.block)
        fits = sweeping_bytes(problem, tiling) <= room // 2
        brief = costs.tile_seconds(problem, height, width, problem.depth) <= LONGEST_TASK_SECONDS
        busy = tiling.tiles >= min(resources.lanes, _seconds(problem) / _SHORTEST_TASK_SECONDS)
        if (fits and brief and busy) or side <= _NARROWEST_SIDE:
            return tiling
        side //= 2


def sweeping_bytes(problem: Problem, tiling: Tiling) -> int:
    """The memory of a thread: a cell, the entries that enter from it, and the tile's selections."""
    height, width = math.prod(tiling.rows.block), math.prod(tiling.columns.block)
    stack, slab = math.prod(tiling.rows.block[: tiling.batch]), math.prod(tiling.inner.block)
    rows = 2 * max(map(len, tiling.strips)) if tiling.symmetric else height
    selections = (rows + _SORTING_COPIES * height) * problem.kept
    entering = height * width * 2
    return (
        costs.streaming_bytes(problem, height, width, slab, stack)
        + entering
        + selections * (problem.precision.result.itemsize + INDEX_BYTES)
    )


def _seconds(problem: Problem) -> float:
    return costs.tile_seconds(problem, problem.left.size, problem.columns.size, problem.depth)


def _with_side(problem: Problem, lanes: int, side: int) -> Tiling:
    left, right, batch = problem.left, problem.columns, problem.batch
    rows = left.axis(_in_order(left, side))
    stack, height = math.prod(rows.block[:batch]), math.prod(rows.block)
    widest_cell = min(side * side // height, _WIDEST_CELL // stack)
    columns = Axis(right.outer, _in_order(right, max(1, widest_cell)))

    seconds = _seconds(problem)
    wanted = min(_TILES_A_THREAD * lanes, seconds / _SHORTEST_TASK_SECONDS)
    wanted = max(1.0, wanted, seconds / LONGEST_TASK_SECONDS)
    count = math.ceil(math.sqrt(2 * wanted))
    in_order = rows.block == _in_order(left, side)
    symmetric = problem.symmetric and in_order and count <= _MOST_STRIPS_FOR_SYMMETRY
    if symmetric:
        columns = rows
    else:
        count = math.ceil(wanted / rows.count)
    spans = even_spans(range(columns.count), min(count, columns.count))
    strips = tuple(columns.span(span.start, span.stop) for span in spans)
    if symmetric:
        layers = [Layer((band,), strips[n + 1 :]) for n, band in enumerate(strips[:-1])]
        layers += [Layer((band,), (band,), rank=1) for band in strips]
    else:
        layers = [Layer((rows.span(n, n + 1),), strips) for n in range(rows.count)]
    inner = Axis(problem.inner, _slab(problem, height, stack * math.prod(columns.block)))
    return Tiling(
        rows, columns, inner, (range(inner.size),), tuple(layers),
        symmetric=symmetric, holds_rows=True, batch=batch, kept=problem.kept, strips=strips,
    )  # fmt: skip


def _in_order(stored: StoredLayout, target: int) -> Shape:
    """A block that numbers the positions in C order, so that a position is its own index."""
    block: list[int] = []
    for size, chunk in reversed(list(zip(stored.outer, stored.outer_chunks, strict=True))):
        block.insert(0, size if size <= target else fit_block((size,), (chunk,), target)[0])
        target = max(1, target // size)
    return tuple(block)


def _slab(problem: Problem, height: int, width: int) -> Shape:
    """The deepest that is not much deeper than the cache would like."""
    choices = costs.slab_choices(problem, height, width, 1)
    return max(
        (one for one in choices if math.prod(one) <= 4 * math.prod(choices[0])), key=math.prod
    )
