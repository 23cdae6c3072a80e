"""The tiling of the schemes that hand out tiles as workers come free.

Tiles lie on the stored chunks. A layer is a band of about one tile a thread, so a thread that
keeps B's panel walks down its column from layer to layer. The last bands are thinner:

    ┌────┬────┬────┬────┐
    │    │    │    │    │  layer 1
    ├────┼────┼────┼────┤
    │    │    │    │    │  layer 2
    ├────┼────┼────┼────┤
    ├────┼────┼────┼────┤  layers 3 and 4
    └────┴────┴────┴────┘

A product with too few entries for that is also cut along its inner dimension, into parts.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from hcmm_dask.planning import costs
from hcmm_dask.planning.axis import Axis, Shape, even_spans, fit_block
from hcmm_dask.planning.problem import Problem, Resources, StoredLayout
from hcmm_dask.planning.reuse import Cut, reuse
from hcmm_dask.planning.tiling import Layer, Tiling

LARGEST_TILE = 2048**2  # larger tiles save next to nothing, and take memory
LONGEST_TASK_SECONDS = 20.0
_LONGEST_SIDE, _SHORTEST_SIDE = 2**16, 32
_SMALLEST_CELL_SIDE, _MOST_CELLS_A_SIDE = 128, 4
_WIDEST_LAYER = 16
_MOST_CHUNKS = 2**16  # of the user's own in one cell
_ADDING_PASSES = 6  # over a partial sum: reading it, its checksum, and adding it
_TAIL = 0.4  # of a task: what uneven finishing and a straggler are expected to add
# A tile that takes more memory than this has to save more time than the model's own error.
_MODEST_MEMORY, _WORTH_MORE_MEMORY = 44 * costs.MEGABYTE, 1.03
_ABOVE_LEANEST = 1.1  # where next to nothing fits, the very last bytes would cost hours
_TAPER_FROM = 10  # times the cost of an empty task
_TAPER_UP_TO_WAVES = 40
# An inner dimension this many times the result's side is split even where one task would do.
_LOPSIDED, _SHORTEST_PART = 64, 8192

_Group = tuple[tuple[range, ...], tuple[range, ...], int]
"""The rows, columns and rank of a layer."""


@dataclass(frozen=True)
class _Choice:
    rows: Axis
    columns: Axis
    slab: Shape
    parts: int
    tiles: int
    task_seconds: float
    score: float
    """The expected seconds, with a surcharge if it takes much memory."""
    memory: int
    cached: bool = False
    divisible: bool = True
    """Whether a part of a tile takes much less time than the whole, chunks and all."""


def grid_tiling(problem: Problem, resources: Resources) -> Tiling:
    """The tiling that is expected to finish first, of those that fit in memory."""
    if _is_wide(problem):
        return grid_tiling(problem.transposed(), resources).transposed()
    return _lay_out(_best(problem, resources), problem, resources.lanes)


def expected_seconds(problem: Problem, resources: Resources) -> float:
    """With that tiling."""
    return _best(problem.transposed() if _is_wide(problem) else problem, resources).score


def _is_wide(problem: Problem) -> bool:
    return problem.left.size < problem.right.size and not problem.batch


@lru_cache(maxsize=8)
def _best(problem: Problem, resources: Resources) -> _Choice:
    choices = list(_choices(problem, resources))
    leanest = min(choice.memory for choice in choices)
    room = max(costs.room(problem, resources.memory_per_lane), _ABOVE_LEANEST * leanest)
    return min((choice for choice in choices if choice.memory <= room), key=lambda x: x.score)


def _choices(problem: Problem, resources: Resources) -> Iterator[_Choice]:
    heights, widths = (_panel_choices(side, problem) for side in (problem.left, problem.columns))
    if problem.batch:
        heights += _whole_matrices(problem)
    smallest = min(map(_area, heights)) * min(map(_area, widths))
    largest = max(smallest, largest_tile(problem))
    pairs = (
        zip(heights, widths, strict=True)
        if problem.symmetric
        else itertools.product(heights, widths)
    )
    for rows, columns in pairs:
        height, width = math.prod(rows.block), math.prod(columns.block)
        if height * width > largest:
            continue
        tiles = (
            rows.count * (rows.count + 1) // 2 if problem.symmetric else rows.count * columns.count
        )
        for parts in _part_choices(problem, resources.lanes, height, width, tiles):
            for slab in costs.slab_choices(problem, height, _stack(problem, rows) * width, parts):
                yield _evaluate(problem, resources, rows, columns, slab, parts, tiles)


def largest_tile(problem: Problem) -> int:
    if problem.left.unit is None:
        return LARGEST_TILE
    return min(
        LARGEST_TILE, _MOST_CHUNKS * math.prod(problem.left.unit + (problem.columns.unit or ()))
    )


def _area(axis: Axis) -> int:
    return math.prod(axis.block)


def _stack(problem: Problem, rows: Axis) -> int:
    return math.prod(rows.block[: problem.batch])


def _whole_matrices(problem: Problem) -> list[Axis]:
    """Blocks of rows that cut through as few matrices of a batch as they can."""
    stored, batch = problem.left, problem.batch
    chunks = (1,) * batch + stored.outer[batch:]
    return [stored.axis(fit_block(stored.outer, chunks, 4**step)) for step in range(9)]


def _panel_choices(stored: StoredLayout, problem: Problem) -> list[Axis]:
    shortest = min(_SHORTEST_SIDE, stored.size)
    sides = (-(-stored.size // count) for count in range(1, 9))
    even = [side for side in sides if shortest <= side <= _LONGEST_SIDE]
    targets = [round(_SHORTEST_SIDE * 2 ** (step / 2)) for step in range(23)]
    blocks = {fit_block(stored.outer, stored.outer_chunks, target) for target in targets + even}
    if problem.destination.remote and len(stored.outer) == 1:  # padding is slow to upload
        blocks |= {(side,) for side in even}
    return list(dict.fromkeys(map(stored.axis, sorted(blocks))))


def _part_choices(problem: Problem, lanes: int, height: int, width: int, tiles: int) -> set[int]:
    if not problem.kernel.additive:
        return {1}
    depth = problem.depth
    seconds = costs.tile_seconds(problem, height, width, depth)
    least = max(1, math.ceil(seconds / LONGEST_TASK_SECONDS))
    if depth >= _LOPSIDED * problem.left.size:
        least = max(least, min(-(-lanes // tiles), depth // _SHORTEST_PART))
    most = max(least, depth // _SHORTEST_SIDE)
    return {least} | {min(max(least, waves * lanes // tiles), most) for waves in (1, 3, 6, 12)}


def _evaluate(
    problem: Problem,
    resources: Resources,
    rows: Axis,
    columns: Axis,
    slab: Shape,
    parts: int,
    tiles: int,
) -> _Choice:
    lanes, precision, rates = resources.lanes, problem.precision, problem.rates
    height, width = math.prod(rows.block), math.prod(columns.block)
    depth, tasks = problem.depth / parts, tiles * parts
    stack, held = _stack(problem, rows), rows.block[: problem.batch] + columns.block
    memory = costs.streaming_bytes(problem, height, width, math.prod(slab), stack)
    slabs = min(costs.slabs_in_flight(problem) * math.prod(slab), depth)
    slabs *= height * problem.left.fullness + stack * width * problem.right.fullness
    warming = (slabs + height * width) * precision.slab.itemsize / rates.fresh
    surcharge = _WORTH_MORE_MEMORY if memory > _MODEST_MEMORY else 1
    reading = reuse(problem, resources, Cut(rows.block, held, slab, math.ceil(depth), tasks))
    memory += reading.held_bytes + reading.cache_bytes // resources.threads
    compute = costs.tile_seconds(problem, height, width, depth, stack)
    size: float = height * width * (precision.slab if parts > 1 else precision.result).itemsize
    if problem.symmetric:
        diagonal = rows.count / tiles
        compute *= 1 - diagonal / 2
        size *= 1 - 0.4 * diagonal if parts > 1 else 2
    # Tiles at the edges cost this much too, since their chunks are padded.
    fixed = rates.write_seconds(size) + costs.transfer_seconds(problem, size)
    fixed += costs.opening_seconds(problem)
    task = fixed + reading.seconds / tasks + compute
    if precision.exact:  # an integer sum is cleared, converted and added up
        task += rates.copy_seconds(2 * height * width * precision.partial.itemsize)

    fullness = problem.entries / (rows.count * height * columns.count * width)
    busy = tasks * (fixed + (task - fixed) * fullness) / lanes
    seconds = warming + max(busy, task, tasks * rates.dispatch) + _TAIL * task
    if parts > 1:
        adding = rates.write_seconds(size) + parts * rates.copy_seconds(_ADDING_PASSES * size)
        adding += (parts + 1) * costs.transfer_seconds(problem, size)
        seconds += rates.task + adding * max(tiles / lanes, 1 / min(lanes, 8))
    cached = reading.cache_bytes > 0
    divisible = problem.left.seekable or cached or reading.seconds / tasks < task / 8
    score = seconds * surcharge
    return _Choice(rows, columns, slab, parts, tiles, task, score, memory, cached, divisible)


def _lay_out(choice: _Choice, problem: Problem, lanes: int) -> Tiling:
    waves = choice.tiles * choice.parts / lanes
    taper = (
        lanes > 1
        and 1 < waves <= _TAPER_UP_TO_WAVES
        and choice.task_seconds > _TAPER_FROM * problem.rates.task
    )
    inner = Axis(problem.inner, choice.slab)
    rows, columns = choice.rows, choice.columns
    bands, strips = _spans(rows), _spans(columns)
    ranks = [0] * len(bands)
    # Every worker would decode the short parts at the end.
    shorten = taper and waves >= 2 and not (choice.cached and choice.tiles >= lanes)
    last_wave = -(-lanes // choice.tiles) if shorten else 0
    parts, part_ranks = _parts(inner, choice.parts, last_wave)
    cheap_cells = not problem.destination.remote  # on an object store each is a request
    free = problem.left.unit is None and not problem.batch
    if free and cheap_cells and len(parts) > 1 and choice.tiles < lanes:  # they spread the adding
        most = _cells_a_side(lanes / choice.tiles, problem.symmetric and choice.tiles == 1)
        rows, columns = (_subdivided(x, 2 * _SMALLEST_CELL_SIDE, most) for x in (rows, columns))
    elif free and len(parts) == 1 and taper and choice.divisible and not problem.symmetric:
        rows = _subdivided(rows, _SMALLEST_CELL_SIDE, _MOST_CELLS_A_SIDE if cheap_cells else 2)
        after_first_wave = min(lanes, choice.tiles - lanes)
        bands, ranks = _tapered(bands, rows, -(-after_first_wave // len(strips)))
    groups = list(_groups(bands, ranks, strips, lanes, problem))
    if problem.symmetric and taper and not any(part_ranks):
        groups = list(_diagonal_last(groups))
    layers = [
        Layer(band_group, strip_group, part, max(rank, part_ranks[part]))
        for part in range(len(parts))
        for band_group, strip_group, rank in groups
    ]
    return Tiling(
        rows, columns, inner, parts, tuple(layers), symmetric=problem.symmetric, batch=problem.batch
    )


def _spans(axis: Axis) -> list[range]:
    return [axis.span(block, block + 1) for block in range(axis.count)]


def _cells_a_side(lanes_a_tile: float, triangle: bool) -> int:
    """As many as the threads can add up in one wave."""
    sides = range(1, _MOST_CELLS_A_SIDE + 1)
    return max(n for n in sides if (n * (n + 1) / 2 if triangle else n * n) <= lanes_a_tile)


def _subdivided(axis: Axis, smallest: int, most: int) -> Axis:
    if len(axis.shape) == 1:
        (side,) = axis.block
        for cells in range(most, 1, -1):
            if side // cells >= smallest and (side % cells == 0 or axis.count == 1):
                return Axis(axis.shape, (-(-side // cells),))
    return axis


def _tapered(bands: list[range], cells: Axis, count: int) -> tuple[list[range], list[int]]:
    """Cut the last `count` bands, about one tile a thread, into halves and then into quarters."""
    whole, last = bands[:-count], [cells.blocks(band) for band in bands[-count:]]
    halves = [cells.span(band[0], band[len(band) // 2]) for band in last if len(band) > 1]
    quarters = [cells.span(cell, cell + 1) for band in last for cell in band[len(band) // 2 :]]
    return whole + halves + quarters, [0] * len(whole) + [1] * len(halves) + [2] * len(quarters)


def _parts(inner: Axis, count: int, last_wave: int) -> tuple[tuple[range, ...], list[int]]:
    """Spans of whole slabs. The last two waves of them are a half and a quarter as long."""
    if count == 1 or inner.count <= 1:
        return (range(inner.size),), [0]
    ranks = [0] * (count - 2 * last_wave) + [1] * last_wave + [2] * last_wave
    ends = list(itertools.accumulate(0.5**rank for rank in ranks))
    cuts = [0, *(round(inner.count * end / ends[-1]) for end in ends)]
    spans = itertools.starmap(inner.span, itertools.pairwise(cuts))
    kept = [(span, rank) for span, rank in zip(spans, ranks, strict=True) if span]
    return tuple(span for span, _ in kept), [rank for _, rank in kept]


def _groups(
    bands: Sequence[range],
    ranks: Sequence[int],
    strips: Sequence[range],
    lanes: int,
    problem: Problem,
) -> Iterator[_Group]:
    symmetric = problem.symmetric
    height = 1 if symmetric or problem.batch else max(1, min(lanes, _WIDEST_LAYER) // len(strips))
    for rank, members in itertools.groupby(range(len(bands)), key=ranks.__getitem__):
        numbers = list(members)
        for first in numbers[::height]:
            rows = tuple(bands[first : min(first + height, numbers[-1] + 1)])
            wanted = range(first if symmetric else 0, len(strips))
            for group in even_spans(wanted, -(-len(wanted) // _WIDEST_LAYER)):
                yield rows, tuple(strips[group.start : group.stop]), rank


def _diagonal_last(groups: Sequence[_Group]) -> Iterator[_Group]:
    """A tile on the diagonal is half the work, so those even out the end."""
    for rows, columns, rank in groups:
        if rows == columns[:1]:
            yield rows, rows, rank + 1
            columns = columns[1:]
        if columns:
            yield rows, columns, rank
