"""A cluster of one thread in this process, for work that is over before workers would be up."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Client, LocalCluster

from hcmm_dask.cluster.local import LOOPBACK
from hcmm_dask.cluster.roster import WorkerInfo
from hcmm_dask.planning.costs import arithmetic_seconds
from hcmm_dask.planning.problem import Problem
from hcmm_dask.planning.rates import Rates

THIS_PROCESS = WorkerInfo("", 1, None)
_STARTING_SECONDS = 3.0  # less than worker processes take


def is_small(problem: Problem) -> bool:
    """Say whether one thread would finish a product before worker processes had started."""
    read = sum(side.size * problem.depth * side.itemsize for side in (problem.left, problem.right))
    seconds = arithmetic_seconds(problem) + problem.rates.write_seconds(problem.result_bytes)
    return seconds + read / problem.rates.decompress < _STARTING_SECONDS


def is_small_to_decompose(size: int) -> bool:
    """Say the same of an SVD, which reads `size` bytes twice and passes over them many times."""
    return 4 * size / Rates().decompress < _STARTING_SECONDS


@contextmanager
def in_this_process() -> Iterator[Client]:
    """Start the cluster. It is still Dask, so that a small job goes the way of a large one."""
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            processes=False,
            host=LOOPBACK,
            protocol="tcp://",
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,  # or the caller's own data would pause it
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
