"""A persisted matrix from the cluster's memory, which heals from parity when its source is gone."""

import gc

import numpy as np
import pytest
import scipy.sparse

import hcmm_dask as hcmm
from hcmm_dask.memory import routes
from tests.memory.arrays import counted, holders, lazy, persisted, scattered
from tests.support import assert_within_tolerance, eventually, gaussian, names, repeats

A, X, Y = gaussian(3000, 200), gaussian(200, 3), gaussian(3000, 3)


def replace_a_worker(workers, op):
    """Kill the oldest worker, start another, and wait until that holds the lost shares."""
    held, (oldest, *_) = op.report.bytes_held, (n for n in workers.processes if n in names(workers))
    workers.wait_for([newcomer := workers.add_worker()])
    eventually(lambda: newcomer in [one.name for one in op.report.workers])
    workers.kill(oldest)

    def is_healed():
        report = op.report
        is_lost = [one.trouble for one in report.workers if one.name == oldest] == ["lost"]
        return is_lost and report.bytes_held == held

    eventually(is_healed)


def test_persist_and_svd_compute_a_lazy_operand_once_and_free_it(workers, client, tmp_path):
    tasks = workers.cluster.scheduler.tasks
    with hcmm.persist(counted(A, (500, 64), tmp_path / "persist")) as op:
        assert_within_tolerance(op @ X, A, X)
        assert_within_tolerance(op.T @ Y, A.T, Y)
        assert op.report.protection == "parity"
        eventually(
            lambda: {key.split("-")[0] for key in map(str, tasks.copy())} == {"hold", "workspace"}
        )
    _, s, _ = hcmm.svd(counted(A, (500, 64), tmp_path / "svd"), 3, center=True)
    np.testing.assert_allclose(s, np.linalg.svd(A - A.mean(axis=0))[1][:3], rtol=1e-4)
    assert [len(list((tmp_path / name).iterdir())) for name in ("persist", "svd")] == [24, 24]


def test_a_matrix_is_persisted_past_a_frozen_worker_that_has_its_chunks(workers, client):
    x = persisted(client, A, (250, -1))
    workers.freeze(holders(workers, x)[0])
    with hcmm.persist(x, timeout=60) as op:
        assert_within_tolerance(op @ X, A, X)
    np.testing.assert_allclose(hcmm.svd(x, 2, timeout=60)[1], np.linalg.svd(A)[1][:2], rtol=1e-4)


def test_lost_shares_come_from_the_source_while_there_is_one(workers, client):
    with hcmm.persist(lazy(A, 500)) as op:
        workers.kill(*names(workers)[:3])
        assert_within_tolerance(op @ X, A, X)


@pytest.mark.parametrize(
    "options",
    [
        {},
        *repeats(
            {"scheme": "hierarchical", "code": "chebyshev"}, {"scheme": "uncoded", "redundancy": 1}
        ),
    ],
)
def test_without_a_source_it_survives_one_death_after_another(workers, client, options):
    a = A.astype("f4") * np.logspace(-20, 20, len(A), dtype="f4")[:, None]
    a[5], a[700, 3], a[2000, 9] = 0, np.nan, np.inf
    finite = np.isfinite(a).all(axis=1)
    x = scattered(client, a, 500)
    with hcmm.persist(x, timeout=60, **options) as op:
        del x
        gc.collect()
        for _ in range(4):  # so that no worker of the first four is left
            replace_a_worker(workers, op)
        product = op @ X.astype("f4")
        assert_within_tolerance(product[finite], a[finite], X.astype("f4"), 1e-5)
        np.testing.assert_array_equal(product[~finite], a[~finite] @ X.astype("f4"))
        assert (op.report.error_bound > 0) == (options.get("scheme") != "uncoded")


def test_integers_heal_exactly_after_the_array_was_changed(workers, client, monkeypatch):
    monkeypatch.setattr(routes, "_CARRIED_BYTES", 0)
    a, thin = np.random.default_rng(0).integers(-100, 100, A.shape, "i1"), np.arange(200)
    right = a.astype(int) @ thin
    with hcmm.persist(a, timeout=60) as op:
        a += 1
        for _ in range(2):
            replace_a_worker(workers, op)
        np.testing.assert_array_equal(op @ thin, right, strict=True)


def test_a_sparse_matrix_heals_from_its_copies(workers, client, monkeypatch):
    monkeypatch.setattr(routes, "_CARRIED_BYTES", 0)
    a = scipy.sparse.random_array(A.shape, density=0.1, format="csr", rng=0)
    dense = a.toarray()
    with hcmm.persist(a, timeout=60, redundancy=1) as op:
        a.data[:] = 0
        for _ in range(2):
            replace_a_worker(workers, op)
        assert_within_tolerance(op @ X, dense, X)


def test_losing_more_than_the_parity_covers_is_an_error_that_says_so(workers, client):
    x = scattered(client, A, 500)
    with hcmm.persist(x, timeout=60) as op:
        del x
        workers.kill(*names(workers)[:2])
        with pytest.raises(hcmm.StorageError, match="cannot be computed again"):
            op @ X
