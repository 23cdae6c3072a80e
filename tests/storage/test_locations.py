"""URLs, against real servers on loopback, and the secrets in them."""

import pickle
import threading
import zipfile

import fsspec
import numpy as np
import pytest
import zarr
from moto.server import ThreadedMotoServer

from hcmm_dask.errors import HcmmError, StorageError
from hcmm_dask.operands.opening import open_operand
from hcmm_dask.storage import locations
from hcmm_dask.storage.locations import parse_location
from tests.sources.formats import FORMATS, sample_matrix
from tests.sources.reading import read, refusal
from tests.sources.repeats import quick_only

MATRIX = sample_matrix(17, 19)
SECRET = "made-up/s3cr3t"
SERVED = [
    "zarr3-sharded",
    "zarr3-xarray",
    "zarr2-xarray",
    "netcdf3-records",
    "netcdf4-deflated",
    "npy",
]


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(locations, "RETRY_PAUSES", (0, 0))


@pytest.fixture(scope="module")
def s3_options():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    options = {"key": "made-up-key", "secret": SECRET, "endpoint_url": endpoint}
    fsspec.filesystem("s3", **options).mkdir("operands")
    yield options
    server.stop()


@pytest.mark.parametrize(
    ("url", "name"),
    [
        ("s3://bucket/a.zarr/", "s3://bucket/a.zarr"),
        ("s3://key:pass/word@bucket/a.zarr", "s3://bucket/a.zarr"),
        ("https://me:p@ssword@host:8000/a@b.nc?sig=password", "https://host:8000/a@b.nc"),
        ("https://host:8000/a@b.nc", "https://host:8000/a@b.nc"),
        ("zip://a::https://password@host/b.zip?sig=password", "zip://a::https://host/b.zip"),
    ],
)
def test_a_name_holds_no_credential(url, name):
    location = parse_location(url, {"token": "password"})
    assert location.name == name
    assert "word" not in repr(location) + (location / "c/0").name


def test_secrets_are_scrubbed_wherever_they_came_from(monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "from-environment")
    options = {"client_kwargs": {"aws_secret_access_key": "from-options", "region_name": "north"}}
    location = locations.Location("https://me:from%2Durl@host/a?sig=from-query", options)
    text = "from-environment from-options from-url from-query in north at https://u:p@other/b?c=d"
    assert location.scrub(text) == "*** *** *** *** in north at https://other/b"


@pytest.mark.parametrize("name", quick_only(SERVED, 0, 3))
def test_a_web_server_is_read_with_its_query(web, name):
    url = web.publish(name, MATRIX)
    web.intercept = lambda path: None if "?signature=" in path else 401
    operand = open_operand(f"{url}?signature=s3cr3t-value")
    assert operand.places == (url,)
    np.testing.assert_array_equal(read(operand.source), MATRIX)
    assert operand.source.fingerprint() == operand.source.fingerprint()


def test_passing_errors_are_retried_and_lasting_ones_name_the_chunk(web):
    source = open_operand(web.publish("zarr3", MATRIX) + "?signature=s3cr3t-value").source
    for statuses, attempts in (([503, 429], None), ([503] * 9, 3), ([403] * 9, 1)):
        left = list(statuses)
        web.intercept = lambda path, left=left: left and "c/2/1" in path and left.pop()
        if attempts is None:
            np.testing.assert_array_equal(read(source), MATRIX)
            continue
        with pytest.raises(StorageError, match=r"matrix\.zarr/c/2/1") as caught:
            read(source)
        assert len(statuses) - len(left) == attempts
        assert "s3cr3t" not in str(caught.value)
        assert caught.value.__context__ is None


def test_requests_for_chunks_overlap(web):
    source = open_operand(web.publish("zarr3", MATRIX)).source
    together = threading.Barrier(12, timeout=30)
    web.intercept = lambda path: "/c/" in path and together.wait() is None
    np.testing.assert_array_equal(read(source), MATRIX)


@pytest.mark.parametrize("name", quick_only([*SERVED[::2], "zarr3-zipped", "npy"], 0))
def test_s3_is_read_until_the_objects_vanish(tmp_path, s3_options, name):
    filesystem, folder = fsspec.filesystem("s3", **s3_options), f"s3://operands/{name}"
    url = FORMATS[name](tmp_path, MATRIX).replace(str(tmp_path), folder)
    filesystem.put(f"{tmp_path}/", folder, recursive=True)
    operand = open_operand(url, s3_options)
    source = pickle.loads(pickle.dumps(operand.source))
    assert operand.places == (url,)
    assert SECRET not in repr(operand)
    np.testing.assert_array_equal(read(source), MATRIX)
    assert source.fingerprint() == operand.source.fingerprint()
    filesystem.rm(folder, recursive=True)
    source.close()
    assert SECRET not in refusal(read, source, kind=StorageError)
    assert "does not exist" in refusal(open_operand, f"{url}#matrix", s3_options)


def test_a_zarr_object_on_s3_brings_its_options(tmp_path, s3_options):
    filesystem = fsspec.filesystem("s3", **s3_options)
    filesystem.put(FORMATS["zarr3"](tmp_path, MATRIX), "operands/object", recursive=True)
    array = zarr.open_array("s3://operands/object", mode="r", storage_options=s3_options)
    source = open_operand(array).source
    np.testing.assert_array_equal(read(source), MATRIX)
    before = source.fingerprint()
    filesystem.copy("operands/object/c/2/0", "operands/object/c/2/1")
    assert source.fingerprint() != before


@pytest.mark.parametrize("name", ["zarr2-xarray", "zarr3-sharded", "npy"])
def test_a_url_may_pass_through_a_cache(tmp_path, tmp_path_factory, name):
    options = {"simplecache": {"cache_storage": str(tmp_path_factory.mktemp("cache"))}}
    operand = open_operand(f"simplecache::file://{FORMATS[name](tmp_path, MATRIX)}", options)
    np.testing.assert_array_equal(read(operand.source), MATRIX)


def test_a_missing_bucket_or_a_wrong_option_is_one_line(s3_options):
    assert "does not exist" in refusal(open_operand, "s3://absent/a.zarr", s3_options)
    wrong = s3_options | {"unheard_of": SECRET}
    message = refusal(open_operand, "s3://operands/a.zarr", wrong, kind=HcmmError)
    assert "unheard_of" in message
    assert SECRET not in message


@pytest.mark.parametrize("cache", ["", "simplecache::"])
def test_an_archive_has_listed_its_members_before_threads_can_share_it(tmp_path, cache):
    """A thread that reads while another lists would miss a chunk, and take the fill value."""
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a/chunk", b"1")
    filesystem = parse_location(f"{cache}zip://a::file://{tmp_path}/a.zip").filesystem
    assert "a/chunk" in filesystem.dir_cache
