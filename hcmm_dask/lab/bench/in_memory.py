"""Race `matmul` against dask.array's `@`, on arrays that are in the workers' memory.

    python -m hcmm_dask.lab.bench.in_memory [SCALE]

Each product is followed by a lazy sum of squares, as it would be by further steps. It needs Linux.
"""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import dask.array
import numpy as np
from distributed import wait

import hcmm_dask as hcmm
from hcmm_dask.lab.bench.cases import Scenario, phases_of
from hcmm_dask.lab.bench.clusters import open_cluster
from hcmm_dask.lab.bench.harness import Contender, Harness, median_seconds

WORKERS, ROUNDS = 8, 3
SCENARIOS: tuple[Scenario, ...] = ("healthy", "half-slow")


class Job(NamedTuple):
    """A float32 matrix, and the two operands that are made from it."""

    shape: tuple[int, int]
    chunks: tuple[int, int]
    operands: Callable[[dask.array.Array], tuple[object, object]]


def _anomalies(x: dask.array.Array) -> tuple[object, object]:
    anomalies = x - x.mean(axis=0)
    return anomalies.T, anomalies


JOBS = {
    "square": Job((4500, 4500), (1500, 1500), lambda x: (x, x)),
    "projection": Job(
        (128_000, 1000), (4000, 1000), lambda x: (x, np.tri(x.shape[1], 500, 0, "f4"))
    ),
    "covariance": Job((64_000, 1500), (2000, 1500), _anomalies),
}


def race(harness: Harness, name: str, scale: float) -> None:
    """Print a row of the table for each scenario."""
    job = JOBS[name]
    shape, chunks = ([math.ceil(side * scale) for side in sides] for sides in job[:2])
    x = dask.array.random.default_rng(0).standard_normal(shape, chunks=chunks, dtype="f4").persist()
    wait(x)

    def run(product: Callable[..., dask.array.Array], give_up: float) -> float:
        return float((product(*job.operands(x)) ** 2).sum(dtype=float).compute())

    is_right = partial(math.isclose, run(operator.matmul, math.inf), rel_tol=1e-4)
    contenders = [
        Contender("hcmm", partial(run, partial(hcmm.matmul, progress=False)), is_right),
        Contender("dask.array", partial(run, operator.matmul), is_right),
    ]
    contenders[0].run(math.inf)  # so that the workers have imported all that they need
    for scenario in SCENARIOS:
        timings = harness.rounds(contenders, ROUNDS, partial(phases_of, scenario, WORKERS, 0))
        ours, theirs = map(median_seconds, timings.values())
        print(
            f"| {name} | {scenario} | {ours:.1f} | {theirs:.1f} | {theirs / ours:.2f} × |",
            flush=True,
        )


def main(scale: float = 1.0) -> None:
    with open_cluster(None, WORKERS) as cluster, cluster.client.as_current():
        print(f"Medians of {ROUNDS} runs, on {cluster.description}\n")
        print("| Product | Scenario | hcmm | dask.array | Our speed |\n|---|---|--:|--:|--:|")
        for name in JOBS:
            race(Harness(cluster), name, scale)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
