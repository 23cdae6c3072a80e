"""Which worker holds which share of a persisted matrix.

The rows are cut into tiles, and every K tiles are a layer. With a third more memory, eight workers
hold four layers of six tiles and two parity shares, rotated so that each has the same load:

    worker     0  1  2  3  4  5  6  7
    layer 1    ·  ·  ·  ·  ·  ·  p  p
    layer 2    p  p  ·  ·  ·  ·  ·  ·
    layer 3    ·  ·  p  p  ·  ·  ·  ·
    layer 4    ·  ·  ·  ·  p  p  ·  ·

Any two may then be slow. One code over all 24 tiles would make every worker read the whole matrix.

The cut never changes, so it allows for workers that have yet to come. Until they do, the others
hold their shares, and spare shares that could protect nothing are postponed.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hcmm_dask.coding.codes import Code, FrameCode, Grid, Share
from hcmm_dask.errors import NoRoomError, option
from hcmm_dask.numerics.sparse_sums import BLAS_PAYS_FROM
from hcmm_dask.planning.axis import even_spans
from hcmm_dask.planning.costs import MEGABYTE, Cost
from hcmm_dask.planning.fixed.profiles import best_profile
from hcmm_dask.planning.plan import counted, format_size
from hcmm_dask.planning.planner import Strategy
from hcmm_dask.planning.problem import FIXED_SCHEMES
from hcmm_dask.planning.rates import Rates
from hcmm_dask.planning.tiling import Layer

_SMALLEST_TILE_BYTES = 8 * MEGABYTE  # multiplying less costs less than its task does
_LARGEST_TILE_BYTES = 256 * MEGABYTE
_FEWEST_ROWS = 256  # or a thin operand of 32 columns is more than an eighth of the tile
_USUAL_LAYER, _MOST_PARITY = 8, 4
_LARGEST_LAYER_IN_ADVANCE = 16  # more tiles than this would slow down the few workers of today
_PAPER_LAYERS = 4
_PASSES_TO_LOAD = 3  # over memory: reading into new pages, the norms and the checksum


class Assignment(NamedTuple):
    """A share and the number of the worker that holds it, or None if it is postponed."""

    share: Share
    worker: int | None


@dataclass(frozen=True)
class MatrixSize:
    """All that placing needs to know of a matrix."""

    rows: int
    columns: int
    plain_itemsize: float
    """The bytes of an element in a plain share. For a sparse matrix this is an average."""
    coded_itemsize: int
    chunk_rows: int = 1
    """How many rows have to be read from storage to get one."""
    density: float = 1.0
    """The fraction of its elements that are stored."""

    @property
    def nbytes(self) -> int:
        return math.ceil(self.rows * self.columns * self.plain_itemsize)


@dataclass(frozen=True)
class Placement:
    """How a matrix is cut into layers of tiles, and where their shares go at first."""

    size: MatrixSize
    layers: tuple[Layer, ...]
    codes: tuple[Code, ...]
    assignments: tuple[Assignment, ...] = ()
    """If there are none, every product reads the matrix from storage."""
    in_order: bool = False
    """Whether each worker takes its shares layer by layer, parity too, as in the paper."""
    protected_from: int = 0
    """The number of workers at which postponed shares are loaded."""

    def plain(self, layer: int, tile: int) -> Share:
        return Share(layer, tile, (tile,), (0,), plain=True)

    def height(self, share: Share) -> int:
        return max(len(self.layers[share.layer].rows[tile]) for tile in share.rows)

    def nbytes(self, share: Share) -> int:
        itemsize = self.size.plain_itemsize if share.plain else self.size.coded_itemsize
        return math.ceil(self.height(share) * self.size.columns * itemsize)

    def cost(self, share: Share, width: int, reads: bool, seekable: bool, rates: Rates) -> Cost:
        """Estimate reading a share, if it `reads`, and multiplying it by `width` columns."""
        size, height = self.size, self.height(share)
        nbytes = height * size.columns * size.coded_itemsize * size.density
        one_tile = rates.copy_seconds(nbytes * (1 if width else _PASSES_TO_LOAD))
        one_tile += 0 if seekable else nbytes / rates.decompress
        dtype = np.dtype(f"f{min(size.coded_itemsize, 8)}")
        compute = rates.compute_seconds(height, width, size.columns, dtype) if width else 0.0
        compute *= min(1.0, size.density / BLAS_PAYS_FROM[1])
        return Cost(one_tile * len(share.rows) if reads else 0.0, compute, rates.task)

    @cached_property
    def tiles(self) -> int:
        return sum(layer.grid.tiles for layer in self.layers)

    @cached_property
    def loads(self) -> Counter[int]:
        """The bytes that each worker holds at first."""
        loads: Counter[int] = Counter()
        for share, worker in self.assignments:
            if worker is not None:
                loads[worker] += self.nbytes(share)
        return loads

    @property
    def is_protected(self) -> bool:
        """Whether spare shares are loaded from the start."""
        return sum(worker is not None for _, worker in self.assignments) > self.tiles


def place(
    size: MatrixSize,
    threads: int,
    strategy: Strategy,
    redundancy: float,
    free: Mapping[str, float],
    *,
    expected: int = 0,
    lasting: bool = False,
) -> tuple[Placement, list[str]]:
    """Place a matrix on workers with so many bytes `free`, and name those that it uses.

    The cut suits `expected` workers if those are more. A `lasting` matrix is cut so that it can
    gain spare shares, even if nobody expects enough workers for them.
    """
    names, needed = list(free), 0
    while names:
        workers = len(names) + max(0, expected - len(free))
        for planned in _candidates(size, workers, threads, strategy, redundancy, lasting):
            placement = _on_fewer(planned, len(names))
            needed = needed or placement.loads.total()
            if all(load <= free[names[worker]] for worker, load in placement.loads.items()):
                return placement, names
        fullest = min(names, key=free.__getitem__)
        if 2 * free[fullest] > max(map(free.__getitem__, names)):
            break  # all are alike, so fewer would fit only by giving up their parity
        names.remove(fullest)
    spare = sum(free.values())
    raise NoRoomError(
        f"the matrix needs {format_size(needed)} ({needed:,} bytes) with "
        f"{option('redundancy', round(redundancy, 3))}, spread evenly, and "
        f"{counted(len(free), 'worker')} {'has' if len(free) == 1 else 'have'} "
        f"{format_size(spare)} ({spare:,.0f} bytes) free; add workers or memory, pass "
        f"{option('workers', ...)} if more are coming, lower {option('redundancy')}, "
        "or use multiply"
    )


def streamed(size: MatrixSize, lanes: int, lane_bytes: int) -> Placement:
    """Cut a matrix into a few tiles for each thread, all of which stay in storage."""
    tiles = max(min(3 * lanes, _most_tiles(size)), -(-size.nbytes // max(lane_bytes // 4, 1)))
    layers = _cut(size, [1] * max(1, min(tiles, size.rows)))
    return Placement(size, layers, (Code("khatri-rao"),) * len(layers))


def workers_for_parity(redundancy: float) -> int:
    """Return the fewest workers among which this much extra memory makes up for any one."""
    return math.ceil(1 / redundancy - 1e-9) + 1 if redundancy else 0


def _candidates(
    size: MatrixSize,
    workers: int,
    threads: int,
    strategy: Strategy,
    redundancy: float,
    lasting: bool,
) -> Iterator[Placement]:
    """Yield the best placement, and then one that is spread more evenly."""
    enough = workers_for_parity(redundancy)
    in_advance = lasting and workers < enough <= min(_LARGEST_LAYER_IN_ADVANCE, size.rows + 1)
    if strategy.scheme in FIXED_SCHEMES:
        placement = _of_the_paper(size, workers, strategy, redundancy)
        if in_advance and (workers == 1 or not placement.is_protected):
            placement = _of_the_paper(size, enough, strategy, redundancy)
        yield placement
        return
    most = _most_tiles(size)
    tiles, parity = _layer_shape(min(workers, max(most, 4)), size.rows, redundancy)
    if not parity:
        tiles, parity = _layer_shape(workers, size.rows, redundancy)
    if not parity:
        tiles = enough - 1 if in_advance else min(tiles, most)
    even = workers // math.gcd(workers, tiles, parity)
    repeats = threads // math.gcd(threads, even * tiles // workers)
    repeats *= -(-size.nbytes // (_LARGEST_TILE_BYTES * repeats * even * tiles))
    wanted = even * min(repeats, most // (even * tiles)) or max(1, most // tiles)
    shape = (enough, tiles, 1) if in_advance else (workers, tiles, parity)
    for layers in (wanted, even * repeats):
        yield _rotated(size, *shape, min(layers, size.rows // tiles), strategy)


def _most_tiles(size: MatrixSize) -> int:
    by_rows = size.rows // max(_FEWEST_ROWS, size.chunk_rows // 2)
    return max(1, min(size.nbytes // _SMALLEST_TILE_BYTES, by_rows))


def _layer_shape(workers: int, rows: int, redundancy: float) -> tuple[int, int]:
    """Return how many tiles and spare shares a layer has, if no worker is to hold two of them."""
    for parity in range(_MOST_PARITY, 0, -1) if redundancy else ():
        tiles = math.ceil(parity / redundancy - 1e-9)
        size = workers if parity == 1 else min(workers, _USUAL_LAYER)
        if tiles + parity <= size and tiles <= rows:
            return tiles, parity
    return min(workers, rows), 0


def _rotated(
    size: MatrixSize, workers: int, tiles: int, parity: int, count: int, strategy: Strategy
) -> Placement:
    """Place `count` layers of one shape, each starting at another worker."""
    systematic = strategy.code == "khatri-rao"
    code = (FrameCode if systematic else Code)(strategy.code, tiles + parity)
    bare = Placement(size, _cut(size, [tiles] * count), (code,) * count)
    step = math.gcd(workers, tiles, parity)
    # Far apart, so that few layers reach many workers; and each start once, so that all are even.
    starts = [step * turn for turn in range(workers // step)]
    starts = sorted(starts, key=lambda start: (start % (step * -(-tiles // step)), start))
    assignments = [
        Assignment(
            bare.plain(layer, index % tiles)
            if strategy.scheme == "uncoded"
            else code.share(layer, index, bare.layers[layer].grid),
            (starts[layer % len(starts)] + index) % workers,
        )
        for layer in range(count)
        for index in range(tiles + parity)
    ]
    return replace(bare, assignments=tuple(assignments))


def _of_the_paper(
    size: MatrixSize, workers: int, strategy: Strategy, redundancy: float
) -> Placement:
    """Give worker n share n of every layer. The memory settles ΣK, and the speeds the profile."""
    depth = 1 if strategy.scheme == "polynomial" else _PAPER_LAYERS
    depth = max(1, min(depth, size.rows // workers))
    tiles = min(math.ceil(workers * depth / (1 + redundancy) - 1e-9), size.rows)
    if strategy.scheme == "sum-rate":
        profile: tuple[int, ...] = (tiles,)
    else:
        losses = int(tiles <= depth * (workers - 1))
        profile = best_profile(strategy.speeds, workers, depth, tiles, losses=losses)
    shares = workers * depth if strategy.scheme == "sum-rate" else workers
    codes, assignments = [], []
    for layer, own in enumerate(profile):
        count = min(shares, math.ceil(own * (1 + redundancy))) if tiles == size.rows else shares
        framed = strategy.code == "khatri-rao" and count - own <= _MOST_PARITY
        codes.append(code := (FrameCode if framed else Code)(strategy.code, count))
        assignments += [
            Assignment(code.share(layer, index, Grid(own, 1)), index % workers)
            for index in range(count)
        ]
    return Placement(size, _cut(size, profile), tuple(codes), tuple(assignments), in_order=True)


def _on_fewer(planned: Placement, workers: int) -> Placement:
    """Deal the shares out again among the workers that are there, if it was planned for more."""
    planned_workers = 1 + max(planned.loads)
    if planned_workers <= workers:
        return planned
    by_layer: defaultdict[int, list[Share]] = defaultdict(list)
    for share, _ in planned.assignments:
        by_layer[share.layer].append(share)
    # A layer survives the loss of a worker that holds no more of its shares than it can spare.
    counts = [(len(by_layer[n]), layer.grid.tiles) for n, layer in enumerate(planned.layers)]
    enough = [math.ceil(shares / (shares - tiles)) for shares, tiles in counts if shares > tiles]
    protected_from = min(planned_workers, max(enough, default=0))
    loads, assignments = [0] * workers, []
    for layer, shares in by_layer.items():
        count = len(shares) if workers >= protected_from else counts[layer][1]
        holders: list[list[Share]] = [[] for _ in range(workers)]
        for share in shares[:count]:
            _, _, _, worker = min(
                (share in held, len(held), loads[number], number)
                for number, held in enumerate(holders)
            )
            holders[worker].append(share)
            loads[worker] += planned.nbytes(share)
            assignments.append(Assignment(share, worker))
        assignments += [Assignment(share, None) for share in shares[count:]]
    return replace(planned, assignments=tuple(assignments), protected_from=protected_from)


def _cut(size: MatrixSize, profile: Sequence[int]) -> tuple[Layer, ...]:
    """Cut the rows into layers with so many tiles each."""
    spans, columns = iter(even_spans(range(size.rows), sum(profile))), (range(size.columns),)
    return tuple(Layer(tuple(itertools.islice(spans, tiles)), columns) for tiles in profile)
