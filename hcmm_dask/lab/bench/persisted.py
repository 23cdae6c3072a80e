"""`hcmm bench --job` races the schemes of `persist` and `svd` against each other and plain Dask."""

from __future__ import annotations

import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial

from hcmm_dask.lab.bench.cases import PersistedSpec, persisted_phases
from hcmm_dask.lab.bench.clusters import open_cluster
from hcmm_dask.lab.bench.harness import Contender, Harness
from hcmm_dask.lab.bench.persisted_workload import COLUMNS, ROWS, Jobs, PersistedWorkload
from hcmm_dask.lab.bench.results import PERSISTED_CONTENDERS, PersistedResults
from hcmm_dask.lab.bench.settings import Settings, scratch_folder

_PRODUCTS_A_REPEAT = 3
_SVD_PHASE_SECONDS = 1.0


def run_persisted(
    settings: Settings,
    jobs: Sequence[PersistedSpec],
    scenarios: Sequence[str],
    tell: Callable[[str], None],
) -> PersistedResults:
    """Run one contender after another, since only one keeps the matrix in memory at a time."""
    seconds: defaultdict[tuple[str, str], dict[str, list[float]]] = defaultdict(dict)
    size = math.ceil(4 * ROWS * COLUMNS * settings.scale**2)
    with (
        scratch_folder(settings.folder, size) as folder,
        open_cluster(settings.scheduler, settings.workers, settings.threads) as cluster,
    ):
        tell(f"On {cluster.description}")
        harness, workload = Harness(cluster), PersistedWorkload(cluster, folder, settings.scale)
        for name in PERSISTED_CONTENDERS:
            with ExitStack() as loaded:
                cluster.preload("dask.array")
                loading, ways = _load(harness, workload, name, loaded)
                seconds["loading", "healthy"][name] = [loading]
                for job, scenario in itertools.product(jobs, scenarios):
                    contender = workload.contender(name, job, ways)
                    count = settings.repeat * (1 if job == "svd" else _PRODUCTS_A_REPEAT)
                    length = _SVD_PHASE_SECONDS if job == "svd" else math.inf
                    faults = partial(persisted_phases, scenario, cluster.workers, length)
                    timings = harness.rounds([contender], count, faults)[name]
                    own = seconds[job, scenario][name] = [timing.seconds for timing in timings]
                    tell(f"  {name}, {job}, {scenario}: {statistics.mean(own):.2f} s")
    return PersistedResults(cluster.description, workload.shape, dict(seconds))


def _load(
    harness: Harness, workload: PersistedWorkload, name: str, loaded: ExitStack
) -> tuple[float, Jobs]:
    """Time a contender's loading of the matrix, which stays until `loaded` is closed."""
    ways: Jobs = {}

    def multiplies_right(_: None) -> bool:
        """These first products also keep the workers' imports out of the timed ones."""
        return all(workload.is_right(job, ways[job]()) for job in ("forward", "transposed"))

    def load(give_up: float) -> None:
        ways.update(loaded.enter_context(workload.loaded(name)))

    return harness.time(Contender(name, load, multiplies_right)).seconds, ways
