"""The choice of (K₁, …, K_L), which the paper leaves to future work.

Every profile from here is non-increasing and has no empty layer.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from hcmm_dask.errors import InputError, option
from hcmm_dask.planning.fixed.timing import (
    ShiftedExponential,
    SpeedModel,
    Times,
    require_at_least,
    sum_rate_times,
)

Profile = tuple[int, ...]
Objective = Callable[[Profile], float]

# An assumption, not a measurement: like machines under some contention. The median worker needs
# 17% longer than the best, and one in 55 twice as long. The paper's model (mu=1, alpha=0.01)
# expects a few workers to be tens of times faster than the rest, so its best code for 200 workers
# has K = 26, and takes nearly eight times as long as an even split on a healthy cluster.
DEFAULT_MODEL: SpeedModel = ShiftedExponential(mu=0.25, alpha=1.0)

# Times simulated in a search. Larger clusters vary less from draw to draw, so fewer draws do.
_SIMULATED_TIMES = 2**16
_MOST_DRAWS = 2048
# Up to this many profiles, trying them all takes some 20 ms.
_FEW_PROFILES = 1000
_GRID_POINTS = 12
# The sum-rate time is a sawtooth in ΣK, and no descent follows its scan, so that starts finer.
_SUM_RATE_POINTS = 64


def best_profile(
    model: SpeedModel, workers: int, layers: int, tiles: int, *, losses: int = 0
) -> Profile:
    """Find the profile with ΣK = `tiles` that minimises the paper's equation (1).

    No K exceeds `workers - losses`, or the number of workers that the model keeps alive. Layers
    that are best left empty come last and are dropped, so there may be fewer than `layers`.
    """
    require_at_least("workers", workers, 1)
    require_at_least("layers", layers, 1)
    require_at_least("tiles", tiles, 1)
    require_at_least("losses", losses, 0)
    if losses >= workers:
        raise InputError(
            f"{option('losses')} is {losses} but there are {workers} workers; tolerate at most "
            f"{workers - 1}"
        )
    expected = _live_order_statistics(model, workers)[: workers - losses]
    if tiles > layers * expected.size:
        raise InputError(
            f"{tiles} tiles do not fit {layers} layers on {expected.size} surviving workers, which "
            f"hold {layers * expected.size}; use {-(-tiles // expected.size)} layers or fewer tiles"
        )
    return _earliest_shares(expected, layers, tiles)


def choose_profile(
    model: SpeedModel,
    workers: int,
    *,
    max_layers: int,
    losses: int,
    overhead: float,
    max_tiles: int | None = None,
    sum_rate: bool = False,
) -> Profile:
    """Choose the profile with the least expected finishing time. Every call chooses the same.

    `overhead` is a fixed cost of every share, as a fraction of the median worker's time for the
    whole product. The job survives `losses` lost workers, or all but one if that is fewer.
    `max_tiles` caps ΣK. With `sum_rate`, only the sum and the length of the result matter.

    One layer is solved exactly. More are judged by simulated times: every profile where there are
    few, and otherwise a local search that starts from the best by equation (1).
    """
    require_at_least("workers", workers, 1)
    require_at_least("max_layers", max_layers, 1)
    require_at_least("losses", losses, 0)
    require_at_least("overhead", overhead, 0)
    max_tiles = max_layers * workers if max_tiles is None else max_tiles
    require_at_least("max_tiles", max_tiles, 1)

    live = _live_order_statistics(model, workers)
    share_cost = overhead * float(np.median(live))
    expected = live[: min(max(1, workers - losses), max_tiles)]
    one_layer = expected / np.arange(1, expected.size + 1) + share_cost
    polynomial = (int(one_layer.argmin()) + 1,)

    layers = min(max_layers, max_tiles)
    if share_cost * layers > one_layer.min():
        # The overhead of any more layers would alone outlast the polynomial code.
        layers = int(one_layer.min() / share_cost)
    if layers == 1:
        return polynomial

    limits = _Limits(expected.size, layers, min(max_tiles, layers * expected.size))
    if sum_rate:
        draws = _ordered_draws(model, live, workers, max(4, _SIMULATED_TIMES // (workers * layers)))
        return _search_sum_rate(draws, share_cost, limits)
    draws = _ordered_draws(model, live, workers, max(64, _SIMULATED_TIMES // workers))
    return _search_hierarchical(draws, expected, share_cost, limits, polynomial)


@dataclass(frozen=True)
class _Limits:
    """The most that a profile may have."""

    width: int
    layers: int
    tiles: int

    def allow(self, profile: Profile) -> bool:
        return (
            1 <= len(profile) <= self.layers
            and profile[0] <= self.width
            and sum(profile) <= self.tiles
        )

    def every_profile(self) -> Iterator[Profile]:
        sizes = range(self.width, 0, -1)
        for layers in range(1, self.layers + 1):
            yield from filter(self.allow, itertools.combinations_with_replacement(sizes, layers))


def _live_order_statistics(model: SpeedModel, workers: int) -> Times:
    expected = model.order_statistics(workers)
    return expected[np.isfinite(expected)]


def _earliest_shares(share_times: Times, layers: int, tiles: int) -> Profile:
    """Count by layer the first `tiles` shares to arrive. No other choice has them all sooner."""
    arrivals = np.outer(np.arange(1, min(layers, tiles) + 1), share_times)
    earliest = np.argsort(arrivals, axis=None, kind="stable")[:tiles]
    return tuple(np.bincount(earliest // share_times.size).tolist())


def _ordered_draws(model: SpeedModel, live: Times, workers: int, draws: int) -> Times:
    """Draw the times of the live workers, sorted, with a row for each draw.

    Each column is scaled to its exact mean. That removes much of the sampling noise, and keeps the
    cost of a straggler too rare to have been drawn.
    """
    draws = min(draws, _MOST_DRAWS)
    ordered = np.sort(model.sample(workers, draws, np.random.default_rng(0)))[:, : live.size]
    scaled: Times = ordered * (live / ordered.mean(axis=0))
    return scaled


def _search_hierarchical(
    draws: Times, expected: Times, share_cost: float, limits: _Limits, polynomial: Profile
) -> Profile:
    by_rank = np.ascontiguousarray(draws.T)

    # This is `hierarchical_times` without its sort, which would be most of the search.
    @functools.cache
    def cost(profile: Profile) -> float:
        finish = by_rank[np.subtract(profile, 1)]
        finish += share_cost * sum(profile)
        finish *= np.arange(1.0, len(profile) + 1)[:, None]
        return float(finish.max(axis=0).mean()) / sum(profile)

    if math.comb(limits.width + limits.layers, limits.layers) <= _FEW_PROFILES:
        return _cheapest(limits.every_profile(), cost)

    def search(layers: int, fewest_layers: int) -> Profile:
        most = min(limits.tiles, layers * limits.width)
        # On an even cluster the time dips sharply wherever the layers are full.
        full = range(limits.width, most + 1, limits.width)
        start = _scan(
            lambda tiles: _earliest_shares(expected / tiles + share_cost, layers, tiles),
            lambda profile: cost(profile) if len(profile) >= fewest_layers else math.inf,
            {1, *full, most},
        )
        return _descend(start, cost, replace(limits, layers=layers))

    # Short profiles of different lengths lie in separate valleys, so each length is searched.
    short = (search(layers, layers) for layers in range(2, min(4, limits.layers) + 1))
    best = _cheapest([polynomial, *short, search(limits.layers, 1)], cost)
    return _descend(best, cost, limits)


def _search_sum_rate(draws: Times, share_cost: float, limits: _Limits) -> Profile:
    @functools.cache
    def cost(profile: Profile) -> float:
        return float(sum_rate_times(draws, profile, share_cost=share_cost).mean())

    # A spare share never delays a sum-rate code, so find ΣK with every layer allowed, and then
    # drop the layers that no draw reaches.
    sums = set(np.linspace(1, limits.tiles, _SUM_RATE_POINTS, dtype=int).tolist())
    tiles = sum(_scan(lambda tiles: _even(tiles, min(tiles, limits.layers)), cost, sums))
    lengths = range(-(-tiles // limits.width), min(tiles, limits.layers) + 1)
    return _cheapest((_even(tiles, layers) for layers in lengths), cost)


def _even(tiles: int, layers: int) -> Profile:
    each, extra = divmod(tiles, layers)
    return (each + 1,) * extra + (each,) * (layers - extra)


def _cheapest(profiles: Iterable[Profile], cost: Objective) -> Profile:
    """Pick the cheapest profile, and among ties the one with the fewest layers and tiles."""
    costs = {profile: cost(profile) for profile in profiles}
    least = min(costs.values())
    tied = (profile for profile in costs if math.isclose(costs[profile], least))
    return min(tied, key=lambda profile: (len(profile), sum(profile)))


def _scan(profile_of: Callable[[int], Profile], cost: Objective, sums: set[int]) -> Profile:
    """Search ΣK at `sums`, and between them on a grid that closes in on its best point."""
    profile_of = functools.cache(profile_of)
    tried = set(sums)
    low, high = min(sums), max(sums)
    while True:
        grid = set(np.geomspace(low, high, _GRID_POINTS).round().astype(int).tolist())
        settled = grid <= tried
        tried |= grid
        best = _cheapest(map(profile_of, sorted(tried)), cost)
        if settled:
            return best
        low = max((tiles for tiles in tried if tiles < sum(best)), default=sum(best))
        high = min((tiles for tiles in tried if tiles > sum(best)), default=sum(best))


def _descend(profile: Profile, cost: Objective, limits: _Limits) -> Profile:
    """Move to the best neighbour until there is none better, in steps that shrink to one tile."""
    step = max(1, profile[0] // 16)
    while step:
        best = _cheapest([profile, *filter(limits.allow, _neighbours(profile, step))], cost)
        if best == profile:
            step //= 2
        profile = best
    return profile


def _neighbours(profile: Profile, step: int) -> Iterator[Profile]:
    """Drop or repeat a layer, or move its K by `step`, alone or with every K before it."""
    padded = (*profile, 0)
    for layer, size in enumerate(padded):
        before, after = padded[:layer], padded[layer + 1 :]
        yield _tidy((*before, *after))
        yield _tidy((*before, size, size, *after))
        for change in (step, -step):
            yield _tidy((*before, size + change, *after))
            yield _tidy((*(other + change for other in before), size + change, *after))


def _tidy(sizes: Profile) -> Profile:
    return tuple(sorted((size for size in sizes if size > 0), reverse=True))
