"""The planner's one search: price each candidate with the cost model, and take the cheapest."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

from hcmm_dask.planning import costs, memory, moving, unpacking
from hcmm_dask.planning.axis import Shape
from hcmm_dask.planning.candidate import Candidate, Price
from hcmm_dask.planning.operation import Extent
from hcmm_dask.planning.problem import Problem, Resources
from hcmm_dask.planning.reuse import Cut, reuse
from hcmm_dask.planning.tiling import Tiling

_TAIL = 0.4  # of a task: what uneven finishing and a straggler are expected to add
_MOST_MERGING_LANES = 8
# Taking much memory, or disk for a copy, has to save more time than the model's own error.
_MODEST_MEMORY, _WORTH_MORE_MEMORY, _WORTH_A_COPY = 44 * costs.MEGABYTE, 1.03, 1.1
_ABOVE_LEANEST = 1.1  # where next to nothing fits, the very last bytes would cost hours


class Choice(NamedTuple):
    """The cheapest candidate for a problem, whose operands may be unpacked copies."""

    problem: Problem
    candidate: Candidate
    price: Price

    def tiling(self, resources: Resources) -> Tiling:
        return self.candidate.lay_out(self.price, resources.lanes)


@lru_cache(maxsize=8)
def cheapest(problem: Problem, resources: Resources) -> Choice:
    """Find the operation's candidate that should finish first, of those that fit in memory."""
    choices = [
        Choice(problem, candidate, price(candidate, resources))
        for candidate in problem.operation.candidates(problem, resources)
    ]
    leanest = min(choice.price.memory for choice in choices)
    room = max(memory.room(problem, resources.memory_per_lane), _ABOVE_LEANEST * leanest)
    fitting = (choice for choice in choices if choice.price.memory <= room)
    return min(fitting, key=lambda choice: choice.price.seconds)


def cheaper_with_copies(in_place: Choice, resources: Resources) -> Choice | None:
    """Find the cheapest way with one operand unpacked or both, if that is clearly faster."""
    problem = in_place.problem
    arithmetic = costs.arithmetic_seconds(problem) / (1 + problem.symmetric) / resources.lanes
    best, to_beat = None, in_place.price.seconds / _WORTH_A_COPY
    for variant in unpacking.variants(problem):
        copying = unpacking.seconds(variant, resources.lanes)
        fits = unpacking.memory_bytes(variant) <= memory.room(problem, resources.memory_per_lane)
        if fits and copying + arithmetic < to_beat:
            choice = cheapest(variant, resources)
            if copying + choice.price.seconds < to_beat:
                best, to_beat = choice, copying + choice.price.seconds
    return best


def price(candidate: Candidate, resources: Resources) -> Price:
    """Predict how long a job takes when its tasks are spread over the threads, and its memory."""
    problem, rows, columns = candidate.problem, candidate.rows, candidate.columns
    lanes, rates, parts = resources.lanes, problem.rates, candidate.parts
    block, tile, tiles = candidate.block, candidate.tile, candidate.tiles
    slab, tasks, diagonal = (
        math.prod(candidate.slab),
        tiles * parts,
        candidate.diagonal_tiles / tiles,
    )

    right = rows.block[: problem.batch] + columns.block
    cut = Cut(rows.block, right, candidate.slab, math.ceil(block.depth), candidate.blocks * parts)
    reading = reuse(problem, resources, cut, holds_rows=candidate.holds_rows)
    size = costs.stored_bytes(problem, tile, diagonal, split=parts > 1)
    if problem.checked:
        stored = costs.stored_reading(problem, rows, columns)
        cost = costs.check_cost(problem, tile, block, reading.seconds / tasks, stored)
    else:
        cost = costs.tile_cost(problem, tile, block, reading.seconds / tasks, diagonal, size)

    # Tiles at the edges compute less but write as much, since their chunks are padded.
    fullness = problem.entries / (rows.count * columns.count * block.entries)
    busy = tasks * (cost.write + (cost.read + cost.compute) * fullness) / lanes
    if problem.reads_memory or problem.destination.in_memory:  # no smaller tiles even out the end
        busy *= (1 + math.ceil(tasks / lanes) * lanes / tasks) / 2
    seconds = _warming_seconds(problem, block, slab) + _TAIL * cost.total
    seconds += max(busy, cost.total, tasks * rates.dispatch)
    merges, summands = candidate.merges
    if merges:
        merging = costs.merge_cost(problem, size, summands).total
        at_once = 1 if problem.destination.in_memory else min(lanes, _MOST_MERGING_LANES)
        seconds += rates.task + merging * max(merges / lanes, 1 / at_once)

    own = memory.block_bytes(problem, block._replace(depth=slab)) + candidate.carried_bytes
    seconds *= _WORTH_MORE_MEMORY if own > _MODEST_MEMORY else 1
    kept = reading.held_bytes + reading.cache_bytes // resources.threads
    if problem.reads_memory:
        kept += _fetched_bytes(candidate, right) * (resources.workers > 1)
    if problem.destination.in_memory:  # a share of all partial results, and those of one merge
        kept += int(summands * size * (merges / lanes + 1))
    return Price(seconds, own + kept, cost.total, reading)


def _fetched_bytes(candidate: Candidate, right: Shape) -> int:
    """Bound the chunks that Dask brings to a worker for one of its threads."""
    problem, tile = candidate.problem, candidate.tile
    rows = (
        moving.rows_touched(problem.left, candidate.rows.block, tile.height),
        moving.rows_touched(problem.right, right, tile.stack * tile.width),
    )
    return int(moving.TASKS_A_THREAD * moving.tile_bytes(problem, rows, tile.depth, candidate.slab))


def _warming_seconds(problem: Problem, block: Extent, slab: int) -> float:
    """Estimate the page faults of a thread's first task."""
    depth = min(memory.slabs_in_flight(problem) * slab, block.depth)
    slabs = memory.slab_bytes(problem, block._replace(depth=depth))
    return (slabs + block.entries * problem.precision.slab.itemsize) / problem.rates.fresh
