"""`persist` on real workers that start, retire, die and run out of memory."""

import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

import hcmm_dask as hcmm
from hcmm_dask.lab.testing.faults import FaultyWorkers
from hcmm_dask.linalg.decomposition import SvdCall
from hcmm_dask.numerics import thin_sum
from hcmm_dask.options import Options
from tests.persisted.test_persist import X, assert_both_ways, saved
from tests.support import assert_within_tolerance, eventually, gaussian, names

pytestmark = pytest.mark.slow


def test_it_gains_parity_from_newcomers_and_outlives_those_that_leave_together(tmp_path):
    with FaultyWorkers(1, 1) as workers, hcmm.persist(saved(tmp_path), client=workers.client) as op:
        assert op.report.protection == "none"
        for _ in range(3):
            workers.add_worker()
        blamed = set()

        def is_protected():
            blamed.update(w.name for w in op.report.workers if w.trouble == "unresponsive")
            return op.report.protection == "parity"

        eventually(is_protected)
        assert not blamed, "workers that were only starting were blamed"
        hidden = saved(tmp_path).rename(tmp_path / "hidden")
        for name in names(workers):
            with workers.frozen(name):
                assert_both_ways(op)
        assert (op.report.tiles_decoded >= 6, op.report.tiles_read) == (True, 0)
        hidden.rename(tmp_path / "a.npy")

        address = {worker.name: at for at, worker in workers.members().items()}
        workers.client.retire_workers([address["worker-0"], address["worker-3"]])
        assert_both_ways(op)
        newcomer = workers.add_worker()
        eventually(lambda: newcomer in {worker.name for worker in op.report.workers})
        workers.kill("worker-1", newcomer)
        eventually(lambda: [w.trouble for w in op.report.workers].count("lost") == 4)
        assert_both_ways(op)


def test_workers_starts_as_many_and_they_are_not_blamed_for_starting(tmp_path):
    with hcmm.persist(saved(tmp_path), workers=4) as op:
        report = op.report
    assert (len(report.workers), report.protection) == (4, "parity")
    assert "unresponsive" not in {worker.trouble for worker in report.workers}


def unwritten(path, shape):
    """A matrix of ones that takes no room on disk."""
    zarr.create_array(path, shape=shape, chunks=(1000, shape[1]), dtype="f4", fill_value=1)
    return path


@pytest.mark.long
@pytest.mark.parametrize("call", ["persist", "svd"])
def test_an_adaptive_cluster_grows_until_the_matrix_fits_with_parity(tmp_path, call):
    loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with (
        LocalCluster(
            n_workers=0, threads_per_worker=1, host="127.0.0.1", memory_limit="500MB", **loopback
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=8, interval="200ms")
        path = unwritten(tmp_path / "a", (350_000, 250))
        if call == "svd":
            report = SvdCall(path, 1, tmp_path / "out", Options()).run(client)
            assert report.singular_values == pytest.approx([np.sqrt(350_000 * 250)], 1e-4)
            assert report.matrix.protection == "parity"
            return
        with pytest.raises(hcmm.InputError, match=r"needs 10 GB .* if more are coming"):
            hcmm.persist(unwritten(tmp_path / "b", (10**7, 250)), client=client)
        with hcmm.persist(path, client=client) as op:
            assert op.report.protection == "parity"
            assert 4 <= len(op.report.workers) < 8
            np.testing.assert_allclose(op @ np.ones(250, "f4"), 250, rtol=1e-5)
        eventually(lambda: not client.nthreads())


def test_a_memory_error_on_every_worker_costs_only_that_product(client, tmp_path):
    def fail_at_seven_columns(on):
        def add(self, rows, slab):
            if self._thin.shape[1] == 7:
                raise MemoryError("no room for seven")
            return thin_sum.add(self, rows, slab)

        thin_sum.add = getattr(thin_sum, "add", thin_sum.ThinSum.add)
        thin_sum.ThinSum.add = add if on else thin_sum.add

    with hcmm.persist(path := saved(tmp_path), client=client) as op:
        before = op.report
        client.run(fail_at_seven_columns, True)
        try:
            with pytest.raises(hcmm.ClusterError, match="MemoryError: no room for seven"):
                op @ gaussian(40, 7)
        finally:
            client.run(fail_at_seven_columns, False)
        path.unlink()
        assert_both_ways(op)
        assert op.report.bytes_held >= before.bytes_held
        assert "failing" not in {worker.trouble for worker in op.report.workers}


async def paused_at(dask_worker, fraction):
    dask_worker.memory_manager.memory_pause_fraction = fraction
    await dask_worker.memory_manager.memory_monitor(dask_worker)


def test_paused_workers_fail_a_product_by_name_and_the_next_one_works(client, tmp_path):
    with hcmm.persist(saved(tmp_path), client=client) as op:
        client.run(paused_at, fraction=1e-9)
        try:
            with pytest.raises(hcmm.ClusterError, match="no worker has free memory"):
                op @ X
        finally:
            client.run(paused_at, fraction=0.8)
        assert_both_ways(op)


@pytest.mark.long
def test_a_wide_operand_goes_in_blocks_that_small_workers_can_take(tmp_path):
    a, wide = gaussian(20_000, 400), gaussian(400, 4000)
    with (
        FaultyWorkers(2, 1, memory_limit=500 * 10**6) as workers,
        hcmm.persist(saved(tmp_path, a), client=workers.client, timeout=60) as op,
    ):
        product = op @ wide
        assert_within_tolerance(product[::500], a[::500], wide)
        np.testing.assert_allclose(op.T @ product[:, :1000], a.T @ product[:, :1000], atol=1e-6)
        assert op.report.products == 2
        assert "lost" not in {worker.trouble for worker in op.report.workers}
