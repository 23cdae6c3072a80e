"""`persist` on real worker processes."""

import gc
import shutil
import subprocess
import sys
import warnings

import dask.array
import numpy as np
import pandas
import pytest
import scipy.sparse.linalg
import xarray

import hcmm_dask as hcmm
from hcmm_dask.lab.testing.faults import FaultyWorkers
from hcmm_dask.planning import placement
from hcmm_dask.worker import shares
from tests.persisted.test_simulated import assert_norm_wise
from tests.support import assert_within_tolerance, eventually, gaussian, names, restore, store

pytestmark = pytest.mark.slow

A, X, Y = gaussian(601, 40), gaussian(40, 3), gaussian(601, 3)


@pytest.fixture(autouse=True)
def _small_tiles(monkeypatch):
    """So that a small matrix is spread over all workers as a large one is."""
    monkeypatch.setattr(placement, "_SMALLEST_TILE_BYTES", 1)
    monkeypatch.setattr(placement, "_FEWEST_ROWS", 1)


@pytest.fixture(scope="module")
def _eight():
    with FaultyWorkers(8, 1) as workers:
        yield workers


@pytest.fixture
def eight(_eight):
    yield _eight
    _eight.thaw(*_eight.processes)


def saved(tmp_path, a=A):
    np.save(tmp_path / "a.npy", a)
    return tmp_path / "a.npy"


def assert_both_ways(op, a=A):
    assert_within_tolerance(op @ X, a, X)
    assert_norm_wise(op.T @ Y, a, Y)


def count_shares():
    return sum(len(store.shares) for store in shares._stores.values())


def shares_held(client):
    return sum(client.run(count_shares).values())


def test_any_one_of_eight_may_freeze_with_the_storage_gone(eight, tmp_path):
    a = A * np.logspace(-8, 8, len(A))[:, None]
    a[7], a[100, 3], finite = 0, np.nan, np.arange(len(A)) != 100
    with hcmm.persist(path := saved(tmp_path, a), client=eight.client, timeout=60) as op:
        path.unlink()
        for name in names(eight):
            with eight.frozen(name):
                before, forward = op.report.tiles_decoded, op @ X
                between, transposed = op.report.tiles_decoded, op.T @ Y
                assert op.report.tiles_decoded - 3 >= between >= before + 3
            assert np.isnan(forward[100]).all()
            assert_within_tolerance(forward[finite], a[finite], X)
            assert np.isnan(transposed[3]).all()
            assert_norm_wise(np.delete(transposed, 3, 0), np.delete(a, 3, 1), Y)
        report = op.report
    assert (report.products, report.tiles, report.tiles_read) == (16, 16 * 24, 0)
    assert a.nbytes < report.bytes_held <= a.nbytes * 4 / 3 * 1.02
    assert 0 < report.error_bound <= 1e-12


def test_it_is_protected_though_a_worker_was_frozen_from_the_start(eight, tmp_path):
    a = np.random.default_rng(0).integers(-(2**20), 2**20, A.shape)
    x, y = (np.rint(one * 2**20).astype(int) for one in (X, Y))
    eight.freeze("worker-2")
    with hcmm.persist(path := saved(tmp_path, a), client=eight.client, timeout=60) as op:
        path.unlink()
        eight.freeze("worker-5")
        np.testing.assert_array_equal(op @ x, a @ x, strict=True)
        np.testing.assert_array_equal(op.T @ y, a.T @ y, strict=True)
        assert op.report.tiles_decoded >= 6  # more, unless worker-2's shares were loaded elsewhere
        eventually(lambda: {"worker-2", "worker-5"} <= set(op.report.stragglers))
        assert "decoded" in str(op.report)


def test_threads_decode_round_a_frozen_and_then_a_killed_worker(tmp_path):
    path = saved(tmp_path)
    with FaultyWorkers(4, 2) as workers, hcmm.persist(path, client=workers.client) as op:
        path.unlink()
        for fault in (workers.freeze, workers.kill):
            before = op.report.tiles_decoded
            fault("worker-1")
            assert_both_ways(op)
            assert op.report.tiles_decoded >= before + 12


def test_protection_is_rebuilt_on_a_newcomer_and_one_worker_is_enough(workers, tmp_path):
    with hcmm.persist(path := store(tmp_path / "a", A, (20, 9)), client=workers.client) as op:
        held = op.report.bytes_held
        workers.kill(*names(workers)[1:])
        assert_both_ways(op)
        assert op.report.tiles_read or op.report.bytes_read > 2 * A.nbytes
        restore(workers, 4)

        def loads():
            return list(workers.client.run(count_shares).values())

        eventually(lambda: loads() == [4] * 4 and op.report.bytes_held == held)
        shutil.rmtree(path)
        before = op.report.tiles_decoded
        for name in names(workers):
            with workers.frozen(name):
                assert_both_ways(op)
        assert op.report.tiles_decoded >= before + 24


def test_a_source_that_has_changed_is_an_error(workers, tmp_path):
    with hcmm.persist(saved(tmp_path), client=workers.client) as op:
        saved(tmp_path, A + 1)
        assert_both_ways(op)
        workers.kill(*names(workers)[:2])
        with pytest.raises(hcmm.StorageError, match="has changed"):
            op @ X


def test_frozen_workers_beyond_the_code_end_in_a_timeout_that_passes(workers, tmp_path):
    with hcmm.persist(path := saved(tmp_path), client=workers.client, timeout=2) as op:
        path.unlink()
        with (
            workers.frozen(*names(workers)[:2]),
            pytest.raises(hcmm.ClusterError, match="timeout=2"),
        ):
            op @ X
        assert_both_ways(op)


def test_scipys_solvers_run_on_it(client):
    with hcmm.persist(A[:, :12], client=client) as op:
        solution = scipy.sparse.linalg.lsqr(op, Y[:, 0], atol=1e-12, btol=1e-12)[0]
        values = scipy.sparse.linalg.svds(op, 2, return_singular_vectors=False, rng=0)
    np.testing.assert_allclose(solution, np.linalg.lstsq(A[:, :12], Y[:, 0])[0], atol=1e-9)
    np.testing.assert_allclose(sorted(values), np.linalg.svdvals(A[:, :12])[1::-1])


def test_adjoints_vectors_and_large_thin_operands(client):
    a, y = A + 1j * A[::-1], Y + 2j
    with hcmm.persist(a, client=client) as op:
        np.testing.assert_allclose(op.H @ y, a.conj().T @ y)
        np.testing.assert_allclose(op.T @ y[:, 0], a.T @ y[:, 0])
        np.testing.assert_allclose(op.H.T @ X, a.conj() @ X)
        np.testing.assert_allclose(y.T @ op, y.T @ a)
        wide = gaussian(40, 2000)
        np.testing.assert_allclose(op @ wide, a @ wide, atol=1e-10)
        with pytest.raises(ValueError, match="mismatch"):
            op @ Y


@pytest.mark.parametrize("skipna", [False, True])
def test_a_mask_means_the_same_on_every_way_in(client, skipna):
    a, gap = A[:40], 0 if skipna else np.nan
    x = np.ma.masked_array(X.copy(), np.zeros(X.shape, bool))
    x[3, 1], x.mask[3, 1] = 1e6, True
    meant = x.filled(gap)
    with hcmm.persist(a, client=client, skipna=skipna) as op:
        ways = [
            (op @ x, a @ meant),
            (op.dot(x), a @ meant),
            (op * x, a @ meant),
            (op(x[:, 1]), a @ meant[:, 1]),
            (op.matvec(x[:, 1]), a @ meant[:, 1]),
            (op.matmat(list(x)), a @ meant),
            (op.T @ x, a.T @ meant),
            (op.rmatmat(x), a.T @ meant),
            (x.T @ op, meant.T @ a),
            ((op.H @ op) @ x, a.T @ a @ meant),
            ((2 * op - op / 4).T @ x, 1.75 * a.T @ meant),
            (x.T @ -(op**2), -meant.T @ a @ a),
            (op @ dask.array.from_array(x, 20, asarray=False), a @ meant),
            (op @ pandas.Series(x[:, 1].filled(np.nan), dtype="Float64"), a @ meant[:, 1]),
        ]
    for product, right in ways:
        np.testing.assert_allclose(product, right, atol=1e-9, strict=True)


def test_a_thin_operand_with_other_labels_is_warned_of(client):
    rows, columns = list("abcd"), [10, 20, 30]
    a = xarray.DataArray(A[:4, :3], {"cell": rows, "gene": columns})
    x, y = pandas.Series(X[:3, 0], columns), xarray.DataArray(Y[:4, 0], {"cell": rows})
    with hcmm.persist(a, client=client) as op:
        with warnings.catch_warnings(action="error"):
            np.testing.assert_allclose(op @ x, A[:4, :3] @ X[:3, 0])
            np.testing.assert_allclose(op.T @ y, A[:4, :3].T @ Y[:4, 0])
        for product in (lambda: op @ x[::-1], lambda: op.H @ y[::-1], lambda: op.rmatvec(y[::-1])):
            with pytest.warns(UserWarning, match="labels along the summed axis differ"):
                product()


def test_integers_stay_exact_beside_masks_and_duplicates(client):
    a = np.full((3, 2), 2**40 + 1)
    ones = scipy.sparse.coo_array((np.ones(300, "u1"), ([0] * 300, [0] * 300)), (2, 1))
    with hcmm.persist(a, client=client, skipna=True) as op:
        masked = op @ np.ma.masked_array([2**20 + 1, 5], [False, True])
        np.testing.assert_array_equal(masked, a[:, 0] * (2**20 + 1), strict=True)
        np.testing.assert_array_equal(op @ ones, a[:, :1] * 300, strict=True)
        with pytest.raises(hcmm.InputError, match=r"shape \(3, 1000000000000\) takes"):
            op @ np.broadcast_to(1.0, (2, 10**12))


@pytest.mark.parametrize(
    "wrap",
    [
        np.asfortranarray,
        lambda a: dask.array.from_array(a, 100) + 0,
        lambda a: xarray.DataArray(a.reshape(601, 1, 40)),
    ],
)
def test_every_kind_of_operand_is_held_and_its_scratch_removed(client, tmp_path, wrap):
    gaps = np.where(A > 2, np.nan, A)
    with hcmm.persist(wrap(gaps), client=client, skipna=True, scratch=tmp_path) as op:
        assert_both_ways(op, np.nan_to_num(gaps))
    assert list(tmp_path.iterdir()) == []


def test_closing_collection_and_the_clients_death_all_free_it(client, tmp_path):
    def is_clean():
        tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
        return not tasks and not shares_held(client)

    with hcmm.persist(saved(tmp_path), client=client) as op:
        eventually(lambda: shares_held(client) == 16)
    eventually(is_clean)
    assert op.report.bytes_held == 0
    with pytest.raises(hcmm.InputError, match="was closed"):
        op @ X
    view = hcmm.persist(saved(tmp_path), client=client).T
    gc.collect()
    assert_norm_wise(view @ Y, A, Y)
    del view
    eventually(is_clean)
    script = "import sys, hcmm_dask; op = hcmm_dask.persist(sys.argv[1], client=sys.argv[2])"
    script += "; print(); input()"
    command = [sys.executable, "-uc", script, saved(tmp_path), client.scheduler.address]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        assert shares_held(client) > 0
        other.kill()
    eventually(is_clean)


def test_dask_neither_spills_nor_retires_what_is_held(client, tmp_path):
    def spill(dask_worker):
        while dask_worker.data.fast:
            dask_worker.data.evict()

    with hcmm.persist(path := saved(tmp_path), client=client) as op:
        path.unlink()
        client.run(spill)
        assert client.sync(client.scheduler.workers_to_close, target=0) in ([], ())
        assert_both_ways(op)
    eventually(lambda: client.sync(client.scheduler.workers_to_close, target=0))


@pytest.mark.parametrize(
    ("a", "options", "words"),
    [
        (np.broadcast_to(1.0, (10**6, 10**5)), {}, r"needs 1.07 TB .* 4 workers have .* free"),
        (A, {"redundancy": -1}, "fraction from 0 to 4"),
        (A, {"transpose_a": True}, "no option 'transpose_a'"),
        (A[:0], {}, "none of length 0"),
    ],
)
def test_bad_input_is_refused_before_loading(client, tmp_path, a, options, words):
    with pytest.raises(hcmm.InputError, match=words):
        hcmm.persist(a, client=client, scratch=tmp_path, **options)
    assert list(tmp_path.iterdir()) == []
