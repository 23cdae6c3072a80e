"""One product's operands on disk, the ways to multiply them, and a check of the result."""

from __future__ import annotations

import math
import time
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import zarr
from distributed import Client
from numpy.typing import NDArray

from hcmm_dask.errors import ClusterError
from hcmm_dask.lab.bench.cases import Extent, Product
from hcmm_dask.multiplication import Multiplication
from hcmm_dask.options import parse_options
from hcmm_dask.report.progress import Status

# Of a probe's answer, relative to its largest entry. A tile that is missing gives about 0.1.
_ERROR_ALLOWED = {"float64": 1e-9, "float32": 1e-3}


class GaveUp(Exception):  # noqa: N818 - it is a result and not a fault
    """A contender ran out of time."""


class Workload:
    """Both contenders write uncompressed Zarr to `product` in the folder that they are given."""

    def __init__(self, product: Product, folder: Path | str) -> None:
        self.product = product
        self._random = np.random.default_rng(0)
        self._flips = product.form == "AᵀA", product.form == "AAᵀ"
        self._a = self._b = f"{folder}/a.zarr"
        extent, chunks = product.extent, product.chunks
        step = -1 if self._flips[0] else 1
        self._write(self._a, extent[:2][::step], chunks[:2][::step], product.stored)
        if product.form == "AB":
            self._b = f"{folder}/b.zarr"
            self._write(self._b, extent[1:], chunks[1:], product.working)
        self.paths = self._a, self._b
        self._probe = self._random.standard_normal(extent.columns)
        inner = _apply(self._b, self._probe, self._flips[1])
        self._answer = _apply(self._a, inner, self._flips[0])

    def with_hcmm(self, client: Client, out: Path | str, give_up: float, **options: Any) -> int:
        """Returns how many tiles were decoded."""
        deadline = time.monotonic() + give_up

        def watch_the_clock(status: Status) -> None:
            if time.monotonic() > deadline:
                raise GaveUp

        flips = dict(zip(("transpose_a", "transpose_b"), self._flips, strict=True))
        parsed = parse_options(options | flips | {"progress": watch_the_clock})
        report = Multiplication(self._a, self._b, out, parsed).run(client)
        return report.tiles_decoded

    def timed(self, client: Client, **options: Any) -> float:
        """The seconds of one checked product, beside the operands."""
        out, began = f"{self._a}-product", time.monotonic()
        self.with_hcmm(client, out, math.inf, overwrite=True, **options)
        seconds = time.monotonic() - began
        if not self.is_right(out):
            raise ClusterError(f"a wrong product for {self.product}")
        return seconds

    def with_dask(self, client: Client, out: Path | str, give_up: float, block: Extent) -> int:
        """Returns 0, as it decodes nothing."""
        left = self._lazy(self._a, block[:2], self._flips[0])
        result = left @ self._lazy(self._b, block[1:], self._flips[1])
        target = _create(f"{out}/product", result.shape, result.chunksize, result.dtype)
        future = client.compute(dask.array.store(result, target, lock=False, compute=False))
        try:
            future.result(give_up)
        except TimeoutError:
            raise GaveUp from None
        except Exception as error:  # whatever a worker raised
            raise ClusterError(f"dask.array failed ({error!r}); try a smaller --scale") from None
        finally:
            future.release()
        return 0

    def is_right(self, out: Path | str) -> bool:
        """By Freivalds' test, with none of the code that made the product."""
        error = abs(_apply(f"{out}/product", self._probe, False) - self._answer).max()
        return bool(error <= _ERROR_ALLOWED[self.product.working] * abs(self._answer).max())

    def _lazy(self, path: str, chunks: tuple[int, ...], flipped: bool) -> Any:
        array = dask.array.from_zarr(path, chunks=chunks[::-1] if flipped else chunks)
        return (array.T if flipped else array).astype(self.product.working)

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


def _create(
    path: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: str, codec: Any = None
) -> Any:
    return zarr.create_array(path, shape=shape, chunks=chunks, dtype=dtype, compressors=codec)


def _apply(path: str, vector: NDArray[Any], flipped: bool) -> NDArray[Any]:
    """A stored matrix, or its transpose, times a vector, one band of chunks at a time."""
    matrix = zarr.open_array(path, mode="r")
    result = np.zeros(matrix.shape[flipped])
    for start in range(0, matrix.shape[0], matrix.chunks[0]):
        rows = slice(start, start + matrix.chunks[0])
        band = np.asarray(matrix[rows])
        if flipped:
            result += vector[rows] @ band
        else:
            result[rows] = band @ vector
    return result
