"""Many products on real processes that freeze, die and restart at random moments.

Workers have one to three threads, and one is of another release. Some runs share them with other
people's tasks, and some have a cluster that starts small and grows as the scheduler asks.

python -m hcmm_dask.lab.soak [RUNS] [SEED]
"""

from __future__ import annotations

import logging
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, get_args

import numpy as np
import zarr
from distributed import Client, LocalCluster

from hcmm_dask import release
from hcmm_dask.api import persist
from hcmm_dask.cluster.local import LOOPBACK
from hcmm_dask.lab.testing.errors import largest_error
from hcmm_dask.lab.testing.faults import FaultyWorkers, Paced
from hcmm_dask.multiplication import Multiplication
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.options import parse_options
from hcmm_dask.planning.problem import Scheme

_WORKERS = 6
_SHARE_SECONDS = 0.04
_MEAN_SECONDS_BETWEEN_FAULTS = 0.12
_HANG_SECONDS = 60
_FAULTS = {"freeze": 6, "thaw": 3, "kill": 1}  # by weight; each kill is followed by a restart
_THREADS, _BROKEN = (1, 1, 2, 3), "broken"
_PART_SHARED, _PART_ADAPTIVE = 1 / 4, 1 / 50
_PART_PERSISTED, _PRODUCTS = 1 / 3, 12
_PART_MEASURED, _PART_SELECTED, _KEPT = 1 / 5, 1 / 8, 5
_HELD_SHAPES = (900, 40), (7000, 1500)
_SHAPES = (311, 200, 257), (40, 30_000, 9), (600, 50, 600)


class _Saboteur(threading.Thread):
    """Strikes at random until it is stopped, but leaves one worker alone."""

    def __init__(self, workers: FaultyWorkers, draw: random.Random, tally: Counter[str]) -> None:
        super().__init__()
        self._workers, self._draw, self._tally = workers, draw, tally
        names = sorted({member.name for member in workers.members().values()} - {_BROKEN})
        self._victims = draw.sample(names, len(names) - 1)
        self.finished = threading.Event()

    def __enter__(self) -> None:
        self.start()

    def __exit__(self, *error: object) -> None:
        self.finished.set()
        self.join()

    def run(self) -> None:
        delay = self._draw.uniform(0, _MEAN_SECONDS_BETWEEN_FAULTS)
        while not self.finished.wait(delay) and self._victims:
            (fault,) = self._draw.choices(list(_FAULTS), list(_FAULTS.values()))
            victim = self._draw.choice(self._victims)
            getattr(self._workers, fault)(victim)
            self._tally[fault] += 1
            if fault == "kill":
                self._victims.remove(victim)
                self._workers.add_worker(threads=self._draw.choice(_THREADS))
            delay = self._draw.expovariate(1 / _MEAN_SECONDS_BETWEEN_FAULTS)


def soak(runs: int, seed: int = 0) -> Counter[str]:
    """Count the runs and their faults. A wrong product or a hang raises."""
    draw, tally = random.Random(seed), Counter[str]()
    with FaultyWorkers(1, 1) as workers, tempfile.TemporaryDirectory() as folder:
        threads = draw.choices(_THREADS, k=_WORKERS - 1)
        names = [workers.add_worker(threads=count) for count in threads]
        workers.wait_for([*names, workers.add_worker(_BROKEN)])
        broken = [at for at, member in workers.members().items() if member.name == _BROKEN]
        workers.client.run(_change_release, workers=broken)
        for _ in range(runs):
            run = _persist_once if draw.random() < _PART_PERSISTED else _run_once
            if draw.random() < _PART_ADAPTIVE:
                _adapt_once(Path(folder), draw, tally)
                continue
            count = 60 * (draw.random() < _PART_SHARED)
            foreign = workers.client.map(time.sleep, [0.02] * count, pure=False)
            run(workers, Path(folder), draw, tally)
            workers.thaw(*workers.processes)
            tally["foreign tasks"] += len(foreign)
            while _living(workers) < _WORKERS - 1:
                time.sleep(0.05)
    return tally


def _change_release() -> None:
    release.RELEASE = "0"


def _adapt_once(folder: Path, draw: random.Random, tally: Counter[str]) -> None:
    """From no worker, and losing all of them once. They are threads, which start at once."""
    local = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "protocol": "tcp://"}
    with (
        LocalCluster(
            None, 0, draw.choice(_THREADS), False, silence_logs=logging.CRITICAL, **local
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=_WORKERS, interval="50ms")
        loss = threading.Timer(draw.uniform(0.2, 0.6), cluster.scale, [0])
        _multiply(client, folder, draw, tally, _running(loss))
    tally["adaptive"] += 1


@contextmanager
def _running(timer: threading.Timer) -> Iterator[None]:
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


def _living(workers: FaultyWorkers) -> int:
    return sum(workers.processes[one.name].poll() is None for one in workers.members().values())


def _run_once(
    workers: FaultyWorkers, folder: Path, draw: random.Random, tally: Counter[str]
) -> None:
    _multiply(workers.client, folder, draw, tally, _Saboteur(workers, draw, tally))


def _multiply(
    client: Client,
    folder: Path,
    draw: random.Random,
    tally: Counter[str],
    faults: AbstractContextManager[None],
) -> None:
    m, k, n = draw.choice(_SHAPES)
    values = np.random.default_rng(draw.getrandbits(32))
    a, b = values.standard_normal((m, k)), values.standard_normal((k, n))
    for name, matrix in (("a", a), ("b", b)):
        codecs: Any = draw.choice([None, "auto"])  # the latter go through the workers' caches
        zarr.create_array(folder / name, data=matrix, compressors=codecs, overwrite=True)
    options: dict[str, Any] = {
        "scheme": draw.choice(get_args(Scheme)),
        "code": draw.choice(["khatri-rao", "chebyshev"]),
        "overwrite": True,
        "progress": False,
        "timeout": _HANG_SECONDS,
    }
    if draw.random() < _PART_MEASURED:
        options["measure"] = "correlation"
        a, b = _standardised(a), _standardised(b.T).T
    if draw.random() < _PART_SELECTED:
        options |= {"top_k": _KEPT, "scheme": None, "code": None}
    with faults:
        paths = folder / "a", folder / "b", folder / "c"
        session = Paced(_SHARE_SECONDS).session(client)
        report = Multiplication(*paths, parse_options(options)).run(session)
    product = np.asarray(zarr.open_array(folder / "c/product")[...])
    if "top_k" in options:
        index, exact = np.asarray(zarr.open_array(folder / "c/index")[...]), a @ b
        best = np.argsort(-exact)[:, :_KEPT]
        right = (index == best).all() and np.allclose(product, np.take_along_axis(exact, best, 1))
    else:
        right = largest_error(product, a, b) <= report.plan.tolerance
    if not right:
        raise AssertionError(f"wrong product of shape {m, k, n} with {options}")
    tally.update(runs=1, tiles=report.tiles, decoded=report.tiles_decoded)
    tally["runs with stragglers"] += bool(report.stragglers)
    tally["longest run in ms"] = max(tally["longest run in ms"], round(1000 * report.seconds))


def _standardised(rows: Array) -> Array:
    centred = rows - rows.mean(axis=1, keepdims=True)
    scaled: Array = centred / np.linalg.norm(centred, axis=1, keepdims=True)
    return scaled


def _persist_once(
    workers: FaultyWorkers, folder: Path, draw: random.Random, tally: Counter[str]
) -> None:
    values = np.random.default_rng(draw.getrandbits(32))
    a, scheme = values.standard_normal(draw.choice(_HELD_SHAPES)), draw.choice(get_args(Scheme))
    np.save(folder / "held.npy", a)
    with (
        _Saboteur(workers, draw, tally),
        persist(
            folder / "held.npy",
            client=workers.client,
            scheme=scheme,
            timeout=_HANG_SECONDS,
            progress=False,
        ) as op,
    ):
        for _ in range(_PRODUCTS):
            held, plain = draw.choice([(op, a), (op.T, a.T)])
            thin = values.standard_normal((plain.shape[1], 3))
            if not largest_error(held @ thin, plain, thin) <= 1e-12:
                raise AssertionError(f"wrong product of a held {plain.shape} with {scheme}")
        report = op.report
    tally.update(runs=1, persisted=1, tiles=report.tiles, decoded=report.tiles_decoded)


if __name__ == "__main__":
    for label, count in soak(*map(int, sys.argv[1:] or ["200"])).items():
        print(f"{count:>8,}  {label}")
