import gc
import tempfile
import time

import pytest
from distributed import Future


@pytest.fixture(autouse=True)
def _no_shared_disk(_shared_workers, monkeypatch, tmp_path):
    """Make the client's temporary folder unusable, so that no test can go through it unnoticed."""
    (tmp_path / "no-folder").touch()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "no-folder"))


@pytest.fixture
def client(workers):
    """Give the shared client as the current one. The test must leave no task on the scheduler."""
    with workers.client.as_current():
        yield workers.client
    workers.thaw(*workers.living())

    tasks, deadline = workers.cluster.scheduler.tasks, time.monotonic() + 10
    while tasks and time.monotonic() < deadline:
        gc.collect()
        time.sleep(0.02)
    left = [(key, task.state) for key, task in tasks.copy().items() if task.who_wants]
    workers.client.cancel([Future(key, workers.client) for key, _ in left])
    assert not left
