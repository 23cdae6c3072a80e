"""Replay the paper's EC2 experiment on paced Dask workers.

The product is real but small, and each share sleeps until it has taken as long as it would on a
much slower machine. That lets two cores stand in for sixteen. Encoding and decoding are not paced.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from distributed import Client

import hcmm_dask as hcmm
from hcmm_dask.cluster.local import LocalWorkers
from hcmm_dask.coding.codes import CodeName
from hcmm_dask.lab.simulation.scenario import Scenario
from hcmm_dask.lab.testing.errors import largest_error
from hcmm_dask.lab.testing.faults import Paced
from hcmm_dask.planning.fixed.timing import TwoSpeed
from hcmm_dask.planning.problem import FIXED_SCHEMES, Scheme

# This is loose enough that any K shares decode, as the paper assumes.
TOLERANCE = 1e-6
_RARE = 0.05


@dataclass(frozen=True)
class Draw:
    """One assignment of a slowness to each worker, and how much it counts in a mean."""

    slowness: tuple[float, ...]
    weight: float


@dataclass(frozen=True)
class Timing:
    """The seconds that the stages of one run took, or their means over several runs."""

    finishing: float
    """This lasts from the first share's start until enough shares were in."""
    decoding: float
    """This lasts from then until every layer was decoded and stored."""
    encoding: float
    """This is the most that any worker spent on encoding. It is part of `finishing`."""
    predicted: float
    """This is `finishing` as the simulator predicts it."""


def stratified_draws(model: TwoSpeed, workers: int) -> list[Draw]:
    """Make one draw for each number of slow workers, since little else about a draw matters.

    The rare numbers at either end give their weight to the nearest one that is drawn.
    """
    chances = [
        math.comb(workers, slow)
        * model.probability**slow
        * (1 - model.probability) ** (workers - slow)
        for slow in range(workers + 1)
    ]
    common = [slow for slow, chance in enumerate(chances) if chance >= _RARE]
    weights = np.bincount(np.clip(range(workers + 1), common[0], common[-1]), chances)
    rng = np.random.default_rng(0)
    return [
        Draw(
            tuple(np.where(rng.permutation(workers) < slow, model.slowdown, 1.0).tolist()),
            float(weights[slow]),
        )
        for slow in common
    ]


class Replay:
    """Runs one product under any scheme and draw, and checks every result against NumPy."""

    def __init__(self, local: LocalWorkers, folder: Path, shape: tuple[int, int, int]) -> None:
        self._client: Client = local.client
        self._names = sorted(member.name for member in local.members().values())
        self._paths = [str(folder / name) for name in ("a.npy", "b.npy", "product.zarr")]
        rows, inner, columns = shape
        rng = np.random.default_rng(0)
        a, b = rng.standard_normal((rows, inner)), rng.standard_normal((inner, columns))
        np.save(self._paths[0], a)
        np.save(self._paths[1], b)
        self._operands = a, b
        self.error = 0.0
        """This is the largest error so far, in units of ‖aᵢ‖·‖bⱼ‖."""

    def mean(
        self, scheme: Scheme, profile: tuple[int, ...], draws: Sequence[Draw], seconds: float
    ) -> Timing:
        """Run every draw, and return the weighted mean."""
        timings = [vars(self.run(scheme, profile, draw, seconds)).values() for draw in draws]
        weights = [draw.weight for draw in draws]
        return Timing(*(statistics.fmean(one, weights) for one in zip(*timings, strict=True)))

    def run(self, scheme: Scheme, profile: tuple[int, ...], draw: Draw, seconds: float) -> Timing:
        """Run one draw. `seconds` is what a fast worker would need for the whole product."""
        scenario = Scenario(scheme, len(self._names), profile)
        # A profile's tiles are equal, so a share's time is in proportion to its size.
        pace = Paced(seconds / scenario.tiles, dict(zip(self._names, draw.slowness, strict=True)))
        code: CodeName = "chebyshev" if scheme in FIXED_SCHEMES else "khatri-rao"
        a, b, out = self._paths
        session: Any = pace.session(self._client)
        report = hcmm.multiply(
            a, b, out, client=session, scheme=scheme, code=code, profile=profile,
            tolerance=TOLERANCE, overwrite=True, progress=False,
        )  # fmt: skip
        stored = np.asarray(zarr.open_array(f"{out}/product", mode="r")[...])
        self.error = max(self.error, largest_error(stored, *self._operands))
        predicted = scenario.run(seconds * np.array(draw.slowness), np.random.default_rng(0))
        return _timing(report, predicted.seconds)


def _timing(report: hcmm.Report, predicted: float) -> Timing:
    kept = [task for task in report.timeline if task.outcome == "kept"]
    enough = max(task.stop for task in kept if task.kind != "decode")
    return Timing(
        finishing=enough - min(task.start for task in report.timeline),
        decoding=max(task.stop for task in kept) - enough,
        encoding=max(
            sum(task.encode_seconds for task in kept if task.worker == worker.address)
            for worker in report.workers
        ),
        predicted=predicted,
    )
