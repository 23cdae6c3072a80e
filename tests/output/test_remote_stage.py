"""Products on an object store: a real S3 emulator, real workers, and faults at every step."""

import gc
import json
import logging
import re
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import dask.array
import fsspec
import numpy as np
import pytest
import xarray
import zarr

import hcmm_dask as hcmm
from hcmm_dask.lab.testing.faults import Paced, Strike
from hcmm_dask.product.run import ProductRun
from hcmm_dask.storage.access import options_for
from hcmm_dask.storage.locations import parse_location
from hcmm_dask.storage.objects import Objects, writable
from tests.sources.reading import refusal
from tests.sources.repeats import quick_only
from tests.storage.s3 import KEY, SECRET
from tests.support import assert_within_tolerance, eventually, gaussian, multiply_with, store

A, B = gaussian(40, 30), gaussian(30, 20)
EYE = np.eye(30)


@pytest.fixture
def out(s3):
    return f"{s3.bucket()}/results/c.zarr"


@pytest.fixture
def multiply(s3, client):
    return lambda *arguments, **options: hcmm.multiply(
        *arguments, client=client, storage_options=s3.options, **options
    )


def labelled(values, **coordinates):
    rows = {name: ("row", labels) for name, labels in coordinates.items()}
    return xarray.DataArray(values, rows, ("row", "inner"))


def what_opens(s3, out):
    """The values by xarray and by Zarr; None where it does not open."""

    def attempt(read):
        try:
            return read()
        except (OSError, TypeError, ValueError):
            return None

    dataset = attempt(lambda: xarray.open_zarr(out, storage_options=s3.options, chunks=None))
    return dataset and dataset["product"].load(), attempt(lambda: s3.load(out))


def changes(request, out):
    """Whether the request changes the output itself."""
    name = out.removeprefix("s3:/") + "/"
    return request.method == "PUT" and request.path.startswith(name)


def staged(s3, out):
    """Without pieces, of which an abandoned task may still add one."""
    return [key for key in s3.keys(out + ".hcmm-partial") if not key.startswith("pieces/")]


def test_a_job_reads_and_writes_s3_while_a_worker_is_frozen(s3, out, client, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    a, b = gaussian(300, 200), gaussian(200, 260)
    bucket = s3.bucket()
    urls = s3.store(f"{bucket}/a", a, (150, 200)), s3.store(f"{bucket}/b", b, (200, 130))
    strike = Strike("write", "freeze", tmp_path / "victim")
    report = multiply_with(strike, *urls, out, client, storage_options=s3.options)
    assert strike.victim
    assert_within_tolerance(s3.load(out), a, b)
    assert staged(s3, out) == []
    assert hcmm.verify(*urls, out, client=client, storage_options=s3.options).ok
    attributes = s3.files.cat(f"{out}/zarr.json").decode()
    logs = repr(client.get_scheduler_logs()) + caplog.text
    shown = json.dumps(report.to_dict()) + repr(report) + str(report) + attributes + logs
    assert urls[0] in attributes
    assert SECRET not in shown
    assert KEY not in shown


def test_an_upload_does_not_count_as_a_thread_s_time(s3, out, multiply):
    def slow_uploads(request):
        if request.method == "PUT" and "/pieces/" in request.path:
            time.sleep(1)

    s3.intercept = slow_uploads
    report = multiply(A, B, out)
    assert 0 < max(worker.busy_seconds for worker in report.workers) <= report.seconds - 1


DRIVER = """
import json, sys
from hcmm_dask.lab.testing.faults import Paced
from tests.support import multiply_with
a, b, out, scheduler, options = sys.argv[1:]
multiply_with(Paced(0.7), a, b, out, scheduler, **json.loads(options))
"""


def test_a_killed_driver_is_resumed_at_once(s3, out, client, multiply, tmp_path, request):
    urls = s3.store(f"{out}-a", A), s3.store(f"{out}-b", B)
    options = {"scheme": "hierarchical", "profile": (2, 2, 2, 2, 2, 2)}
    second_page, killed = threading.Event(), threading.Event()

    def hold_the_second_page(request):
        if request.method == "PUT" and re.search(r"/journal/\w+/0*1$", request.path):
            second_page.set()
            killed.wait(60)
            return 503
        return None

    s3.intercept = hold_the_second_page
    settings = json.dumps(options | {"storage_options": s3.options})
    command = [sys.executable, "-c", DRIVER, *urls, out, client.scheduler.address, settings]
    with subprocess.Popen(command, cwd=request.config.rootpath) as driver:
        reached = second_page.wait(60)
        driver.kill()
    killed.set()
    s3.intercept = None
    assert reached
    assert what_opens(s3, out) == (None, None)
    report = multiply(*urls, out, **options)
    assert 0 < report.tiles_resumed < report.tiles
    assert_within_tolerance(s3.load(out), A, B)


def is_step(step, request, out):
    marker = request.headers.get("x-amz-copy-source", "").endswith("/marker")
    key = request.path.partition("c.zarr/")[2] if changes(request, out) else None
    deleted = request.method == "POST"
    return {
        "stage": request.method == "PUT" and "/commit/" in request.path,
        "mark the group": marker and key == "zarr.json",
        "mark the array": marker and key == "product/zarr.json",
        "delete": deleted,
        "copy": key == "product/c/0/0",
        "open the array": not marker and key == "product/zarr.json",
        "open the group": not marker and key == "zarr.json",
    }[step]


@pytest.mark.parametrize(
    ("step", "by_xarray", "by_zarr"),
    quick_only(
        [
            ("stage", "old", "old"),
            ("mark the group", "old", "old"),
            ("mark the array", None, "old"),
            ("delete", None, None),
            ("copy", None, None),
            ("open the array", None, None),
            ("open the group", None, "new"),
        ],
        2,
        6,
    ),
)
def test_a_commit_that_is_cut_off_mixes_nothing_and_is_finished(
    s3, out, multiply, step, by_xarray, by_zarr
):
    old, new = labelled(gaussian(7, 30), site=np.arange(7)), labelled(A, depth=np.arange(40))
    multiply(old, EYE, out)
    s3.files.pipe(f"{out}/product/c/9/9", b"a chunk of a larger product")
    s3.intercept = lambda request: 403 if is_step(step, request, out) else None
    message = refusal(multiply, new, EYE, out, overwrite=True, kind=hcmm.StorageError)
    assert SECRET not in message
    assert KEY not in message
    s3.intercept = None
    for opened, expected in zip(what_opens(s3, out), (by_xarray, by_zarr), strict=True):
        assert (opened is None) == (expected is None)
        if expected:
            np.testing.assert_allclose(opened, {"old": old, "new": new}[expected], atol=1e-11)

    report = multiply(new, EYE, out, overwrite=by_xarray == "old")
    assert report.tiles_resumed == report.tiles
    product, _ = what_opens(s3, out)
    np.testing.assert_allclose(product, A, atol=1e-11)
    assert set(product.coords) == {"depth"}
    assert not [key for key in s3.keys(out) if "site" in key or "9/9" in key]
    assert staged(s3, out) == []


def test_a_run_that_died_before_cleaning_up_is_finished_only_by_the_same_call(s3, out, multiply):
    s3.intercept = lambda request: 403 if request.method == "POST" else None
    multiply(A, B, out)
    s3.intercept = None
    assert staged(s3, out)
    assert "already exists" in refusal(multiply, 2 * A, B, out)
    assert multiply(A, B, out).tiles_resumed > 0
    assert s3.keys(out + ".hcmm-partial") == []
    assert "already exists" in refusal(multiply, A, B, out)
    assert_within_tolerance(s3.load(out), A, B)


def test_what_is_added_to_an_unfinished_commit_is_not_replaced(s3, out, multiply):
    s3.intercept = lambda request: 403 if is_step("copy", request, out) else None
    refusal(multiply, A, B, out, kind=hcmm.StorageError)
    s3.intercept = None
    assert "has not finished" in refusal(multiply, out, B.T, f"{out}-next")
    s3.files.pipe(f"{out}/notes.txt", b"mine")
    assert "never replaced" in refusal(multiply, A, B, out, overwrite=True)
    assert s3.files.cat(f"{out}/notes.txt") == b"mine"


@pytest.mark.parametrize(("key", "data"), [("", b""), ("", b"x"), ("/zarr.json", b"{}")])
def test_foreign_data_is_never_replaced(s3, out, multiply, key, data):
    s3.files.pipe(out + key, data)
    assert "never replaced" in refusal(multiply, A, B, out, overwrite=True)
    assert s3.keys(out.rpartition("/")[0]) == ["c.zarr" + key]


@pytest.mark.parametrize(
    "step", quick_only(["journal", "stage", "mark the group", "copy", "open the group"], 0, 3)
)
def test_an_older_run_that_stalls_changes_nothing_of_a_newer_one(s3, out, multiply, step):
    stalled, awake = threading.Event(), threading.Event()

    def stall(request):
        page = request.method == "PUT" and "/journal/" in request.path
        if page if step == "journal" else is_step(step, request, out):
            s3.intercept = None
            stalled.set()
            awake.wait(60)

    s3.intercept = stall
    with ThreadPoolExecutor(1) as pool:
        older = pool.submit(multiply, A, B, out, overwrite=True)
        try:
            assert stalled.wait(60)
            multiply(2 * A, B, out, overwrite=True)
            published = s3.files.cat(out, recursive=True, on_error="omit")
        finally:
            awake.set()
        assert "a newer run has taken over" in refusal(older.result)
    assert s3.files.cat(out, recursive=True, on_error="omit") == published
    assert_within_tolerance(s3.load(out), 2 * A, B)


def test_an_older_run_that_came_unseen_has_nothing_left_to_copy(s3, out, multiply):
    older = [f"{out}.hcmm-partial/{key}" for key in ("commit/older/marker", "pieces/older")]
    left = []

    def arrive_after_the_survey(request):
        if request.method == "PUT" and request.path.endswith("/owner"):
            for url in older:
                s3.put_directly(url, b"older")
        if is_step("mark the group", request, out):
            left.append([url for url in older if s3.holds(url)])

    s3.intercept = arrive_after_the_survey
    multiply(A, B, out)
    assert left == [[]]


def test_an_older_run_leaves_the_stage_of_a_live_newer_one_alone(s3, out, client, monkeypatch):
    def take_over(progress):
        s3.files.pipe(f"{out}.hcmm-partial/owner", b"a newer run")

    def commit_after_the_journal(run, index, journal, commit=ProductRun._commit):
        journal.close()  # a commit that overtakes the first page stages its own metadata
        commit(run, index, journal)

    monkeypatch.setattr(ProductRun, "_commit", commit_after_the_journal)
    message = refusal(
        multiply_with,
        Paced(0.3),
        s3.store(f"{out}-a", A),
        s3.store(f"{out}-b", B),
        out,
        client,
        take_over,
        storage_options=s3.options,
    )
    assert "a newer run has taken over" in message
    assert staged(s3, out) == ["owner"]
    assert len(s3.keys(out + ".hcmm-partial")) > 1
    assert s3.keys(out) == []


def test_passing_errors_are_retried(s3, out, multiply):
    failures = {"manifest.json": [500] * 4, "c/0/0": [503] * 4}  # more than botocore tries

    def fail_at_first(request):
        left = next((own for end, own in failures.items() if request.path.endswith(end)), None)
        return left.pop() if left and request.method == "PUT" else None

    s3.intercept = fail_at_first
    multiply(A, B, out)
    assert not any(failures.values())
    assert_within_tolerance(s3.load(out), A, B)


def test_an_output_that_cannot_be_written_is_refused_before_any_work(s3, out, multiply):
    assert "does not exist" in refusal(multiply, A, B, "s3://absent/c.zarr")
    assert "whole bucket" in refusal(multiply, A, B, s3.bucket())
    assert "object store" in refusal(multiply, A, B, s3.options["endpoint_url"] + "/b/c.zarr")
    writes = []
    s3.intercept = lambda request: request.method == "PUT" and (writes.append(request.path) or 403)
    message = refusal(multiply, A, B, out)
    assert "may write" in message
    assert SECRET not in message
    assert len(writes) == 1


def test_storage_that_only_the_client_sees_is_a_clear_error(client, tmp_path):
    private = f"memory://{uuid.uuid4().hex}"
    message = refusal(hcmm.multiply, A, B, f"{private}/c.zarr", client=client, kind=hcmm.HcmmError)
    assert "cannot see" in message
    zarr.create_array(f"{private}/a", data=A)
    b, out = store(tmp_path / "b", B), tmp_path / "c"
    message = refusal(hcmm.multiply, f"{private}/a", b, out, client=client, kind=hcmm.HcmmError)
    assert "cannot be seen" in message
    assert not out.exists()


def test_any_store_that_copies_will_do():
    folder = parse_location(f"memory://{uuid.uuid4().hex}/a[1]")
    objects = writable(folder)
    assert type(objects) is Objects
    objects.write_first("one", b"1")
    objects.copy_from(folder.path("one"), "deep/two")
    objects.delete(["one", "never there"])
    assert objects.keys() == {"deep/two"}
    assert not objects.is_object()
    assert fsspec.filesystem("memory").cat_file(folder.path("deep/two")) == b"1"


def test_options_for_s3_suit_a_web_server_and_a_local_file_too(s3, out, multiply, tmp_path):
    bucket = s3.bucket()
    np.save(tmp_path / "a.npy", A)
    s3.files.pipe_file(f"{bucket}/a.npy", (tmp_path / "a.npy").read_bytes(), ACL="public-read")
    web = f"{s3.options['endpoint_url']}/{bucket.removeprefix('s3://')}/a.npy"
    multiply(web, store(tmp_path / "b", B), out)
    assert_within_tolerance(s3.load(out), A, B)


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("s3://mine/a", {"key": "mine"}),
        ("s3://mine/open/a", {"anon": True}),
        ("s3://mine-too/a", {"key": "plain", "client_kwargs": {"region_name": "north"}}),
        ("gs://bucket/a", {"token": "google"}),
        ("https://host/a?b", {"ssl": False}),
        ("https://host.other/a", {"headers": {"a": "b"}, "client_kwargs": {}}),
        ("zip://a::s3://mine/a.zip", {"s3": {"key": "mine"}}),
    ],
)
def test_each_url_gets_its_own_options(url, expected):
    given = {"key": "plain", "headers": {"a": "b"}, "client_kwargs": {"region_name": "north"}}
    given |= {"s3://mine": {"key": "mine"}, "s3://mine/open/": {"anon": True}}
    given |= {"gs": {"token": "google"}, "https://host": {"ssl": False}}
    assert options_for(url, given) == expected


def test_scratch_may_be_on_s3(s3, client):
    bucket = s3.bucket()
    chunked = dask.array.from_array(A, 16) + 0
    product = hcmm.matmul(chunked, B, client=client, scratch=bucket, storage_options=s3.options)
    assert_within_tolerance(product.compute(scheduler="sync"), A, B)
    assert s3.keys(bucket)
    assert not [key for key in s3.keys(bucket) if "operands" in key]
    del product
    eventually(lambda: gc.collect() is not None and not s3.keys(bucket))
