"""The jobs that a run of the soak may do, each on its own random input."""

from __future__ import annotations

import logging
import random
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import dask.array
import numpy as np
import zarr
from distributed import Client, LocalCluster
from scipy.sparse import csr_array

import hcmm_dask as hcmm
from hcmm_dask.cluster.local import LOOPBACK
from hcmm_dask.lab.testing.errors import largest_error
from hcmm_dask.lab.testing.faults import Paced
from hcmm_dask.lab.testing.sabotage import THREADS, Saboteur, SoakCluster
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.planning.problem import Scheme
from hcmm_dask.planning.rates import Rates

_PACE = Paced(0.04)
_STALL_SECONDS = 60
_PART_ARRAYS, _PART_ADAPTIVE, _PART_PERSISTED, _PART_RESIZED = 1 / 2, 1 / 50, 1 / 3, 1 / 2
_PART_MEASURED, _PART_SELECTED, _PART_SYMMETRIC, _TOP_K = 1 / 5, 1 / 8, 1 / 4, 5
_SHAPES = (311, 200, 257), (40, 30_000, 9), (600, 50, 600)
_PERSISTED_SHAPES, _PRODUCTS_A_ROUND = ((900, 40), (7000, 1500)), 4

# These are stored in compressed chunks of whole rows. A right operand of None is the left one.
_UNPACKED_SHAPES = ((800, 3600), None), ((600, 3600), (600, 3000))
# Told of so slow a codec, the planner unpacks operands that are small enough for a soak.
_SLOW_CODEC = Rates(decompress=2e7, write=1e8)
_UNPACKING_PACE = Paced(0.2, steps=("unpack", "multiply"))


@dataclass(frozen=True)
class Run:
    """The jobs that one run may do. Each draws its own input, and checks its result."""

    cluster: SoakCluster
    saboteur: Saboteur
    folder: Path
    draw: random.Random
    tally: Counter[str]

    def random_job(self) -> Callable[[], None]:
        if self.draw.random() < _PART_ADAPTIVE:
            return self.adapt
        if self.draw.random() < _PART_ARRAYS:
            return self.draw.choice([self.matmul] * 4 + [self.persist_array, self.svd])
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

    def matmul(self) -> None:
        rows, inner, columns = self.draw.choice(_SHAPES)
        options, client = self._random_options(), self.cluster.client
        is_linear = options["measure"] == "dot" and options.get("code") != "chebyshev"
        may_be_sparse = is_linear and options.get("scheme", "adaptive") in ("adaptive", "uncoded")
        left, a = self._array((rows, inner), may_be_sparse)
        right, b = (
            (left.T, a.T) if self.draw.random() < _PART_SYMMETRIC else self._array((inner, columns))
        )
        options |= {"progress": False, "timeout": _STALL_SECONDS}
        with client.as_current():
            with self.saboteur.lurking():
                self.saboteur.begin()
                result = hcmm.matmul(left, right, client=_PACE.session(client), **options)  # type: ignore[arg-type]
            self.cluster.thaw(*self.cluster.living())  # what follows is Dask's own work
            arrays = list(map(np.asarray, result if "top_k" in options else [result]))
        _require_right(arrays, a, b, options, 1e-12)
        self.tally["matmul of arrays"] += 1

    def svd(self) -> None:
        operand, a = self._array(_PERSISTED_SHAPES[0], may_be_sparse=True)
        with self.saboteur.lurking():
            self.saboteur.begin()
            _, s, _ = hcmm.svd(
                operand, 3, client=self.cluster.client, timeout=_STALL_SECONDS, progress=False
            )
        if not np.allclose(s, np.linalg.svd(a, compute_uv=False)[:3], 1e-4):
            raise AssertionError(f"wrong singular values of {operand!r}")
        self.tally["svd of arrays"] += 1

    def persist(self) -> None:
        a = self._noise(self.draw.choice(_PERSISTED_SHAPES))
        np.save(path := self.folder / "persisted.npy", a)
        self._persist(path, a)

    def persist_array(self) -> None:
        self._persist(*self._array(self.draw.choice([_PERSISTED_SHAPES[0], (3000, 600)])))
        self.tally["persist of arrays"] += 1

    def _persist(self, operand: object, a: Array) -> None:
        scheme, resized = self.draw.choice(get_args(Scheme)), self.draw.random() < _PART_RESIZED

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
                operand, client=client, scheme=scheme, timeout=_STALL_SECONDS, progress=False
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
        return a, b, self._random_options()

    def _array(self, shape: tuple[int, int], may_be_sparse: bool = False) -> tuple[Any, Array]:
        """Return an array object of a random kind and chunks, and its values."""
        kind = self.draw.choice(
            ["numpy", "lazy", "persisted", "sparse" if may_be_sparse else "lazy"]
        )
        chunks = tuple(
            -(-size // self.draw.randint(1, most)) for size, most in zip(shape, (8, 3), strict=True)
        )
        array = dask.array.random.default_rng(self.draw.getrandbits(32)).standard_normal(
            shape, chunks=chunks
        )
        if kind == "sparse":
            array = dask.array.where(array > 1, array, 0)
        values = array.compute(scheduler="sync")
        if kind == "sparse":
            array = array.map_blocks(csr_array, meta=csr_array((0, 0)))
        elif kind == "persisted":
            array = self.cluster.client.persist(array)
        return values if kind == "numpy" else array, values

    def _random_options(self) -> dict[str, Any]:
        options = self._random_measure()
        if self.draw.random() < _PART_SELECTED:
            return options | {"top_k": _TOP_K}
        code = self.draw.choice(["khatri-rao", "chebyshev"])
        return options | {"scheme": self.draw.choice(get_args(Scheme)), "code": code}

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
        names = ["product", "index"] if "top_k" in options else ["product"]
        arrays = [np.asarray(zarr.open_array(self.folder / "c" / name)[...]) for name in names]
        _require_right(arrays, a, b, options, report.plan.tolerance)
        tally, longest = self.tally, "longest run in ms"
        tally.update(tiles=report.tiles, decoded=report.tiles_decoded)
        tally["runs with stragglers"] += bool(report.stragglers)
        tally[longest] = max(tally[longest], round(1000 * report.seconds))


def _require_right(
    arrays: list[Array], a: Array, b: Array, options: dict[str, Any], tolerance: float
) -> None:
    if options["measure"] == "correlation":
        a, b = _standardised(a), _standardised(b.T).T
    if "top_k" in options:
        best = np.argsort(-(exact := a @ b))[:, :_TOP_K]
        values = np.take_along_axis(exact, best, 1)
        right = (arrays[1] == best).all() and np.allclose(arrays[0], values)
    else:
        right = largest_error(arrays[0], a, b) <= tolerance
    if not right:
        raise AssertionError(f"wrong product of {a.shape} and {b.shape} with {options}")


def _standardised(rows: Array) -> Array:
    centred = rows - rows.mean(axis=1, keepdims=True)
    scaled: Array = centred / np.linalg.norm(centred, axis=1, keepdims=True)
    return scaled
