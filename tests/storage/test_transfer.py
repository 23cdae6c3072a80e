"""obstore carries chunks and pieces where it can, and s3fs has the last word."""

import sys
import threading

import numpy as np
import pytest

from hcmm_dask.errors import StorageError
from hcmm_dask.numerics.buffers import Buffers
from hcmm_dask.output.pieces import OWNER, PieceStore
from hcmm_dask.storage.locations import parse_location
from hcmm_dask.storage.transfer import download, upload
from tests.sources.reading import refusal
from tests.storage.s3 import KEY, SECRET, client_of, serving

DATA = bytes(range(200))


@pytest.fixture
def bucket(s3):
    name = s3.bucket()
    s3.files.pipe_file(f"{name}/data", DATA, ACL="public-read")
    return name


@pytest.fixture
def clients(s3, bucket):
    """Who sent each request."""
    seen = []
    s3.intercept = lambda request: seen.append(client_of(request))
    return seen


@pytest.mark.parametrize(("start", "stop"), [(0, None), (0, 7), (7, 50), (7, None), (150, 999)])
def test_obstore_moves_plain_objects(s3, bucket, clients, start, stop):
    folder = parse_location(bucket, s3.options)
    upload(folder, "a.zarr/c/0", DATA)
    assert download(folder, "a.zarr/c/0", start, stop) == DATA[start:stop]
    assert clients == ["obstore", "obstore"]


@pytest.mark.parametrize("key", ["a b", "é", "100%25", "a[1]", "a//b", "a+b", "a#b"])
def test_unusual_names_are_left_to_s3fs(s3, bucket, clients, key):
    folder = parse_location(bucket, s3.options)
    upload(folder, key, DATA)
    assert download(folder, key) == DATA
    assert set(clients) == {"s3fs"}


@pytest.mark.parametrize(
    "options",
    [
        {"requester_pays": True},
        {"s3_additional_kwargs": {"ServerSideEncryption": "AES256"}},
        {"client_kwargs": {"verify": False}},
        {"config_kwargs": {"proxies": {}}},
    ],
)
def test_options_that_obstore_would_ignore_are_left_to_s3fs(s3, bucket, clients, options):
    upload(parse_location(bucket, s3.options | options), "new", DATA)
    assert clients == ["s3fs"]


def test_only_s3fs_says_that_an_object_is_missing(s3, bucket):
    folder = parse_location(bucket, s3.options)
    assert download(folder, "absent") is None
    s3.intercept = lambda request: 404 if client_of(request) == "obstore" else None
    assert download(folder, "data") == DATA


@pytest.mark.parametrize("has_worked", [False, True])
def test_obstore_is_given_up_only_where_it_never_worked(s3, bucket, has_worked):
    folder, tries = parse_location(bucket, s3.options), []
    if has_worked:
        download(folder, "data")
    s3.intercept = lambda request: client_of(request) == "obstore" and (tries.append(1) or 403)
    assert [download(folder, "data") for _ in range(3)] == [DATA] * 3
    assert len(tries) == (3 if has_worked else 1)


def test_s3fs_is_enough(s3, bucket, clients, monkeypatch):
    monkeypatch.setitem(sys.modules, "obstore.store", None)
    assert download(parse_location(bucket, s3.options), "data") == DATA
    assert clients == ["s3fs"]


def test_a_refusal_shows_no_credential(s3, bucket):
    folder = parse_location(bucket, s3.options)
    s3.intercept = lambda request: 403
    for call in ((download, folder, "data"), (upload, folder, "new", DATA)):
        message = refusal(*call, kind=StorageError)
        assert KEY not in message
        assert SECRET not in message


@pytest.mark.parametrize(
    ("options", "signer"),
    [
        ({"key": "given", "secret": "s"}, "given"),
        ({"profile": "research"}, "of-the-profile"),
        ({}, "of-the-environment"),
        ({"anon": True}, None),
    ],
)
@pytest.mark.parametrize("_server", [serving], ids=["moto"], indirect=True)  # takes any identity
def test_obstore_has_the_address_and_identity_of_s3fs(
    s3, bucket, tmp_path, monkeypatch, options, signer
):
    profiles = tmp_path / "credentials"
    profiles.write_text("[research]\naws_access_key_id=of-the-profile\naws_secret_access_key=s\n")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(profiles))
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "of-the-environment")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "s")
    endpoint, seen = s3.options["endpoint_url"], []
    for variable in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.setenv(variable, f"{endpoint}/elsewhere")
    s3.intercept = lambda request: seen.append((client_of(request), request.path, request.headers))
    assert download(parse_location(bucket, options | {"endpoint_url": endpoint}), "data") == DATA
    ((client, path, headers),) = seen
    assert (client, path) == ("obstore", f"{bucket}/data".removeprefix("s3:/"))
    signature = headers.get("Authorization")
    assert f"Credential={signer}/" in signature if signer else signature is None


def test_expected_pieces_are_fetched_together(s3, bucket):
    stage = parse_location(bucket, s3.options)
    upload(stage, OWNER, b"a run")
    pieces = PieceStore(stage / "pieces", Buffers())
    names = [pieces.put_arrays(np.full((2, 2), float(number))) for number in range(3)]
    for send in pieces.take_uploads():
        send()
    all_three = threading.Barrier(3, timeout=30)

    def wait_for_the_others(request):
        all_three.wait()

    s3.intercept = wait_for_the_others
    pieces.expect(names, 32)
    assert [pieces.get_arrays(name)[0][0, 0] for name in names] == [0, 1, 2]
    assert not all_three.broken
