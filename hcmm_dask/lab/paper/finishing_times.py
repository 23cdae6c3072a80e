"""Reproduce Figure 1: expected finishing time against the number of layers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

from hcmm_dask.lab.paper.exhibits import COLOURS, Column, Exhibit, Table
from hcmm_dask.lab.paper.published import FIGURE_1
from hcmm_dask.lab.simulation.expectation import Expectation, expect
from hcmm_dask.lab.simulation.scenario import Scenario, profile_for
from hcmm_dask.planning.fixed.timing import equation_one
from hcmm_dask.planning.problem import Scheme

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PUBLISHED: Mapping[Scheme, Sequence[float]] = {
    "polynomial": FIGURE_1.polynomial,
    "hierarchical": FIGURE_1.hierarchical,
    "sum-rate": FIGURE_1.sum_rate,
}
_ADDED: tuple[Scheme, ...] = ("uncoded", "adaptive")

Curves = Mapping[Scheme, Sequence[Expectation]]


def curve(scheme: Scheme, draws: int) -> list[Expectation]:
    """Simulate a scheme for each of the figure's numbers of layers."""
    model, workers = FIGURE_1.model, FIGURE_1.workers
    profiles = [profile_for(scheme, model, workers, n, FIGURE_1.load) for n in FIGURE_1.layers]
    points = {
        profile: expect(Scenario(scheme, workers, profile), model, draws=draws)
        for profile in set(profiles)
    }
    return [points[profile] for profile in profiles]


def exhibit(draws: int = 30) -> Exhibit:
    """The paper's schemes equal their formula in every draw, so only the others need `draws`."""
    curves = {scheme: curve(scheme, 1) for scheme in PUBLISHED}
    curves |= {scheme: curve(scheme, draws) for scheme in _ADDED}
    return Exhibit(
        "Figure 1: expected finishing time against the number of layers",
        [_comparison(curves), _additions(curves, draws)],
        partial(_draw, curves),
    )


def _milliseconds(points: Sequence[Expectation]) -> list[float]:
    return [1000 * point.expected_time for point in points]


def _comparison(curves: Curves) -> Table:
    columns = [Column("L", FIGURE_1.layers, "d")]
    for scheme, published in PUBLISHED.items():
        ours, theirs = _milliseconds(curves[scheme]), [1000 * time for time in published]
        gaps = [one / other - 1 for one, other in zip(ours, theirs, strict=True)]
        columns += [
            Column(scheme, ours, ".3f"),
            Column(f"{scheme}, paper", theirs, ".3f"),
            Column(f"{scheme}, gap", gaps, "+.1%"),
        ]
    model = FIGURE_1.model
    gain = 1 - curves["hierarchical"][-1].expected_time / curves["polynomial"][-1].expected_time
    published_gain = 1 - FIGURE_1.hierarchical[-1] / FIGURE_1.polynomial[-1]
    return Table(
        f"Simulated milliseconds for N = {FIGURE_1.workers}, μ = {model.mu:g}, α = {model.alpha:g} "
        f"and ΣK = {FIGURE_1.load}·L. At L = {FIGURE_1.layers[-1]}, hierarchical is {gain:.1%} "
        f"below polynomial (the paper: {published_gain:.1%}).",
        columns,
    )


def _additions(curves: Curves, draws: int) -> Table:
    order_statistics = FIGURE_1.model.order_statistics(FIGURE_1.workers)
    profiles = [point.profile for point in curves["hierarchical"]]
    return Table(
        f"Milliseconds for the schemes that the paper lacks, on as many tiles ({draws} draws "
        "each). Equation (1) and the profile are those of hierarchical.",
        [
            Column("L", FIGURE_1.layers, "d"),
            *(Column(scheme, _milliseconds(curves[scheme]), ".2f") for scheme in _ADDED),
            Column("perfect balance", [1000 * x.ideal_time for x in curves["adaptive"]], ".2f"),
            Column(
                "equation (1)", [1000 * equation_one(order_statistics, x) for x in profiles], ".2f"
            ),
            Column("profile", [", ".join(map(str, profile)) for profile in profiles]),
        ],
    )


def _draw(curves: Curves, figure: Figure) -> None:
    theirs, everything = figure.subplots(1, 2, sharex=True)
    layers = FIGURE_1.layers
    for scheme, points in curves.items():
        everything.plot(layers, _milliseconds(points), color=COLOURS[scheme], label=scheme)
    for scheme, published in PUBLISHED.items():
        colour = COLOURS[scheme]
        theirs.plot(layers, _milliseconds(curves[scheme]), color=colour, label=scheme)
        theirs.plot(layers, [1000 * time for time in published], "o", color=colour, mfc="none")
    balance = [1000 * point.ideal_time for point in curves["adaptive"]]
    everything.plot(layers, balance, ":", color="grey", label="perfect balance")
    theirs.set(title="Ours (lines) and the paper's (circles)", ylabel="Expected time (ms)")
    everything.set(title="All five schemes", yscale="log")
    everything.yaxis.set_major_formatter("{x:g}")
    everything.set_yticks([1, 2, 5, 10, 20, 50])
    everything.minorticks_off()
    for axes in (theirs, everything):
        axes.set(xlabel="Layers L", xticks=layers[1::2])
        axes.legend(frameon=False)
