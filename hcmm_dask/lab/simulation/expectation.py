"""Estimate a scenario's expected finishing time from few simulated draws.

Most of the scatter between draws comes from the workers' speeds, and a formula follows that at a
thousandth of the cost. So the formula is averaged over many draws, and the simulator only has to
find how the real coordinator differs from it: the formula is a control variate. For a fixed scheme
without costs or faults the two are equal in every draw.
"""

from __future__ import annotations

import textwrap
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hcmm_dask.lab.simulation.scenario import Scenario, require_between
from hcmm_dask.planning.fixed.profiles import Profile
from hcmm_dask.planning.fixed.timing import SpeedModel, Times
from hcmm_dask.planning.plan import counted
from hcmm_dask.planning.problem import FIXED_SCHEMES, Scheme

EXPECTATION_FORMAT = 1
MOST_DRAWS = 100_000

# So many workers and tiles, summed over all draws, take the simulator a second or two.
_SIMULATED_SIZE, _MOST_DEFAULT_DRAWS = 12_000, 400
_FORMULA_DRAWS, _FORMULA_SHARES, _BATCH_SHARES = 20_000, 2**25, 2**20
_DRAWS_FOR_A_SLOPE = 10


@dataclass(frozen=True, repr=False)
class Expectation:
    """The result of `hcmm simulate`."""

    scheme: Scheme
    workers: int
    profile: Profile
    expected_time: float
    standard_error: float | None
    """This is None if there were too few draws to tell."""
    ideal_time: float
    """This comes from the paper's formula for a fixed scheme, and else from perfect balance."""
    draws: int
    events: int

    def to_dict(self) -> dict[str, Any]:
        return {"format": EXPECTATION_FORMAT, **asdict(self), "profile": list(self.profile)}

    def __repr__(self) -> str:
        error = "" if self.standard_error is None else f" ± {self.standard_error:.1g}"
        ideal = "the paper's model" if self.scheme in FIXED_SCHEMES else "perfect balance"
        profile = textwrap.shorten(", ".join(map(str, self.profile)), 88, placeholder=" …")
        return (
            f"{self.scheme} on {counted(self.workers, 'worker')}: "
            f"{self.expected_time:.4g}{error} s expected; {ideal} gives {self.ideal_time:.4g} s\n"
            f"Profile: {profile}\n"
            f"Simulated {counted(self.draws, 'draw')}, {counted(self.events, 'event')}"
        )


def expect(
    scenario: Scenario, model: SpeedModel, *, draws: int | None = None, seed: int = 0
) -> Expectation:
    """Average a scenario over speeds from `model`. A seed gives every scheme the same speeds."""
    if draws is None:
        affordable = _SIMULATED_SIZE // (scenario.workers + scenario.tiles)
        draws = min(max(affordable, 1), _MOST_DEFAULT_DRAWS)
    require_between("draws", draws, 1, MOST_DRAWS)
    require_between("seed", seed, 0, 2**32)
    speeds, faults, more_speeds = np.random.default_rng(seed).spawn(3)

    ideal, simulated, events = np.empty(draws), np.empty(draws), 0
    for draw in range(draws):
        (times,) = model.sample(scenario.workers, 1, speeds)
        outcome = scenario.run(times, faults)
        ideal[draw], simulated[draw] = scenario.ideal_times(times), outcome.seconds
        events += outcome.events
    many = _many_ideal_times(scenario, model, more_speeds)
    expected, error = _corrected_mean(simulated, ideal, many)
    return Expectation(
        scheme=scenario.scheme,
        workers=scenario.workers,
        profile=scenario.profile,
        expected_time=expected,
        standard_error=error,
        ideal_time=float(many.mean()),
        draws=draws,
        events=events,
    )


def _many_ideal_times(scenario: Scenario, model: SpeedModel, rng: np.random.Generator) -> Times:
    shares = scenario.workers * (len(scenario.profile) if scenario.scheme == "sum-rate" else 1)
    draws = min(_FORMULA_DRAWS, _FORMULA_SHARES // shares)
    batch = min(draws, max(1, _BATCH_SHARES // shares))
    samples = (model.sample(scenario.workers, batch, rng) for _ in range(draws // batch))
    return np.concatenate([scenario.ideal_times(times) for times in samples])


def _corrected_mean(simulated: Times, ideal: Times, many: Times) -> tuple[float, float | None]:
    """Fit a line to `simulated` against `ideal`, and read it off at the mean of `many`."""
    if len(ideal) < _DRAWS_FOR_A_SLOPE:  # a line through the origin needs only one point
        return float(simulated.mean() / ideal.mean() * many.mean()), None
    slope = np.polyfit(ideal, simulated, 1)[0] if np.ptp(ideal) else 0.0
    residuals = simulated - slope * ideal
    variance = residuals.var(ddof=2) / len(ideal) + slope**2 * many.var() / len(many)
    return float(residuals.mean() + slope * many.mean()), float(np.sqrt(variance))
