"""The cost model: the seconds that each kind of task takes on one nominal core.

The planner prices its candidates with these functions, and the coordinator its deadlines.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

from hcmm_dask.coding.checking import GROUP
from hcmm_dask.numerics.precision import widest
from hcmm_dask.planning.axis import Axis, Shape
from hcmm_dask.planning.operation import Extent
from hcmm_dask.planning.problem import Problem, StoredLayout
from hcmm_dask.planning.rates import Rates

MEGABYTE = 2**20

_ENCODING_PASSES = 6  # over each slab: norms, scaling and adding, reading and writing memory
_CHECKING_PASSES = 4  # over what is checked, and over the slabs that it is checked against


@dataclass(frozen=True, slots=True)
class Cost:
    """The seconds of a task. Encoding counts as reading, and its fixed costs as writing."""

    read: float = 0.0
    compute: float = 0.0
    write: float = 0.0

    @property
    def total(self) -> float:
        return self.read + self.compute + self.write

    def __add__(self, other: Cost) -> Cost:
        return Cost(self.read + other.read, self.compute + other.compute, self.write + other.write)


def arithmetic_seconds(problem: Problem) -> float:
    """Estimate the arithmetic of the whole product, as if it were one block."""
    whole = Extent(max(1, problem.left.size), max(1, problem.columns.size), max(1, problem.depth))
    return problem.operation.seconds(problem, whole)


def sweep_seconds(problem: Problem, tile: Extent, block: Extent) -> float:
    """Estimate the arithmetic of a tile that is computed a block at a time."""
    return tile.entries / block.entries * problem.operation.seconds(problem, block)


def stored_bytes(problem: Problem, tile: Extent, diagonal: float, *, split: bool) -> float:
    """Return what a tile writes: a partial sum if the sum is `split`, or else its results.

    `diagonal` is 1 on the diagonal of a symmetric product, or the part of all tiles that lie there.
    """
    size = tile.height * problem.result_width(tile.width)
    if split:
        return size * problem.precision.slab.itemsize * (1 - 0.4 * diagonal)
    return size * problem.entry_bytes * (1 + problem.symmetric)


def tile_cost(
    problem: Problem, tile: Extent, block: Extent, reading: float, diagonal: float, size: float
) -> Cost:
    """Price a plain tile that reads its panels in `reading` seconds and writes `size` bytes."""
    rates, precision = problem.rates, problem.precision
    compute = sweep_seconds(problem, tile, block) * (1 - diagonal / 2)
    if precision.exact:  # an integer sum is cleared, converted and added up
        compute += rates.copy_seconds(2 * tile.entries * precision.partial.itemsize)
    return Cost(reading, compute, _storing_seconds(problem, size) + _opening_seconds(problem))


def coded_cost(
    problem: Problem, share: Extent, mixed: tuple[int, int], readings: tuple[float, float]
) -> Cost:
    """Price a share that mixes so many panels of A and of B, given the seconds for an element.

    It reads each twice: for its norms, and then to encode it.
    """
    rates, dtype = problem.rates, problem.precision.coded
    left, right = share.height * mixed[0] * share.depth, share.width * mixed[1] * share.depth
    encoding = rates.copy_seconds(_ENCODING_PASSES * (left + right) * dtype.itemsize / 2)
    storing = _storing_seconds(problem, share.entries * dtype.itemsize)
    return Cost(
        read=2 * (left * readings[0] + right * readings[1]) + encoding,
        compute=rates.compute_seconds(share.height, share.width, share.depth, dtype),
        write=rates.task + storing + _opening_seconds(problem),
    )


def decode_cost(problem: Problem, entries: int, inputs: int, missing: int, outputs: int) -> Cost:
    """Price a decode that reads `inputs` shares, finds `missing` tiles and writes `outputs`."""
    rates, wide = problem.rates, widest(problem.precision.coded)
    size = entries * wide.itemsize
    return Cost(
        read=inputs * rates.copy_seconds(4 * size),
        compute=rates.compute_seconds(missing, entries, inputs, wide),
        write=rates.write_seconds(outputs * size),
    )


def merge_cost(problem: Problem, size: float, summands: int) -> Cost:
    """Price merging so many partial results of `size` bytes each."""
    each = problem.operation.merge_seconds(problem, size) + transfer_seconds(problem, size)
    each += size / problem.rates.moving if problem.destination.in_memory else 0.0
    return Cost(read=summands * each, write=_storing_seconds(problem, size))


def check_cost(
    problem: Problem, tile: Extent, block: Extent, reading: float, stored: float
) -> Cost:
    """Price a check that reads its panels in `reading` seconds, and an entry in `stored`."""
    rates, wide = problem.rates, widest(problem.precision.coded)
    entries = tile.height * problem.result_width(tile.width)
    slabs = (tile.height + tile.stack * tile.width) * tile.depth
    compute = rates.copy_seconds(_CHECKING_PASSES * (entries + slabs) * wide.itemsize)
    if problem.operation.is_probed(tile):
        reading *= _CHECKING_PASSES
        compute += rates.compute_seconds(tile.height, tile.width / GROUP, tile.depth, wide)
    else:
        reading *= 2
        compute += sweep_seconds(problem, tile, block)
    return Cost(reading + entries * stored, compute, rates.task + _opening_seconds(problem))


def survey_cost(problem: Problem, elements: int, reading: float) -> Cost:
    """Price a survey of so many elements, each of which takes `reading` seconds to read."""
    summing = problem.rates.copy_seconds(2 * elements * widest(problem.precision.coded).itemsize)
    return Cost(elements * reading, summing, problem.rates.task)


def stored_reading(problem: Problem, rows: Axis, columns: Axis) -> float:
    """Return the seconds to read an entry of the result back, in blocks of these axes."""
    if problem.checked is None:  # then it is in a piece of the stage
        return problem.rates.copy_seconds(2 * problem.entry_bytes)
    shape = problem.shape[len(rows.shape) :]
    block = shape if problem.traits.reduction else columns.block
    return reading(problem.rates, problem.checked, shape, rows.block, block)


def transfer_seconds(problem: Problem, size: float) -> float:
    """Return what a network adds to writing or reading one piece."""
    rates = problem.rates
    return rates.piece + size / rates.network if problem.destination.remote else 0.0


@lru_cache(maxsize=4096)
def reading(rates: Rates, stored: StoredLayout, inner: Shape, panel: Shape, slab: Shape) -> float:
    """Return the seconds to read one element of an operand that is cut into these blocks."""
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
    """Return the seconds to fetch and decode one byte of a whole chunk."""
    size = math.prod(stored.outer_chunks + stored.inner_chunks) * stored.itemsize
    if stored.remote:
        return 1 / rates.network + rates.request / size
    return 1 / rates.decompress + rates.chunk / size


@lru_cache(maxsize=4096)
def waste(shape: Shape, block: Shape, grain: Shape) -> float:
    """Count the elements fetched for each one wanted, when only whole grains can be read."""
    factor = 1.0
    for size, step, unit in zip(shape, block, grain, strict=True):
        if step < size:
            factor *= min(step + unit - math.gcd(step, unit), size) / step
    return factor


def _storing_seconds(problem: Problem, size: float) -> float:
    return problem.rates.write_seconds(size) + transfer_seconds(problem, size)


def _opening_seconds(problem: Problem) -> float:
    """Return what a task waits for its first slabs, which no reading ahead can hide."""
    return 2 * problem.rates.piece if problem.left.remote or problem.right.remote else 0.0
