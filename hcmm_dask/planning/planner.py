"""Everything that is decided before a run: the profile, the tiling, the code and the memory."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from hcmm_dask.coding.codes import Code, CodeName, Grid, Share
from hcmm_dask.coding.decoding import STACK_BYTES
from hcmm_dask.coding.solving import ERROR_FACTOR, solve
from hcmm_dask.errors import InputError, option
from hcmm_dask.numerics.precision import epsilon, widest
from hcmm_dask.planning import costs, memory, moving, search, unpacking
from hcmm_dask.planning.axis import Axis
from hcmm_dask.planning.candidate import LARGEST_BLOCK
from hcmm_dask.planning.fixed.profiles import DEFAULT_MODEL, choose_profile
from hcmm_dask.planning.fixed.strips import strip_tiling
from hcmm_dask.planning.fixed.timing import SpeedModel
from hcmm_dask.planning.operation import Extent
from hcmm_dask.planning.problem import FIXED_SCHEMES, Problem, Resources, Scheme
from hcmm_dask.planning.reuse import Cut, Reuse, reuse
from hcmm_dask.planning.tiling import Sweep, Tiling

MOST_ENTRIES = 2**43
"""This is two million of the largest tiles, which is what the driver can keep track of."""
_SWEPT_CELLS = 64  # or more to a tile, where rows are reduced
MOST_TERMS = 2**40
MOST_TILES_A_CODE = 1024
"""The driver checks each decode with an SVD of this size."""
_MOST_LAYERS = 8
_MOST_PARITY = 4
_ENCODED_BYTES = 32 * costs.MEGABYTE
_SMALLEST_TILE = 64**2
_MOST_TILES_ALWAYS_DECODED = 4


@dataclass(frozen=True)
class Strategy:
    """The options with which the user steers a plan."""

    scheme: Scheme = "adaptive"
    code: CodeName = "khatri-rao"
    profile: tuple[int, ...] | None = None
    losses: int | None = None
    speeds: SpeedModel = DEFAULT_MODEL

    @property
    def always_decoded(self) -> bool:
        """Whether every layer comes out of a decode, and not only one with a late tile."""
        if self.scheme == "adaptive":
            return self.code != "khatri-rao"
        return self.scheme in FIXED_SCHEMES


@dataclass(frozen=True)
class ExecutionPlan:
    """The tiling and the code of a run, and what follows from them."""

    problem: Problem
    resources: Resources
    scheme: Scheme
    code_name: CodeName
    profile: tuple[int, ...] | None
    tiling: Tiling

    @property
    def shares_per_lane(self) -> int:
        """How many shares of one layer each thread computes in a fixed scheme."""
        return len(self.profile) if self.profile and self.scheme == "sum-rate" else 1

    @cached_property
    def code(self) -> Code:
        fixed = self.scheme in FIXED_SCHEMES
        return Code(self.code_name, self.resources.lanes * self.shares_per_lane if fixed else 0)

    @cached_property
    def problem_as_tiled(self) -> Problem:
        """The problem without its symmetry, unless the tiling makes use of that."""
        return self.problem if self.tiling.symmetric else self.problem.without_symmetry()

    @cached_property
    def reuse(self) -> Reuse:
        """How the largest blocks are read."""
        tiling, shape = self.tiling, max(self._block_shapes, key=math.prod, default=(1, 1))
        rows, columns = (
            (max(length, 1),) if len(axis.shape) == 1 else axis.block
            for axis, length in zip((tiling.rows, tiling.columns), shape, strict=True)
        )
        depth = max(1, *map(len, tiling.parts))
        work = sum(math.prod(x.region.shape) * len(tiling.parts[x.part]) for x in tiling.layers)
        blocks = max(1, work / (math.prod(shape) * depth))
        right = tiling.rows.block[: tiling.batch] + columns
        cut = Cut(rows, right, tiling.inner.block, depth, blocks)
        return reuse(self.problem_as_tiled, self.resources, cut, holds_rows=tiling.holds_rows)

    @property
    def stack(self) -> int:
        """The most matrices of a batch that share a tile."""
        return math.prod(self.tiling.rows.block[: self.tiling.batch])

    @property
    def encoded_bytes(self) -> int:
        """How many bytes one encode node hands to its multiply node."""
        return min(_ENCODED_BYTES, self.resources.memory_per_lane // 8)

    @cached_property
    def parity_limit(self) -> int:
        """How many parity shares a layer whose tiles go straight to the output may have."""
        precision = self.problem.precision
        if (
            self.scheme != "adaptive"
            or precision.result.kind == "b"
            or not self.problem.codable
            or self.stack > 1
        ):
            return 0
        # Parity would fetch the chunks of a whole layer, and a decode all its tiles.
        if self.problem.reads_memory or self.problem.destination.in_memory:
            return 0
        if precision.tolerance < 4 * ERROR_FACTOR * self.input_epsilon:
            return 0
        fits = (
            n
            for n in range(_MOST_PARITY, 0, -1)
            if self._memory(n) <= self.resources.memory_per_lane
        )
        return next(fits, 0)

    @property
    def memory_per_lane(self) -> int:
        """The most bytes that one thread holds at a time."""
        if self.tiling.gathered:
            return self._memory(2 * max(layer.grid.tiles for layer in self.tiling.layers))
        return max(self._memory(self.parity_limit), unpacking.memory_bytes(self.problem))

    def fetched_bytes(self, *, whole_sum: bool = False) -> int:
        """Bound the chunks that one task needs, over its part or else over the `whole_sum`."""
        problem, tiling = self.problem, self.tiling
        if not problem.reads_memory or not tiling.layers:
            return 0
        shapes = {x.region.shape if tiling.gathered else x.share_shape for x in tiling.layers}
        depth = problem.depth if whole_sum else problem.depth / len(tiling.parts)
        height, width = max(shapes, key=sum)
        rows = (
            moving.rows_touched(problem.left, tiling.rows.block, height),
            moving.rows_touched(problem.right, tiling.right.block, self.stack * width),
        )
        return int(moving.tile_bytes(problem, rows, depth, tiling.inner.block))

    def is_accurate(self, layer: int, coded: tuple[Share, ...], missing: tuple[int, ...]) -> bool:
        """Say whether these coded shares give a layer's missing tiles within the tolerance."""
        recipe = solve(self.code, self.tiling.layers[layer].grid, coded, missing)
        return recipe.error_bound(self.input_epsilon) <= self.problem.precision.tolerance

    def inaccuracy(self) -> InputError | None:
        """Return the refusal of a layer that even all its planned shares would decode badly."""
        code, tolerance = self.code, self.problem.precision.tolerance
        grids: set[Grid] = set() if code.systematic else {x.grid for x in self.tiling.layers}
        for grid in sorted(grids):
            shares = [
                code.share(0, index, grid) for index in range(max(code.planned_shares, grid.tiles))
            ]
            recipe = solve(code, grid, shares, range(grid.tiles))
            if (bound := recipe.error_bound(self.input_epsilon)) > tolerance:
                return InputError(
                    f"{option('code', code.name)} cannot meet {option('tolerance', tolerance)} for "
                    f"a layer of {grid.tiles} tiles: its condition number is "
                    f"{recipe.condition:.1e}, so errors may reach {bound:.1e}; use "
                    f"{option('code', 'khatri-rao')}, a profile with smaller numbers, or raise "
                    f"{option('tolerance')}"
                )
        return None

    @property
    def disk_bytes(self) -> int:
        """The size of the chunks, partial results and copies, all on disk before the commit."""
        problem, rows, columns = self.problem, self.tiling.rows, self.tiling.result.columns
        padded = rows.count * columns.count * math.prod(rows.block + columns.block)
        split = len(self.tiling.parts) > 1
        partial_entry = problem.precision.partial.itemsize if split else problem.entry_bytes
        partials = self.tiling.partial_entries * partial_entry
        return padded * problem.entry_bytes + partials + unpacking.disk_bytes(problem)

    @property
    def input_epsilon(self) -> float:
        """The machine epsilon of the least accurate input to a decode."""
        precision = self.problem.precision
        if precision.exact or self.tiling.gathered:
            return epsilon(precision.coded)
        return max(epsilon(precision.coded), epsilon(precision.result))

    def _memory(self, decoded_tiles: int) -> int:
        """Bound a thread's memory, if a decode may have to give so many tiles."""
        if not self._block_shapes:
            return 0
        slab, precision = math.prod(self.tiling.inner.block), self.problem.precision
        size = max(
            memory.block_bytes(self.problem, Extent(*shape, slab, self.stack))
            for shape in self._block_shapes
        )
        size += (
            self.tiling.carried_rows * self.tiling.result.columns.size * self.problem.entry_bytes
        )
        size += self.held_bytes + self.reuse.cache_bytes // self.resources.threads
        size += moving.TASKS_A_THREAD * self.fetched_bytes() * (self.resources.workers > 1)
        if decoded_tiles:
            tile = max(map(math.prod, self._block_shapes)) * widest(precision.coded).itemsize
            slabs = max(map(sum, self._block_shapes)) * precision.coded.itemsize
            encoded = min(max(self.encoded_bytes, slabs * slab), slabs * self.problem.depth)
            stack = min(
                max(STACK_BYTES, tile), tile * max(x.grid.tiles for x in self.tiling.layers)
            )
            size += max(2 * encoded + tile, (decoded_tiles + 1) * tile + stack)
        return size

    @cached_property
    def _block_shapes(self) -> set[tuple[int, int]]:
        """The shapes of what a thread has in memory at once."""
        return {self.tiling.block_of(layer.share_shape) for layer in self.tiling.layers}

    @property
    def held_bytes(self) -> int:
        """The size of the panel that a thread may keep from one tile to the next."""
        return 0 if self.tiling.gathered else self.reuse.held_bytes


def make_plan(problem: Problem, resources: Resources, strategy: Strategy) -> ExecutionPlan:
    """Plan a product, or refuse it."""
    _require_within_limits(problem)
    plan = _planned(problem, resources, strategy)
    if problem.left.unit and plan.memory_per_lane > (
        room := memory.room(problem, resources.memory_per_lane)
    ):
        raise InputError(
            f"tiles that hold such chunks take {plan.memory_per_lane:,} bytes a thread, and the "
            f"workers have {room:,}; choose smaller chunks"
        )
    return plan


def _planned(problem: Problem, resources: Resources, strategy: Strategy) -> ExecutionPlan:
    if strategy.always_decoded and not problem.codable:
        raise InputError(
            f"this operation is not linear and has no code; leave out {option('scheme')} and "
            f"{option('code')}"
        )
    code = "khatri-rao" if strategy.scheme == "uncoded" else strategy.code
    if strategy.profile is not None:
        _require_possible(strategy.profile, strategy.scheme, resources.lanes)
    if not problem.entries:
        return ExecutionPlan(
            problem, resources, strategy.scheme, code, None, _empty_tiling(problem)
        )
    if strategy.profile is None and not strategy.always_decoded:
        return _cheapest(problem, resources, strategy.scheme, code)
    refusals = []
    for profile in _profiles(problem, resources, strategy):
        plan = _in_strips(problem, resources, strategy, code, profile)
        if (refusal := plan.inaccuracy()) is None:
            return plan
        refusals.append(refusal)
    raise refusals[-1]


def _cheapest(
    problem: Problem, resources: Resources, scheme: Scheme, code: CodeName
) -> ExecutionPlan:
    """Plan on the operation's candidates, with unpacked copies if those pay and fit on the disk."""

    def planned(choice: search.Choice) -> ExecutionPlan:
        tiling = choice.tiling(resources)
        return ExecutionPlan(choice.problem, resources, scheme, code, None, tiling)

    plan = planned(in_place := search.cheapest(problem, resources))
    has_folder = not problem.destination.in_memory
    if not (unpacked := has_folder and search.cheaper_with_copies(in_place, resources)):
        return plan
    other, room = planned(unpacked), max(problem.destination.spare_disk, plan.disk_bytes)
    return other if other.disk_bytes <= room else plan


def _empty_tiling(problem: Problem) -> Tiling:
    shapes = problem.left.outer, problem.columns.outer, problem.inner
    rows, columns, inner = (Axis(shape, (1,) * len(shape)) for shape in shapes)
    common = rows, columns, inner, (range(inner.size),), ()
    if reduction := problem.traits.reduction:
        return Sweep(*common, batch=problem.batch, width=reduction.length)
    return Tiling(*common, batch=problem.batch)


def _profiles(problem: Problem, resources: Resources, strategy: Strategy) -> list[tuple[int, ...]]:
    """List the profiles to try, best first. Each matrix of a batch has the whole of one."""
    height, width = problem.left.without(problem.batch).size, problem.columns.size
    if strategy.profile is not None:
        return [strategy.profile]
    if strategy.scheme == "adaptive":
        tiles = min(4 * resources.lanes, height * width // _SMALLEST_TILE)
        most = min(_MOST_TILES_ALWAYS_DECODED, height * width)
        return [(count,) * max(1, tiles // count) for count in range(most, 0, -1)]
    losses = max(1, resources.workers // 8) if strategy.losses is None else strategy.losses
    sizes = height, width, max(1, problem.depth)
    whole = problem.rates.compute_seconds(*sizes, problem.precision.coded)
    profile = choose_profile(
        strategy.speeds,
        resources.lanes,
        max_layers=1 if strategy.scheme == "polynomial" else _MOST_LAYERS,
        losses=losses * resources.threads,
        overhead=min(1.0, 3 * problem.rates.task / whole),
        max_tiles=min(height * width, MOST_TILES_A_CODE),
        sum_rate=strategy.scheme == "sum-rate",
    )
    return [profile]


def _in_strips(
    problem: Problem,
    resources: Resources,
    strategy: Strategy,
    code: CodeName,
    profile: tuple[int, ...],
) -> ExecutionPlan:
    """Lay out a profile as the paper does, in the largest tiles that fit in memory."""
    layers = (sum(profile),) if strategy.scheme == "sum-rate" else profile
    largest_tile, room = LARGEST_BLOCK, memory.room(problem, resources.memory_per_lane)
    while True:
        tiling = strip_tiling(problem, layers, largest_tile, gathered=strategy.always_decoded)
        plan = ExecutionPlan(problem, resources, strategy.scheme, code, profile, tiling)
        if plan.memory_per_lane <= room or largest_tile <= _SMALLEST_TILE:
            return plan
        largest_tile //= 2


def _require_within_limits(problem: Problem) -> None:
    if problem.entries > (most := MOST_ENTRIES * (_SWEPT_CELLS if problem.traits.reduction else 1)):
        raise InputError(
            f"the product would have {problem.entries:,} entries, and the limit is "
            f"{most:,}; multiply a range of rows at a time"
        )
    if problem.depth > MOST_TERMS:
        raise InputError(
            f"each entry would be a sum of {problem.depth:,} terms, and the limit is "
            f"{MOST_TERMS:,}; multiply a range of the summed dimension at a time"
        )


def _require_possible(profile: tuple[int, ...], scheme: Scheme, lanes: int) -> None:
    given = f"{option('profile')} {profile}"
    if scheme == "polynomial" and len(profile) > 1:
        raise InputError(
            f"{given} has {len(profile)} layers, but {option('scheme', 'polynomial')} "
            f"has one; pass {option('profile', profile[:1])} or {option('scheme', 'hierarchical')}"
        )
    pooled = scheme == "sum-rate"
    needed = sum(profile) if pooled else max(profile)
    available = lanes * len(profile) if pooled else lanes
    if needed > available:
        raise InputError(
            f"{given} needs {needed} shares under one code, but {lanes} worker threads "
            f"give only {available}; lower it, add workers, or leave {option('profile')} out"
        )
    if needed > MOST_TILES_A_CODE:
        raise InputError(
            f"{given} puts {needed} tiles under one code, and the limit is "
            f"{MOST_TILES_A_CODE}; lower it, or use {option('scheme', 'adaptive')} without "
            f"{option('profile', ...)}"
        )
