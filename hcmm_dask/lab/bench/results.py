"""The results of `hcmm bench`, as a Markdown table, as JSON and as a plot."""

from __future__ import annotations

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from hcmm_dask.errors import StorageError
from hcmm_dask.lab.bench.cases import Extent
from hcmm_dask.planning.plan import format_shape
from hcmm_dask.planning.problem import Scheme
from hcmm_dask.report.svg import LAYER_COLOURS, MUTED

BENCH_FORMAT = 1
CONTENDERS = ("hcmm", "uncoded", "dask.array")
PERSISTED_CONTENDERS: tuple[str, ...] = (*get_args(Scheme), "Dask")


@dataclass(frozen=True)
class Run:
    """One timed run of a stored product."""

    seconds: float
    """This is infinite if the run was given up."""
    limit: float
    """BLAS alone would need these seconds under the same faults, if it were perfectly balanced."""
    tiles_decoded: int = 0


@dataclass(frozen=True)
class Case:
    """One shape under one scenario, with the runs of each contender."""

    shape: str
    scenario: str
    product: str
    dask_block: Extent
    give_up: float
    runs: dict[str, list[Run]]

    @property
    def limit(self) -> float:
        return statistics.median(run.limit for run in max(self.runs.values(), key=len))

    def seconds(self, contender: str) -> float:
        return statistics.median(run.seconds for run in self.runs[contender])

    def over_limit(self, contender: str) -> float:
        return statistics.median(run.seconds / run.limit for run in self.runs[contender])

    def cell(self, contender: str) -> str:
        """Return the text for a contender in this case's row of the table."""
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
    """The results of the race on stored products."""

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
        return "\n\n".join([_markdown_table(times), caption, _markdown_table(shapes)])

    def plot(self, path: Path) -> None:
        cases = self.cases
        seconds = {name: [case.seconds(name) for case in cases] for name in CONTENDERS}
        limits = [case.limit for case in cases]
        finite = [time for times in seconds.values() for time in times if math.isfinite(time)]
        edge = 1.15 * max(finite + limits)
        labels = [f"{case.shape}, {case.scenario}" for case in cases]
        shown = {name: [min(time, edge) for time in times] for name, times in seconds.items()}
        axes = _bar_chart(self.cluster, labels, shown)
        for name, bars in zip(CONTENDERS, axes.containers, strict=True):
            for bar, case in zip(bars, cases, strict=True):
                beyond = math.isinf(case.seconds(name))
                text = f"{case.cell(name)} → " if beyond else f" {case.seconds(name):.2f}"
                place = bar.get_width(), bar.get_center()[1]
                axes.text(*place, text, size=8, va="center", ha="right" if beyond else "left")
        tops, bottoms = ([row + side for row in range(len(cases))] for side in (-0.45, 0.45))
        axes.vlines(limits, tops, bottoms, color="black", label="BLAS limit")
        axes.set_xlim(0, edge)
        _save(axes.figure, path)


@dataclass(frozen=True)
class PersistedResults:
    """The results of the race on a persisted matrix."""

    cluster: str
    shape: tuple[int, int]
    seconds: dict[tuple[str, str], dict[str, list[float]]]
    """The keys are the job and the scenario, and then the contender."""

    def to_dict(self) -> dict[str, Any]:
        cases = [
            {"job": job, "scenario": scenario, "seconds": seconds}
            for (job, scenario), seconds in self.seconds.items()
        ]
        return {"format": BENCH_FORMAT, "cluster": self.cluster, "shape": self.shape, "held": cases}

    def __str__(self) -> str:
        rows = [
            [*case, *(f"{statistics.mean(own[name]):.2f} s" for name in PERSISTED_CONTENDERS)]
            for case, own in self.seconds.items()
        ]
        return (
            f"{_markdown_table([['Job', 'Scenario', *PERSISTED_CONTENDERS], *rows])}\n\n"
            f"On {self.cluster}.\nMeans, for a {format_shape(self.shape)} float32 matrix; every "
            "result was checked. An SVD starts from storage."
        )

    def plot(self, path: Path) -> None:
        means = {
            name: [statistics.mean(own[name]) for own in self.seconds.values()]
            for name in PERSISTED_CONTENDERS
        }
        axes = _bar_chart(self.cluster, [", ".join(case) for case in self.seconds], means)
        for bars in axes.containers:
            axes.bar_label(bars, fmt=" %.2f", size=7)
        axes.set_xscale("log")
        _save(axes.figure, path)


def _markdown_table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    ruled = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in ruled)


def _bar_chart(title: str, cases: Sequence[str], seconds: Mapping[str, Sequence[float]]) -> Any:
    """Return axes with a group of bars for each case, and in it a bar for each contender."""
    from matplotlib.figure import Figure

    height = 1.5 + (0.45 + 0.05 * len(seconds)) * len(cases)
    axes, pitch = Figure(figsize=(8, height), layout="constrained").subplots(), 0.82 / len(seconds)
    for number, (name, colour) in enumerate(zip(seconds, LAYER_COLOURS, strict=False)):
        places = [row + pitch * (number - (len(seconds) - 1) / 2) for row in range(len(cases))]
        axes.barh(places, seconds[name], 0.93 * pitch, color=colour, label=name)
    axes.set_yticks(range(len(cases)), cases)
    axes.set(ylim=(len(cases) - 0.4, -0.6), xlabel="seconds (less is better)")
    axes.set_title(title, size=9, color=MUTED)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _save(figure: Any, path: Path) -> None:
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    try:
        figure.savefig(path, dpi=130)
    except OSError as error:
        raise StorageError(f"the plot {path} was not written ({error.strerror})") from None
