"""Workers that are full of other people's data, callers that are tasks, and annotations."""

import dask
import pytest
from distributed import Client, LocalCluster

import hcmm_dask as hcmm
from hcmm_dask.cluster.annotations import Annotations
from hcmm_dask.cluster.roster import MEMORY_SECONDS, Roster, WorkerInfo
from hcmm_dask.dispatch.workers import Pool
from hcmm_dask.engine.watchdog import Watchdog
from hcmm_dask.lab.testing.faults import Paced
from tests.support import assert_within_tolerance, gaussian, multiply_with

A, B = gaussian(60, 50), gaussian(50, 40)


def fresh_cluster(workers, **settings):
    """Its workers have not imported this package."""
    loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", **loopback, **settings
    )


@pytest.mark.long
def test_workers_that_our_import_pauses_give_an_error_that_names_memory(tmp_path):
    def fill(dask_worker):
        import psutil

        spare = 0.77 * dask_worker.memory_manager.memory_limit - psutil.Process().memory_info().rss
        dask_worker.others_data = b"x" * int(spare)

    with (
        fresh_cluster(2, memory_limit="1GiB") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(fill)
        # Many tiles, so that the product is not over before Dask looks at the workers' memory.
        with pytest.raises(hcmm.ClusterError, match="no worker has free memory"):
            multiply_with(Paced(1), A, B, tmp_path / "c", client, profile=(1,) * 30, timeout=120)
        with pytest.raises(hcmm.ClusterError, match=r"no worker has free memory: .* of 1.07 GB"):
            hcmm.matmul(A, B, client=client, timeout=120)


def test_pauses_add_up_until_a_task_finishes():
    worker = {"at": WorkerInfo("w", 1, 1000, 900)}
    watchdog, now = Watchdog(timeout=600), 0
    for finishing in (True, False):
        for _ in range(int(MEMORY_SECONDS) + 1):
            assert watchdog.complaint(now, Pool(), None) is None
            watchdog.see(Roster(running=worker), now + 1)
            watchdog.see(Roster(paused=worker), now := now + 2)
            if finishing:
                watchdog.reset(now)
    assert "no worker has free memory" in watchdog.complaint(now, Pool(), None)
    watchdog.see(Roster(running=worker, paused=worker), now)
    assert watchdog.complaint(now, Pool(), None) is None
    assert "1 worker paused for lack of memory" in watchdog.complaint(now + 600, Pool(), None)


def test_eight_tasks_may_call_at_once_on_fresh_workers():
    with fresh_cluster(4) as cluster, Client(cluster, set_as_default=False) as client:
        calls = [client.submit(hcmm.matmul, A, B, timeout=120, pure=False) for _ in range(8)]
        for product in client.gather(calls):
            assert_within_tolerance(product, A, B)


@pytest.mark.parametrize("spelling", ["tcp://localhost:{}", "localhost:{}", "127.0.0.1:{}"])
def test_a_worker_may_be_named_by_its_host_name(workers, tmp_path, spelling):
    address = min(workers.members())
    with dask.annotate(
        workers=[spelling.format(address.rpartition(":")[2])], priority=lambda key: key[1] + key[2]
    ):
        report = hcmm.multiply(A, B, tmp_path / "c", client=workers.client, timeout=20)
    assert [worker.address for worker in report.workers] == [address]


@pytest.mark.parametrize(
    ("priority", "meant"),
    [
        (lambda key: 3 * key[1] + key[2] + 7, 7),
        (lambda key: -key[1], 0),
        (lambda key: 5 if key.startswith("multiply") else 0, 5),
        (lambda key: 5 * ("multiply" in key), 5),
    ],
)
def test_a_priority_may_be_a_function_of_either_kind_of_key(priority, meant):
    with dask.annotate(priority=priority, workers=lambda key: ["localhost"]):
        annotations = Annotations.current()
    assert (annotations.priority, annotations.workers) == (meant, {"localhost", "127.0.0.1"})


def test_a_function_that_suits_no_key_is_refused_by_name():
    with (
        dask.annotate(priority=lambda key: {}[key]),
        pytest.raises(hcmm.InputError, match=r"annotate\(priority=.*plain value"),
    ):
        Annotations.current()
