"""What reading, multiplying and writing cost in time and memory, on one nominal core."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

from hcmm_dask.numerics.precision import widest
from hcmm_dask.numerics.sparse_sums import BLAS_PAYS_FROM, DENSE_ENTRIES
from hcmm_dask.planning.axis import Shape, fit_block
from hcmm_dask.planning.problem import Problem, StoredLayout
from hcmm_dask.planning.rates import Rates

MEGABYTE = 2**20

_SLAB_BYTES = 6 * MEGABYTE  # BLAS reads a slab that is still in the last-level cache
_SHALLOWEST_SLAB = 256  # below this, BLAS spends its time on the accumulator
_SHALLOWEST_STACK = 32  # a stack of small matrices is long, and has a small accumulator
_BLAS_BYTES = 8 * MEGABYTE
_CHUNKS_IN_FLIGHT = 4
_SCIPY_BYTES = 16 * MEGABYTE  # of importing scipy.sparse


@dataclass(frozen=True, slots=True)
class Cost:
    """Seconds. Encoding counts as reading, and Dask's own cost for a task as writing."""

    read: float = 0.0
    compute: float = 0.0
    write: float = 0.0

    @property
    def total(self) -> float:
        return self.read + self.compute + self.write

    def __add__(self, other: Cost) -> Cost:
        return Cost(self.read + other.read, self.compute + other.compute, self.write + other.write)


def tile_seconds(
    problem: Problem, height: float, width: float, depth: float, stack: int = 1
) -> float:
    """The arithmetic of a plain tile, whose rows belong to `stack` matrices of a batch."""
    rates = problem.rates
    seconds = stack * rates.compute_seconds(height / stack, width, depth, problem.precision.slab)
    if densities := [x.density for x in (problem.left, problem.right) if x.density is not None]:
        seconds *= min(1.0, math.prod(densities) / BLAS_PAYS_FROM[len(densities)])
        seconds += rates.copy_seconds(2 * height * width * problem.precision.slab.itemsize)
    return problem.kernel.work * seconds


def transfer_seconds(problem: Problem, size: float) -> float:
    """What it adds to writing or reading one piece that the output is behind a network."""
    rates = problem.rates
    return rates.piece + size / rates.network if problem.destination.remote else 0.0


@lru_cache(maxsize=4096)
def reading(rates: Rates, stored: StoredLayout, inner: Shape, panel: Shape, slab: Shape) -> float:
    """The seconds for one element of an operand, given how it is cut."""
    shape, block = stored.outer + inner, panel + slab
    wasted = waste(shape, block, stored.outer_grain + stored.inner_grain)
    chunks = stored.outer_chunks + stored.inner_chunks
    requests = waste(shape, block, chunks) / max(1, math.prod(map(min, chunks, shape)))
    in_one_chunk = all(
        chunk % step == 0 or chunk >= size
        for size, step, chunk in zip(shape, block, chunks, strict=True)
    )
    if stored.mappable and in_one_chunk and wasted <= 2:
        return rates.copy_seconds(stored.itemsize / 2) + requests * rates.file
    if stored.remote:
        rate, latency = rates.network, rates.request
    elif stored.seekable:
        rate, latency = rates.copy, rates.file
    else:
        rate, latency = rates.decompress, rates.chunk
    widening = rates.copy_seconds(4) if stored.itemsize < 4 and stored.density is None else 0.0
    return stored.itemsize * wasted / rate + requests * latency + widening


def decoding(rates: Rates, stored: StoredLayout) -> float:
    """The seconds for one byte of a whole chunk."""
    size = math.prod(stored.outer_chunks + stored.inner_chunks) * stored.itemsize
    if stored.remote:
        return 1 / rates.network + rates.request / size
    return 1 / rates.decompress + rates.chunk / size


@lru_cache(maxsize=4096)
def waste(shape: Shape, block: Shape, grain: Shape) -> float:
    """Elements fetched for each one wanted, when blocks are read from grains."""
    factor = 1.0
    for size, step, unit in zip(shape, block, grain, strict=True):
        if step < size:
            factor *= min(step + unit - math.gcd(step, unit), size) / step
    return factor


@lru_cache(maxsize=4096)
def slab_choices(problem: Problem, height: int, width: int, parts: int) -> tuple[Shape, ...]:
    """Slabs worth trying: one that suits the cache, and those that suit either operand's chunks."""
    longest = max(1.0, height * problem.left.fullness, width * problem.right.fullness)
    shallowest = _SHALLOWEST_STACK if problem.batch else _SHALLOWEST_SLAB
    cached = max(shallowest, int(_SLAB_BYTES / (problem.precision.slab.itemsize * longest)))
    deepest = max(1, problem.depth // parts)
    choices = {
        fit_block(problem.inner, side.inner_chunks, min(target, deepest)): None
        for side in (problem.left, problem.right)
        for target in (cached, max(cached, math.prod(side.inner_grain)))
    }
    return tuple(choices)


def slabs_in_flight(problem: Problem) -> int:
    """Slabs being read or multiplied at once. Reading ahead hides the wait for storage."""
    if problem.left.remote or problem.right.remote:
        return 4
    return 1 if problem.left.seekable and problem.right.seekable else 2


def streaming_bytes(problem: Problem, height: int, width: int, slab: int, stack: int = 1) -> int:
    """The memory in which a thread computes and stores one plain tile."""
    precision = problem.precision
    item = precision.slab.itemsize
    per_entry = problem.kernel.entry_bytes(precision, problem.depth) + precision.result.itemsize
    rows = height * problem.left.fullness + stack * width * problem.right.fullness
    slabs = (slabs_in_flight(problem) + _slab_copies(problem, stack)) * rows * slab * item
    if precision.exact and item == 4:  # tiny integers are packed into half as many rows
        slabs += height * slab * item // 2
    if stack > 1:  # NumPy cannot add a product to a total in place
        per_entry += 2 * widest(precision.slab).itemsize
    if problem.left.unit or problem.compressed:
        per_entry += 2 * precision.result.itemsize
    return int(_BLAS_BYTES + height * width * per_entry + slabs + fixed_bytes(problem))


def _slab_copies(problem: Problem, stack: int) -> int:
    """That are made of a slab on its way to the product."""
    standardising = 2 * (problem.measure.name != "dot") + 3 * problem.measure.pairwise
    return (
        standardising + (stack > 1) * (2 if problem.precision.exact else 1) + problem.kernel.sparse
    )


def opening_seconds(problem: Problem) -> float:
    """What a task waits for its first slabs, which no reading ahead can hide."""
    return 2 * problem.rates.piece if problem.left.remote or problem.right.remote else 0.0


def room(problem: Problem, memory_per_lane: int) -> int:
    """The memory to plan for. Where the fixed part fills a budget, tiny tiles are no help."""
    return max(memory_per_lane, fixed_bytes(problem) * 3 // 2)


def fixed_bytes(problem: Problem) -> int:
    """The memory that no tiling saves."""
    for_sparse = _SCIPY_BYTES + DENSE_ENTRIES * problem.precision.slab.itemsize
    return _chunk_bytes(problem) + for_sparse * problem.kernel.sparse


def _chunk_bytes(problem: Problem) -> int:
    """The memory that decompression takes, whatever the tiling."""
    sizes = [0]
    for side in (problem.left, problem.right):
        if not side.seekable:
            chunks = side.outer_chunks + side.inner_chunks
            size, whole = math.prod(chunks), math.prod(side.outer + problem.inner)
            sizes.append(int(min(_CHUNKS_IN_FLIGHT * size, 2 * max(size, whole)) * side.itemsize))
    return max(sizes)
