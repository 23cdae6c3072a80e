"""Jobs cope with workers that are set up wrongly, with stuck threads and with a silent store."""

import os
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import hcmm_dask as hcmm
from hcmm_dask.lab.testing.faults import FaultyWorkers, Paced, Strike
from tests.support import (
    assert_within_tolerance,
    gaussian,
    held_until_logged,
    interrupted,
    load,
    multiply_with,
    repeats,
    store,
)

A, B = gaussian(400, 300), gaussian(300, 360)
TILES = {"profile": (2,) * 8}


def can(*command):
    """Return whether this launcher is installed and permitted."""
    found = shutil.which(command[0])
    return found and subprocess.run([*command, "true"], capture_output=True).returncode == 0


@pytest.fixture
def paths(tmp_path):
    return store(tmp_path / "a", A), store(tmp_path / "b", B), tmp_path / "c"


@pytest.fixture
def odd(workers):
    """Give a function that starts one more worker, and returns its name and address."""
    started = []

    def start(*launcher):
        started.append(name := workers.add_worker(launcher=launcher))
        workers.wait_for([name])
        return name, next(at for at, one in workers.members().items() if one.name == name)

    yield start
    workers.kill(*started)


def leaving_out(name, cause, *arguments, **options):
    """Run a job, assert that it blamed this worker and did not use it, and return its report."""
    with held_until_logged(f"{name} is failing", exempt=name) as hooks:
        report = multiply_with(hooks, *arguments, **options, **TILES)
    (worker,) = (worker for worker in report.workers if worker.name == name)
    assert (worker.trouble, worker.shares) == ("failing", 0)
    assert cause in worker.cause
    return report


def test_a_worker_without_s3fs_is_left_out(workers, odd, s3):
    name, address = odd()
    workers.client.run(lambda: sys.modules.update(s3fs=None), workers=[address])
    bucket = s3.bucket()
    urls = s3.store(f"{bucket}/a", A), s3.store(f"{bucket}/b", B), f"{bucket}/c"
    leaving_out(name, "hcmm-dask[s3]", *urls, workers.client, storage_options=s3.options)
    assert_within_tolerance(s3.load(urls[2]), A, B)


def test_another_release_is_left_out_and_costs_no_finished_tile(workers, odd, paths):
    def downgrade():
        from hcmm_dask import release

        release.RELEASE = "0.0.1"

    name, address = odd()
    workers.client.run(downgrade, workers=[address])
    with interrupted() as observer:
        multiply_with(None, *paths, workers.client, observer, **TILES)
    with (
        dask.annotate(workers=[name]),
        pytest.raises(hcmm.ClusterError, match=r"hcmm-dask 0\.0\.1"),
    ):
        multiply_with(Paced(0), *paths, workers.client, workers=2, **TILES)
    assert leaving_out(name, "hcmm-dask 0.0.1", *paths, workers.client).tiles_resumed
    assert workers.client.submit(abs, -1, workers=[address]).result() == 1


@pytest.mark.skipif(not can("unshare", "-rm"), reason="needs mount namespaces")
@pytest.mark.parametrize("kind", ["zarr", "read-only", *repeats("nc", "npy", "output", "scratch")])
def test_a_worker_that_cannot_see_or_write_the_storage_is_left_out(workers, odd, tmp_path, kind):
    hidden = tmp_path / "hidden"
    hidden.mkdir()
    mount = "--bind -o ro $0" if kind == "read-only" else "-t tmpfs none"
    name, _ = odd("unshare", "-rm", "sh", "-c", f'mount {mount} $0 && exec "$@"', str(hidden))
    a, out = hidden / f"a.{kind}", tmp_path / "c"
    if kind == "nc":
        xr.DataArray(A).to_netcdf(a, engine="h5netcdf")
    elif kind == "npy":
        np.save(a, A)
    elif kind == "zarr":
        store(a, A)
    elif kind == "scratch":
        a = A
    else:
        a, out = store(tmp_path / "a", A), hidden / "c"
    b = store(tmp_path / "b", B)
    leaving_out(name, "hidden", a, b, out, workers.client, scratch=hidden)
    assert_within_tolerance(load(out), A, B)


@pytest.mark.skipif(os.getuid() != 0, reason="needs to become another user")
def test_workers_may_be_another_user_of_the_group(workers, odd):
    def become_another_user():
        os.setresuid(65534, 65534, 65534)

    name, address = odd()
    before = os.umask(0o002)
    try:
        with (
            tempfile.TemporaryDirectory() as folder,
            dask.annotate(workers=[name]),
        ):
            Path(folder).chmod(0o770)
            paths = store(f"{folder}/a", A), store(f"{folder}/b", B), f"{folder}/c"
            for become in (False, True):  # the first round loads all modules
                if become:
                    workers.client.run(become_another_user, workers=[address])
                hcmm.multiply(*paths, client=workers.client, overwrite=True)
                assert_within_tolerance(hcmm.matmul(A, B, client=workers.client), A, B)
            assert {chunk.stat().st_uid for chunk in Path(folder).glob("c/product/c/*/*")} == {
                65534
            }
    finally:
        os.umask(before)


def test_backups_of_a_frozen_workers_threads_go_to_other_workers(paths, tmp_path):
    with FaultyWorkers(3, 4) as workers:
        multiply_with(Paced(0.1), *paths, workers.client, profile=(12,))
        strike = Strike("multiply", "freeze", tmp_path / "victim", Paced(0.4))
        report = multiply_with(strike, *paths, workers.client, profile=(1,) * 6, overwrite=True)
    assert {one.name: one.trouble for one in report.workers}[strike.victim] == "unresponsive"
    multiplies = [one for one in report.timeline if one.kind in ("plain", "coded")]
    assert any(one.spare for one in multiplies)
    assert len({(one.worker, one.layer) for one in multiplies}) == len(multiplies)
    assert_within_tolerance(load(paths[2]), A, B)


@pytest.mark.parametrize("step", ["add", *repeats("decode")])
def test_a_lone_worker_gets_round_its_own_stuck_thread(tmp_path, step):
    a, b = gaussian(20, 400_000), gaussian(400_000, 10)
    paths = store(tmp_path / "a", a, (20, 10_000)), store(tmp_path / "b", b, (10_000, 10))
    options = {"code": "chebyshev", "profile": (2,)} if step == "decode" else {}
    strike = Strike(step, "hang", tmp_path / "victim")
    with FaultyWorkers(1, 3) as workers:
        multiply_with(strike, *paths, tmp_path / "c", workers.client, timeout=20, **options)
        assert strike.victim == "worker-0"
    assert_within_tolerance(load(tmp_path / "c"), a, b)


@pytest.mark.parametrize("stalled", ["/c/product/c/", *repeats("/a/zarr.json", "manifest.json")])
def test_a_stalled_request_of_the_client_ends_with_the_timeout(client, s3, stalled):
    bucket, answer = s3.bucket(), threading.Event()
    urls = s3.store(f"{bucket}/a", A), s3.store(f"{bucket}/b", B)
    hcmm.multiply(*urls, f"{bucket}/warm", client=client, storage_options=s3.options)
    s3.intercept = lambda request: stalled in request.path and answer.wait() and 503
    try:
        with pytest.raises(hcmm.StorageError, match="has not answered for timeout=3 s"):
            hcmm.multiply(
                *urls, f"{bucket}/c", client=client, storage_options=s3.options, timeout=3
            )
    finally:
        answer.set()
