"""`hcmm bench` races the default scheme, the uncoded one and dask.array on stored products."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path

from hcmm_dask.lab.bench.cases import SHAPES, Phase, Product, Scenario, limit_seconds, phases_of
from hcmm_dask.lab.bench.clusters import open_cluster
from hcmm_dask.lab.bench.harness import Contender, Harness
from hcmm_dask.lab.bench.results import CONTENDERS, BenchResults, Case, Run
from hcmm_dask.lab.bench.settings import Settings, scratch_folder
from hcmm_dask.lab.bench.workload import Workload, warmed_up

_PROBE_SECONDS = 1.5
# A run is given up after so many times dask.array's healthy time, but not before so many seconds.
_PATIENCE, _LEAST_PATIENCE_SECONDS = 4, 10.0


def run_bench(settings: Settings, tell: Callable[[str], None]) -> BenchResults:
    """Run every shape under its scenarios. `tell` hears of each step, since all take minutes."""
    products = {name: SHAPES[name].product.scaled(settings.scale) for name in settings.shapes}
    cases = []
    with (
        scratch_folder(settings.folder, max(map(_most_disk_bytes, products.values()))) as folder,
        open_cluster(settings.scheduler, settings.workers, settings.threads) as cluster,
    ):
        tell(f"On {cluster.description}")
        harness = warmed_up(cluster, folder)
        for shape, product in products.items():
            tell(f"Preparing {product}")
            for case in _race(harness, folder, settings, shape, product):
                cases.append(case)
                cells = (f"{name} {case.cell(name)}" for name in CONTENDERS)
                tell(f"  {shape}, {case.scenario}: {', '.join(cells)}")
    return BenchResults(cluster.description, settings.repeat, cases)


def _race(
    harness: Harness, folder: Path, settings: Settings, shape: str, product: Product
) -> Iterator[Case]:
    """Write one shape's operands, find dask.array's best chunks, and run each scenario."""
    cluster = harness.cluster
    workload = Workload(product, cluster, folder / "operands")
    block, dask_seconds = workload.best_for_dask(harness)
    give_up = settings.give_up or max(_PATIENCE * dask_seconds, _LEAST_PATIENCE_SECONDS)
    contenders: list[Contender] = [
        workload.with_hcmm(),
        workload.with_hcmm("uncoded", scheme="uncoded"),
        workload.with_dask(block),
    ]

    def run_under(scenario: Scenario) -> dict[str, list[Run]]:
        limits = []

        def faults(seed: int) -> list[Phase]:
            # BLAS is measured again in each round, since a machine's speed drifts.
            rate = cluster.blas_rate(product.working, _PROBE_SECONDS * min(settings.scale, 1))
            phases = phases_of(scenario, cluster.workers, product.flops / rate, seed)
            limits.append(limit_seconds(phases, product.flops / rate))
            return phases

        timings = harness.rounds(contenders, settings.repeat, faults, give_up)
        return {
            name: [Run(one.seconds, limits[n], one.tiles_decoded) for n, one in enumerate(own)]
            for name, own in timings.items()
        }

    for scenario in settings.scenarios or SHAPES[shape].scenarios:
        label = "as it is" if settings.scheduler else scenario
        yield Case(shape, label, str(product), block, give_up, run_under(scenario))


def _most_disk_bytes(product: Product) -> int:
    """Allow eight bytes for each entry of both operands and of the result."""
    rows, inner, columns = product.extent
    return 8 * (rows * inner + inner * columns + rows * columns)
