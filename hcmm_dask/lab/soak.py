"""Run many products on real processes that freeze, die and restart at random moments.

    python -m hcmm_dask.lab.soak [RUNS] [SEED] [--unpack] [--log FILE]

Operands are files, or arrays in the cluster's memory, and a run must leave nothing behind.
Workers have one to three threads, and one is of another release. Some runs share them with other
people's tasks, and some have a cluster that starts small and grows as the scheduler asks. Under a
persisted matrix, several workers also join, retire and die at once.

The soak is confined. It has a process group of its own, a hard limit on its own memory and on each
worker's, and a cap on the number of workers, none of which outlives it on Linux.
"""

from __future__ import annotations

import argparse
import faulthandler
import gc
import os
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TextIO

import psutil

from hcmm_dask.lab.testing.confinement import limit_memory
from hcmm_dask.lab.testing.sabotage import Saboteur, SoakCluster
from hcmm_dask.lab.testing.soak_runs import Run

MOST_UNPACKING_RUNS = 25

_OWN_MEMORY_LIMIT = 4 * 2**30
_HANG_SECONDS, _CLEANING_SECONDS = 600, 30
_PART_SHARED = 1 / 4


def soak(
    runs: int, seed: int = 0, *, unpack: bool = False, log: Callable[[str], None] = lambda _: None
) -> Counter[str]:
    """Return counts of the runs and their faults. A wrong product or a stall raises.

    With `unpack`, every run first writes a plain copy of its compressed operands.
    """
    draw, tally = random.Random(seed), Counter[str]()
    with SoakCluster() as cluster, tempfile.TemporaryDirectory(prefix="hcmm-soak-") as folder:
        cluster.mend(set())
        for number in range(1, runs + 1):
            saboteur = Saboteur(cluster, draw.getrandbits(32))
            run = Run(cluster, saboteur, Path(folder), draw, tally)
            job = run.unpack if unpack else run.random_job()
            log(
                f"run {number} of seed {seed} begins: {job.__name__}; {_resources(cluster, folder)}"
            )
            count = 60 * (draw.random() < _PART_SHARED)
            foreign = cluster.client.map(time.sleep, [0.02] * count, pure=False)
            job()
            faults = Counter(fault for _, fault in saboteur.faults)
            tally.update(faults + Counter({"runs": 1, "foreign tasks": len(foreign)}))
            cluster.mend(saboteur.asked_to_leave)
            del foreign
            _require_clean(cluster)
            log(f"run {number} was right, under {dict(faults)}")
    return tally


def _require_clean(cluster: SoakCluster) -> None:
    """Raise unless the scheduler soon has no task, and no worker a value."""
    deadline, scheduler = time.monotonic() + _CLEANING_SECONDS, cluster.cluster.scheduler
    while left := list(scheduler.tasks) or _values_on(cluster):
        if time.monotonic() > deadline:
            raise AssertionError(f"the cluster still has {left}")
        time.sleep(0.02)
        if time.monotonic() > deadline - _CLEANING_SECONDS + 1:
            gc.collect()


def _values_on(cluster: SoakCluster) -> list[object]:
    held = cluster.client.run(lambda dask_worker: list(dask_worker.data), on_error="ignore")
    return [key for keys in held.values() for key in keys]


def _resources(cluster: SoakCluster, folder: str) -> str:
    memory, disk = psutil.virtual_memory().available, shutil.disk_usage(folder).free
    return (
        f"{len(cluster.living())} workers, {psutil.Process().memory_info().rss / 1e9:.1f} GB in "
        f"this process, {memory / 1e9:.1f} GB of memory and {disk / 1e9:.1f} GB of disk free"
    )


def _log_line(file: TextIO | None, line: str) -> None:
    """Write a line that survives a crash of the machine, and end the soak if no other follows."""
    faulthandler.dump_traceback_later(_HANG_SECONDS, exit=True, file=file or sys.stderr)
    if file is not None:
        print(time.strftime("%H:%M:%S"), line, file=file, flush=True)
        os.fsync(file.fileno())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="?", type=int, help="200 by default, or 25 with --unpack")
    parser.add_argument("seed", nargs="?", type=int, default=0)
    parser.add_argument("--unpack", action="store_true", help="unpack operands in every run")
    parser.add_argument("--log", type=Path, metavar="FILE", help="append lines, synced to disk")
    given = parser.parse_args()
    runs = given.runs or (MOST_UNPACKING_RUNS if given.unpack else 200)
    if given.unpack and runs > MOST_UNPACKING_RUNS:
        parser.error(
            f"{runs} runs are too many for --unpack, which takes at most {MOST_UNPACKING_RUNS}; "
            "make several calls with other seeds"
        )
    if os.getpgrp() != os.getpid():  # an interactive shell has already made the group
        os.setpgid(0, 0)
    limit_memory(_OWN_MEMORY_LIMIT)
    with ExitStack() as stack:
        log = partial(_log_line, given.log and stack.enter_context(given.log.open("a")))
        log(f"the soak starts in process group {os.getpgrp()}")
        try:
            tally = soak(runs, given.seed, unpack=given.unpack, log=log)
        except BaseException as error:
            log(f"the soak stopped: {error!r}")
            raise
        log(f"the soak ended: {dict(tally)}")
    for label, count in tally.items():
        print(f"{count:>8,}  {label}")


if __name__ == "__main__":
    main()
