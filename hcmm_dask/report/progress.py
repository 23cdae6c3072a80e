"""How far an operation has come, and how long it still needs."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from hcmm_dask.report.pages import format_seconds
from hcmm_dask.report.records import WorkerReport, printable

logger = logging.getLogger("hcmm_dask")

_STRAGGLERS_SHOWN = 3
# A job is stalled once no tile has come for twice as long as ever before, and for 2 s at least.
_PAUSES_TO_A_STALL, _SHORTEST_STALL = 2, 2.0


@dataclass(frozen=True)
class Status:
    """The record that a `progress` callable is given, a few times a second."""

    done: int
    """How many units of work are finished. In a product they are tiles."""
    total: int
    """How many there are in all. This may grow in an SVD, whose passes are not known ahead."""
    seconds: float
    seconds_left: float | None
    """The estimated time left, or None while there is nothing to go by."""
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
    """An estimate of the time that a job still needs.

    It goes by the pace since it was first asked, so that resumed work does not flatter it.
    """

    def __init__(self) -> None:
        self._first: tuple[int, float] | None = None
        self._latest = 0, 0.0
        self._longest_pause = 0.0

    def estimate(self, done: int, total: int, seconds: float) -> float | None:
        """Return the seconds left, or None before the first tile and while the job is stalled."""
        if self._first is None:
            self._first = self._latest = done, seconds
        if done > self._latest[0]:
            self._longest_pause = max(self._longest_pause, seconds - self._latest[1])
            self._latest = done, seconds
        (done_before, began), (_, then) = self._first, self._latest
        stalled = seconds - then > max(_PAUSES_TO_A_STALL * self._longest_pause, _SHORTEST_STALL)
        if done <= done_before or stalled:
            return None if done < total else 0.0
        each = (then - began) / (done - done_before)
        # Between two tiles it counts down, but not to nothing while some are still to come.
        return max((total - done) * each - (seconds - then), min(total - done, 1) * each)


class Meter:
    """A meter passes an operation's counts to a display, and logs workers that get into trouble."""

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
