"""Show where a parity share beats a copy: `adaptive` against `uncoded` on four emulated workers.

    python -m hcmm_dask.lab.bench.parity

Whether a copy helps depends on which worker straggles, so each is the victim once. It needs Linux.
"""

from __future__ import annotations

import statistics
import tempfile
from functools import partial
from typing import NamedTuple

from hcmm_dask.lab.bench.cases import Extent, Product, Scenario, phases_of
from hcmm_dask.lab.bench.clusters import open_cluster
from hcmm_dask.lab.bench.harness import Harness
from hcmm_dask.lab.bench.workload import Workload, warmed_up

WORKERS, SCHEMES = 4, ("adaptive", "uncoded")


class Comparison(NamedTuple):
    """A product, the way that it is cut into tiles, and the scenarios that it is run under."""

    tiles: str
    extent: Extent
    profile: tuple[int, ...] | None
    scenarios: tuple[Scenario, ...]


LARGE, SMALL = Extent(6144, 8192, 2048), Extent(1536, 98_304, 512)
COMPARISONS = (
    Comparison("3 of 2,048²", LARGE, (3,), ("healthy", "one-crawls", "one-freezes", "passing")),
    Comparison("3 of 512²", SMALL, (3,), ("one-crawls",)),
    Comparison("the planner's", LARGE, None, ("one-crawls",)),
)


def compare(harness: Harness, folder: str, comparison: Comparison) -> None:
    """Print a row of the table for each scenario."""
    chunks = Extent(*(min(side, 1024) for side in comparison.extent))
    product = Product(comparison.extent, "float32", "float32", "AB", chunks, ())
    workload = Workload(product, harness.cluster, f"{folder}/operands")
    healthy = product.flops / harness.cluster.blas_rate("float32", 1)
    contenders = [workload.with_hcmm(x, scheme=x, profile=comparison.profile) for x in SCHEMES]
    for scenario in comparison.scenarios:
        timings = harness.rounds(
            contenders, WORKERS, partial(phases_of, scenario, WORKERS, healthy)
        )
        seconds = ([timing.seconds for timing in own] for own in timings.values())
        cells = (f"{statistics.mean(own):.1f} s, {max(own):.1f} s" for own in seconds)
        decoded = sum(timing.tiles_decoded for timing in timings["adaptive"])
        print(f"| {comparison.tiles} | {scenario} | {' | '.join(cells)} | {decoded} |", flush=True)


def main() -> None:
    with open_cluster(None, WORKERS) as cluster, tempfile.TemporaryDirectory() as folder:
        harness = warmed_up(cluster, folder)
        print(f"Mean and worst of {WORKERS} runs, on {cluster.description}\n")
        print("| Tiles | Scenario | adaptive | uncoded | Tiles decoded |\n|---|---|--:|--:|--:|")
        for comparison in COMPARISONS:
            compare(harness, folder, comparison)


if __name__ == "__main__":
    main()
