"""Every scheme and code passes one conformance suite, on workers of one and of three threads."""

import numpy as np
import pytest
from dask.utils import key_split
from distributed import get_task_stream

import hcmm_dask as hcmm
from hcmm_dask.lab.testing.faults import FaultyWorkers, Paced, Strike
from tests.support import assert_within_tolerance, gaussian, load, multiply_with, repeats, store

A, B = gaussian(1013, 701), gaussian(701, 907)
CODES = ["khatri-rao", "chebyshev", "monomial"]
PROFILES = {"adaptive": None, "hierarchical": (3, 2), "polynomial": (3,), "sum-rate": (2, 1)}
SUITABLE = [{"scheme": "uncoded"}] + [
    {"scheme": scheme, "code": code, "profile": profile}
    for scheme, profile in PROFILES.items()
    for code in CODES
]


@pytest.fixture(scope="module")
def ten():
    with FaultyWorkers(10, 1) as workers:
        yield workers


@pytest.fixture(scope="module")
def threaded():
    with FaultyWorkers(3, 3) as workers:
        yield workers


@pytest.fixture(scope="module")
def operands(tmp_path_factory):
    folder = tmp_path_factory.mktemp("operands")
    return store(folder / "a", A, (211, 307)), store(folder / "b", B, (97, 907), compressors=None)


@pytest.mark.parametrize("options", [{}, {"scheme": "hierarchical", "profile": (8, 4, 3, 1)}])
def test_two_of_ten_workers_frozen(ten, operands, tmp_path, options):
    with ten.frozen("worker-2", "worker-5"):
        report = hcmm.multiply(*operands, tmp_path / "c", client=ten.client, timeout=60, **options)
    assert_within_tolerance(load(tmp_path / "c"), A, B)
    by_name = {worker.name: worker for worker in report.workers}
    assert by_name["worker-2"].shares == by_name["worker-5"].shares == 0


def test_the_task_stream_shows_every_kind_of_node(ten, operands, tmp_path):
    options = {"scheme": "hierarchical", "profile": (8, 4, 3, 1)}
    with ten.frozen("worker-2", "worker-5"), get_task_stream(ten.client) as stream:
        report = hcmm.multiply(*operands, tmp_path / "c", client=ten.client, **options)
    assert {"encode", "multiply", "decode"} <= {key_split(task["key"]) for task in stream.data}
    assert [layer.grid for layer in report.layers] == [(4, 2), (4, 1), (3, 1), (1, 1)]


@pytest.mark.parametrize("options", SUITABLE, ids=lambda o: f"{o['scheme']}-{o.get('code')}")
@pytest.mark.parametrize("cluster", ["threaded", *repeats("ten")])
def test_conformance_with_a_frozen_worker(request, cluster, tmp_path, options):
    workers = request.getfixturevalue(cluster)
    a, b = gaussian(211, 101) * np.logspace(-8, 8, 211)[:, None], gaussian(101, 199)
    a[7], b[3, 5] = 0, np.nan
    paths = store(tmp_path / "a", a.T), store(tmp_path / "b", b), tmp_path / "c"
    with workers.frozen("worker-0"):
        report = hcmm.multiply(
            *paths, client=workers.client, transpose_a=True, timeout=60, **options
        )
    product, clean = load(tmp_path / "c"), np.arange(199) != 5
    assert np.isnan(product[:, 5]).all()
    assert_within_tolerance(product[:, clean], a, b[:, clean])
    assert report.error_bound <= 1e-12
    if options.get("code", "khatri-rao") != "khatri-rao":
        assert report.tiles_decoded == report.tiles > 1


def test_the_default_scheme_finishes_through_a_parity_share(client, tmp_path):
    """Three large tiles leave one worker free, and it cannot know which tile will be late."""

    class SlowCopies(Paced):
        def duration(self, work):
            return self.seconds * work.share.plain

    a, b = gaussian(3600, 3000), gaussian(3000, 1200)
    paths = [
        store(tmp_path / name, x, (1200, 1000), compressors=None)
        for name, x in zip("ab", (a, b), strict=True)
    ]
    strike = Strike("multiply", "freeze", tmp_path / "victim", SlowCopies(4.0))
    with get_task_stream(client) as stream:
        report = multiply_with(strike, *paths, tmp_path / "c", client, profile=(3,))
    assert_within_tolerance(load(tmp_path / "c"), a, b)
    assert report.tiles_decoded == 1
    assert {"encode", "multiply", "decode"} <= {key_split(task["key"]) for task in stream.data}


def test_uncoded_gives_the_same_bits_whoever_computes(ten, operands, tmp_path):
    hcmm.multiply(*operands, tmp_path / "c", client=ten.client, scheme="uncoded")
    with ten.frozen("worker-0", "worker-1", "worker-7"):
        report = hcmm.multiply(*operands, tmp_path / "d", client=ten.client, scheme="uncoded")
    assert load(tmp_path / "c").tobytes() == load(tmp_path / "d").tobytes()
    assert report.tiles_decoded == 0


def test_one_tile_with_a_long_sum_uses_several_workers(ten, tmp_path):
    ones = np.ones((8, 80_000))
    paths = store(tmp_path / "a", ones, (8, 5000)), store(tmp_path / "b", ones.T, (5000, 8))
    with ten.frozen("worker-0"):
        report = multiply_with(Paced(0.2), *paths, tmp_path / "c", ten.client)
    assert (load(tmp_path / "c") == 80_000).all()
    assert sum(worker.shares > 0 for worker in report.workers) > 2
