"""Measure how accurately each code decodes from K of N workers, which the paper does not ask."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, get_args

import numpy as np

from hcmm_dask.coding.codes import Code, CodeName
from hcmm_dask.lab.paper.exhibits import Column, Exhibit, Table
from hcmm_dask.lab.paper.trial import PRECISION, Trial
from hcmm_dask.numerics.precision import epsilon
from hcmm_dask.planning.fixed.strips import least_traffic_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIZES = ((8, 4), (16, 10), (32, 20), (64, 48), (200, 29), (200, 100))
"""Each pair is N and K. The paper's EC2 run has (16, 10), and its Figure 1 (200, 29)."""

_TILE = 16, 64, 16


@dataclass(frozen=True)
class Accuracy:
    """How well one code decodes `tiles` shares that come from a random set of the workers."""

    code: CodeName
    workers: int
    tiles: int
    condition: float
    """This and `error` are medians over the draws."""
    error: float
    accepted: float
    """This fraction of the draws passes the conditioning check."""
    accepted_with_spare: float
    worst_accepted: float | None
    """This is the largest error of any decode that passed the check."""


@dataclass(frozen=True)
class _Decoding:
    condition: float
    error: float
    accepted: bool


def measure(name: CodeName, workers: int, tiles: int, draws: int) -> Accuracy:
    code, rng = Code(name, workers), np.random.default_rng(0)
    exact, spare = [], []
    for _ in range(draws):
        responders = rng.permutation(workers).tolist()
        exact.append(_decode(code, tiles, responders[:tiles], rng))
        spare.append(
            exact[-1] if exact[-1].accepted else _decode(code, tiles, responders[: tiles + 1], rng)
        )
    return Accuracy(
        code=name,
        workers=workers,
        tiles=tiles,
        condition=float(np.median([one.condition for one in exact])),
        error=float(np.median([one.error for one in exact])),
        accepted=sum(one.accepted for one in exact) / draws,
        accepted_with_spare=sum(one.accepted for one in spare) / draws,
        worst_accepted=max((one.error for one in spare if one.accepted), default=None),
    )


def _decode(code: Code, tiles: int, responders: list[int], rng: np.random.Generator) -> _Decoding:
    if code.systematic and set(responders) >= set(range(tiles)):  # every tile came in plain
        return _Decoding(condition=1.0, error=0.0, accepted=True)
    trial = Trial(code, least_traffic_grid(tiles, tiles, tiles), responders, _TILE, rng)
    recipe = trial.solve()
    accepted = recipe.error_bound(epsilon(PRECISION.coded)) <= PRECISION.tolerance
    return _Decoding(recipe.condition, trial.error(trial.decode(recipe)), accepted)


def exhibit(draws: int = 100) -> Exhibit:
    rows = [measure(code, *size, draws) for size in SIZES for code in get_args(CodeName)]
    table = Table(
        f"Gaussian float64 blocks, decoded from {draws} random sets of K of the N workers. Errors "
        "are the largest in a layer, in units of ‖aᵢ‖·‖bⱼ‖. A set is accepted if the conditioning "
        f"check passes it at the default tolerance of {PRECISION.tolerance:g}; otherwise a run "
        "waits for another share. A condition number above 1e16 means singular in float64.",
        [
            Column("N", [row.workers for row in rows], "d"),
            Column("K", [row.tiles for row in rows], "d"),
            Column("code", [row.code for row in rows]),
            Column("median condition", [row.condition for row in rows], ".0e"),
            Column("median error", [row.error for row in rows], ".0e"),
            Column("accepted", [row.accepted for row in rows], ".0%"),
            Column("with a spare share", [row.accepted_with_spare for row in rows], ".0%"),
            Column("worst accepted error", [row.worst_accepted for row in rows], ".0e"),
        ],
    )
    return Exhibit("Accuracy by code", [table], partial(_draw, rows))


def _draw(rows: Sequence[Accuracy], figure: Figure) -> None:
    axes = figure.subplots()
    labels = [f"{tiles} of {workers}" for workers, tiles in SIZES]
    for code, marker in zip(get_args(CodeName), "os^", strict=True):
        errors = [row.error for row in rows if row.code == code]
        axes.semilogy(labels, errors, marker, markersize=8, label=code)
    axes.axhline(PRECISION.tolerance, color="grey", linestyle=":", label="default tolerance")
    axes.set(xlabel="K of N workers", ylabel="Median error over the row and column norms")
    figure.legend(frameon=False, loc="outside upper center", ncols=4)
