"""Racing the schemes of `persist` and `svd` against each other and against plain Dask."""

from __future__ import annotations

import itertools
import math
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, get_args

import numpy as np
from distributed import Client

from hcmm_dask.errors import ClusterError
from hcmm_dask.lab.bench.arena import Arena, open_arena
from hcmm_dask.lab.bench.cases import HeldJob, Phase, held_phases
from hcmm_dask.lab.bench.held_workload import COLUMNS, ROWS, HeldWorkload, Jobs
from hcmm_dask.lab.bench.race import Settings, scratch_folder
from hcmm_dask.lab.bench.results import BENCH_FORMAT, markdown_table, save
from hcmm_dask.planning.plan import format_shape
from hcmm_dask.planning.problem import Scheme
from hcmm_dask.report.svg import LAYER_COLOURS, MUTED

SCHEMES: tuple[Scheme, ...] = get_args(Scheme)
HELD_CONTENDERS = (*SCHEMES, "Dask")
_PRODUCTS_A_REPEAT = 3
_SVD_SPELL_SECONDS = 1.0
_LOADING = "loading", "healthy"


@dataclass(frozen=True)
class HeldResults:
    cluster: str
    shape: tuple[int, int]
    seconds: dict[tuple[str, str], dict[str, list[float]]]
    """By job and scenario, and then by contender."""

    def to_dict(self) -> dict[str, Any]:
        cases = [
            {"job": job, "scenario": scenario, "seconds": seconds}
            for (job, scenario), seconds in self.seconds.items()
        ]
        return {"format": BENCH_FORMAT, "cluster": self.cluster, "shape": self.shape, "held": cases}

    def __str__(self) -> str:
        rows = [
            [*case, *(f"{statistics.mean(own[name]):.2f} s" for name in HELD_CONTENDERS)]
            for case, own in self.seconds.items()
        ]
        return (
            f"{markdown_table([['Job', 'Scenario', *HELD_CONTENDERS], *rows])}\n\n"
            f"On {self.cluster}.\nMeans, for a {format_shape(self.shape)} float32 matrix; every "
            "result was checked. An SVD starts from storage."
        )

    def plot(self, path: Path) -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 1.5 + 0.75 * len(self.seconds)), layout="constrained")
        axes, rows = figure.subplots(), np.arange(len(self.seconds))
        for number, (name, colour) in enumerate(zip(HELD_CONTENDERS, LAYER_COLOURS, strict=False)):
            means = [statistics.mean(own[name]) for own in self.seconds.values()]
            bars = axes.barh(rows + 0.14 * (number - 2.5), means, 0.13, color=colour, label=name)
            axes.bar_label(bars, fmt=" %.2f", size=7)
        axes.set_yticks(rows, [", ".join(case) for case in self.seconds])
        axes.set(xscale="log", ylim=(len(rows) - 0.4, -0.6), xlabel="seconds (less is better)")
        axes.set_title(self.cluster, size=9, color=MUTED)
        axes.spines[["top", "right"]].set_visible(False)
        figure.legend(loc="outside upper center", ncols=6, frameon=False)
        save(figure, path)


def run_held(
    settings: Settings,
    jobs: Sequence[HeldJob],
    scenarios: Sequence[str],
    tell: Callable[[str], None],
) -> HeldResults:
    """One contender after another, since only one holds the matrix at a time."""
    seconds: defaultdict[tuple[str, str], dict[str, list[float]]] = defaultdict(dict)
    with (
        scratch_folder(
            settings.folder, math.ceil(4 * ROWS * COLUMNS * settings.scale**2)
        ) as folder,
        open_arena(settings.scheduler, settings.workers, settings.threads) as arena,
    ):
        tell(f"On {arena.description}")
        workload = HeldWorkload(folder, settings.scale)
        openers: dict[str, Callable[[Client], AbstractContextManager[Jobs]]] = {
            scheme: partial(workload.with_hcmm, scheme=scheme) for scheme in SCHEMES
        }
        for name, opener in (openers | {"Dask": workload.with_dask}).items():
            with ExitStack() as stack:
                arena.settle()
                load = partial(stack.enter_context, opener(arena.client))
                loading, ways = _timed(
                    arena, load, held_phases("healthy", arena.workers, 0, math.inf)
                )
                seconds[_LOADING][name] = [loading]
                ways["forward"](), ways["transposed"]()  # nobody is timed while workers import
                for job, scenario in itertools.product(jobs, scenarios):
                    runs = settings.repeat * (1 if job == "svd" else _PRODUCTS_A_REPEAT)
                    own = [_lap(arena, workload, job, ways, scenario, seed) for seed in range(runs)]
                    seconds[job, scenario][name] = own
                    tell(f"  {name}, {job}, {scenario}: {statistics.mean(own):.2f} s")
    return HeldResults(arena.description, workload.shape, dict(seconds))


def _lap(
    arena: Arena, workload: HeldWorkload, job: HeldJob, ways: Jobs, scenario: str, seed: int
) -> float:
    spell = _SVD_SPELL_SECONDS if job == "svd" else math.inf
    seconds, result = _timed(arena, ways[job], held_phases(scenario, arena.workers, seed, spell))
    if not workload.is_right(job, result):
        raise ClusterError(f"a contender gave a wrong result for {job}")
    return seconds


def _timed(arena: Arena, call: Callable[[], Any], phases: Sequence[Phase]) -> tuple[float, Any]:
    with arena.under(phases):
        began = time.monotonic()
        result = call()
        return time.monotonic() - began, result
