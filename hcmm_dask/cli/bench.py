"""The command `hcmm bench`."""

from __future__ import annotations

import math
import os
from functools import partial
from pathlib import Path
from typing import Any, get_args

import click

from hcmm_dask.cli.terminal import json_flag, show
from hcmm_dask.errors import InputError
from hcmm_dask.lab.bench.cases import (
    PERSISTED_SCENARIOS,
    SCENARIOS,
    SHAPES,
    PersistedSpec,
    Scenario,
)

_DEFAULT_WORKERS, _MOST_WORKERS = 8, 64
_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def _finite(context: click.Context, flag: click.Parameter, value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):  # NaN slips through click's ranges
        raise click.BadParameter(f"{value} is not a finite number.")
    return value


def _plot_file(context: click.Context, flag: click.Parameter, path: Path | None) -> Path | None:
    if path is not None and path.suffix.lower() not in _PLOT_SUFFIXES:
        raise InputError(f"--plot is {path}; give a name ending in {', '.join(_PLOT_SUFFIXES)}")
    if path is not None and not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"--plot is {path}; give a file in a folder that can be written")
    return path


@click.command()
@click.option(
    "--shape",
    "shapes",
    type=click.Choice(list(SHAPES)),
    multiple=True,
    help="May be repeated. Default: all.",
)
@click.option(
    "--job",
    "jobs",
    type=click.Choice(get_args(PersistedSpec)),
    multiple=True,
    help="Race the schemes of persist or svd, in place of --shape. May be repeated.",
)
@click.option(
    "--scenario",
    "scenarios",
    type=click.Choice(list(dict.fromkeys([*SCENARIOS, *PERSISTED_SCENARIOS]))),
    multiple=True,
    help="May be repeated. Default: all for square, and healthy for the other shapes.",
)
@click.option(
    "--repeat",
    type=click.IntRange(1, 1000),
    default=1,
    help="Runs that each median is taken over. Default: 1.",
)
@click.option(
    "--scale",
    type=click.FloatRange(0.01, 1000),
    default=1.0,
    callback=_finite,
    help="Multiply every side of the matrices by this. Default: 1.",
)
@click.option(
    "--workers",
    type=click.IntRange(2, _MOST_WORKERS),
    help=f"How many to emulate. Default: {_DEFAULT_WORKERS}.",
)
@click.option("--threads", type=click.IntRange(1, 64), help="Each worker's threads. Default: 1.")
@click.option(
    "--give-up",
    type=click.FloatRange(0, min_open=True),
    metavar="SECONDS",
    callback=_finite,
    help="Stop a run after this long. Default: 4 × dask.array's healthy time, at least 10.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Measure this cluster as it is.")
@click.option(
    "--folder",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Where the matrices go meanwhile. With --scheduler, one that the workers share.",
)
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    callback=_plot_file,
    help="Draw the results in this PNG, SVG or PDF file.",
)
@json_flag
def bench(
    shapes: tuple[str, ...],
    jobs: tuple[PersistedSpec, ...],
    scenarios: tuple[Scenario, ...],
    workers: int | None,
    threads: int | None,
    plot: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Race hcmm, its uncoded scheme and dask.array.

    Without --scheduler, it emulates a cluster with stragglers on this machine (Linux only), which
    should be otherwise idle. It takes some minutes and prints a Markdown table.
    """
    from hcmm_dask.lab.bench.persisted import run_persisted
    from hcmm_dask.lab.bench.race import run_bench
    from hcmm_dask.lab.bench.results import BenchResults, PersistedResults
    from hcmm_dask.lab.bench.settings import Settings

    known = PERSISTED_SCENARIOS if jobs else SCENARIOS
    if (jobs and shapes) or not set(scenarios) <= set(known):
        raise InputError(
            f"--{'job' if jobs else 'shape'} goes with the scenarios {', '.join(known)}, "
            f"and without --{'shape' if jobs else 'job'}"
        )
    if options["scheduler"] is not None:
        if workers or threads or set(scenarios) - {"healthy"}:
            raise InputError(
                "--scheduler measures a cluster as it is; drop --scenario, --workers and --threads"
            )
        if options["folder"] is None:
            raise InputError("--scheduler needs a folder that its workers share; add --folder")
        scenarios = ("healthy",)
    settings = Settings(
        shapes=[name for name in SHAPES if name in shapes or not shapes],
        scenarios=list(dict.fromkeys(scenarios)),
        workers=workers or _DEFAULT_WORKERS,
        threads=threads or 1,
        **options,
    )
    tell = partial(click.echo, err=True)
    results: PersistedResults | BenchResults = (
        run_persisted(settings, list(dict.fromkeys(jobs)), settings.scenarios or list(known), tell)
        if jobs
        else run_bench(settings, tell)
    )
    show(results, as_json)
    if plot is not None:
        results.plot(plot)
