"""Showing the scheduler the work that the driver holds back, so that an adaptive cluster grows.

Dask sizes a cluster by the tasks that wait. Ours wait in the driver, so they are stood in for by
tasks that need a resource which no worker has, and never run.
"""

from __future__ import annotations

import math
import uuid
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future

from hcmm_dask.cluster.annotations import unannotated

_MOST_TASKS = 2000
_NOWHERE = {"hcmm-backlog": 1}


def seconds_per_thread() -> float:
    """Return the seconds of waiting work for which Dask would start one more thread."""
    return float(parse_timedelta(dask.config.get("distributed.adaptive.target-duration")))


class Demand:
    """A number of waiting tasks that makes an adaptive cluster grow to a chosen size."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._tasks: list[Future[Any]] = []
        each = parse_timedelta(dask.config.get("distributed.scheduler.unknown-task-duration"))
        self._tasks_per_thread = seconds_per_thread() / each

    @property
    def keys(self) -> list[str]:
        return [str(task.key) for task in self._tasks]

    def ask_for(self, threads: int) -> None:
        """Ask for this many threads in all, counting those that the cluster already has."""
        count = min(math.floor(threads * self._tasks_per_thread), _MOST_TASKS)
        while len(self._tasks) > count:
            self._tasks.pop().release()
        if more := range(len(self._tasks), count):
            token = uuid.uuid4().hex
            keys = [f"backlog-{number}-{token}" for number in more]
            with unannotated():
                self._tasks += self._client.map(int, more, key=keys, resources=_NOWHERE)

    def close(self) -> None:
        self.ask_for(0)
