"""How long a fixed scheme takes, in the paper's model.

Worker n would need a time T_n for the whole product. A profile cuts the product into ΣK equal
tiles, so that worker delivers its l-th share at l·T_n/ΣK. It computes every share, even one that
is no longer needed. T(k:N) is the k-th smallest time of N workers.

The `*_times` functions take workers along the last axis and give one finishing time a draw.
Their `share_cost` is a fixed time added to every share, which the paper takes to be zero.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hcmm_dask.errors import InputError, option

Times = NDArray[np.float64]

# Shares simulated at once, which keeps a batch of draws near 8 MB.
_BATCH_SHARES = 2**20


class SpeedModel(Protocol):
    """The distribution of T, the time that one worker needs for the whole product."""

    def sample(self, workers: int, draws: int, rng: np.random.Generator) -> Times:
        """Draw times of shape (draws, workers). A lost worker's is infinite."""

    def order_statistics(self, workers: int) -> Times:
        """Return the exact E[T(k:N)] for k = 1…N."""


@dataclass(frozen=True)
class ShiftedExponential:
    """The paper's model: T is `alpha` plus an exponential delay whose mean is `mu`."""

    mu: float
    alpha: float

    def __post_init__(self) -> None:
        require_at_least("mu", self.mu, 0)
        require_at_least("alpha", self.alpha, 0)
        if self.mu == self.alpha == 0:
            raise InputError("mu and alpha are both 0, so work takes no time; raise either")

    def sample(self, workers: int, draws: int, rng: np.random.Generator) -> Times:
        return self.alpha + rng.exponential(self.mu, (draws, workers))

    def order_statistics(self, workers: int) -> Times:
        # While n workers are running, the wait for the next of them has the mean mu/n.
        running = np.arange(workers, 0, -1, dtype=np.float64)
        return self.alpha + np.cumsum(self.mu / running)

    def log_order_statistics(self, workers: int) -> Times:
        """Approximate them as the paper does: alpha + mu·log(N/(N − k)), infinite at k = N."""
        finished = np.arange(1, workers) / workers
        return np.append(self.alpha - self.mu * np.log1p(-finished), np.inf)


@dataclass(frozen=True)
class TwoSpeed:
    """T is `slowdown` with the given probability and otherwise 1, as in the paper's EC2 run."""

    slowdown: float
    probability: float

    def __post_init__(self) -> None:
        require_at_least("slowdown", self.slowdown, 1)
        if not 0 <= self.probability <= 1:
            raise InputError(f"probability is {self.probability}; give a number from 0 to 1")

    def sample(self, workers: int, draws: int, rng: np.random.Generator) -> Times:
        return np.where(rng.random((draws, workers)) < self.probability, float(self.slowdown), 1.0)

    def order_statistics(self, workers: int) -> Times:
        values = np.array([1.0, self.slowdown])
        weights = np.array([1.0 - self.probability, self.probability])
        return _discrete_order_statistics(values, weights, workers)


@dataclass(frozen=True, init=False)
class Measured:
    """T is drawn, with replacement, from times seen earlier. Any unit will do.

    An infinite time stands for a lost worker. Every draw loses that same fraction of its workers,
    to the nearest one and never all. Were losses independent, all could be lost at once and every
    expectation would be infinite.
    """

    times: tuple[float, ...]

    def __init__(self, times: Iterable[float]) -> None:
        object.__setattr__(self, "times", tuple(map(float, times)))
        for time in self.times:
            if not time > 0:
                raise InputError(
                    f"a measured time is {time}; give times above 0, or inf for a lost worker"
                )
        if not self._finite().size:
            raise InputError(
                f"none of the {len(self.times)} measured times is finite; give at least one that is"
            )

    def sample(self, workers: int, draws: int, rng: np.random.Generator) -> Times:
        times = rng.choice(self._finite(), (draws, workers))
        times[:, self._survivors(workers) :] = np.inf
        return rng.permuted(times, axis=1)

    def order_statistics(self, workers: int) -> Times:
        values, counts = np.unique(self._finite(), return_counts=True)
        survivors = self._survivors(workers)
        expected = np.full(workers, np.inf)
        expected[:survivors] = _discrete_order_statistics(values, counts / counts.sum(), survivors)
        return expected

    def _finite(self) -> Times:
        times: Times = np.array(self.times)
        return times[np.isfinite(times)]

    def _survivors(self, workers: int) -> int:
        return max(1, round(workers * self._finite().size / len(self.times)))


def _discrete_order_statistics(values: Times, weights: Times, workers: int) -> Times:
    """Return E[T(k:N)] where T takes the ascending `values` with the probabilities `weights`.

    T(k:N) crosses the gap above a value when fewer than k workers drew that value or less, and
    their number is binomial.
    """
    values, weights = values[weights > 0], weights[weights > 0]
    counts = np.arange(workers + 1)
    log_factorial = np.array([math.lgamma(count + 1) for count in range(workers + 1)])
    log_choose = log_factorial[-1] - log_factorial - log_factorial[::-1]
    # By Hoeffding's bound, a count this far from its mean has a probability under 1e-21.
    reach = 5 * math.sqrt(workers)
    at_most, above = np.cumsum(weights)[:-1], np.cumsum(weights[::-1])[::-1][1:]
    rises = np.zeros(workers + 1)
    for gap, fast, slow in zip(np.diff(values), at_most, above, strict=True):
        likely = slice(max(0, int(workers * fast - reach)), int(workers * fast + reach) + 1)
        log_chance = counts[likely] * math.log(fast / slow) + workers * math.log(slow)
        rises[likely] += gap * np.exp(log_choose[likely] + log_chance)
    expected: Times = values[0] + np.cumsum(rises[:-1])
    return expected


def hierarchical_times(
    times: ArrayLike, profile: Sequence[int], *, share_cost: float = 0.0
) -> Times:
    """Return when every layer has its K_l shares: the maximum over l of l·T(K_l:N)/ΣK."""
    ordered = np.sort(np.asarray(times, dtype=np.float64))
    _require_profile(profile)
    if max(profile) > ordered.shape[-1]:
        raise InputError(
            f"a layer needs {max(profile)} shares but there are {ordered.shape[-1]} workers; "
            "lower its K or add workers"
        )
    share_times = ordered[..., np.subtract(profile, 1)] / sum(profile) + share_cost
    finish: Times = (share_times * np.arange(1, len(profile) + 1)).max(axis=-1)
    return finish


def sum_rate_times(times: ArrayLike, profile: Sequence[int], *, share_cost: float = 0.0) -> Times:
    """Return when any ΣK shares are in, if each worker computes one for each of L layers."""
    _require_profile(profile)
    tiles, layers = sum(profile), len(profile)
    share_times = np.asarray(times, dtype=np.float64) / tiles + share_cost
    *draws, workers = share_times.shape
    if tiles > layers * workers:
        raise InputError(
            f"the code needs {tiles} shares but {workers} workers with {layers} each compute "
            f"{layers * workers}; lower {option('profile')} or add workers"
        )
    arrivals = share_times[..., None, :] * np.arange(1, layers + 1)[:, None]
    arrivals = arrivals.reshape(*draws, layers * workers)
    arrivals.partition(tiles - 1)
    return arrivals[..., tiles - 1].copy()


def equation_one(order_statistics: Times, profile: Sequence[int]) -> float:
    """Estimate the hierarchical time as the paper does, from exact or approximate E[T(k:N)].

    It is a maximum of expectations where the truth is the expectation of a maximum. So with exact
    order statistics it is right for one layer, and a lower bound for more.
    """
    return float(hierarchical_times(order_statistics, profile))


def expected_time(
    model: SpeedModel,
    workers: int,
    profile: Sequence[int],
    *,
    sum_rate: bool = False,
    share_cost: float = 0.0,
    draws: int = 10_000,
    seed: int = 0,
) -> float:
    """Average the finishing time over seeded draws. One layer makes the polynomial code."""
    require_at_least("workers", workers, 1)
    require_at_least("draws", draws, 1)
    _require_profile(profile)
    finishing_times = sum_rate_times if sum_rate else hierarchical_times
    rng = np.random.default_rng(seed)
    batch = max(1, _BATCH_SHARES // (workers * len(profile)))
    total = 0.0
    for done in range(0, draws, batch):
        times = model.sample(workers, min(batch, draws - done), rng)
        total += float(finishing_times(times, profile, share_cost=share_cost).sum())
    return total / draws


def require_at_least(name: str, value: float, least: float) -> None:
    """Refuse a parameter that is too small, infinite or NaN."""
    if not least <= value < math.inf:
        raise InputError(f"{name} is {value}; give a finite number of at least {least}")


def _require_profile(profile: Sequence[int]) -> None:
    if len(profile) == 0 or min(profile) < 1:
        raise InputError(
            f"the profile is {tuple(profile)}; give one or more layers, each with K of at least 1"
        )
