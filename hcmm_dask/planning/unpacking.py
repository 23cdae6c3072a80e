"""What it takes to decode an operand once, into a plain copy, before any tile is computed.

A chunk of whole rows serves every tile, so beyond what workers can keep, each tile would decode
the whole operand again. From the copy, a tile reads just its own panels.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from hcmm_dask.planning import costs, memory
from hcmm_dask.planning.axis import Shape, even_spans, fit_block
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.problem import Problem, StoredLayout

_FILE_BYTES = 4 * costs.MEGABYTE, 32 * costs.MEGABYTE  # the least and the most, chunks allowing
_ENOUGH_FILES = 64
_TASKS_A_THREAD, _TASK_BYTES = 2, 256 * costs.MEGABYTE
_PHASE_SECONDS = 0.05  # of starting and ending one more round of tasks
_TAIL = 1.25  # no tile starts before the last file is written


def file_shape(shape: Shape, chunks: Shape, itemsize: int) -> Shape:
    """Choose the shape of the copy's chunks, which are made of whole stored ones."""
    least, most = _FILE_BYTES
    size = min(max(least, math.prod(shape) * itemsize // _ENOUGH_FILES), most)
    return fit_block(shape, chunks, max(size // itemsize, math.prod(chunks)))


def variants(problem: Problem) -> Iterator[Problem]:
    """Yield the problem as it would be with each operand, or both, read from a copy."""
    has_room = problem.destination.spare_disk > 0
    if not (problem.traits.may_unpack and has_room and problem.depth) or problem.batch:
        return
    left, right = (
        side.plain and replace(side.plain, unit=side.unit, original=side)
        for side in (problem.left, problem.right)
    )
    if left and right:
        yield replace(problem, left=left, right=right)
    if left and not problem.one_source:
        yield replace(problem, left=left)
    if right and not problem.one_source:
        yield replace(problem, right=right)


def copies(problem: Problem) -> dict[bool, StoredLayout]:
    """Return the layout of each copy to be written, by whether it is B's."""
    sides = {False: problem.left} | ({} if problem.one_source else {True: problem.right})
    return {right: side for right, side in sides.items() if side.original}


def tasks(problem: Problem, lanes: int) -> list[tuple[bool, range]]:
    """List the tasks, each as whether it writes B's copy and the numbers of its files."""
    return [
        (right, files)
        for right, copy in copies(problem).items()
        for files in even_spans(
            range(_file_count(problem, copy)), _task_count(problem, copy, lanes)
        )
    ]


def cost(problem: Problem, right: bool, files: float) -> Cost:
    """Price a task that writes so many files of A's copy, or of B's if `right`."""
    copy = copies(problem)[right]
    assert copy.original is not None
    size = files * _file_bytes(copy)
    return Cost(
        read=size * costs.decoding(problem.rates, copy.original),
        write=problem.rates.write_seconds(size),
    )


def disk_bytes(problem: Problem) -> int:
    return sum(_file_count(problem, copy) * _file_bytes(copy) for copy in copies(problem).values())


def memory_bytes(problem: Problem) -> int:
    """Return the memory that a thread needs to unpack."""
    left, right = (side.original or side for side in (problem.left, problem.right))
    decoding = memory.fixed_bytes(replace(problem, left=left, right=right))
    return max((_file_bytes(copy) + decoding for copy in copies(problem).values()), default=0)


def seconds(problem: Problem, lanes: int) -> float:
    """Predict how long so many threads take to write all copies."""
    total = _PHASE_SECONDS
    for right, copy in copies(problem).items():
        count = _task_count(problem, copy, lanes)
        each = cost(problem, right, _file_count(problem, copy) / count).total
        total += max(_TAIL * each * -(-count // lanes), count * problem.rates.dispatch)
    return total


def _file_count(problem: Problem, copy: StoredLayout) -> int:
    steps = zip(copy.outer + problem.inner, copy.outer_chunks + copy.inner_chunks, strict=True)
    return math.prod(-(-size // step) for size, step in steps)


def _task_count(problem: Problem, copy: StoredLayout, lanes: int) -> int:
    files = _file_count(problem, copy)
    return min(files, max(_TASKS_A_THREAD * lanes, files * _file_bytes(copy) // _TASK_BYTES))


def _file_bytes(copy: StoredLayout) -> int:
    return int(math.prod(copy.outer_chunks + copy.inner_chunks) * copy.itemsize)
