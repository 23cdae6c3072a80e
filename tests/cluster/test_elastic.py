"""Jobs finish on clusters that start empty, grow and shrink."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

import hcmm_dask as hcmm
from hcmm_dask.cli import main
from hcmm_dask.lab.testing.faults import FaultyWorkers, Paced
from tests.support import (
    assert_within_tolerance,
    eventually,
    gaussian,
    load,
    multiply_with,
    repeats,
    store,
)

A, B = gaussian(400, 300), gaussian(300, 360)


@pytest.fixture
def paths(tmp_path):
    return store(tmp_path / "a", A), store(tmp_path / "b", B), tmp_path / "c"


@pytest.fixture(params=["threads", *repeats("processes")])
def empty(request):
    """Give the client of a cluster without workers. Those that are threads start at once."""
    with (
        LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            processes=request.param == "processes",
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def unwritten(path, size):
    zarr.create_array(path, shape=(size, size), chunks=(1000, 1000), dtype="f8", compressors=None)
    return path


def test_an_adaptive_cluster_grows_and_shrinks(empty, paths):
    empty.cluster.adapt(minimum=0, maximum=3, interval="200ms")
    sizes = []

    def observer(progress):
        sizes.append(len(empty.nthreads()))

    multiply_with(Paced(0.5), *paths, empty, observer, profile=(1,) * 50)
    assert (sizes[0], max(sizes)) == (1, 3)
    assert_within_tolerance(load(paths[2]), A, B)
    eventually(lambda: not empty.nthreads())


def test_the_last_worker_is_replaced(empty, paths):
    empty.cluster.adapt(minimum=0, maximum=1, interval="200ms")
    retired = []

    def observer(progress):
        if progress.done and not retired:
            retired.extend(empty.nthreads())
            empty.cluster.scale(0)

    report = multiply_with(Paced(0.3), *paths, empty, observer, profile=(1,) * 10)
    assert [worker.trouble for worker in report.workers] == ["lost", None]
    assert_within_tolerance(load(paths[2]), A, B)


def test_the_plan_is_for_the_workers_that_were_asked_for(empty, paths, tmp_path):
    empty.cluster.scale(1)
    empty.wait_for_workers(1)
    empty.cluster.scale(3)
    report = hcmm.multiply(*paths, client=empty, scheme="hierarchical", profile=(3, 1))
    assert (report.plan.workers, len(report.workers)) == (3, 3)
    assert_within_tolerance(load(paths[2]), A, B)


def test_a_lone_worker_is_not_taken_for_the_whole_cluster(paths, tmp_path):
    large = unwritten(tmp_path / "large", 12_000)
    with FaultyWorkers(1, 1) as workers, ThreadPoolExecutor() as pool:
        client = workers.client
        assert hcmm.plan(large, large, client=client).workers == 4
        assert hcmm.plan(*paths[:2], client=client).workers == 1

        report = hcmm.multiply(*paths, client=client, workers=4, profile=(4, 3, 1))
        assert (report.plan.workers, len(report.workers)) == (4, 1)

        fixed = {"scheme": "polynomial", "profile": 2, "workers": 2, "overwrite": True}
        with pytest.raises(hcmm.ClusterError, match="only 1 of 2 worker threads"):
            hcmm.multiply(*paths, client=client, timeout=0.3, **fixed)
        waiting = pool.submit(hcmm.multiply, *paths, client=client, **fixed)
        workers.add_worker()
        assert len(waiting.result().workers) == 2
    assert_within_tolerance(load(paths[2]), A, B)


def test_a_cluster_that_is_started_has_as_many_workers_as_asked_for(paths):
    report = hcmm.multiply(*paths, workers=3, timeout=math.inf)
    assert (report.plan.workers, len(report.workers)) == (3, 3)


def test_the_scheduler_is_found_by_its_file(workers, paths, tmp_path, capsys):
    file = tmp_path / "scheduler.json"
    with pytest.raises(hcmm.ClusterError, match="cannot read the scheduler file"):
        hcmm.multiply(*paths, client=file)
    file.write_text("[]")
    with pytest.raises(hcmm.InputError, match="holds no address"):
        hcmm.multiply(*paths, client=str(file))
    workers.client.write_scheduler_file(str(file))
    workers.client.scheduler_file = None
    with pytest.raises(SystemExit) as ending:
        main(
            [
                "multiply",
                *map(str, paths),
                "--scheduler-file",
                str(file),
                "--workers",
                "6",
                "--json",
            ]
        )
    report = json.loads(capsys.readouterr().out)
    assert not ending.value.code
    assert (report["plan"]["workers"], len(report["workers"])) == (6, 4)


def test_the_scheduler_is_found_in_dasks_settings(workers, paths):
    with dask.config.set({"scheduler-address": workers.cluster.scheduler_address}):
        assert len(hcmm.multiply(*paths).workers) == 4


def test_no_cluster_without_tls_is_started_where_tls_is_required():
    with (
        dask.config.set({"distributed.comm.require-encryption": True}),
        pytest.raises(hcmm.ClusterError, match="require-encryption"),
    ):
        hcmm.matmul(np.eye(2), np.eye(2))
