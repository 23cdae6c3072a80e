import pytest

from hcmm_dask.storage import locations
from tests.storage.s3 import serving
from tests.storage.web import serving_folder


@pytest.fixture(scope="module")
def _server():
    with serving() as s3:
        yield s3


@pytest.fixture
def s3(_server, monkeypatch):
    monkeypatch.setattr(locations, "RETRY_PAUSES", (0, 0))
    yield _server
    _server.intercept = None


@pytest.fixture
def web(tmp_path):
    with serving_folder(tmp_path) as server:
        yield server
