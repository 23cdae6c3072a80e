import gc
import logging
import os
import signal
import tempfile
from pathlib import Path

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

# An idle worker's monitoring of itself takes 5% of a core, and the tests keep a dozen of them.
os.environ.update(QUIET_WORKERS)
dask.config.refresh()

# A shell's background job ignores Ctrl-C, and so would the programs that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

_SLOW_FOLDERS = {"cli", "cluster", "dashboard", "flows", "lab", "memory"}
# These start first and in this order, so that neither process ends the run with a long file alone.
_LONGEST_FILES = (
    "flows/test_stack.py",
    "persisted/test_persist.py",
    "worker/test_properties.py",
    "cluster/test_memory.py",
    "lab/test_bench.py",
    "cluster/test_faults.py",
    "cluster/test_uneven.py",
    "output/test_remote_stage.py",
    "test_docs.py",
    "cluster/test_shared.py",
    "persisted/test_simulated.py",
    "linalg/test_svd.py",
    "cluster/test_schemes.py",
    "dashboard/test_dashboard.py",
    "report/test_pages.py",
)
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
    """Undo the silencing of pytest's log handler by a cluster that is still up."""
    caplog.handler.setLevel(logging.NOTSET)
    return caplog


@pytest.fixture(scope="session")
def _shared_workers():
    with FaultyWorkers(4, 1) as workers:
        yield workers


@pytest.fixture
def workers(_shared_workers):
    """Give four shared worker processes. Whatever a test does to them is mended after it."""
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


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would put the files with most tests first


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Put the longest files first, and mark as slow whatever needs a cluster or a server."""
    places = {Path(__file__).parent / file: place for place, file in enumerate(_LONGEST_FILES)}
    items.sort(key=lambda item: places.get(item.path, len(places)))
    for item in items:
        folder = item.path.parent.name
        if folder in _SLOW_FOLDERS or _SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker("slow")


def pytest_collection_finish():
    """Spare every later garbage collection from scanning all the modules that were imported."""
    gc.collect()
    gc.freeze()
