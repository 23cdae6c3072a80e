"""How much memory a thread needs for a tile, and which slabs are worth trying within it."""

from __future__ import annotations

import math
from functools import lru_cache

from hcmm_dask.numerics.precision import widest
from hcmm_dask.planning.axis import Shape, fit_block
from hcmm_dask.planning.costs import MEGABYTE
from hcmm_dask.planning.moving import chunk_depth
from hcmm_dask.planning.operation import Extent
from hcmm_dask.planning.problem import Problem

_SLAB_BYTES = 6 * MEGABYTE  # BLAS reads a slab that is still in the last-level cache
_SHALLOWEST_SLAB = 256  # below this, BLAS spends its time on the accumulator
_SHALLOWEST_STACK = 32  # a stack of small matrices is long, and has a small accumulator
_BLAS_BYTES = 8 * MEGABYTE
_CHUNKS_IN_FLIGHT = 4
_CHECKING_COPIES = 4  # of a block in double precision: its error bound, differences and masks


@lru_cache(maxsize=4096)
def slab_choices(problem: Problem, height: int, width: int, parts: int) -> tuple[Shape, ...]:
    """List the slabs worth trying: one that suits the cache, then those that suit the chunks."""
    longest = max(1.0, height * problem.left.fullness, width * problem.right.fullness)
    shallowest = _SHALLOWEST_STACK if problem.batch else _SHALLOWEST_SLAB
    cached = max(shallowest, int(_SLAB_BYTES / (problem.precision.slab.itemsize * longest)))
    deepest = max(1, problem.depth // parts)
    choices = {
        fit_block(problem.inner, side.inner_chunks, min(target, deepest)): None
        for side in (problem.left, problem.right)
        for target in (cached, max(cached, math.prod(side.inner_grain)))
    }
    if (chunk := chunk_depth(problem)) and parts <= -(-problem.depth // chunk):
        sides = (problem.left, height), (problem.right, width)
        if all(side.mappable and rows <= math.prod(side.outer_chunks) for side, rows in sides):
            choices = choices if chunk < shallowest else {}  # BLAS reads such a slab where it is
        choices[(chunk,)] = None  # so that a part can end where a chunk does, whatever its length
    return tuple(choices)


def shallow_slabs(problem: Problem, height: int, width: int, parts: int) -> list[Shape]:
    """List the slabs that are not much deeper than the processor's cache would like."""
    choices = slab_choices(problem, height, width, parts)
    return [slab for slab in choices if math.prod(slab) <= 4 * math.prod(choices[0])]


def slabs_in_flight(problem: Problem) -> int:
    """Count the slabs that are read or multiplied at once. Reading ahead hides slow storage."""
    if problem.left.remote or problem.right.remote:
        return 4
    return 1 if problem.left.seekable and problem.right.seekable else 2


def slab_bytes(problem: Problem, block: Extent) -> float:
    """Return the size of a slab of A and one of B together, each `block.depth` deep."""
    rows = block.height * problem.left.fullness + block.stack * block.width * problem.right.fullness
    return rows * block.depth * problem.precision.slab.itemsize


def block_bytes(problem: Problem, block: Extent) -> int:
    """Bound the memory in which a thread computes and stores a block, with slabs of that depth."""
    precision, slabs = problem.precision, slab_bytes(problem, block)
    encodings = 3 if problem.left.unit or problem.compressed else 1
    size = _BLAS_BYTES + _chunk_bytes(problem) + problem.operation.memory(problem, block)
    size += slabs_in_flight(problem) * slabs + encodings * block.entries * precision.result.itemsize
    if problem.checked:
        wide = widest(precision.slab).itemsize
        size += _CHECKING_COPIES * block.entries * wide
        size += (slabs_in_flight(problem) + 1) * slabs * wide / precision.slab.itemsize
    return int(size)


def room(problem: Problem, memory_per_lane: int) -> int:
    """Return the memory to plan for. If the fixed part fills a budget, tiny tiles are no help."""
    return max(memory_per_lane, fixed_bytes(problem) * 3 // 2)


def fixed_bytes(problem: Problem) -> int:
    """Return the memory that no tiling saves."""
    return _chunk_bytes(problem) + int(problem.operation.memory(problem, Extent(0, 0, 0)))


def _chunk_bytes(problem: Problem) -> int:
    """Return the memory that decompression takes, whatever the tiling."""
    sizes = [0]
    for side in (problem.left, problem.right):
        if not side.seekable:
            chunks = side.outer_chunks + side.inner_chunks
            size, whole = math.prod(chunks), math.prod(side.outer + problem.inner)
            sizes.append(int(min(_CHUNKS_IN_FLIGHT * size, 2 * max(size, whole)) * side.itemsize))
    return max(sizes)
