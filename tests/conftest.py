import logging
import os
import signal
import tempfile

import dask
import pytest
from hypothesis import HealthCheck, Phase, settings

from hcmm_dask.lab.testing.faults import QUIET_WORKERS, FaultyWorkers
from hcmm_dask.storage import locations
from tests.storage import seaweed
from tests.storage.s3 import serving
from tests.storage.web import serving_folder
from tests.support import restore

# Set before anything imports Prefect or a cloud client, so that tests reach only loopback.
_prefect_home = tempfile.TemporaryDirectory(prefix="hcmm-prefect-", ignore_cleanup_errors=True)
os.environ.pop("PREFECT_API_URL", None)
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    DO_NOT_TRACK="1",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    PREFECT_HOME=_prefect_home.name,
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    PREFECT_WORKER_WEBSERVER_HOST="127.0.0.1",
)

# An idle worker's watch on itself takes 5% of a core, and the tests keep a dozen of them.
os.environ.update(QUIET_WORKERS)
dask.config.refresh()

# A shell's background job ignores Ctrl-C, and so would the programs that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

_SLOW_FOLDERS = {"cli", "cluster", "dashboard", "flows", "lab"}
_SLOW_FIXTURES = {"_server", "_shared_workers", "browser", "s3_options"}

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("unshrunk", settings.get_profile("seeded"), phases=[Phase.generate])
settings.load_profile("seeded")


@pytest.fixture
def caplog(caplog):
    """A cluster that is still up from an earlier test has silenced pytest's handler with Dask's."""
    caplog.handler.setLevel(logging.NOTSET)
    return caplog


@pytest.fixture(scope="session")
def _shared_workers():
    with FaultyWorkers(4, 1) as workers:
        yield workers


@pytest.fixture
def workers(_shared_workers):
    """Four worker processes that tests share. Whatever a test does to them is mended after it."""
    yield _shared_workers
    restore(_shared_workers, 4)


@pytest.fixture
def client(workers):
    return workers.client


_SEAWEED = pytest.param(
    seaweed.serving_seaweed,
    id="seaweed",
    marks=[pytest.mark.long, pytest.mark.skipif(not seaweed.INSTALLED, reason="needs weed")],
)


@pytest.fixture(scope="module", params=[pytest.param(serving, id="moto"), _SEAWEED])
def _server(request):
    with request.param() as s3:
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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`make test-fast` leaves out whatever needs a cluster or a server, or starts a program."""
    for item in items:
        folder = item.path.parent.name
        if folder in _SLOW_FOLDERS or _SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker("slow")
