"""What a tiling costs in chunks that Dask has to move, where operands are in the workers' memory.

The planner does not know which worker has which chunk. It counts on a tile that needs one chunk of
an operand to run where that chunk is, and on any other chunk to be somewhere else.
"""

from __future__ import annotations

import math

from hcmm_dask.planning import costs
from hcmm_dask.planning.axis import Shape
from hcmm_dask.planning.problem import Problem, StoredLayout

TASKS_A_THREAD = 2
"""A worker fetches for the task that a thread runs, and for the one that waits behind it."""


def chunk_depth(problem: Problem) -> int | None:
    """Return the length along the sum of the chunks that parts should not cut, if there are any.

    They are those of the larger operand in memory, which is the one that should stay where it is.
    """
    sides = [side for side in (problem.left, problem.right) if side.in_memory]
    if not sides or len(problem.inner) != 1:
        return None
    return max(sides, key=lambda side: side.size * side.itemsize).inner_chunks[0]


def operand_bytes(problem: Problem) -> float:
    """Return the size of the operands that are in the cluster's memory."""
    sides = (problem.left, problem.right)[: 2 - problem.one_source]
    return sum(_whole_bytes(problem, side) for side in sides)


def tile_bytes(problem: Problem, rows: tuple[float, float], depth: float, slab: Shape) -> float:
    """Bound the chunks that a task needs, for so many rows of A and of B that lie on chunks."""
    sides = zip((problem.left, problem.right), rows, strict=True)
    size = sum(_panel_bytes(problem, side, length, depth, slab) for side, length in sides)
    return min(size, operand_bytes(problem))


def rows_touched(side: StoredLayout, block: Shape, rows: float) -> float:
    """Count the rows of all chunks that so many rows touch, if they are cut into these blocks."""
    beside = math.prod(block) * (costs.waste(side.outer, block, side.outer_chunks) - 1)
    return min(side.size, rows + beside)


def moved_bytes(
    problem: Problem,
    workers: int,
    blocks: tuple[Shape, Shape],
    depth: float,
    slab: Shape,
    reads: tuple[float, float],
) -> float:
    """Estimate what all workers fetch, if A's and B's panels are each needed so many times."""
    sides, moved, saved = (problem.left, problem.right), [], [0.0]
    for side, block, count in zip(sides, blocks, reads, strict=True):
        rows = rows_touched(side, block, math.prod(block))
        panel, whole = _panel_bytes(problem, side, rows, depth, slab), _whole_bytes(problem, side)
        chunk = math.prod(side.outer_chunks + side.inner_chunks) * side.itemsize
        moved.append(min(count * panel, workers * whole) * (1 - 1 / workers))
        if 0 < panel <= chunk:  # then only a worker without chunks of its own has to fetch
            saved.append(moved[-1] - max(0.0, min(workers, count) - whole / chunk) * chunk)
        elif problem.regrouped and workers * panel <= whole:  # parts straddle here and there
            saved.append(moved[-1] - workers * panel / 4)
    if problem.symmetric and math.prod(problem.left.outer_chunks) >= problem.left.size:
        return max(0.0, max(moved) - max(saved))  # both panels lie in the same chunks
    return max(0.0, min(sum(moved) - max(saved), (workers - 1) * operand_bytes(problem)))


def _whole_bytes(problem: Problem, side: StoredLayout) -> float:
    return side.size * problem.depth * side.itemsize * side.in_memory


def _panel_bytes(
    problem: Problem, side: StoredLayout, rows: float, depth: float, slab: Shape
) -> float:
    chunk = math.prod(side.inner_chunks)
    chunks, parts = -(-problem.depth // chunk), max(1, round(problem.depth / max(depth, 1)))
    on_chunks = chunk == chunk_depth(problem) and (chunk % slab[0] == 0 or slab[0] % chunk == 0)
    touched = math.ceil(chunks / parts) + (not on_chunks)
    return rows * min(touched * chunk, problem.depth) * side.itemsize * side.in_memory
