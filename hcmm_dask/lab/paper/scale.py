"""Measure what the coordinator costs as a cluster grows, and where Dask becomes the limit."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, get_args

import numpy as np

import hcmm_dask as hcmm
from hcmm_dask.cluster.local import LocalWorkers
from hcmm_dask.lab.paper.exhibits import COLOURS, Column, Exhibit, Table
from hcmm_dask.lab.simulation.scenario import Faults, Scenario, profile_for
from hcmm_dask.planning.fixed.profiles import DEFAULT_MODEL
from hcmm_dask.planning.grid import LONGEST_TASK_SECONDS
from hcmm_dask.planning.problem import FIXED_SCHEMES, Scheme

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WORKERS = (100, 300, 1000, 3000, 10_000)
_TILES_A_WORKER = 3
_LAYER_TILES = 16  # the widest layer that the planner makes for adaptive
_TASK_SECONDS = (0.1, 1.0, LONGEST_TASK_SECONDS)
_FAULTS = Faults(stalls=0.05, slowdown=10)


def seconds_an_event(scheme: Scheme, workers: int, draws: int) -> float:
    """Measure the coordinator's processor time for one event, without the simulator's own."""
    if scheme in FIXED_SCHEMES:
        layers, load = _TILES_A_WORKER + 1, workers * _TILES_A_WORKER // (_TILES_A_WORKER + 1)
    else:
        layers, load = workers * _TILES_A_WORKER // _LAYER_TILES, _LAYER_TILES
    profile = profile_for(scheme, DEFAULT_MODEL, workers, layers, load)
    scenario, rng = Scenario(scheme, workers, profile, faults=_FAULTS), np.random.default_rng(0)
    outcomes = [scenario.run(times, rng) for times in DEFAULT_MODEL.sample(workers, draws, rng)]
    return sum(one.coordinator_seconds for one in outcomes) / sum(one.events for one in outcomes)


def seconds_a_task(tasks: int) -> float:
    """Measure the processor time of one task in the driver, Dask's client and its scheduler."""
    with tempfile.TemporaryDirectory(prefix="hcmm-scale-") as scratch, LocalWorkers(2, 1) as local:
        a, b, out = (Path(scratch, name) for name in ("a.npy", "b.npy", "product.zarr"))
        np.save(a, np.ones((8, 8)))
        np.save(b, np.ones((8, 8 * tasks)))
        multiply = partial(hcmm.multiply, client=local.client, overwrite=True, progress=False)
        multiply(a, a, out)  # pays for the imports
        began = time.process_time()
        report = multiply(a, b, out, scheme="uncoded", profile=(2,) * (tasks // 2))
        return (time.process_time() - began) / report.tiles


def exhibit(workers: Sequence[int] = _WORKERS, tasks: int = 1000) -> Exhibit:
    microseconds = {
        scheme: [1e6 * seconds_an_event(scheme, n, max(1, workers[-1] // 3 // n)) for n in workers]
        for scheme in get_args(Scheme)
    }
    a_task = seconds_a_task(tasks)
    events = Table(
        "Microseconds of processor time that the coordinator takes for an event, in the simulator. "
        f"There are {_TILES_A_WORKER} tiles a worker (a quarter as many for polynomial), and "
        f"{_FAULTS.stalls:.0%} of the shares take {_FAULTS.slowdown:g} times as long.",
        [
            Column("workers", workers, ",d"),
            *(Column(scheme, costs, ".0f") for scheme, costs in microseconds.items()),
        ],
    )
    limits = Table(
        f"A plain share costs {1000 * a_task:.2f} ms of processor time in the driver, Dask's "
        f"client and its scheduler together ({tasks:,} tiny tiles on two workers), so they handle "
        f"{1 / a_task:,.0f} a second. From that follows how many worker threads they can keep "
        "busy; no cluster of that size was run. The planner's longest tasks take "
        f"{LONGEST_TASK_SECONDS:g} s.",
        [
            Column("seconds a task", _TASK_SECONDS, "g"),
            Column("threads", [float(f"{x / a_task:.2g}") for x in _TASK_SECONDS], ",.0f"),
        ],
    )
    draw = partial(_draw, workers, microseconds, a_task)
    return Exhibit("The cost of coordination", [events, limits], draw, timed=True)


def _draw(
    workers: Sequence[int],
    microseconds: Mapping[str, Sequence[float]],
    a_task: float,
    figure: Figure,
) -> None:
    axes = figure.subplots()
    for scheme, costs in microseconds.items():
        axes.loglog(workers, costs, "o-", color=COLOURS[scheme], label=scheme)
    axes.axhline(1e6 * a_task, color="grey", linestyle=":", label="a whole task on Dask")
    axes.set(xlabel="Simulated workers", ylabel="Processor time for an event (µs)")
    axes.legend(frameon=False, ncols=3, loc="center")
