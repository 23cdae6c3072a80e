"""Run many products on real processes that freeze, die and restart at random moments.

    python -m hcmm_dask.lab.soak [RUNS] [SEED] [--unpack] [--log FILE]

Workers have one to three threads, and one is of another release. Some runs share them with other
people's tasks, and some have a cluster that starts small and grows as the scheduler asks. Under a
persisted matrix, several workers also join, retire and die at once.

The soak is confined. It has a process group of its own, a hard limit on its own memory and on each
worker's, and a cap on the number of workers, none of which outlives it on Linux.
"""

from __future__ import annotations

import argparse
import faulthandler
import logging
import os
import random
import shutil
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TextIO, get_args

import numpy as np
import psutil
import zarr
from distributed import Client, LocalCluster

import hcmm_dask as hcmm
from hcmm_dask.cluster.local import LOOPBACK
from hcmm_dask.lab.testing.confinement import limit_memory
from hcmm_dask.lab.testing.errors import largest_error
from hcmm_dask.lab.testing.faults import Paced
from hcmm_dask.lab.testing.sabotage import THREADS, Saboteur, SoakCluster
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.planning.problem import Scheme
from hcmm_dask.planning.rates import Rates

MOST_UNPACKING_RUNS = 25

_OWN_MEMORY_LIMIT = 4 * 2**30
_PACE = Paced(0.04)
_STALL_SECONDS, _HANG_SECONDS = 60, 600
_PART_SHARED, _PART_ADAPTIVE, _PART_PERSISTED, _PART_RESIZED = 1 / 4, 1 / 50, 1 / 3, 1 / 2
_PART_MEASURED, _PART_SELECTED, _TOP_K = 1 / 5, 1 / 8, 5
_SHAPES = (311, 200, 257), (40, 30_000, 9), (600, 50, 600)
_PERSISTED_SHAPES, _PRODUCTS_A_ROUND = ((900, 40), (7000, 1500)), 4

# These are stored in compressed chunks of whole rows. A right operand of None is the left one.
_UNPACKED_SHAPES = ((800, 3600), None), ((600, 3600), (600, 3000))
# Told of so slow a codec, the planner unpacks operands that are small enough for a soak.
_SLOW_CODEC = Rates(decompress=2e7, write=1e8)
_UNPACKING_PACE = Paced(0.2, steps=("unpack", "multiply"))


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
            run = _Run(cluster, saboteur, Path(folder), draw, tally)
            job = run.unpack if unpack else run.random_job()
            log(
                f"run {number} of seed {seed} begins: {job.__name__}; {_resources(cluster, folder)}"
            )
            count = 60 * (draw.random() < _PART_SHARED)
            foreign = cluster.client.map(time.sleep, [0.02] * count, pure=False)
            job()
            faults = Counter(fault for _, fault in saboteur.faults)
            tally.update(faults + Counter({"runs": 1, "foreign tasks": len(foreign)}))
            log(f"run {number} was right, under {dict(faults)}")
            cluster.mend(saboteur.asked_to_leave)
    return tally


def _resources(cluster: SoakCluster, folder: str) -> str:
    memory, disk = psutil.virtual_memory().available, shutil.disk_usage(folder).free
    return (
        f"{len(cluster.living())} workers, {psutil.Process().memory_info().rss / 1e9:.1f} GB in "
        f"this process, {memory / 1e9:.1f} GB of memory and {disk / 1e9:.1f} GB of disk free"
    )


@dataclass(frozen=True)
class _Run:
    """The jobs that one run may do. Each draws its own input, and checks its result."""

    cluster: SoakCluster
    saboteur: Saboteur
    folder: Path
    draw: random.Random
    tally: Counter[str]

    def random_job(self) -> Callable[[], None]:
        if self.draw.random() < _PART_ADAPTIVE:
            return self.adapt
        return self.persist if self.draw.random() < _PART_PERSISTED else self.multiply

    def multiply(self) -> None:
        a, b, options = self._small_product()
        with self.saboteur.lurking():
            self.saboteur.begin()
            report = self._multiply(_PACE.session(self.cluster.client), "b", options)
        self._check(report, a, b, options)

    def adapt(self) -> None:
        """Start with no worker, and lose them all once. They are threads, which start at once."""
        a, b, options = self._small_product()
        local = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "protocol": "tcp://"}
        with (
            LocalCluster(
                None, 0, self.draw.choice(THREADS), False, silence_logs=logging.CRITICAL, **local
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            cluster.adapt(minimum=0, maximum=len(THREADS), interval="50ms")
            loss = threading.Timer(self.draw.uniform(0.2, 0.6), cluster.scale, [0])
            loss.start()
            try:
                report = self._multiply(_PACE.session(client), "b", options)
            finally:
                loss.cancel()
                loss.join()
        self._check(report, a, b, options)
        self.tally["adaptive"] += 1

    def unpack(self) -> None:
        left, right = self.draw.choice(_UNPACKED_SHAPES)
        a = self._store("a", left, chunks=(9, left[1]))
        b = self._store("b", right, chunks=(11, right[1])) if right else a
        options = self._random_measure() | {
            "scheme": self.draw.choice(["adaptive", "uncoded"]),
            "transpose_a": True,
            "progress": self.saboteur.begin,  # a cluster that has shrunk may not need the copy
        }
        session = _UNPACKING_PACE.session(self.cluster.client)
        session.rates, began = _SLOW_CODEC, time.monotonic()
        with self.saboteur.lurking():
            report = self._multiply(session, "b" if right else "a", options)
        ends = [
            one.stop for one in report.timeline if (one.kind, one.outcome) == ("unpack", "kept")
        ]
        if not (report.plan.unpacked_bytes and ends):
            raise AssertionError(
                f"operands of {left} and {right} were not unpacked:\n{report.plan}"
            )
        self._check(report, a.T, b, options)
        early = (fault for moment, fault in self.saboteur.faults if moment - began < max(ends))
        self.tally.update(["unpacked", *(f"{fault} while unpacking" for fault in early)])

    def persist(self) -> None:
        a = self._noise(self.draw.choice(_PERSISTED_SHAPES))
        scheme, resized = self.draw.choice(get_args(Scheme)), self.draw.random() < _PART_RESIZED
        np.save(path := self.folder / "persisted.npy", a)

        def multiply_some() -> None:
            for _ in range(_PRODUCTS_A_ROUND):
                ours, plain = self.draw.choice([(op, a), (op.T, a.T)])
                thin = self._noise((plain.shape[1], 3))
                if not largest_error(ours @ thin, plain, thin) <= 1e-12:
                    raise AssertionError(f"wrong product of a persisted {plain.shape}, {scheme}")

        client = self.cluster.client
        self.saboteur.begin()
        with (
            self.saboteur.lurking(),
            hcmm.persist(
                path, client=client, scheme=scheme, timeout=_STALL_SECONDS, progress=False
            ) as op,
        ):
            multiply_some()
            for change in (self.saboteur.add_newcomers, self.saboteur.remove_several):
                if resized:
                    change()
                multiply_some()
            report = op.report
        self.tally.update(
            persisted=1, resized=resized, tiles=report.tiles, decoded=report.tiles_decoded
        )

    def _small_product(self) -> tuple[Array, Array, dict[str, Any]]:
        rows, inner, columns = self.draw.choice(_SHAPES)
        # Compressed operands go through the workers' caches of chunks.
        a = self._store("a", (rows, inner), compressors=self.draw.choice([None, "auto"]))
        b = self._store("b", (inner, columns), compressors=self.draw.choice([None, "auto"]))
        options = self._random_measure()
        if self.draw.random() < _PART_SELECTED:
            return a, b, options | {"top_k": _TOP_K}
        code = self.draw.choice(["khatri-rao", "chebyshev"])
        return a, b, options | {"scheme": self.draw.choice(get_args(Scheme)), "code": code}

    def _random_measure(self) -> dict[str, Any]:
        return {"measure": "correlation" if self.draw.random() < _PART_MEASURED else "dot"}

    def _noise(self, shape: tuple[int, int]) -> Array:
        return np.random.default_rng(self.draw.getrandbits(32)).standard_normal(shape)

    def _store(self, name: str, shape: tuple[int, int], **layout: Any) -> Array:
        values = self._noise(shape)
        zarr.create_array(self.folder / name, data=values, overwrite=True, **layout)
        return values

    def _multiply(self, session: Any, right: str, options: dict[str, Any]) -> hcmm.Report:
        a, b, out = (self.folder / name for name in ("a", right, "c"))
        options = {"overwrite": True, "progress": False, "timeout": _STALL_SECONDS} | options
        return hcmm.multiply(a, b, out, client=session, **options)

    def _check(self, report: hcmm.Report, a: Array, b: Array, options: dict[str, Any]) -> None:
        if options["measure"] == "correlation":
            a, b = _standardised(a), _standardised(b.T).T
        product = np.asarray(zarr.open_array(self.folder / "c/product")[...])
        if "top_k" in options:
            index, exact = np.asarray(zarr.open_array(self.folder / "c/index")[...]), a @ b
            best = np.argsort(-exact)[:, :_TOP_K]
            values = np.take_along_axis(exact, best, 1)
            right = (index == best).all() and np.allclose(product, values)
        else:
            right = largest_error(product, a, b) <= report.plan.tolerance
        if not right:
            raise AssertionError(f"wrong product of {a.shape} and {b.shape} with {options}")
        tally, longest = self.tally, "longest run in ms"
        tally.update(tiles=report.tiles, decoded=report.tiles_decoded)
        tally["runs with stragglers"] += bool(report.stragglers)
        tally[longest] = max(tally[longest], round(1000 * report.seconds))


def _standardised(rows: Array) -> Array:
    centred = rows - rows.mean(axis=1, keepdims=True)
    scaled: Array = centred / np.linalg.norm(centred, axis=1, keepdims=True)
    return scaled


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
