"""Other libraries, other files and workers that are set up otherwise come to no harm."""

import json
import os
import subprocess
import sys
from pathlib import Path

import dask.array
import numpy as np
import pytest
import xarray

from tests.support import (
    assert_within_tolerance,
    eventually,
    gaussian,
    held_until_logged,
    interrupted,
    load,
    multiply_with,
    names,
    seeing_every_event,
    store,
)

A, B = gaussian(600, 300), gaussian(300, 500)
SECRET = "made-up-s3cr3t"


def total_by_xarray(path):
    with xarray.open_dataset(path, engine="h5netcdf") as data:
        return float(data["a"].sum())


def test_workers_open_a_file_with_xarray_during_and_after_a_job(client, tmp_path):
    path, totals = tmp_path / "a.nc", []
    xarray.Dataset({"a": (("r", "k"), A)}).to_netcdf(path, encoding={"a": {"zlib": True}})

    def observer(progress):
        if progress.done and not totals:
            totals.extend(client.run(total_by_xarray, path).values())

    b = store(tmp_path / "b", B)
    with seeing_every_event():
        multiply_with(None, path, b, tmp_path / "c", client, observer, profile=(4, 4, 4))
    totals.extend(client.run(total_by_xarray, path).values())
    assert totals == pytest.approx([A.sum()] * 8)
    assert_within_tolerance(load(tmp_path / "c"), A, B)


def test_a_module_in_the_working_folder_hides_none_of_pythons(tmp_path):
    (tmp_path / "select.py").write_text("raise SystemExit('the wrong select')")
    store(tmp_path / "a", A), store(tmp_path / "b", B)
    command = [Path(sys.executable).with_name("hcmm"), "multiply", "a", "b", "c"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert_within_tolerance(load(tmp_path / "c"), A, B)


@pytest.fixture
def bare(workers, tmp_path):
    """The log of one more worker, which cannot import this package."""
    log = tmp_path / "bare.log"
    command = [sys.executable, "-P", "-m", "distributed.cli.dask_worker", "--no-nanny"]
    command += [workers.cluster.scheduler_address, "--name", "bare", "--nthreads", "1"]
    command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command += ["--preload", "import sys; sys.modules['hcmm_dask'] = None"]
    with log.open("wb") as file, subprocess.Popen(command, stderr=file, cwd=tmp_path) as process:
        try:
            eventually(lambda: "bare" in names(workers))
            yield log
            assert process.poll() is None
            assert workers.client.submit(os.getpid, workers=["bare"]).result(30) == process.pid
        finally:
            process.kill()


def test_a_worker_without_the_package_is_left_alone_and_named(client, bare, tmp_path):
    store(tmp_path / "a", A)
    a = f"simplecache::file://{tmp_path}/a"
    b, options = dask.array.from_array(B, 100) + 0, {"storage_options": {"file": {"token": SECRET}}}
    with held_until_logged("bare is failing") as hooks:
        report = multiply_with(hooks, a, b, tmp_path / "c", client, profile=(4, 4), **options)
    assert_within_tolerance(load(tmp_path / "c"), A, B)
    (left_out,) = [worker for worker in report.workers if worker.name == "bare"]
    assert (left_out.trouble, left_out.shares) == ("failing", 0)
    assert "hcmm_dask" in left_out.cause
    assert left_out.cause in str(report)
    logs = [bare.read_text(), json.dumps(report.to_dict()), str(client.get_scheduler_logs())]
    assert "ModuleNotFoundError" in logs[0]
    assert SECRET not in "".join(logs)


def test_a_job_over_references_starts_afresh_once_their_file_is_rewritten(client, tmp_path):
    array = {"shape": A.shape, "chunks": A.shape, "dtype": "<f8", "zarr_format": 2, "order": "C"}
    array |= dict.fromkeys(("compressor", "filters", "fill_value"))
    references = {"a/.zarray": json.dumps(array), "a/0.0": [str(tmp_path / "a.bin"), 0, A.nbytes]}
    arguments = "reference://a", store(tmp_path / "b", B), tmp_path / "c", client
    options = {"storage_options": {"fo": references}, "profile": (4, 4, 4)}

    for sign, resumes in ((1, True), (-1, False)):
        A.tofile(tmp_path / "a.bin")
        with interrupted() as observer:
            multiply_with(None, *arguments, observer, overwrite=True, **options)
        if not resumes:
            np.negative(A).tofile(tmp_path / "a.bin")
        report = multiply_with(None, *arguments, overwrite=True, **options)
        assert bool(report.tiles_resumed) == resumes
        assert_within_tolerance(load(tmp_path / "c"), sign * A, B)
