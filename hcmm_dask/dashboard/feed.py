"""How a driver tells the dashboard's page of its job, on a scheduler that has the page."""

from __future__ import annotations

import json
import math
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, Self

from distributed import Client
from distributed.batched import BatchedSend

from hcmm_dask.report.excerpt import notable_layers, notable_workers
from hcmm_dask.report.records import LayerReport, Observer, Progress, WorkerReport
from hcmm_dask.storage.credentials import redact

FEED = "hcmm-progress"
"""This names both the scheduler's handler and the metadata that gives the format it reads."""
FEED_FORMAT = 1
PAGE = "hcmm"
PAGE_TITLE = PAGE.title()
"""Dask's menu names a page after its route, so every other mention does too."""

_MOST_ROWS = 24
_SECONDS_BETWEEN_SNAPSHOTS = 0.25
_SECONDS_A_ROW = 1e-4  # keeps the snapshots of a vast job to a twentieth of the driver's time


@dataclass(frozen=True)
class Snapshot:
    """The part of a job's state that the page shows, which is small however large the job is."""

    job: str
    state: Literal["running", "finished", "stopped"]
    output: str
    seconds: float
    tiles: int
    tiles_done: int
    worker_count: int
    straggler_count: int
    layer_count: int
    layers_done: int
    workers: list[WorkerReport]
    layers: list[tuple[int, LayerReport]]
    resident: dict[str, int] | None = None

    @classmethod
    def of(cls, job: str, progress: Progress) -> Snapshot:
        return cls(
            job=job,
            state="running",
            output=progress.output,
            seconds=progress.seconds,
            tiles=progress.tiles,
            tiles_done=progress.tiles_done,
            worker_count=len(progress.workers),
            straggler_count=sum(worker.trouble is not None for worker in progress.workers),
            layer_count=len(progress.layers),
            layers_done=sum(layer.done for layer in progress.layers),
            workers=notable_workers(progress.workers, _MOST_ROWS),
            layers=notable_layers(progress.layers, _MOST_ROWS),
            resident=progress.resident,
        )

    def to_json(self) -> str:
        """Serialise it, where possible without the fields that older schedulers would refuse."""
        unknown = {"cause"} if self.resident else {"cause", "resident"}
        return json.dumps(
            self, default=lambda one: {k: vars(one)[k] for k in vars(one).keys() - unknown}
        )

    @classmethod
    def from_json(cls, text: str) -> Snapshot:
        fields = json.loads(text)
        fields["workers"] = [WorkerReport(**worker) for worker in fields["workers"]]
        fields["layers"] = [(number, LayerReport(**layer)) for number, layer in fields["layers"]]
        return cls(**fields)


class Feed:
    """A feed publishes one job's progress. It sends from the client's loop, so nobody waits.

    Snapshots travel on the client's own stream to the scheduler, so the last one arrives even if
    the client closes straight after the job.
    """

    def __init__(self, client: Client, observer: Observer | None = None) -> None:
        """If given, `observer` is called with all that is published, on the publisher's thread."""
        assert client.loop is not None
        self._client, self._loop, self._job = client, client.loop, uuid.uuid4().hex
        self._stream: BatchedSend | None = None
        self._latest: Snapshot | None = None
        self._observer, self._due = observer, -math.inf
        self.wanted = True
        """Whether to make snapshots, which is so until the scheduler proves to lack the page."""

    def __enter__(self) -> Self:
        self._loop.add_callback(self._connect)
        return self

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        if self._latest is not None:
            self._post(replace(self._latest, state="stopped" if error else "finished"))

    def publish_if_due(self, progress: Callable[[], Progress]) -> None:
        if (self.wanted or self._observer) and (start := time.monotonic()) >= self._due:
            self.publish(now := progress())
            rows = len(now.layers) + len(now.workers)
            self._due = start + _SECONDS_BETWEEN_SNAPSHOTS + _SECONDS_A_ROW * rows

    def publish(self, progress: Progress) -> None:
        if self._observer:
            self._observer(progress)
        if self.wanted:
            self._post(Snapshot.of(self._job, progress))

    def _post(self, snapshot: Snapshot) -> None:
        self._latest = snapshot
        with suppress(RuntimeError):  # the loop has closed
            self._loop.add_callback(self._send)

    async def _connect(self) -> None:
        # A client that reconnects gets a new stream, perhaps to a scheduler without the page.
        stream, scheduler = self._client.scheduler_comm, self._client.scheduler
        with suppress(Exception):  # if the scheduler is in trouble, the driver will say so
            if scheduler and await scheduler.get_metadata(keys=[FEED], default=None) == FEED_FORMAT:
                self._stream = stream
        self.wanted = self._stream is not None
        self._send()

    def _send(self) -> None:
        if self._stream is not None and self._latest is not None:
            with suppress(OSError):
                self._stream.send({"op": FEED, "snapshot": self._latest.to_json()})


def dashboard_links(client: Client) -> dict[str, str]:
    """Return links by title, to Dask's own page if it serves any and to ours if it is preloaded."""
    try:
        link = client.dashboard_link
    except KeyError:  # the scheduler serves no pages
        return {}
    if not link:
        return {}
    links = {"Dask dashboard": redact(link)}
    if client.get_metadata(FEED, default=None) is not None:
        links[PAGE_TITLE] = f"{redact(link).removesuffix('/status')}/{PAGE}"
    return links
