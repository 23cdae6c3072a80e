"""Reports of runs too large to make."""

import math

from hcmm_dask.planning.plan import Plan
from hcmm_dask.report.records import LayerReport, TaskReport, WorkerReport
from hcmm_dask.report.report import Report


def made_up(workers=2, threads=1, tasks=8, layers=4):
    """The last worker is slow, and the very last task fails."""
    members = tuple(
        WorkerReport(f"w{n}", f"tcp://127.0.0.1:{n}", threads, 1, 1.0, 1.0, None)
        for n in range(workers - 1)
    )
    members += (WorkerReport("laggard", "tcp://127.0.0.1:0/late", threads, 1, 1.0, 0.2, "slow"),)
    lanes, side = workers * threads, math.isqrt(max(layers - 1, 0)) + 1
    timeline = tuple(
        TaskReport(
            worker=members[n % workers].address,
            kind="plain",
            layer=n * layers // tasks,
            start=n // lanes,
            stop=n // lanes + 0.9,
            outcome="failed" if n == tasks - 1 else "kept",
            spare=False,
        )
        for n in range(tasks)
    )
    spans = [(100 * n, 100 * (n + 1)) for n in range(side)]
    tiled = tuple(
        LayerReport(spans[n // side], spans[n % side], (2, 2), 0, 4, 0, True) for n in range(layers)
    )
    plan = Plan(
        *((100 * side, 100 * side), "float64", 100, "adaptive", "khatri-rao", 1e-12),
        *(workers, lanes, None, layers, 4 * layers, (50, 50), 1, False, workers - 1, 1.0),
        *(0, 0, 0, 0),
    )
    seconds = tasks // lanes + 1.0
    return Report("c.zarr", seconds, 4 * layers, 0, 0, 0.0, 0, 0, plan, members, tiled, timeline)
