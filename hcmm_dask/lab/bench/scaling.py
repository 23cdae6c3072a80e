"""Time two workers at full speed: against NumPy, beyond memory, on growing and on tiny work.

    python -m hcmm_dask.lab.bench.scaling [numpy] [beyond-memory] [growth] [tiny]

It needs Linux. Every product is checked.
"""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from hcmm_dask.cluster.local import LocalWorkers
from hcmm_dask.lab.bench.cases import Extent, Product
from hcmm_dask.lab.bench.clusters import BenchCluster, unthrottled_cluster
from hcmm_dask.lab.bench.harness import Harness, median_seconds
from hcmm_dask.lab.bench.workload import Workload

CHUNK = 1024
REPEAT = 3


class Usage(NamedTuple):
    """The median time of a product, and the peak memory and the spilling of its workers."""

    seconds: float
    worker_megabytes: float
    spilled_bytes: int


def random_product(cluster: BenchCluster, folder: Path, *sides: int) -> Workload:
    chunks = Extent(*(min(side, CHUNK) for side in sides))
    product = Product(Extent(*sides), "float64", "float64", "AB", chunks, ())
    return Workload(product, cluster, tempfile.mkdtemp(dir=folder))


def peak_megabytes(process: int | str) -> float:
    status = Path(f"/proc/{process}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def spilled(dask_worker: Any) -> int:
    return int(dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0))


def run(folder: Path, m: int, k: int, n: int, repeat: int = 1, limit: int = 2**31) -> Usage:
    """Measure an m × k by k × n product on a fresh cluster that has done one small product."""
    with LocalWorkers(2, 1, memory_limit=limit) as workers:
        harness = Harness(cluster := BenchCluster(workers.client))
        harness.time(random_product(cluster, folder, 100, 100, 100).with_hcmm(profile=(2,)))
        contender = random_product(cluster, folder, m, k, n).with_hcmm()
        seconds = median_seconds(harness.rounds([contender], repeat)[contender.name])
        peak = max(peak_megabytes(process.pid) for process in workers.processes.values())
        return Usage(seconds, peak, sum(workers.client.run(spilled).values()))


def beyond_memory(folder: Path, side: int = 9216) -> None:
    limit = 300 * 10**6
    result = run(folder, side, side, side, limit=limit)
    print(
        f"Three matrices of {side**2 * 8 / 1e6:.0f} MB on two workers of {limit / 1e6:.0f} MB: "
        f"{result.seconds:.1f} s, {result.worker_megabytes:.0f} MB a worker, "
        f"{result.spilled_bytes:.0f} bytes spilled, {peak_megabytes('self'):.0f} MB in the client"
    )


def against_numpy(folder: Path, side: int = 8192) -> None:
    with unthrottled_cluster() as cluster:
        workload = random_product(cluster, folder, side, side, side)
        timings = Harness(cluster).rounds([workload.with_hcmm(), workload.with_numpy()], REPEAT)
    ours, theirs = map(median_seconds, timings.values())
    print(f"{side}²: {ours:.2f} s against numpy.matmul's {theirs:.2f} s, {ours / theirs:.2f} ×")


def growth(folder: Path, side: int = 3072) -> None:
    base = run(folder, side, side, side, REPEAT)
    print(f"{side}³: {base.seconds:.2f} s, {base.worker_megabytes:.0f} MB a worker")
    for axis, name in enumerate(("rows", "terms", "columns")):
        m, k, n = (side * (10 if axis == i else 1) for i in range(3))
        grown = run(folder, m, k, n)
        print(
            f"10 × the {name}: {grown.seconds / base.seconds / 10:.2f} × the time per flop, "
            f"{grown.worker_megabytes / base.worker_megabytes:.2f} × the memory"
        )


def tiny(folder: Path) -> None:
    print(f"100 × 100: {run(folder, 100, 100, 100, repeat=9).seconds:.3f} s")


# The client's peak memory is only telling before NumPy has loaded whole matrices.
PARTS: dict[str, Callable[[Path], None]] = {
    "beyond-memory": beyond_memory,
    "tiny": tiny,
    "growth": growth,
    "numpy": against_numpy,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            PARTS[part](Path(scratch))
