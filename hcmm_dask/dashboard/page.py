"""The scheduler's side of the page `/hcmm`: the jobs that it has heard of, and their HTML."""

from __future__ import annotations

import logging
import re
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from distributed import Scheduler
from tornado import web

from hcmm_dask import internals
from hcmm_dask.dashboard.feed import FEED, FEED_FORMAT, PAGE, PAGE_TITLE, Snapshot
from hcmm_dask.report.pages import render
from hcmm_dask.report.progress import TimeLeft, format_wait

STALE_SECONDS = 15  # a driver reports several times a second, and a vast job every few seconds
FORGOTTEN_SECONDS = 300
ENDED_JOBS_KEPT = 5

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Entry:
    """One job's card on the page."""

    snapshot: Snapshot
    age: float
    """How many seconds ago its driver was last heard."""
    left: str | None
    """The time that it still needs, as text, or None if that is not known."""

    @property
    def state(self) -> str:
        silent = self.snapshot.state == "running" and self.age > STALE_SECONDS
        return "stale" if silent else self.snapshot.state


class Board:
    """The jobs that a scheduler has heard of: those that are running, and the last few others."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._jobs: dict[str, Snapshot] = {}
        self._heard: dict[str, float] = {}
        self._time_left: defaultdict[str, TimeLeft] = defaultdict(TimeLeft)

    def receive(self, snapshot: str, client: str | None = None) -> None:
        """Take in a snapshot. This never raises, because Dask would then drop its sender."""
        try:
            parsed = Snapshot.from_json(snapshot)
            self._jobs[parsed.job], self._heard[parsed.job] = parsed, self._clock()
            self._left(parsed)
        except (KeyError, TypeError, ValueError):
            logger.warning("%s sent progress that this release of hcmm-dask cannot read", client)
        self._prune()

    def entries(self) -> list[Entry]:
        """List unfinished jobs in the order that they began, and then the others, latest first."""
        self._prune()
        jobs = [job for job, snapshot in self._jobs.items() if snapshot.state == "running"]
        now = self._clock()
        return [
            Entry(self._jobs[job], now - self._heard[job], self._left(self._jobs[job]))
            for job in jobs + self._ended()
        ]

    def _left(self, job: Snapshot) -> str | None:
        """Estimate the time left. It is done here so that the snapshots need no new field."""
        seconds = self._time_left[job.job].estimate(job.tiles_done, job.tiles, job.seconds)
        return None if seconds is None else format_wait(seconds)

    def _ended(self) -> list[str]:
        jobs = [job for job, snapshot in self._jobs.items() if snapshot.state != "running"]
        return sorted(jobs, key=self._heard.__getitem__, reverse=True)

    def _prune(self) -> None:
        limit = self._clock() - FORGOTTEN_SECONDS
        silent = [
            job
            for job, snapshot in self._jobs.items()
            if snapshot.state == "running" and self._heard[job] < limit
        ]
        for job in silent + self._ended()[ENDED_JOBS_KEPT:]:
            del self._jobs[job], self._heard[job]
            self._time_left.pop(job, None)


def board_page(board: Board) -> str:
    return render("dashboard/page.html", title=PAGE_TITLE, entries=board.entries())


class _Page(web.RequestHandler):
    def initialize(self, board: Board) -> None:
        self._board = board

    def get(self) -> None:
        self.set_header("Cache-Control", "no-store")
        self.write(board_page(self._board))


def install(scheduler: Scheduler) -> None:
    """Give a scheduler the page, its entry in the menu and the handler of the feed, once."""
    if FEED in scheduler.stream_handlers:
        return
    board, prefix = Board(), ""
    for application in scheduler.http_application.applications:
        if hasattr(application, "prefix"):  # Bokeh's, which serves the rest of the dashboard
            prefix = application.prefix.rstrip("/")
            internals.add_to_menu(application, PAGE)
    route = (re.escape(f"{prefix}/{PAGE}"), _Page, {"board": board})
    scheduler.http_application.add_handlers(".*", [route])
    scheduler.stream_handlers[FEED] = board.receive
    scheduler.set_metadata(keys=[FEED], value=FEED_FORMAT)
