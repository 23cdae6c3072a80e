"""Reproduce Figure 3: finishing and decoding times on sixteen workers, half of them slow.

The paper's three sizes differ only in scale, which pacing sets at will. So only the first is
replayed, and the time goes into shares that are long beside Dask's own latency.

There is one draw for each number of slow workers from 5 to 11, weighted by its binomial
probability. The fixed schemes use `chebyshev` with a tolerance of 1e-6, so that all shares are
coded and the first K are enough, as the paper assumes.
"""

from __future__ import annotations

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from hcmm_dask.cluster.local import LocalWorkers
from hcmm_dask.lab.paper.exhibits import COLOURS, Column, Exhibit, Table
from hcmm_dask.lab.paper.published import FIGURE_3, Bars
from hcmm_dask.lab.paper.replay import Draw, Replay, Timing, stratified_draws
from hcmm_dask.lab.testing.faults import QUIET_WORKERS
from hcmm_dask.planning.plan import format_shape
from hcmm_dask.planning.problem import Scheme

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PROFILES: Mapping[Scheme, tuple[int, ...]] = {
    "polynomial": (FIGURE_3.load,),
    "hierarchical": FIGURE_3.profile,
    "sum-rate": FIGURE_3.profile,
    "uncoded": FIGURE_3.profile,
    "adaptive": FIGURE_3.profile,
}
_PUBLISHED: Mapping[Scheme, Bars] = {
    "polynomial": FIGURE_3.polynomial,
    "hierarchical": FIGURE_3.hierarchical,
    "sum-rate": FIGURE_3.sum_rate,
}
# With a tenth of the paper's rows and columns, real arithmetic takes next to no time.
_SHAPE = FIGURE_3.rows[0] // 10, FIGURE_3.inner, FIGURE_3.columns // 10
_WHOLE_SECONDS = 40.0
_WORKER_BYTES = 2**30


@dataclass(frozen=True)
class ClusterTimes:
    """Each scheme's mean times in the replay, and the largest error of any product."""

    timings: Mapping[Scheme, Timing]
    draws: int
    whole_seconds: float
    """A fast worker would need this long for the whole product."""
    error: float


def measure(draws: Sequence[Draw], whole_seconds: float = _WHOLE_SECONDS) -> ClusterTimes:
    workers = LocalWorkers(
        FIGURE_3.workers, 1, memory_limit=_WORKER_BYTES, environment=QUIET_WORKERS
    )
    with tempfile.TemporaryDirectory(prefix="hcmm-replay-") as scratch, workers:
        replay = Replay(workers, Path(scratch), _SHAPE)
        # A worker's first tasks pay for its imports.
        replay.run("polynomial", (FIGURE_3.workers,), draws[0], 0)
        timings = {
            scheme: replay.mean(scheme, profile, draws, whole_seconds)
            for scheme, profile in _PROFILES.items()
        }
    return ClusterTimes(timings, len(draws), whole_seconds, replay.error)


def exhibit(results: ClusterTimes | None = None) -> Exhibit:
    results = results or measure(stratified_draws(FIGURE_3.model, FIGURE_3.workers))
    return Exhibit(
        "Figure 3: finishing and decoding times on 16 workers",
        [_times(results), _gains(results.timings), _published_times()],
        partial(_draw, results.timings),
        timed=True,
    )


def _times(results: ClusterTimes) -> Table:
    timings = results.timings.values()
    return Table(
        f"Mean seconds over the same {results.draws} weighted draws for every scheme, one for each "
        "likely number of slow workers. The workers are real Dask processes that sleep to emulate "
        f"slow machines: a fast one would need {results.whole_seconds:g} s for the whole "
        f"{format_shape(_SHAPE[:2])} @ {format_shape(_SHAPE[1:])} product. Encoding (by the "
        "busiest worker, and part of finishing) and decoding run at full speed. The simulator is "
        f"told of no overheads. The largest error was {results.error:.0e}·‖aᵢ‖·‖bⱼ‖.",
        [
            Column("scheme", list(results.timings)),
            Column("finishing", [one.finishing for one in timings], ".2f"),
            Column("simulator", [one.predicted for one in timings], ".2f"),
            Column("gap", [one.predicted / one.finishing - 1 for one in timings], "+.1%"),
            Column("encoding", [one.encoding for one in timings], ".3f"),
            Column("decoding", [one.decoding for one in timings], ".3f"),
        ],
    )


def _gains(timings: Mapping[Scheme, Timing]) -> Table:
    schemes = [scheme for scheme in timings if scheme != "polynomial"]
    measures: dict[str, Mapping[Scheme, float]] = {
        "finishing": {x: one.finishing for x, one in timings.items()},
        "finishing, simulator": {x: one.predicted for x, one in timings.items()},
        "finishing, paper": {x: bars.finishing[0] for x, bars in _PUBLISHED.items()},
        "with decoding": {x: one.finishing + one.decoding for x, one in timings.items()},
        "with decoding, paper": {x: bars.with_decoding[0] for x, bars in _PUBLISHED.items()},
    }
    columns = [Column("scheme", schemes)]
    for heading, times in measures.items():
        gains = [1 - times[x] / times["polynomial"] if x in times else None for x in schemes]
        columns.append(Column(heading, gains, ".1%"))
    return Table(
        f"Time saved over the polynomial code. The paper's is for {FIGURE_3.rows[0]} rows.", columns
    )


def _published_times() -> Table:
    columns = [Column("rows of A", FIGURE_3.rows, "d")]
    for scheme, bars in _PUBLISHED.items():
        columns.append(Column(scheme, bars.finishing, ".1f"))
        columns.append(Column(f"{scheme}, with decoding", bars.with_decoding, ".1f"))
    return Table("The paper's mean seconds on EC2.", columns)


def _draw(timings: Mapping[Scheme, Timing], figure: Figure) -> None:
    ours, theirs = figure.subplots(1, 2)
    for scheme, one in timings.items():
        ours.bar(scheme, one.finishing + one.decoding, color=COLOURS[scheme], alpha=0.35)
        ours.bar(scheme, one.finishing, color=COLOURS[scheme])
    predicted = [one.predicted for one in timings.values()]
    ours.plot(list(timings), predicted, "D", color="white", mec="black", label="simulator")
    ours.set(title="Ours, on paced workers", ylabel="Seconds to finish, and (pale) to decode")
    ours.tick_params(axis="x", labelsize="small")

    for offset, (scheme, bars) in enumerate(_PUBLISHED.items(), start=-1):
        places = [group + offset / 4 for group in range(len(FIGURE_3.rows))]
        theirs.bar(places, bars.with_decoding, 0.25, color=COLOURS[scheme], alpha=0.35)
        theirs.bar(places, bars.finishing, 0.25, color=COLOURS[scheme], label=scheme)
    theirs.set_xticks(range(len(FIGURE_3.rows)), list(map(str, FIGURE_3.rows)))
    theirs.set(title="The paper's, on EC2", xlabel="Rows of A")
    for axes in (ours, theirs):
        axes.legend(frameon=False)
