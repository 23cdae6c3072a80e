"""What the benchmark found, as a Markdown table, as JSON and as a plot."""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hcmm_dask.errors import StorageError
from hcmm_dask.lab.bench.cases import Extent
from hcmm_dask.planning.plan import format_shape
from hcmm_dask.report.svg import LAYER_COLOURS, MUTED

BENCH_FORMAT = 1
CONTENDERS = ("hcmm", "uncoded", "dask.array")


@dataclass(frozen=True)
class Run:
    seconds: float
    """Infinite if it was given up."""
    limit: float
    tiles_decoded: int = 0


@dataclass(frozen=True)
class Case:
    shape: str
    scenario: str
    product: str
    dask_block: Extent
    give_up: float
    runs: dict[str, list[Run]]
    """By contender."""

    @property
    def limit(self) -> float:
        return statistics.median(run.limit for run in max(self.runs.values(), key=len))

    def seconds(self, contender: str) -> float:
        return statistics.median(run.seconds for run in self.runs[contender])

    def over_limit(self, contender: str) -> float:
        return statistics.median(run.seconds / run.limit for run in self.runs[contender])

    def cell(self, contender: str) -> str:
        if math.isinf(seconds := self.seconds(contender)):
            return f"not done after {self.give_up:.3g} s"
        return f"{seconds:.2f} s ({self.over_limit(contender):.2f} ×)"

    def to_dict(self) -> dict[str, Any]:
        def finite(number: float) -> float | None:
            return number if math.isfinite(number) else None

        contenders = {
            name: {
                "seconds": finite(self.seconds(name)),
                "over_limit": finite(self.over_limit(name)),
                "runs": [vars(run) | {"seconds": finite(run.seconds)} for run in runs],
            }
            for name, runs in self.runs.items()
        }
        fields = {name: value for name, value in vars(self).items() if name != "runs"}
        return fields | {"limit": self.limit, "contenders": contenders}


@dataclass(frozen=True)
class BenchResults:
    cluster: str
    repeat: int
    cases: list[Case]

    def to_dict(self) -> dict[str, Any]:
        cases = [case.to_dict() for case in self.cases]
        return {"format": BENCH_FORMAT, **vars(self), "cases": cases}

    def __str__(self) -> str:
        times = [["Shape", "Scenario", "Limit", *CONTENDERS, "Tiles decoded"]] + [
            [
                *(case.shape, case.scenario, f"{case.limit:.3g} s"),
                *map(case.cell, CONTENDERS),
                ", ".join(str(run.tiles_decoded) for run in case.runs["hcmm"]),
            ]
            for case in self.cases
        ]
        shapes = [["Shape", "Product", "dask.array's best block"]] + [
            [name, case.product, format_shape(case.dask_block)]
            for name, case in {case.shape: case for case in self.cases}.items()
        ]
        runs = "Single runs" if self.repeat == 1 else f"Medians of {self.repeat} runs"
        caption = (
            f"On {self.cluster}.\n{runs}, Zarr to Zarr, and "
            "every result was checked.\nThe limit is BLAS alone on the whole product, perfectly "
            "balanced; × is the time over that."
        )
        return "\n\n".join([markdown_table(times), caption, markdown_table(shapes)])

    def plot(self, path: Path) -> None:
        _plot(self, path)


def markdown_table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    ruled = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in ruled)


def _plot(results: BenchResults, path: Path) -> None:
    from matplotlib.figure import Figure

    cases = results.cases
    figure = Figure(figsize=(8, 1.5 + 0.6 * len(cases)), layout="constrained")
    axes = figure.subplots()
    times = [case.seconds(name) for case in cases for name in CONTENDERS]
    edge = 1.15 * max([*filter(math.isfinite, times), *(case.limit for case in cases)])
    for number, (name, colour) in enumerate(zip(CONTENDERS, LAYER_COLOURS, strict=False)):
        places = [row + 0.27 * (number - 1) for row in range(len(cases))]
        lengths = [min(case.seconds(name), edge) for case in cases]
        bars = axes.barh(places, lengths, height=0.25, color=colour, label=name)
        for bar, case in zip(bars, cases, strict=True):
            beyond = math.isinf(case.seconds(name))
            text = f"{case.cell(name)} → " if beyond else f" {case.seconds(name):.2f}"
            place = bar.get_width(), bar.get_center()[1]
            axes.text(*place, text, size=8, va="center", ha="right" if beyond else "left")
    tops, bottoms = ([row + side for row in range(len(cases))] for side in (-0.45, 0.45))
    axes.vlines([case.limit for case in cases], tops, bottoms, color="black", label="BLAS limit")
    axes.set_yticks(range(len(cases)), [f"{case.shape}, {case.scenario}" for case in cases])
    axes.set(xlim=(0, edge), ylim=(len(cases) - 0.4, -0.6), xlabel="seconds (less is better)")
    axes.set_title(results.cluster, size=9, color=MUTED)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    save(figure, path)


def save(figure: Any, path: Path) -> None:
    try:
        figure.savefig(path, dpi=130)
    except OSError as error:
        raise StorageError(f"the plot {path} was not written ({error.strerror})") from None
