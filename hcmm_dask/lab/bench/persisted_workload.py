"""One stored matrix, the ways to multiply it many times and to decompose it, and their check."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, cast

import dask.array
import numpy as np
import zarr
from distributed import Client, Future, wait

import hcmm_dask as hcmm
from hcmm_dask.lab.bench.cases import PersistedSpec
from hcmm_dask.lab.bench.clusters import BenchCluster
from hcmm_dask.lab.bench.harness import Contender
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.planning.problem import Scheme

ROWS, COLUMNS, BLOCKS, WIDTH, RANK = 98_304, 4096, 24, 32, 22
_EXACT_COLUMNS = 256  # beyond these, columns are too small to move the leading values by 1e-4

Jobs = dict[PersistedSpec, Callable[[], Array]]
"""These are one contender's ways to do each job, once it has loaded the matrix."""


class PersistedWorkload:
    """A tall float32 matrix whose k-th singular value is in proportion to 1/k."""

    def __init__(self, cluster: BenchCluster, folder: Path, scale: float) -> None:
        self._cluster = cluster
        self._height = math.ceil(ROWS * scale / BLOCKS)
        self.shape = rows, columns = BLOCKS * self._height, max(math.ceil(COLUMNS * scale), WIDTH)
        self._path, random = f"{folder}/a.zarr", np.random.default_rng(0)
        self._x, self._y = (random.standard_normal((n, WIDTH), np.float32) for n in (columns, rows))
        chunks = self._height, columns
        array = zarr.create_array(
            self._path, shape=self.shape, chunks=chunks, dtype="f4", compressors=None
        )
        forward, transposed, gram = [], [], []
        for start in range(0, rows, self._height):
            block = random.standard_normal(chunks, np.float32) / np.arange(
                1, columns + 1, dtype="f4"
            )
            array[start : start + self._height] = block
            forward.append(block @ self._x)
            transposed.append(block.T @ self._y[start : start + self._height])
            gram.append(block[:, :_EXACT_COLUMNS].T @ block[:, :_EXACT_COLUMNS])
        self._right = {
            "forward": np.concatenate(forward),
            "transposed": np.sum(transposed, axis=0),
            "svd": np.sqrt(np.linalg.eigvalsh(np.sum(gram, axis=0))[::-1][:RANK]),
        }

    def is_right(self, job: PersistedSpec, result: Array) -> bool:
        right = self._right[job]
        scale = right if job == "svd" else abs(right).max()
        return bool((abs(result - right) <= 2e-3 * scale).all())

    def loaded(self, name: str) -> AbstractContextManager[Jobs]:
        """Keep the matrix in the workers' memory for a block, under a scheme or with plain Dask."""
        client = self._cluster.client
        return (
            self._with_dask(client)
            if name == "Dask"
            else self._with_hcmm(client, cast(Scheme, name))
        )

    def contender(self, name: str, job: PersistedSpec, ways: Jobs) -> Contender:
        return Contender(name, lambda give_up: ways[job](), partial(self.is_right, job))

    @contextmanager
    def _with_hcmm(self, client: Client, scheme: Scheme) -> Iterator[Jobs]:
        with hcmm.persist(self._path, client=client, scheme=scheme, progress=False) as a:
            yield {
                "forward": lambda: np.asarray(a @ self._x),
                "transposed": lambda: np.asarray(a.T @ self._y),
                "svd": lambda: hcmm.svd(
                    self._path, RANK, client=client, scheme=scheme, progress=False
                )[1],
            }

    @contextmanager
    def _with_dask(self, client: Client) -> Iterator[Jobs]:
        """Spread futures evenly by hand, which beats a persisted dask.array."""
        homes = itertools.cycle(dict.fromkeys(self._cluster.thread_addresses()))
        placed = list(zip(range(0, self.shape[0], self._height), homes, strict=False))

        def on_each(function: Callable[..., Array], *lists: Iterable[Any]) -> list[Future[Any]]:
            calls = zip(placed, *lists, strict=False)
            return [
                client.submit(function, *own, workers=[at], pure=False) for (_, at), *own in calls
            ]

        rows = [slice(start, start + self._height) for start, _ in placed]
        blocks = on_each(partial(_read, self._path), rows)
        with client.as_current():
            wait(blocks)

        def svd() -> Array:
            a = client.persist(dask.array.from_zarr(self._path, name=False))
            factors = dask.array.linalg.svd_compressed(a, RANK, "QR", n_power_iter=4, seed=0)
            return np.asarray(client.gather(client.compute(list(factors)))[1])

        xs, ys = itertools.repeat(self._x), [self._y[own] for own in rows]
        yield {
            "forward": lambda: np.concatenate(client.gather(on_each(np.matmul, blocks, xs))),
            "transposed": lambda: np.sum(client.gather(on_each(_transposed, blocks, ys)), axis=0),
            "svd": svd,
        }


def _read(path: str, rows: slice) -> Array:
    return np.asarray(zarr.open_array(path, mode="r")[rows])


def _transposed(block: Array, thin: Array) -> Array:
    return np.asarray(block.T @ thin)
