"""News from the cluster, gathered on the client's event loop so that no worker can block it."""

from __future__ import annotations

import asyncio
import queue
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from distributed import Client, Future, as_completed

from hcmm_dask.cluster.annotations import Annotations
from hcmm_dask.cluster.roster import Roster, fetch_roster, scheduler_of
from hcmm_dask.errors import ClusterError
from hcmm_dask.worker.specs import Failure, TaskResult

_POLL_SECONDS = 0.25
_SECONDS_PER_WORKER = 2e-3  # keeps polling to a small part of the scheduler's time


@dataclass(frozen=True)
class Answer:
    """How the task with this key ended."""

    key: str
    outcome: TaskResult | Failure
    """This is an empty result for a task that has finished and whose value stays where it is."""


News = Answer | Roster | Callable[[], None]
"""A task's end, the latest list of workers, or a call that another thread has posted."""


class Inbox:
    """One queue of all that the driver has to react to. Its public methods suit any thread."""

    def __init__(self, client: Client, annotations: Annotations) -> None:
        assert client.loop is not None
        self._client, self._loop, self._annotations = client, client.loop, annotations
        self._news: queue.SimpleQueue[News] = queue.SimpleQueue()
        self._completed = as_completed(loop=client.loop)
        self._added = asyncio.Event()
        self._watched: dict[str, Future[Any]] = {}
        self._fetching: set[str] = set()
        self._staying: set[str] = set()
        self._coroutines: set[asyncio.Task[None]] = set()
        self._loop.add_callback(self._open)

    def watch(self, future: Future[Any], *, stays: bool = False) -> None:
        """Report the future's outcome and then release it. A value that `stays` is not fetched."""
        if stays:
            self._staying.add(str(future.key))
        self._watched[str(future.key)] = future
        self._completed.add(future)
        self._loop.add_callback(self._added.set)

    def release(self, key: str) -> None:
        """Give up a task. It is not cancelled, since cancelling a chain can drop the client."""
        self._loop.add_callback(self._release, key)

    def post(self, call: Callable[[], None]) -> None:
        self._news.put(call)

    def get(self, timeout: float) -> News | None:
        try:
            return self._news.get(timeout=timeout)
        except queue.Empty:
            return None

    def close(self) -> None:
        self._loop.add_callback(self._close)

    def _open(self) -> None:
        self._spawn(self._collect())
        self._spawn(self._poll_workers())

    def _spawn(self, coroutine: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(coroutine)
        self._coroutines.add(task)
        task.add_done_callback(self._coroutines.discard)

    def _release(self, key: str) -> None:
        # The scheduler logs an error if a result vanishes while it is being fetched.
        if key not in self._fetching and (future := self._watched.pop(key, None)) is not None:
            self._staying.discard(key)
            future.release()

    def _close(self) -> None:
        for task in self._coroutines:
            task.cancel()
        self._fetching.clear()
        for key in list(self._watched):
            self._release(key)

    async def _collect(self) -> None:
        while await self._added.wait():
            self._added.clear()
            async for future in self._completed:
                if future.key in self._watched:
                    self._fetching.add(future.key)
                    self._spawn(self._deliver(future))

    async def _deliver(self, future: Future[Any]) -> None:
        key = str(future.key)
        self._news.put(Answer(key, await self._outcome(future)))
        self._fetching.discard(key)
        self._release(key)

    async def _outcome(self, future: Future[Any]) -> TaskResult | Failure:
        try:
            if future.status == "error":
                return Failure.of(await future.exception())
            if future.status == "finished" and future.key in self._staying:
                return TaskResult()
            if future.status == "finished":
                # `Client.gather` batches its requests, so one frozen worker would hold up all.
                reply = await scheduler_of(self._client).gather(keys=[future.key])
                if reply["status"] == "OK":
                    outcome: TaskResult | Failure = reply["data"][future.key]
                    return outcome
        except Exception as error:  # whatever keeps an answer away, the task counts as failed
            return Failure(ClusterError(f"a result could not be fetched: {error!r}"), lost=True)
        return Failure(ClusterError("a task was lost or cancelled"), lost=True)

    async def _poll_workers(self) -> None:
        roster = Roster()
        while True:
            await asyncio.sleep(max(_POLL_SECONDS, _SECONDS_PER_WORKER * len(roster.running)))
            try:
                roster = await fetch_roster(self._client, self._annotations)
            except (ClusterError, OSError):
                continue  # the driver notices a client that has lost its scheduler for good
            self._news.put(roster)
