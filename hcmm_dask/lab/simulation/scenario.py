"""A scenario describes a product to simulate: its scheme, its costs and what goes wrong.

A worker is lost at a uniformly random moment before the draw's ideal time. Without faults the
paper's schemes never replace a late worker, as in the paper. The grace that a real run gives a task
for Dask's jitter is at most a tenth of a typical share.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from hcmm_dask.coding.codes import Code, Share
from hcmm_dask.dispatch.adaptive import AdaptivePolicy
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.fixed import FixedPolicy
from hcmm_dask.dispatch.layers import LayeredPolicy
from hcmm_dask.dispatch.messages import Decode, Multiply, NewWorker, Start, Work
from hcmm_dask.dispatch.policy import Estimate
from hcmm_dask.errors import InputError, option
from hcmm_dask.lab.simulation.simulator import Simulator, Tasks
from hcmm_dask.planning.axis import Axis, even_spans
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.fixed.profiles import Profile, best_profile
from hcmm_dask.planning.fixed.strips import least_traffic_grid
from hcmm_dask.planning.fixed.timing import SpeedModel, Times, hierarchical_times, sum_rate_times
from hcmm_dask.planning.problem import FIXED_SCHEMES, Scheme
from hcmm_dask.planning.tiling import Layer, Tiling

MOST_WORKERS = 100_000
MOST_TILES = 1_000_000
MOST_SHARES = 10_000_000
LONGEST_SECONDS = 1e9

_PARITY_SHARES = 4  # what the planner allows a layer when memory is plentiful
_LARGEST_SLOWDOWN = 1e6
# The shipped grace absorbs Dask's jitter, and would dwarf the paper's shares of a millisecond.
_LONGEST_GRACE_IN_SHARES = 0.1


def require_between(name: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise InputError(f"{name} is {value}; give a number from {least:,.0f} to {most:,.0f}")


@dataclass(frozen=True)
class Overheads:
    """The seconds that work besides multiplying takes on any worker. The paper assumes none."""

    read: float = 0.0
    """This is for a block of A or B. A plain share reads two, a coded one all that it mixes."""
    encode: float = 0.0
    """This is for each block that is mixed into a coded share."""
    decode: float = 0.0
    """This is for each tile that a code recovers."""

    def __post_init__(self) -> None:
        for field in fields(self):
            require_between(field.name, getattr(self, field.name), 0, LONGEST_SECONDS)

    def cost(self, work: Work, multiplying: float) -> Cost:
        match work:
            case Multiply(share=share):
                per_block = self.read + (0 if share.plain else self.encode)
                return Cost(per_block * (len(share.rows) + len(share.columns)), multiplying)
            case Decode(missing=missing):
                return Cost(compute=self.decode * len(missing))
        return Cost()


@dataclass(frozen=True)
class Faults:
    """What goes wrong at random in each draw."""

    slow: float = 0.0
    """This is the chance that a worker is slowed for the whole run."""
    stalls: float = 0.0
    """This is the chance that a single share is slowed."""
    slowdown: float = 2.0
    dead: int = 0
    """So many workers die, and `frozen` more freeze for good, each at a random moment."""
    frozen: int = 0

    def __post_init__(self) -> None:
        require_between("slow", self.slow, 0, 1)
        require_between("stalls", self.stalls, 0, 1)
        require_between("slowdown", self.slowdown, 1, _LARGEST_SLOWDOWN)
        require_between("dead", self.dead, 0, MOST_WORKERS)
        require_between("frozen", self.frozen, 0, MOST_WORKERS)

    def __bool__(self) -> bool:
        return bool(self.slow or self.stalls or self.dead or self.frozen)


@dataclass(frozen=True)
class SimulatedRun:
    """The outcome of one draw of a scenario."""

    seconds: float
    """This is the simulated time that the product took."""
    events: int
    coordinator_seconds: float
    """This is the real processor time that the coordinator took for those events."""


@dataclass(frozen=True)
class Scenario:
    """A product on workers of one thread each, whose speeds are given anew for each draw."""

    scheme: Scheme
    workers: int
    profile: Profile
    overheads: Overheads = Overheads()
    faults: Faults = Faults()

    def __post_init__(self) -> None:
        _require_sizes(self.scheme, self.workers, len(self.profile), self.tiles)
        if self.scheme == "polynomial" and len(self.profile) > 1:
            raise InputError(
                f"the polynomial scheme has one layer; use {option('profile', self.profile[0])}"
            )
        if self.scheme == "hierarchical" and max(self.profile) > self.workers:
            raise InputError(
                f"a layer needs {max(self.profile)} shares, but there are {self.workers} workers; "
                f"lower {option('profile')} or add workers"
            )
        if (lost := self.faults.dead + self.faults.frozen) >= self.workers:
            raise InputError(
                f"{lost} of {self.workers} workers are dead or frozen; lose at most "
                f"{self.workers - 1}"
            )

    @cached_property
    def tiles(self) -> int:
        return sum(self.profile)

    def ideal_times(self, times: Times) -> Times:
        """Return times by the paper's formula for a fixed scheme, and else by perfect balance."""
        if self.scheme == "sum-rate":
            return sum_rate_times(times, self.profile)
        if self.scheme in FIXED_SCHEMES:
            return hierarchical_times(times, self.profile)
        balanced: Times = 1 / (1 / times).sum(axis=-1)
        return balanced

    def run(self, times: Times, rng: np.random.Generator) -> SimulatedRun:
        """Simulate one draw, in which worker n would need `times[n]` for the whole product."""
        faults = self.faults
        typical = float(np.median(times)) / self.tiles
        slowed = times * np.where(rng.random(self.workers) < faults.slow, faults.slowdown, 1)
        share_seconds = {str(n): seconds / self.tiles for n, seconds in enumerate(slowed.tolist())}

        def estimate(work: Work) -> Cost:
            return self.overheads.cost(work, typical)

        def spend(start: Start) -> Cost:
            stalls = faults.stalls and rng.random() < faults.stalls
            slowdown = faults.slowdown if stalls else 1
            return self.overheads.cost(start.work, share_seconds[start.worker] * slowdown)

        policy = self._policy(estimate)
        if self.scheme in FIXED_SCHEMES and not faults:
            policy.patience = None  # the paper's schemes never replace a late worker
        elif policy.patience is not None:
            grace = min(policy.patience.grace, _LONGEST_GRACE_IN_SHARES * typical)
            policy.patience = replace(policy.patience, grace=grace)
        simulator = Simulator(Tasks(spend))
        simulator.join(*map(NewWorker, share_seconds))
        self._script_losses(simulator, float(self.ideal_times(slowed)), rng)
        simulator.run(Coordinator(policy, estimate))
        return SimulatedRun(simulator.now, simulator.events, simulator.coordinator_seconds)

    def _script_losses(
        self, simulator: Simulator, horizon: float, rng: np.random.Generator
    ) -> None:
        victims = rng.choice(self.workers, self.faults.dead + self.faults.frozen, replace=False)
        for number, victim in enumerate(victims):
            fault = simulator.freeze if number < self.faults.frozen else simulator.leave
            simulator.at(rng.uniform(0, horizon), fault, str(victim))

    def _policy(self, estimate: Estimate) -> LayeredPolicy:
        tiling, code = self._tiling, Code("khatri-rao")
        if self.scheme in FIXED_SCHEMES:
            each = len(self.profile) if self.scheme == "sum-rate" else 1
            return FixedPolicy(
                tiling, code, _always_accurate, {}, seats=self.workers, shares_per_seat=each
            )
        limit = _PARITY_SHARES if self.scheme == "adaptive" else 0
        return AdaptivePolicy(
            tiling, code, _always_accurate, {}, estimate=estimate, parity_limit=limit
        )

    @cached_property
    def _tiling(self) -> Tiling:
        """Lay out Algorithm 1's strips on a square product with as many columns as tiles."""
        side = range(self.tiles)
        layers, left = [], 0
        for count in (self.tiles,) if self.scheme == "sum-rate" else self.profile:
            grid = least_traffic_grid(count, self.tiles, count)
            strip, left = side[left : left + count], left + count
            layers.append(Layer(even_spans(side, grid.rows), even_spans(strip, grid.columns)))
        axis = Axis((self.tiles,), (1,))
        gathered = self.scheme in FIXED_SCHEMES
        return Tiling(axis, axis, axis, (side,), tuple(layers), gathered=gathered)


def profile_for(scheme: Scheme, model: SpeedModel, workers: int, layers: int, load: int) -> Profile:
    """Choose a profile with ΣK = `load`·`layers`, or one layer of `load` for `polynomial`."""
    require_between("layers", layers, 1, MOST_TILES)
    require_between("load", load, 1, MOST_TILES)
    layers = 1 if scheme == "polynomial" else layers
    _require_sizes(scheme, workers, layers, load * layers)
    if scheme == "hierarchical":
        return best_profile(model, workers, layers, load * layers)
    return (load,) * layers


def _require_sizes(scheme: Scheme, workers: int, layers: int, tiles: int) -> None:
    require_between("workers", workers, 1, MOST_WORKERS)
    if tiles > MOST_TILES:
        raise InputError(f"there are {tiles:,} tiles, and the limit is {MOST_TILES:,}; use fewer")
    if scheme not in FIXED_SCHEMES:
        return
    if tiles > layers * workers:
        raise InputError(
            f"the load is {tiles / layers:g} shares a layer, but {workers} workers give only "
            f"{workers}; lower it or add workers"
        )
    if layers * workers > MOST_SHARES:
        raise InputError(
            f"{workers:,} workers with {layers:,} layers have {layers * workers:,} shares, and "
            f"the limit is {MOST_SHARES:,}; use fewer layers"
        )


def _always_accurate(layer: int, coded: tuple[Share, ...], missing: tuple[int, ...]) -> bool:
    """Any K shares decode, as in exact arithmetic."""
    return True
