"""The products that the benchmarks multiply, and the faults that the workers meet meanwhile."""

from __future__ import annotations

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, NamedTuple, get_args

Scenario = Literal["healthy", "half-slow", "one-crawls", "one-freezes", "one-dies", "passing"]
SCENARIOS: tuple[Scenario, ...] = get_args(Scenario)

PersistedSpec = Literal["forward", "transposed", "svd"]
PERSISTED_SCENARIOS = {
    "healthy": (0.0, 1.0),
    "one-passing": (1 / 8, 0.1),
    "two-passing": (2 / 8, 0.1),
    "half-slow": (1 / 2, 0.5),
}
"""Each gives the fraction of the workers that are slow, and their speed. They keep changing."""

_CRAWL = 0.1
_FAULT_AT = 0.3  # of the time that healthy workers need
_PART_CRAWLING = 1 / 8
_SHORTEST_PHASE = 0.5  # seconds; a worker's share is only even over several turns
_PASSING_PHASES, _PERSISTED_PHASES = 50, 600


class Extent(NamedTuple):
    """The size of a product, or of one block of it, as rows × inner times inner × columns."""

    rows: int
    inner: int
    columns: int

    def scaled(self, scale: float) -> Extent:
        return Extent(*(math.ceil(side * scale) for side in self))


@dataclass(frozen=True)
class Product:
    """A product to benchmark, and how its operands are stored."""

    extent: Extent
    stored: str
    """This is the dtype of A."""
    working: str
    """This is the dtype of B, of the limit's BLAS, and of dask.array's arithmetic."""
    form: Literal["AB", "AᵀA", "AAᵀ"]
    chunks: Extent
    """The operands are stored in these chunks."""
    dask_chunks: tuple[tuple[float, float, float], ...]
    """dask.array gets the fastest of these blocks, which are multiples of the stored chunks."""
    compressed: bool = False
    """This says whether the operands are stored with Zarr's default compressor."""

    @property
    def flops(self) -> float:
        return 2.0 * math.prod(self.extent)

    @property
    def dask_blocks(self) -> list[Extent]:
        return [
            Extent(
                *(min(math.ceil(n * chunk), side) for n, chunk, side in zip(*sizes, strict=True))
            )
            for sizes in ((counts, self.chunks, self.extent) for counts in self.dask_chunks)
        ]

    def scaled(self, scale: float) -> Product:
        return replace(self, extent=self.extent.scaled(scale), chunks=self.chunks.scaled(scale))

    def __str__(self) -> str:
        rows, inner, columns = self.extent
        return (
            f"{self.form}, {rows:,} × {inner:,} {self.stored} by {inner:,} × {columns:,}"
            + ", zstd" * self.compressed
        )


@dataclass(frozen=True)
class Shape:
    """A choice of `--shape`, with the scenarios that are run unless others are asked for."""

    product: Product
    scenarios: tuple[Scenario, ...]


_SQUARE = Product(
    extent=Extent(4096, 4096, 4096),
    stored="float64",
    working="float64",
    form="AB",
    chunks=Extent(512, 512, 512),
    dask_chunks=(Extent(1, 8, 1), Extent(2, 8, 2), Extent(2, 4, 2)),
)
_GENOTYPES = Product(
    extent=Extent(1024, 96_000, 1024),
    stored="int8",
    working="float32",
    form="AᵀA",
    chunks=Extent(512, 4000, 512),
    dask_chunks=(Extent(2, 1, 2), Extent(2, 3, 2), Extent(1, 3, 1)),
)
_THIN = Product(
    extent=Extent(12_000, 12_000, 25),
    stored="float16",
    working="float32",
    form="AB",
    chunks=Extent(1500, 2000, 25),
    dask_chunks=(Extent(1, 1, 1), Extent(1, 2, 1), Extent(1, 6, 1)),
)
_EMBEDDINGS = Product(
    extent=Extent(10_000, 384, 10_000),
    stored="float32",
    working="float32",
    form="AAᵀ",
    chunks=Extent(625, 384, 625),
    dask_chunks=(Extent(2, 1, 2), Extent(4, 1, 4), Extent(1, 1, 16)),
)
_COMPRESSED = Product(
    extent=Extent(6000, 6000, 6000),
    stored="float32",
    working="float32",
    form="AB",
    chunks=Extent(1000, 1000, 1000),
    dask_chunks=(Extent(1, 1, 1), Extent(2, 2, 2), Extent(2, 6, 2)),
    compressed=True,
)
_TIME_STEPS = Product(
    extent=Extent(6000, 6000, 6000),
    stored="float32",
    working="float32",
    form="AᵀA",
    chunks=Extent(6000, 200, 6000),
    dask_chunks=((1, 5, 1), (1 / 4, 30, 1 / 4), (1 / 2, 15, 1 / 2)),
    compressed=True,
)
SHAPES = {
    "square": Shape(_SQUARE, SCENARIOS),
    "gram": Shape(_GENOTYPES, ("healthy",)),
    "thin": Shape(_THIN, ("healthy",)),
    "similarity": Shape(_EMBEDDINGS, ("healthy",)),
    "zstd-square": Shape(_COMPRESSED, ("healthy",)),
    "zstd-steps": Shape(_TIME_STEPS, ("healthy",)),
    "zstd-gram": Shape(replace(_GENOTYPES, compressed=True), ("healthy",)),
}


class Phase(NamedTuple):
    """A stretch of a run, from `start` seconds until the next phase, with fixed worker speeds."""

    start: float
    speeds: Sequence[float | None]
    """A healthy worker has the speed 1. A speed of 0 freezes a worker, and None kills it."""


def phases_of(scenario: Scenario, workers: int, healthy_seconds: float, seed: int) -> list[Phase]:
    """Return a scenario's phases. Successive seeds move the victim from worker to worker."""

    def with_victim(speed: float | None) -> list[float | None]:
        return [speed if number == seed % workers else 1.0 for number in range(workers)]

    healthy, fault = Phase(0, with_victim(1.0)), _FAULT_AT * healthy_seconds
    match scenario:
        case "healthy":
            return [healthy]
        case "half-slow":
            return [Phase(0, [0.5 if number % 2 else 1.0 for number in range(workers)])]
        case "one-crawls":
            return [Phase(0, with_victim(_CRAWL))]
        case "one-freezes":
            return [healthy, Phase(fault, with_victim(0.0))]
        case "one-dies":
            return [healthy, Phase(fault, with_victim(None))]
        case "passing":
            return _passing(workers, max(healthy_seconds, _SHORTEST_PHASE), random.Random(seed))


def _passing(workers: int, longest: float, chance: random.Random) -> list[Phase]:
    """Which workers crawl is left to chance, but not how many, so that few runs are needed."""
    start, phases = 0.0, []
    for _ in range(_PASSING_PHASES):
        crawling = chance.sample(range(workers), math.ceil(workers * _PART_CRAWLING))
        phases.append(Phase(start, [_CRAWL if n in crawling else 1.0 for n in range(workers)]))
        start += chance.uniform(longest / 2, longest)
    return phases


def persisted_phases(scenario: str, workers: int, seconds: float, seed: int) -> list[Phase]:
    """Return phases of so many seconds each, for which the slow workers are drawn anew."""
    (part, speed), chance, phases = PERSISTED_SCENARIOS[scenario], random.Random(seed), []
    for index in range(_PERSISTED_PHASES if seconds < math.inf else 1):
        slow = chance.sample(range(workers), math.ceil(workers * part))
        speeds = [speed if number in slow else 1.0 for number in range(workers)]
        phases.append(Phase(index and index * seconds, speeds))
    return phases


def limit_seconds(phases: Sequence[Phase], healthy_seconds: float) -> float:
    """Return how long the work takes if it is at all times spread perfectly over the workers."""
    left = healthy_seconds
    for phase, following in pairwise([*phases, Phase(math.inf, ())]):
        pace = sum(speed or 0 for speed in phase.speeds) / len(phase.speeds)
        if left <= pace * (following.start - phase.start):
            break
        left -= pace * (following.start - phase.start)
    return phase.start + left / pace
