"""Telling a user how far an operation has come."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from hcmm_dask.report.pages import format_seconds
from hcmm_dask.report.records import WorkerReport, printable

logger = logging.getLogger("hcmm_dask")

_STRAGGLERS_SHOWN = 3


@dataclass(frozen=True)
class Status:
    """What a callable that is passed as `progress` is given, a few times a second."""

    done: int
    """Of a product, the tiles that are finished."""
    total: int
    """It may grow during an SVD, which does not know beforehand how many passes it takes."""
    seconds: float
    seconds_left: float | None
    """None until there is something to go by."""
    stragglers: tuple[str, ...] = ()

    @property
    def percent(self) -> int:
        return 100 * self.done // self.total if self.total else 100

    def __str__(self) -> str:
        text = f"{self.percent}% after {format_wait(self.seconds)}"
        if self.seconds_left is not None and self.done < self.total:
            text += f", about {format_wait(self.seconds_left)} left"
        if names := [printable(name) for name in self.stragglers]:
            more = ", …" * (len(names) > _STRAGGLERS_SHOWN)
            text += f"; stragglers: {', '.join(names[:_STRAGGLERS_SHOWN])}{more}"
        return text


Display = Callable[[Status], object]


class TimeLeft:
    """Goes by the pace since it was first asked, so that resumed work does not flatter it."""

    def __init__(self) -> None:
        self._first: tuple[int, float] | None = None
        self._latest = 0, 0.0

    def estimate(self, done: int, total: int, seconds: float) -> float | None:
        if self._first is None:
            self._first = self._latest = done, seconds
        if done > self._latest[0]:
            self._latest = done, seconds
        (done_before, began), (_, then) = self._first, self._latest
        if done <= done_before:
            return None if done < total else 0.0
        each = (then - began) / (done - done_before)
        # Between two tiles it counts down, but not to nothing while some are still to come.
        return max((total - done) * each - (seconds - then), min(total - done, 1) * each)


class Meter:
    """Passes an operation's counts on to a display, and logs the workers that get into trouble."""

    def __init__(self, display: Display) -> None:
        self._display, self._began = display, time.monotonic()
        self._time_left = TimeLeft()
        self._logged: set[tuple[str, str]] = set()

    def update(self, done: int, total: int, workers: Iterable[WorkerReport] = ()) -> None:
        troubles = {one.name: one.trouble for one in workers if one.trouble}
        for name, trouble in sorted(troubles.items() - self._logged):
            logger.info("Worker %s is %s", printable(name), trouble)
        self._logged |= troubles.items()
        seconds = time.monotonic() - self._began
        left = self._time_left.estimate(done, total, seconds)
        self._display(Status(done, total, seconds, left, tuple(troubles)))


def format_wait(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else format_seconds(seconds)
