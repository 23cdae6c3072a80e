"""A workload is one product's stored operands, its contenders, and a check of their results."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.array
import numpy as np
import zarr
from fsspec.core import url_to_fs
from numpy.typing import NDArray

import hcmm_dask as hcmm
from hcmm_dask.lab.bench.cases import SHAPES, Extent, Product
from hcmm_dask.lab.bench.clusters import BenchCluster
from hcmm_dask.lab.bench.harness import LONGEST_SECONDS, Contender, Harness, OutOfTimeError

# This is relative to the largest entry of a probe's answer. A missing tile gives about 0.1.
_ERROR_ALLOWED = {"float64": 1e-9, "float32": 1e-3}
_WARM_UP_SCALE = 0.03


class Written(NamedTuple):
    """A contender's result, which is the uncompressed Zarr array `product` in the group `out`."""

    out: str
    tiles_decoded: int = 0


class Workload:
    """Random operands in a folder or URL that the workers share. They replace whatever is there."""

    def __init__(self, product: Product, cluster: BenchCluster, folder: Path | str) -> None:
        _remove(str(folder))
        self.product, self._cluster = product, cluster
        self._results, self._numbers = f"{folder}/results", itertools.count()
        self._random = np.random.default_rng(0)
        self._transposed = product.form == "AᵀA", product.form == "AAᵀ"
        self._a = self._b = f"{folder}/a.zarr"
        extent, chunks = product.extent, product.chunks
        step = -1 if self._transposed[0] else 1
        self._write(self._a, extent[:2][::step], chunks[:2][::step], product.stored)
        if product.form == "AB":
            self._b = f"{folder}/b.zarr"
            self._write(self._b, extent[1:], chunks[1:], product.working)
        self._probe = self._random.standard_normal(extent.columns)
        inner = _apply(_open(self._b), self._probe, self._transposed[1])
        self._answer = _apply(_open(self._a), inner, self._transposed[0])

    def with_hcmm(self, name: str = "hcmm", **options: Any) -> Contender:
        """Return the contender that calls `multiply` with these options."""
        return self._contender(name, partial(self._run_hcmm, options))

    def with_dask(self, block: Extent) -> Contender:
        """Return the contender that uses dask.array, in blocks of this size."""
        return self._contender("dask.array", partial(self._run_dask, block))

    def with_numpy(self) -> Contender:
        """Return the contender that multiplies in this process, with everything in memory."""
        pairs = zip((self._a, self._b), self._transposed, strict=True)
        a, b = (_open(path)[...].T if flip else _open(path)[...] for path, flip in pairs)
        out = np.ones((len(a), b.shape[1]), self.product.working)
        return Contender("numpy.matmul", lambda _: np.matmul(a, b, out=out), self.is_right)

    def best_for_dask(self, harness: Harness) -> tuple[Extent, float]:
        """Find dask.array's fastest block on healthy workers. Return it and its seconds."""
        best, best_block = LONGEST_SECONDS, self.product.dask_blocks[0]
        for block in self.product.dask_blocks:
            if (seconds := harness.time(self.with_dask(block), give_up=best).seconds) < best:
                best, best_block = seconds, block
        return best_block, best

    def is_right(self, product: Any) -> bool:
        """Check a NumPy or Zarr array by Freivalds' test, with none of the code that made it."""
        error = abs(_apply(product, self._probe, False) - self._answer).max()
        return bool(error <= _ERROR_ALLOWED[self.product.working] * abs(self._answer).max())

    def _contender(self, name: str, multiply: Callable[[str, float], Written]) -> Contender:
        def reset() -> None:
            self._cluster.settle()
            _remove(self._results)

        return Contender(
            name,
            lambda give_up: multiply(f"{self._results}/{next(self._numbers)}.zarr", give_up),
            lambda written: self.is_right(_open(f"{written.out}/product")),
            reset,
        )

    def _run_hcmm(self, options: dict[str, Any], out: str, give_up: float) -> Written:
        deadline = time.monotonic() + give_up

        def watch_the_clock(progress: object) -> None:
            if time.monotonic() > deadline:
                raise OutOfTimeError

        options = options | dict(zip(("transpose_a", "transpose_b"), self._transposed, strict=True))
        report = hcmm.multiply(
            self._a, self._b, out, client=self._cluster.client, progress=watch_the_clock, **options
        )
        return Written(out, report.tiles_decoded)

    def _run_dask(self, block: Extent, out: str, give_up: float) -> Written:
        left = self._lazy(self._a, block[:2], self._transposed[0])
        result = left @ self._lazy(self._b, block[1:], self._transposed[1])
        target = _create(f"{out}/product", result.shape, result.chunksize, result.dtype)
        stored = dask.array.store(result, target, lock=False, compute=False)
        future = self._cluster.client.compute(stored)
        try:
            future.result(give_up)
        except TimeoutError:
            raise OutOfTimeError from None
        except Exception as error:  # whatever a worker raised
            raise hcmm.ClusterError(
                f"dask.array failed ({error!r}); try a smaller --scale"
            ) from None
        finally:
            future.release()
        return Written(out)

    def _lazy(self, path: str, chunks: tuple[int, ...], transposed: bool) -> Any:
        array = dask.array.from_zarr(path, chunks=chunks[::-1] if transposed else chunks)
        return (array.T if transposed else array).astype(self.product.working)

    def _write(
        self, path: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: str
    ) -> None:
        array = _create(path, shape, chunks, dtype, "auto" if self.product.compressed else None)
        for start in range(0, shape[0], chunks[0]):
            band = min(chunks[0], shape[0] - start), shape[1]
            array[start : start + band[0]] = self._values(band, dtype)

    def _values(self, shape: tuple[int, int], dtype: str) -> NDArray[Any]:
        if dtype == "int8":
            return self._random.integers(3, size=shape, dtype=np.int8)
        values = self._random.standard_normal(shape, np.float32)
        # With three digits, as measurements have, they compress about as those do.
        return np.round(values * 64) / 64 if self.product.compressed else values


def warmed_up(cluster: BenchCluster, folder: Path | str) -> Harness:
    """Return a harness whose workers have done a tiny product with hcmm and with dask.array."""
    tiny = Workload(SHAPES["square"].product.scaled(_WARM_UP_SCALE), cluster, f"{folder}/tiny")
    harness = Harness(cluster)
    harness.warm_up([tiny.with_hcmm(), tiny.with_dask(tiny.product.dask_blocks[1])])
    return harness


def _remove(folder: str) -> None:
    filesystem, path = url_to_fs(folder)
    with suppress(OSError):  # it may not exist, or a task that was given up may still write to it
        filesystem.rm(path, recursive=True)


def _open(path: str) -> Any:
    return zarr.open_array(path, mode="r")


def _create(
    path: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: str, codec: Any = None
) -> Any:
    return zarr.create_array(path, shape=shape, chunks=chunks, dtype=dtype, compressors=codec)


def _apply(matrix: Any, vector: NDArray[Any], transposed: bool) -> NDArray[Any]:
    """Multiply a matrix, or its transpose, by a vector, reading one band of chunks at a time."""
    result, height = np.zeros(matrix.shape[transposed]), getattr(matrix, "chunks", matrix.shape)[0]
    for start in range(0, matrix.shape[0], height):
        rows = slice(start, start + height)
        band = np.asarray(matrix[rows])
        if transposed:
            result += vector[rows] @ band
        else:
            result[rows] = band @ vector
    return result
