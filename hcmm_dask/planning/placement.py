"""Which worker holds which share of a matrix that stays in memory.

The rows are cut into tiles, and every K tiles are a layer. With a third more memory, eight workers
hold four layers of six tiles and two parity shares, rotated so that each has the same load:

    worker     0  1  2  3  4  5  6  7
    layer 1    ·  ·  ·  ·  ·  ·  p  p
    layer 2    p  p  ·  ·  ·  ·  ·  ·
    layer 3    ·  ·  p  p  ·  ·  ·  ·
    layer 4    ·  ·  ·  ·  p  p  ·  ·

Any two may then be slow. One code over all 24 tiles would make every worker read the whole matrix.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hcmm_dask.coding.codes import Code, FrameCode, Grid, Share
from hcmm_dask.errors import NoRoomError
from hcmm_dask.numerics.sparse_sums import BLAS_PAYS_FROM
from hcmm_dask.planning.axis import even_spans
from hcmm_dask.planning.costs import MEGABYTE, Cost
from hcmm_dask.planning.plan import counted, format_size
from hcmm_dask.planning.planner import Strategy
from hcmm_dask.planning.problem import FIXED_SCHEMES
from hcmm_dask.planning.profiles import best_profile
from hcmm_dask.planning.rates import Rates

_SMALLEST_TILE_BYTES = 8 * MEGABYTE  # multiplying less costs less than its task does
_LARGEST_TILE_BYTES = 256 * MEGABYTE
_FEWEST_ROWS = 256  # or a thin operand of 32 columns is more than an eighth of the tile
_USUAL_LAYER, _MOST_PARITY = 8, 4
_PAPER_LAYERS = 4
_PASSES_TO_LOAD = 3  # over memory: reading into new pages, the norms and the checksum


class Seat(NamedTuple):
    """A share, and the number of the worker that holds it."""

    share: Share
    worker: int


@dataclass(frozen=True)
class Stock:
    """All that placing needs to know of a matrix."""

    rows: int
    columns: int
    plain_itemsize: float
    """On average, for a sparse matrix."""
    coded_itemsize: int
    chunk_rows: int = 1
    """How many rows are read to get one."""
    fullness: float = 1.0
    """The part of its elements that are stored."""

    @property
    def nbytes(self) -> int:
        return math.ceil(self.rows * self.columns * self.plain_itemsize)


@dataclass(frozen=True)
class Placement:
    stock: Stock
    layers: tuple[tuple[range, ...], ...]
    """The rows of each tile."""
    codes: tuple[Code, ...]
    seats: tuple[Seat, ...] = ()
    """With none, every product reads the matrix from storage."""
    in_order: bool = False
    """Whether each worker takes its shares layer by layer, parity too, as in the paper."""

    def grid(self, layer: int) -> Grid:
        return Grid(len(self.layers[layer]), 1)

    def plain(self, layer: int, tile: int) -> Share:
        return Share(layer, tile, (tile,), (0,), plain=True)

    def height(self, share: Share) -> int:
        return max(len(self.layers[share.layer][tile]) for tile in share.rows)

    def nbytes(self, share: Share) -> int:
        itemsize = self.stock.plain_itemsize if share.plain else self.stock.coded_itemsize
        return math.ceil(self.height(share) * self.stock.columns * itemsize)

    def cost(self, share: Share, width: int, reads: bool, seekable: bool, rates: Rates) -> Cost:
        """Of reading a share, if it `reads`, and multiplying it by so many columns."""
        stock, height = self.stock, self.height(share)
        size = height * stock.columns * stock.coded_itemsize * stock.fullness
        passes = _PASSES_TO_LOAD if not width else 1
        one_tile = rates.copy_seconds(passes * size) + (0 if seekable else size / rates.decompress)
        dtype = np.dtype(f"f{min(stock.coded_itemsize, 8)}")
        compute = rates.compute_seconds(height, width, stock.columns, dtype) if width else 0.0
        compute *= min(1.0, stock.fullness / BLAS_PAYS_FROM[1])
        return Cost(one_tile * len(share.rows) if reads else 0.0, compute, rates.task)

    @cached_property
    def tiles(self) -> int:
        return sum(map(len, self.layers))

    @cached_property
    def loads(self) -> Counter[int]:
        """Bytes by worker."""
        loads: Counter[int] = Counter()
        for share, worker in self.seats:
            loads[worker] += self.nbytes(share)
        return loads


def place(
    stock: Stock, threads: int, strategy: Strategy, redundancy: float, free: Mapping[str, float]
) -> tuple[Placement, list[str]]:
    """With the names of its workers. Those with too few bytes `free` are left out."""
    names, needed = list(free), 0
    while names:
        for placement in _candidates(stock, len(names), threads, strategy, redundancy):
            needed = needed or placement.loads.total()
            if all(size <= free[names[worker]] for worker, size in placement.loads.items()):
                return placement, names
        fullest = min(names, key=free.__getitem__)
        if 2 * free[fullest] > max(map(free.__getitem__, names)):
            break  # all are alike, so fewer would fit only by giving up their parity
        names.remove(fullest)
    spare = sum(free.values())
    raise NoRoomError(
        f"the matrix needs {format_size(needed)} ({needed:,} bytes) with redundancy="
        f"{redundancy:.3g}, spread evenly, and {counted(len(free), 'worker')} have "
        f"{format_size(spare)} ({spare:,.0f} bytes) free; add workers or memory, lower "
        "redundancy, or use multiply"
    )


def streamed(stock: Stock, lanes: int, lane_bytes: int) -> Placement:
    """A few tiles a thread, none of which is held."""
    tiles = max(min(3 * lanes, _most_tiles(stock)), -(-stock.nbytes // max(lane_bytes // 4, 1)))
    spans = even_spans(range(stock.rows), max(1, min(tiles, stock.rows)))
    return Placement(stock, tuple((span,) for span in spans), (Code("khatri-rao"),) * len(spans))


def _candidates(
    stock: Stock, workers: int, threads: int, strategy: Strategy, redundancy: float
) -> Iterator[Placement]:
    """The best first, and then one that is spread more evenly."""
    if strategy.scheme in FIXED_SCHEMES:
        yield _of_the_paper(stock, workers, strategy, redundancy)
        return
    most = _most_tiles(stock)
    tiles, parity = _layer_shape(min(workers, max(most, 4)), stock.rows, redundancy)
    if not parity:
        tiles, parity = _layer_shape(workers, stock.rows, redundancy)
    if not parity:
        tiles = min(tiles, most)
    even = workers // math.gcd(workers, tiles, parity)
    repeats = threads // math.gcd(threads, even * tiles // workers)
    repeats *= -(-stock.nbytes // (_LARGEST_TILE_BYTES * repeats * even * tiles))
    wanted = even * min(repeats, most // (even * tiles)) or max(1, most // tiles)
    for layers in (wanted, even * repeats):
        yield _rotated(stock, workers, tiles, parity, min(layers, stock.rows // tiles), strategy)


def _most_tiles(stock: Stock) -> int:
    by_rows = stock.rows // max(_FEWEST_ROWS, stock.chunk_rows // 2)
    return max(1, min(stock.nbytes // _SMALLEST_TILE_BYTES, by_rows))


def _layer_shape(workers: int, rows: int, redundancy: float) -> tuple[int, int]:
    """How many tiles a layer has, and how many more shares. No worker holds two of them."""
    for parity in range(_MOST_PARITY, 0, -1) if redundancy else ():
        tiles = math.ceil(parity / redundancy - 1e-9)
        size = workers if parity == 1 else min(workers, _USUAL_LAYER)
        if tiles + parity <= size and tiles <= rows:
            return tiles, parity
    return min(workers, rows), 0


def _rotated(
    stock: Stock, workers: int, tiles: int, parity: int, count: int, strategy: Strategy
) -> Placement:
    systematic = strategy.code == "khatri-rao"
    code = (FrameCode if systematic else Code)(strategy.code, tiles + parity)
    bare = Placement(stock, _cut(stock.rows, [tiles] * count), (code,) * count)
    step = math.gcd(workers, tiles, parity)
    # Far apart, so that few layers reach many workers; and each start once, so that all are even.
    starts = [step * turn for turn in range(workers // step)]
    starts = sorted(starts, key=lambda start: (start % (step * -(-tiles // step)), start))
    seats = [
        Seat(
            bare.plain(layer, index % tiles)
            if strategy.scheme == "uncoded"
            else code.share(layer, index, bare.grid(layer)),
            (starts[layer % len(starts)] + index) % workers,
        )
        for layer in range(count)
        for index in range(tiles + parity)
    ]
    return replace(bare, seats=tuple(seats))


def _of_the_paper(stock: Stock, workers: int, strategy: Strategy, redundancy: float) -> Placement:
    """Worker n holds share n of every layer. The memory settles ΣK, and the speeds the profile."""
    depth = 1 if strategy.scheme == "polynomial" else _PAPER_LAYERS
    depth = max(1, min(depth, stock.rows // workers))
    tiles = min(math.ceil(workers * depth / (1 + redundancy) - 1e-9), stock.rows)
    if strategy.scheme == "sum-rate":
        profile: tuple[int, ...] = (tiles,)
    else:
        losses = int(tiles <= depth * (workers - 1))
        profile = best_profile(strategy.speeds, workers, depth, tiles, losses=losses)
    shares = workers * depth if strategy.scheme == "sum-rate" else workers
    layers, codes, seats = _cut(stock.rows, profile), [], []
    for layer, size in enumerate(profile):
        count = min(shares, math.ceil(size * (1 + redundancy))) if tiles == stock.rows else shares
        framed = strategy.code == "khatri-rao" and count - size <= _MOST_PARITY
        codes.append(code := (FrameCode if framed else Code)(strategy.code, count))
        seats += [Seat(code.share(layer, n, Grid(size, 1)), n % workers) for n in range(count)]
    return Placement(stock, layers, tuple(codes), tuple(seats), in_order=True)


def _cut(rows: int, profile: Sequence[int]) -> tuple[tuple[range, ...], ...]:
    spans = iter(even_spans(range(rows), sum(profile)))
    return tuple(tuple(itertools.islice(spans, size)) for size in profile)
