"""The tilings of the schemes that hand out tiles as workers come free.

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
from dataclasses import dataclass, replace

from hcmm_dask.planning import memory
from hcmm_dask.planning.axis import Axis, Shape, even_spans, fit_block
from hcmm_dask.planning.candidate import LARGEST_BLOCK, LONGEST_SIDE, Candidate, Price, pair_count
from hcmm_dask.planning.moving import chunk_depth
from hcmm_dask.planning.operation import Extent
from hcmm_dask.planning.problem import Problem, Resources, StoredLayout
from hcmm_dask.planning.tiling import Layer, Tiling

LONGEST_TASK_SECONDS = 20.0
_SHORTEST_SIDE = 32
_SMALLEST_CELL_SIDE, _MOST_CELLS_A_SIDE = 128, 4
_WIDEST_LAYER = 16
_MOST_CHUNKS = 2**16  # of the user's own in one cell
_TAPER_FROM = 10  # times the cost of an empty task
_TAPER_UP_TO_WAVES = 40
# An inner dimension this many times the result's side is split even where one task would do.
_LOPSIDED, _SHORTEST_PART = 64, 8192

_Group = tuple[tuple[range, ...], tuple[range, ...], int]
"""The rows, columns and rank of a layer."""


@dataclass(frozen=True)
class GridCandidate(Candidate):
    """Each tile is one block. Tiles follow each other along the product's longer side."""

    def lay_out(self, price: Price, lanes: int) -> Tiling:
        if not self.holds_rows:
            return _lay_out(self, price, lanes)
        problem = self.problem.transposed()
        turned = replace(self, problem=problem, rows=self.columns, columns=self.rows)
        return _lay_out(turned, price, lanes).transposed()


def candidates(problem: Problem, resources: Resources) -> Iterator[GridCandidate]:
    """Propose some hundreds of blocks that lie on the stored chunks, with parts and slabs."""
    checked, wide = problem.checked, problem.left.size < problem.right.size and not problem.batch
    column_chunks = [problem.columns.outer_chunks, *([checked.inner_chunks] if checked else [])]
    heights = _panel_choices(problem.left, problem.row_chunks, problem)
    widths = _panel_choices(problem.columns, column_chunks, problem)
    if problem.batch:
        heights += _whole_matrices(problem)
    largest = max(min(map(_area, heights)) * min(map(_area, widths)), _largest_tile(problem))
    if problem.symmetric:
        pairs = list(zip(heights, widths, strict=True))
    else:
        pairs = list(itertools.product(heights, widths))
    for rows, columns in pairs:
        height, width, stack = _area(rows), _area(columns), math.prod(rows.block[: problem.batch])
        if height * width > largest:
            continue
        tiles = pair_count(rows.count, columns.count, problem.symmetric)
        for parts in _part_choices(problem, resources.lanes, height, width, tiles):
            for slab in memory.slab_choices(problem, height, stack * width, parts):
                yield GridCandidate(problem, rows, columns, slab, wide, parts)


def _largest_tile(problem: Problem) -> int:
    if problem.left.unit is None:
        return LARGEST_BLOCK
    chunk = math.prod(problem.left.unit + (problem.columns.unit or ()))
    return min(LARGEST_BLOCK, _MOST_CHUNKS * chunk)


def _area(axis: Axis) -> int:
    return math.prod(axis.block)


def _whole_matrices(problem: Problem) -> list[Axis]:
    """Propose blocks of rows that cut through as few matrices of a batch as they can."""
    stored, batch = problem.left, problem.batch
    chunks = (1,) * batch + stored.outer[batch:]
    return [stored.axis(fit_block(stored.outer, chunks, 4**step)) for step in range(9)]


def _panel_choices(stored: StoredLayout, chunks: list[Shape], problem: Problem) -> list[Axis]:
    """Propose blocks of many sizes for one operand, each lined up with one of the `chunks`."""
    shortest = min(_SHORTEST_SIDE, stored.size)
    sides = (-(-stored.size // count) for count in range(1, 9))
    even = [side for side in sides if shortest <= side <= LONGEST_SIDE]
    targets = [round(_SHORTEST_SIDE * 2 ** (step / 2)) for step in range(23)]
    blocks = {fit_block(stored.outer, one, target) for one in chunks for target in targets + even}
    if problem.destination.remote and len(stored.outer) == 1:  # padding is slow to upload
        blocks |= {(side,) for side in even}
    return list(dict.fromkeys(map(stored.axis, sorted(blocks))))


def _part_choices(problem: Problem, lanes: int, height: int, width: int, tiles: int) -> set[int]:
    """Propose numbers of parts: the fewest that keep tasks short, and some that fill waves."""
    if not problem.traits.additive or problem.checked:
        return {1}
    depth = problem.depth
    seconds = problem.operation.seconds(problem, Extent(height, width, depth))
    least = max(1, math.ceil(seconds / LONGEST_TASK_SECONDS))
    if depth >= _LOPSIDED * max(problem.left.size, 0 if problem.batch else problem.right.size):
        least = max(least, min(-(-lanes // tiles), depth // _SHORTEST_PART))
    most = max(least, depth // _SHORTEST_SIDE)
    counts = {least} | {min(max(least, waves * lanes // tiles), most) for waves in (1, 3, 6, 12)}
    if (chunk := chunk_depth(problem)) is None:
        return counts
    # Each part is some whole chunks, or lies within one.
    chunks = max(1, -(-depth // chunk))
    whole = {-(-chunks // -(-chunks // count)) for count in counts if count < chunks}
    return whole | {chunks * max(1, count // chunks) for count in counts}


def _lay_out(choice: Candidate, price: Price, lanes: int) -> Tiling:
    """List the layers of a product that is at least as tall as it is wide."""
    problem, waves = choice.problem, choice.tiles * choice.parts / lanes
    taper = (
        lanes > 1
        and 1 < waves <= _TAPER_UP_TO_WAVES
        and price.task_seconds > _TAPER_FROM * problem.rates.task
        and not (problem.checked or problem.reads_memory or problem.destination.in_memory)
    )
    cached, reading = price.reuse.cache_bytes > 0, price.reuse.seconds / (waves * lanes)
    # A part of a tile takes much less time than the whole, unless it decodes the same chunks.
    divisible = problem.left.seekable or cached or reading < price.task_seconds / 8
    inner = Axis(problem.inner, choice.slab)
    rows, columns = choice.rows, choice.columns
    bands, strips = _spans(rows), _spans(columns)
    ranks = [0] * len(bands)
    # Every worker would decode the short parts at the end.
    shorten = taper and waves >= 2 and not (cached and choice.tiles >= lanes)
    last_wave = -(-lanes // choice.tiles) if shorten else 0
    parts, part_ranks = _parts(inner, choice.parts, last_wave)
    if (chunk := chunk_depth(problem)) and chunk % inner.block[0] == 0 and choice.parts > 1:
        parts = _parts_on_chunks(inner, chunk, choice.parts)
        part_ranks = [0] * len(parts)
    cheap_cells = not problem.destination.remote  # on an object store each is a request
    free = problem.left.unit is None and not (problem.batch or problem.destination.in_memory)
    if free and cheap_cells and len(parts) > 1 and choice.tiles < lanes:  # they spread the adding
        most = _cells_a_side(lanes / choice.tiles, problem.symmetric and choice.tiles == 1)
        rows, columns = (_subdivided(x, 2 * _SMALLEST_CELL_SIDE, most) for x in (rows, columns))
    elif free and len(parts) == 1 and taper and divisible and not problem.symmetric:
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
    """Count the cells along a tile's side that the threads can add up in one wave."""
    sides = range(1, _MOST_CELLS_A_SIDE + 1)
    return max(n for n in sides if (n * (n + 1) / 2 if triangle else n * n) <= lanes_a_tile)


def _subdivided(axis: Axis, smallest: int, most: int) -> Axis:
    """Cut each block into at most `most` equal cells, none of them shorter than `smallest`."""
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
    """Cut the sum into parts with ranks. The last two waves are a half and a quarter as long."""
    if count == 1 or inner.count <= 1:
        return (range(inner.size),), [0]
    ranks = [0] * (count - 2 * last_wave) + [1] * last_wave + [2] * last_wave
    ends = list(itertools.accumulate(0.5**rank for rank in ranks))
    cuts = [0, *(round(inner.count * end / ends[-1]) for end in ends)]
    spans = itertools.starmap(inner.span, itertools.pairwise(cuts))
    ranked = [(span, rank) for span, rank in zip(spans, ranks, strict=True) if span]
    return tuple(span for span, _ in ranked), [rank for _, rank in ranked]


def _parts_on_chunks(inner: Axis, chunk: int, count: int) -> tuple[range, ...]:
    """Cut the sum into about `count` parts, each of whole chunks or of some slabs of one."""
    chunks, parts = range(-(-inner.size // chunk)), []
    for group in even_spans(chunks, min(count, len(chunks))):
        slabs = inner.blocks(range(group.start * chunk, min(group.stop * chunk, inner.size)))
        pieces = even_spans(slabs, min(len(slabs), max(1, count // len(chunks))))
        parts += [inner.span(piece.start, piece.stop) for piece in pieces]
    return tuple(parts)


def _groups(
    bands: Sequence[range],
    ranks: Sequence[int],
    strips: Sequence[range],
    lanes: int,
    problem: Problem,
) -> Iterator[_Group]:
    """Group the tiles into layers of about one tile a thread."""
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
    """Put the tiles on the diagonal last. Each is half the work, so they even out the end."""
    for rows, columns, rank in groups:
        if rows == columns[:1]:
            yield rows, rows, rank + 1
            columns = columns[1:]
        if columns:
            yield rows, columns, rank
