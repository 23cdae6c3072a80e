"""A cluster that the user passed in is left as it was."""

import gc
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, Security

import hcmm_dask as hcmm
from hcmm_dask.lab.testing.faults import Hooks, Paced
from hcmm_dask.worker.nodes import PartialShare
from hcmm_dask.worker.workspace import ThreadState, Workspace
from tests.support import (
    assert_within_tolerance,
    eventually,
    gaussian,
    load,
    multiply_with,
    repeats,
    seeing_every_event,
    store,
)

A, B = gaussian(400, 300), gaussian(300, 360)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}


@pytest.fixture
def operands(tmp_path):
    return store(tmp_path / "a", A), store(tmp_path / "b", B)


def on_scheduler(dask_scheduler):
    return (
        set(dask_scheduler.tasks),
        set(dask_scheduler.plugins),
        dict(dask_scheduler.task_metadata),
    )


def on_worker(dask_worker):
    # gc.get_objects() would hold on to a tuple that a task is still building, and so break it.
    kinds = Workspace, ThreadState, PartialShare
    ours = [x for x in gc.get_referrers(*kinds) if type(x) in kinds]
    threads = [thread.name for thread in threading.enumerate() if thread.name.startswith("hcmm")]
    return len(ours), threads, sorted(map(str, dask_worker.state.tasks))


@pytest.mark.parametrize("ending", [None, KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("code", ["chebyshev", *repeats("khatri-rao")])
def test_nothing_of_ours_stays(client, operands, tmp_path, ending, code):
    def observer(progress):
        if ending and progress.done:
            raise ending

    theirs = client.submit(sum, [1, 2], pure=False)
    theirs.result()
    eventually(lambda: client.run_on_scheduler(on_scheduler)[0] == {theirs.key})
    scheduler = client.run_on_scheduler(on_scheduler)
    arguments = Paced(0.1), *operands, tmp_path / "c", client, observer
    if ending:
        with seeing_every_event(), pytest.raises(ending):
            multiply_with(*arguments, profile=(4,) * 8, code=code)
    else:
        multiply_with(*arguments, profile=(4,) * 2, code=code)

    def clean():
        found = client.run(on_worker).values()
        return all(
            not count and not threads and set(tasks) <= {theirs.key}
            for count, threads, tasks in found
        )

    eventually(lambda: client.run_on_scheduler(on_scheduler) == scheduler)
    eventually(clean)
    assert theirs.result() == 3


class OutOfMemory(Hooks):
    def before_writing(self, values):
        raise MemoryError("no room for the tile")


@contextmanager
def leaving_no_garbage(client):
    """An idle worker may not run the collector for hours."""
    client.run(gc.disable)
    try:
        yield
        eventually(lambda: not any(count for count, _, _ in client.run(on_worker).values()))
    finally:
        client.run(gc.enable)


def test_a_failed_task_leaves_nothing_for_the_garbage_collector(client, operands, tmp_path):
    (tmp_path / "a/c/1/0").write_bytes(b"not what zstd wrote")
    with leaving_no_garbage(client), pytest.raises(hcmm.StorageError, match="does not decode"):
        hcmm.multiply(*operands, tmp_path / "c", client=client, profile=(4, 4))


def test_an_unforeseen_error_is_logged_and_leaves_nothing_either(client, operands, tmp_path):
    with leaving_no_garbage(client), pytest.raises(hcmm.ClusterError, match="MemoryError: no room"):
        multiply_with(OutOfMemory(), *operands, tmp_path / "c", client, profile=(4, 4))
    assert "in before_writing" in str(client.get_worker_logs())


def test_two_jobs_share_a_cluster(client, operands, tmp_path):
    other = store(tmp_path / "other", -A)
    with ThreadPoolExecutor() as pool:
        jobs = [
            pool.submit(
                multiply_with, Paced(0.05), a, operands[1], tmp_path / out, client, profile=(4,) * 4
            )
            for a, out in ((operands[0], "c"), (other, "d"))
        ]
    assert [job.result().tiles for job in jobs] == [16, 16]
    assert_within_tolerance(load(tmp_path / "c"), A, B)
    assert_within_tolerance(load(tmp_path / "d"), -A, B)


def test_the_current_client_and_all_its_threads_are_used(operands, tmp_path):
    with (
        LocalCluster(n_workers=2, threads_per_worker=3, protocol="tcp://", **LOOPBACK) as cluster,
        Client(cluster),
    ):
        report = multiply_with(Paced(0.3), *operands, tmp_path / "c", None, profile=(6,))
        tall, permutation = gaussian(100_000, 3), np.eye(3)[[2, 0, 1]]
        paths = store(tmp_path / "tall", tall, (5000, 3)), store(tmp_path / "p", permutation)
        for _ in range(3):
            hcmm.multiply(*paths, tmp_path / "d", overwrite=True)
            np.testing.assert_array_equal(load(tmp_path / "d"), tall @ permutation)
    assert [(worker.threads, worker.shares) for worker in report.workers] == [(3, 3), (3, 3)]
    assert_within_tolerance(load(tmp_path / "c"), A, B)


def test_a_tls_cluster_works_through_dasks_settings(operands, tmp_path):
    key, certificate = str(tmp_path / "key.pem"), str(tmp_path / "certificate.pem")
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=localhost"]
    subprocess.run([*request, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    settings = {
        "distributed.comm.require-encryption": True,
        "distributed.comm.tls.ca-file": certificate,
    }
    for role in ("client", "scheduler", "worker"):
        settings[f"distributed.comm.tls.{role}"] = {"key": key, "cert": certificate}
    with (
        dask.config.set(settings),
        LocalCluster(n_workers=2, protocol="tls://", security=Security(), **LOOPBACK) as cluster,
    ):
        assert cluster.scheduler_address.startswith("tls://")
        hcmm.multiply(*operands, tmp_path / "c", client=cluster.scheduler_address)
    assert_within_tolerance(load(tmp_path / "c"), A, B)
