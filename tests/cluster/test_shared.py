"""Jobs take their turn on a cluster that runs other people's work too."""

import errno
import fcntl
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest

import hcmm_dask as hcmm
from hcmm_dask.lab.testing.faults import FaultyWorkers, Paced
from tests.support import (
    assert_within_tolerance,
    eventually,
    gaussian,
    load,
    multiply_with,
    names,
    store,
)

A, B = gaussian(400, 300), gaussian(300, 360)
MEGABYTE = 2**20


@pytest.fixture
def paths(tmp_path):
    return store(tmp_path / "a", A), store(tmp_path / "b", B), tmp_path / "c"


def naps(client, count):
    """Submit short sleeps that go to the workers at once, and not into the scheduler's queue."""
    return client.map(time.sleep, [0.05] * count, pure=False, workers=list(client.nthreads()))


def test_a_later_queue_does_not_overtake_us(client, paths):
    theirs = []

    def observer(progress):
        if not theirs and all("workspace" in str(keys) for keys in client.has_what().values()):
            theirs.extend(naps(client, 1200))

    multiply_with(Paced(0.2), *paths, client, observer, profile=(4,) * 12)
    assert sum(future.done() for future in theirs) < len(theirs) / 2
    client.cancel(theirs)


@pytest.mark.parametrize(("priority", "we_go_first"), [(0, False), (1, True)])
def test_an_earlier_queue_goes_first_unless_we_have_priority(client, paths, priority, we_go_first):
    theirs = naps(client, 1200 if we_go_first else 100)
    theirs[0].result()
    with dask.annotate(priority=priority):
        hcmm.multiply(*paths, client=client)
    assert (sum(future.done() for future in theirs) < 0.75 * len(theirs)) == we_go_first
    client.cancel(theirs)


@pytest.mark.parametrize("loose", [False, True])
def test_only_the_annotated_workers_are_used(workers, paths, loose):
    chosen = names(workers)[:2]
    with dask.annotate(workers=chosen, allow_other_workers=loose):
        report = multiply_with(Paced(0.02), *paths, workers.client, profile=(2,) * 4)
    assert sorted(worker.name for worker in report.workers) == chosen
    assert_within_tolerance(load(paths[2]), A, B)


def test_annotated_resources_choose_the_workers_and_their_threads(workers, paths):
    launcher = "env", "DASK_DISTRIBUTED__WORKER__RESOURCES__LICENCE=2"
    workers.wait_for([name := workers.add_worker(threads=3, launcher=launcher)])
    with dask.annotate(resources={"licence": 1}):
        report = hcmm.multiply(*paths, client=workers.client)
        with hcmm.persist(paths[0], client=workers.client) as op:
            assert_within_tolerance(op @ B, A, B)
    assert [(worker.name, worker.threads) for worker in report.workers] == [(name, 2)]
    with dask.annotate(resources={"gpu": 1}), pytest.raises(hcmm.ClusterError, match="gpu"):
        hcmm.multiply(*paths, client=workers.client, overwrite=True, timeout=0.2)
    workers.kill(name)


def test_every_thread_may_call_us_at_once(client, tmp_path):
    def square_twice(scale):
        once = hcmm.matmul(scale * np.eye(3), np.eye(3), timeout=60)
        with hcmm.persist(once, timeout=60) as op:
            return op @ (op @ np.ones(3))

    futures = [
        client.submit(square_twice, scale, workers=[address], pure=False)
        for scale, address in enumerate(client.nthreads())
    ]
    assert [result[0] for result in client.gather(futures)] == [0, 1, 4, 9]


def fill_to(fraction, dask_worker):
    memory = dask_worker.monitor.get_process_memory
    dask_worker.ballast = getattr(dask_worker, "ballast", [])
    size = int(fraction * dask_worker.memory_manager.memory_limit - memory())
    dask_worker.ballast.append(np.ones(size, np.uint8))


def test_the_plan_goes_by_the_memory_that_is_free(tmp_path):
    a, out = gaussian(2500, 600), tmp_path / "c"
    path = store(tmp_path / "a", a, compressors=None)
    with FaultyWorkers(1, 1, memory_limit=1000 * MEGABYTE) as workers:
        options = {"client": workers.client, "transpose_b": True, "overwrite": True}

        def fill(fraction):
            workers.client.run(fill_to, fraction)
            least = (fraction - 0.002) * 1000 * MEGABYTE
            eventually(lambda: all(one.memory_used > least for one in workers.members().values()))

        roomy = hcmm.multiply(path, path, out, **options).plan
        fill(0.785)
        tight = hcmm.multiply(path, path, out, timeout=20, **options).plan
        assert tight.tiles > roomy.tiles
        assert_within_tolerance(load(out), a, a.T)
        fill(0.795)
        with pytest.raises(hcmm.ClusterError, match="no worker has free memory"):
            hcmm.multiply(path, path, out, timeout=1, **options)


def test_a_file_system_without_flock_still_keeps_a_second_run_out(client, paths, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    def observer(progress):
        with ThreadPoolExecutor() as pool:
            refusals.append(pool.submit(hcmm.multiply, *paths, client=client).exception())

    refusals = []
    monkeypatch.setattr(fcntl, "flock", refuse)
    multiply_with(Paced(0.1), *paths, client, observer)
    assert "another run is writing" in str(refusals[0])
    assert_within_tolerance(load(paths[2]), A, B)
    assert sorted(path.name for path in paths[2].parent.iterdir()) == ["a", "b", "c"]
