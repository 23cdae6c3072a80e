"""Race `top_k` on two workers against Faiss and scikit-learn on two threads, where installed.

python -m hcmm_dask.lab.bench.neighbours
"""

from __future__ import annotations

import importlib
import statistics
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from hcmm_dask.api import multiply
from hcmm_dask.cluster.local import LocalWorkers

_SHAPE, _KEPT, _THREADS, _REPEATS = (30_000, 384), 10, 2, 3
_LEAST_AGREEMENT = 0.999  # rounding may swap two neighbours that all but tie


def _with_faiss(vectors: NDArray[Any]) -> Any:
    faiss = importlib.import_module("faiss")
    faiss.omp_set_num_threads(_THREADS)
    faiss.normalize_L2(vectors)
    index = faiss.IndexFlatIP(vectors.shape[1])
    index.add(vectors)
    return index.search(vectors, _KEPT)[1]


def _with_scikit_learn(vectors: NDArray[Any]) -> Any:
    """Distances between unit vectors rank as cosines do, and take its fastest route."""
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    search = importlib.import_module("sklearn.neighbors").NearestNeighbors(algorithm="brute")
    with importlib.import_module("threadpoolctl").threadpool_limits(_THREADS):
        return search.fit(vectors).kneighbors(vectors, _KEPT)[1]


def main() -> None:
    """The rivals start and end in memory, and hcmm-dask in Zarr."""
    vectors = np.random.default_rng(0).standard_normal(_SHAPE, np.float32)
    rivals = {"faiss": _with_faiss, "sklearn": _with_scikit_learn}
    with tempfile.TemporaryDirectory() as folder, LocalWorkers(_THREADS, 1) as workers:
        for name in "ab":
            zarr.create_array(f"{folder}/{name}", data=vectors, chunks=(2500, _SHAPE[1]))

        def ours(b: str) -> Any:
            multiply(
                f"{folder}/a", f"{folder}/{b}", f"{folder}/out", client=workers.client,
                transpose_b=True, measure="cosine", top_k=_KEPT, overwrite=True, progress=False,
            )  # fmt: skip
            return zarr.open_array(f"{folder}/out/index")[...]

        contenders: dict[str, Callable[[NDArray[Any]], Any]] = {
            "hcmm, one array": lambda _: ours("a"),
            "hcmm, two arrays": lambda _: ours("b"),
            **{name: search for name, search in rivals.items() if find_spec(name)},
        }
        expected = ours("a")
        seconds: dict[str, list[float]] = {name: [] for name in contenders}
        for name in list(contenders) * _REPEATS:
            copy, began = vectors.copy(), time.monotonic()
            found = contenders[name](copy)
            seconds[name].append(time.monotonic() - began)
            if np.mean(found == expected) < _LEAST_AGREEMENT:
                raise AssertionError(f"{name} finds other neighbours")
    for name, times in seconds.items():
        print(f"{name:<18}{statistics.median(times):5.1f} s")


if __name__ == "__main__":
    main()
