"""Reproduce Figure 2: decoding time against the number of layers, with our decoder."""

from __future__ import annotations

import time
import timeit
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hcmm_dask.cluster.local import LocalWorkers
from hcmm_dask.coding.codes import Code
from hcmm_dask.lab.paper.exhibits import COLOURS, Column, Exhibit, Table
from hcmm_dask.lab.paper.published import FIGURE_2
from hcmm_dask.lab.paper.trial import Trial
from hcmm_dask.planning.fixed.strips import least_traffic_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REPEATS = 5

Curves = Mapping[str, Sequence[float]]

_PUBLISHED: Curves = {
    "polynomial": FIGURE_2.polynomial,
    "hierarchical, serial": FIGURE_2.hierarchical_serial,
    "hierarchical, parallel": FIGURE_2.hierarchical_parallel,
    "sum-rate": FIGURE_2.sum_rate,
}


class Decoding(NamedTuple):
    """The processor time that decoding one layer took, and its largest error."""

    seconds: float
    error: float


def time_layer(tiles: int, tiles_in_all: int, size: int) -> Decoding:
    """Solve and decode one strip of a square product from parity shares alone."""
    width = size * tiles / tiles_in_all
    grid = least_traffic_grid(tiles, size, width)
    shape = round(size / grid.rows), size, max(1, round(width / grid.columns))
    parity = range(tiles, 2 * tiles)
    trial = Trial(Code("khatri-rao"), grid, parity, shape, np.random.default_rng(tiles))
    seconds = timeit.repeat(
        lambda: trial.decode(trial.solve()), timer=time.thread_time, repeat=_REPEATS, number=1
    )
    return Decoding(min(seconds), trial.error(trial.decode(trial.solve())))


def exhibit(size: int = FIGURE_2.size) -> Exhibit:
    # On a worker, BLAS has one thread, as it has in a real decode node.
    with LocalWorkers(1, 1) as local:

        def measure(tiles: int, tiles_in_all: int) -> Decoding:
            decoding: Decoding = local.client.submit(time_layer, tiles, tiles_in_all, size).result()
            return decoding

        wanted = {(k, sum(x)) for x in FIGURE_2.profiles for k in (*x, sum(x))}
        measured = {layer: measure(*layer) for layer in sorted(wanted)}

    def milliseconds(profile: Sequence[int]) -> list[float]:
        return [1000 * measured[tiles, sum(profile)].seconds for tiles in profile]

    curves = {
        "polynomial": milliseconds([FIGURE_2.load]) * len(FIGURE_2.layers),
        "hierarchical, serial": [sum(milliseconds(x)) for x in FIGURE_2.profiles],
        "hierarchical, parallel": [max(milliseconds(x)) for x in FIGURE_2.profiles],
        "sum-rate": [sum(milliseconds([sum(x)])) for x in FIGURE_2.profiles],
    }
    error = max(decoding.error for decoding in measured.values())
    return Exhibit(
        "Figure 2: decoding time against the number of layers",
        [_table(curves, size, error)],
        partial(_draw, curves),
        timed=True,
    )


def _table(curves: Curves, size: int, error: float) -> Table:
    columns = [Column("L", FIGURE_2.layers, "d")]
    for name, published in _PUBLISHED.items():
        columns.append(Column(name, curves[name], ".1f"))
        columns.append(Column(f"{name}, paper", [1000 * one for one in published], ",.0f"))
    return Table(
        f"Milliseconds of processor time to decode a {size} × {size} float64 product, with the "
        f"paper's profiles (ΣK = {FIGURE_2.load}·L). Every tile is recovered from khatri-rao "
        f"parity shares. Each layer was timed alone on one thread, as the best of {_REPEATS}: "
        "serial is the sum over the layers, and parallel is the longest, which is what a core for "
        f"each layer would give. The largest error was {error:.0e}·‖aᵢ‖·‖bⱼ‖.",
        columns,
    )


def _draw(curves: Curves, figure: Figure) -> None:
    published = {name: [1000 * one for one in times] for name, times in _PUBLISHED.items()}
    panels = {"Ours": curves, "The paper's, on an EC2 t2.micro": published}
    for axes, (title, panel) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for name, times in panel.items():
            style = "s--" if name.endswith("parallel") else "o-"
            colour = COLOURS[name.partition(",")[0]]
            axes.plot(FIGURE_2.layers, times, style, color=colour, label=name)
        axes.set(title=title, xlabel="Layers L", ylabel="Decoding time (ms)", ylim=(0, None))
        axes.set_xticks(FIGURE_2.layers)
        axes.legend(frameon=False)
