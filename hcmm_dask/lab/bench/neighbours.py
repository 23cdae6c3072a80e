"""Race `top_k` on two workers against Faiss and scikit-learn on two threads, where installed.

python -m hcmm_dask.lab.bench.neighbours
"""

from __future__ import annotations

import importlib
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

import hcmm_dask as hcmm
from hcmm_dask.lab.bench.clusters import unthrottled_cluster
from hcmm_dask.lab.bench.harness import Contender, Harness, median_seconds

_SHAPE, _TOP_K, _THREADS, _REPEATS = (30_000, 384), 10, 2, 3
_LEAST_AGREEMENT = 0.999  # rounding may swap two neighbours that all but tie


def _with_faiss(vectors: NDArray[Any]) -> Any:
    faiss = importlib.import_module("faiss")
    faiss.omp_set_num_threads(_THREADS)
    faiss.normalize_L2(vectors)
    index = faiss.IndexFlatIP(vectors.shape[1])
    index.add(vectors)
    return index.search(vectors, _TOP_K)[1]


def _with_scikit_learn(vectors: NDArray[Any]) -> Any:
    """Use distances between unit vectors, which rank as cosines do and are its fastest route."""
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    search = importlib.import_module("sklearn.neighbors").NearestNeighbors(algorithm="brute")
    with importlib.import_module("threadpoolctl").threadpool_limits(_THREADS):
        return search.fit(vectors).kneighbors(vectors, _TOP_K)[1]


def main() -> None:
    """Print the medians. The rivals start and end in memory, and hcmm-dask in Zarr."""
    vectors = np.random.default_rng(0).standard_normal(_SHAPE, np.float32)
    rivals = {"faiss": _with_faiss, "sklearn": _with_scikit_learn}
    with tempfile.TemporaryDirectory() as folder, unthrottled_cluster(_THREADS) as cluster:
        for name in "ab":
            zarr.create_array(f"{folder}/{name}", data=vectors, chunks=(2500, _SHAPE[1]))

        def ours(b: str) -> Any:
            hcmm.multiply(
                f"{folder}/a", f"{folder}/{b}", f"{folder}/out", client=cluster.client,
                transpose_b=True, measure="cosine", top_k=_TOP_K, overwrite=True, progress=False,
            )  # fmt: skip
            return zarr.open_array(f"{folder}/out/index")[...]

        expected, rivals_copy = ours("a"), vectors.copy()

        def contender(name: str, search: Callable[[], Any]) -> Contender:
            return Contender(
                name,
                run=lambda give_up: search(),
                is_right=lambda found: np.mean(found == expected) >= _LEAST_AGREEMENT,
                reset=partial(np.copyto, rivals_copy, vectors),  # the rivals normalise in place
            )

        contenders = [
            contender("hcmm, one array", partial(ours, "a")),
            contender("hcmm, two arrays", partial(ours, "b")),
            *(contender(x, partial(rivals[x], rivals_copy)) for x in rivals if find_spec(x)),
        ]
        timings = Harness(cluster).rounds(contenders, _REPEATS)
    for name, own in timings.items():
        print(f"{name:<18}{median_seconds(own):5.1f} s")


if __name__ == "__main__":
    main()
