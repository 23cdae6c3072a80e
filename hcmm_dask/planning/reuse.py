"""What a worker saves by keeping what it has read, and how much it has to keep for that.

Of compressed or remote operands it keeps decoded chunks, which all its threads share. By how much
fits, a chunk is decoded once a worker, once a column of tiles, once a tile, or for every slab. Of
the others a thread keeps one panel, since fresh memory costs more than reading them again.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from hcmm_dask.planning import costs, memory
from hcmm_dask.planning.axis import Shape
from hcmm_dask.planning.moving import moved_bytes
from hcmm_dask.planning.problem import Problem, Resources, StoredLayout

_HELD_BYTES, _CACHED_BYTES, _REMOTE_BYTES = (size * costs.MEGABYTE for size in (64, 256, 512))
_STRAYING = 1.0  # parts that a worker helps with in the end, beside those that it began


class Cut(NamedTuple):
    """A tiling as reading sees it.

    `moving` is a block of A's rows and `held` one of B's, which a worker's next tile shares.
    """

    moving: Shape
    held: Shape
    slab: Shape
    depth: int
    tasks: float
    """How many blocks are computed. Smaller ones count in proportion."""


class Reuse(NamedTuple):
    """What one way of reading the operands takes."""

    cold: tuple[float, float]
    """The seconds for an element of A and of B, when nothing of its panel is kept."""
    seconds: float
    """The time spent reading, over all tasks."""
    bytes_read: float
    held_bytes: int = 0
    """The size of the panel that each thread keeps."""
    cache_bytes: int = 0
    """The size of each worker's cache of decoded chunks."""


class _Demand(NamedTuple):
    """What the tasks want of one operand, in bytes of whole chunks."""

    stored: StoredLayout
    wanted: int
    """The number of elements in one panel."""
    slab: float
    panel: float
    part: float
    whole: float


def reuse(problem: Problem, resources: Resources, cut: Cut, *, holds_rows: bool = False) -> Reuse:
    """Choose the faster way to read. With `holds_rows`, A's panel is the one kept, and not B's."""
    if holds_rows:
        turned = reuse(problem.transposed(), resources, Cut(cut.held, cut.moving, *cut[2:]))
        return turned._replace(cold=turned.cold[::-1])
    streamed = _streamed(problem, resources, cut)
    cached = _cached(problem, resources, cut)
    best = cached if cached is not None and cached.seconds < streamed.seconds else streamed
    return _with_moving(problem, resources, cut, best) if problem.reads_memory else best


def _with_moving(problem: Problem, resources: Resources, cut: Cut, reading: Reuse) -> Reuse:
    """Add the time that Dask takes to bring chunks from other workers."""
    reads = _panels_read(problem, cut)
    reads = reads[0], min(reads[1], _distinct_panels(problem, cut) + resources.lanes)
    blocks = cut.moving, cut.held
    moved = moved_bytes(problem, resources.workers, blocks, cut.depth, cut.slab, reads)
    seconds = moved / problem.rates.moving
    each = seconds / (cut.tasks * max(cut.depth, 1) * sum(map(math.prod, blocks)))
    cold = reading.cold[0] + each, reading.cold[1] + each
    return reading._replace(cold=cold, seconds=reading.seconds + seconds)


def _held_panel_bytes(problem: Problem, elements: int) -> int:
    """A surveyed panel is read no narrower than it is stored, since it is prepared first."""
    itemsize = float(problem.precision.slab.itemsize)
    if problem.traits.surveyed:
        itemsize = max(itemsize, min(8, 2 * problem.right.itemsize))
    return math.ceil(elements * itemsize * problem.right.fullness)


def _limit(problem: Problem, resources: Resources, local: int) -> int:
    remote = problem.left.remote or problem.right.remote
    return min(_REMOTE_BYTES if remote else local, resources.memory_per_lane // 2)


def _panels_read(problem: Problem, cut: Cut) -> tuple[float, float]:
    """Count the reads of each operand's panels. On a symmetric diagonal, one serves as both."""
    bands = -(-problem.left.size // math.prod(cut.moving))
    return cut.tasks * (1 - 2 / (bands + 1) if problem.symmetric else 1), cut.tasks


def _distinct_panels(problem: Problem, cut: Cut) -> int:
    return -(-problem.right.size // math.prod(cut.held)) * -(-problem.depth // max(cut.depth, 1))


def _streamed(problem: Problem, resources: Resources, cut: Cut) -> Reuse:
    sides, blocks = (problem.left, problem.right), (cut.moving, cut.held)
    moving, held = (
        costs.reading(problem.rates, side, problem.inner, block, cut.slab)
        for side, block in zip(sides, blocks, strict=True)
    )
    reads = list(_panels_read(problem, cut))
    panel = _held_panel_bytes(problem, math.prod(cut.held) * cut.depth)
    # Threads keep to a panel of their own, and share one when they outnumber the panels.
    holders = _distinct_panels(problem, cut) + resources.lanes
    holds = holders < cut.tasks and panel <= _limit(problem, resources, _HELD_BYTES)
    # With an operand in memory, tiles follow its chunks and not the panels.
    if holds := holds and not problem.reads_memory:
        reads[1] = holders
    elements = [n * math.prod(block) * cut.depth for n, block in zip(reads, blocks, strict=True)]
    return Reuse(
        (moving, held),
        elements[0] * moving + elements[1] * held,
        sum(count * side.itemsize for count, side in zip(elements, sides, strict=True)),
        held_bytes=panel * holds,
    )


def _cached(problem: Problem, resources: Resources, cut: Cut) -> Reuse | None:
    if not (problem.left.cacheable or problem.right.cacheable):
        return None
    rates, reads = problem.rates, _panels_read(problem, cut)
    demands = (
        _demand(problem, problem.left, cut.moving, cut),
        _demand(problem, problem.right, cut.held, cut),
    )
    if (level := _deepest_reuse(problem, resources, cut, demands)) is None:
        return None
    decoded, size = level
    cold, bytes_read = [], 0.0
    seconds = min(resources.workers * size, sum(decoded)) / rates.fresh
    for demand, block, count, loaded in zip(
        demands, (cut.moving, cut.held), reads, decoded, strict=True
    ):
        stored = demand.stored
        if not stored.cacheable:
            cold.append(costs.reading(rates, stored, problem.inner, block, cut.slab))
            seconds += count * demand.wanted * cold[-1]
            bytes_read += count * demand.wanted * stored.itemsize
            continue
        copying = rates.copy_seconds(problem.precision.slab.itemsize)
        per_byte = costs.decoding(rates, stored) + rates.copy_seconds(1)
        cold.append(copying + per_byte * demand.panel / demand.wanted)
        seconds += count * demand.wanted * copying + loaded * per_byte
        bytes_read += loaded
    return Reuse((cold[0], cold[1]), seconds, bytes_read, cache_bytes=size)


def _deepest_reuse(
    problem: Problem, resources: Resources, cut: Cut, demands: tuple[_Demand, _Demand]
) -> tuple[tuple[float, float], int] | None:
    """Find the bytes of each operand that are decoded, and the cache for that if one fits."""
    moving, held = demands
    workers, threads = resources.workers, resources.threads
    limit = threads * _limit(problem, resources, _CACHED_BYTES)
    reads = _panels_read(problem, cut)
    columns = min(cut.tasks, _distinct_panels(problem, cut) + workers)

    def touched(size: float, part: float, whole: float) -> float:
        """Count the bytes that workers decode, if each keeps to a part and reads all over it."""
        if not whole:
            return 0.0
        parts = whole / part
        visits = min(cut.tasks, parts * workers, max(workers, parts) + _STRAYING * workers)
        share = min(1.0, size / cut.tasks / part)
        return min(size, max(whole, visits * part * (1 - (1 - share) ** (cut.tasks / visits))))

    by_column = reads[0] * moving.panel, min(columns * held.panel, reads[1] * held.panel)
    part, whole = moving.part + held.part, moving.whole + held.whole
    if problem.one_source:
        part, whole = max(moving.part, held.part), held.whole
    alone = problem.batch and max(moving.part, held.part) * 2 > limit / threads
    if alone and problem.one_source and cut.moving == cut.held and columns == cut.tasks:
        # A task has its matrices to itself, and reads them once for both sides.
        needed = threads * (moving.panel + held.panel)
        return ((0.0, cut.tasks * held.panel), math.ceil(needed)) if needed <= limit else None
    if part <= limit:
        size = math.ceil(min(limit, whole, 2 * part))
        if problem.one_source:
            return (0.0, touched(sum(by_column), part, whole)), size
        return (
            touched(by_column[0], moving.part, moving.whole),
            touched(by_column[1], held.part, held.whole),
        ), size
    # A panel that is to be used again must outlast two of the other operand's.
    if columns < cut.tasks and (needed := (threads + 1) * moving.panel + held.panel) <= limit:
        return by_column, math.ceil(needed)
    in_flight = threads * (memory.slabs_in_flight(problem) + 1) * (moving.slab + held.slab)
    if (needed := min(in_flight, threads * (moving.panel + held.panel))) <= limit:
        return (reads[0] * moving.panel, reads[1] * held.panel), math.ceil(needed)
    return None


def _demand(problem: Problem, stored: StoredLayout, block: Shape, cut: Cut) -> _Demand:
    wanted, depth = max(1, math.prod(block) * cut.depth), problem.depth
    if not stored.cacheable:
        return _Demand(stored, wanted, 0, 0, 0, 0)
    rows = math.prod(block) * costs.waste(stored.outer, block, stored.outer_grain)
    slab = math.prod(cut.slab) * costs.waste(problem.inner, cut.slab, stored.inner_grain)
    part = float(cut.depth)
    if slab > math.prod(cut.slab):  # then a part, too, may begin and end inside chunks
        run = stored.inner_grain[0] * math.prod(problem.inner[1:])
        part = min(depth, cut.depth + run - math.gcd(cut.depth, run))
    sizes = rows * slab, rows * part, stored.size * part, stored.size * depth
    return _Demand(stored, wanted, *(size * stored.itemsize for size in sizes))
