"""The records that reports and pages are made of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from hcmm_dask.planning.plan import Plan

Trouble = Literal["slow", "stalled", "unresponsive", "failing", "lost", "wrong"]
TaskKind = Literal["plain", "coded", "decode", "add", "check", "unpack"]
TaskOutcome = Literal["kept", "abandoned", "failed"]


@dataclass(frozen=True)
class WorkerReport:
    """What one worker did in a run, and any trouble that it had."""

    name: str
    address: str
    threads: int
    shares: int
    """How many shares it delivered."""
    busy_seconds: float
    """The time that its threads spent on work that counted."""
    speed: float | None
    """Its speed over the median worker's, or None if it was never measured."""
    trouble: Trouble | None
    cause: str | None = None
    """Why its latest task failed, if any did."""


@dataclass(frozen=True)
class LayerReport:
    """One layer of a product, which is a group of tiles under one erasure code."""

    rows: tuple[int, int]
    """The rows at which it starts and stops, in the product seen as a matrix."""
    columns: tuple[int, int]
    """The columns at which it starts and stops."""
    grid: tuple[int, int]
    """How many tiles it has down and across. That many shares in all complete the layer."""
    part: int
    """Which part of the summed dimension it covers."""
    shares: int
    """How many shares came in, including those resumed from an earlier run."""
    decoded: int
    """How many of its tiles were recovered through the code."""
    done: bool


@dataclass(frozen=True)
class TaskReport:
    """One task of a run, which is one bar of its timeline."""

    worker: str
    """The address of the worker that ran it."""
    kind: TaskKind
    layer: int | None
    start: float
    """When it started, in seconds since the call began. `stop` is counted in the same way."""
    stop: float
    outcome: TaskOutcome
    spare: bool
    """Whether it was started only in case another task was late."""
    encode_seconds: float = 0.0


@dataclass(frozen=True)
class Progress:
    """The state of a run that is under way, for the progress bar and the dashboard."""

    output: str
    seconds: float
    tiles: int
    tiles_done: int
    workers: tuple[WorkerReport, ...]
    layers: tuple[LayerReport, ...]
    resident: dict[str, int] | None = None
    """The counts of a persisted matrix, or None for any other job."""


Observer = Callable[[Progress], None]


@dataclass(frozen=True, repr=False)
class RunRecord:
    """All that is known of a finished run."""

    output: str
    seconds: float
    tiles: int
    tiles_decoded: int
    """How many tiles were recovered through a code."""
    tiles_resumed: int
    """How many tiles were taken over from an earlier run."""
    error_bound: float
    """The largest bound of any decode, in units of ‖aᵢ‖·‖bⱼ‖; 0 if nothing was decoded."""
    bytes_read: int
    """The bytes read by the tasks that counted, to compare with the plan's prediction."""
    bytes_written: int
    """The bytes written by the same tasks."""
    plan: Plan
    workers: tuple[WorkerReport, ...]
    layers: tuple[LayerReport, ...]
    timeline: tuple[TaskReport, ...]
    inputs: tuple[str, ...] = ()
    """The names of A and B, without credentials."""
    created: str = ""
    """When the product was finished, in ISO 8601."""
    release: str = ""
    """The release of hcmm-dask that made the product."""
    up_to_date: bool = False
    """Whether `overwrite="outdated"` found the product up to date, so that nothing was done."""

    @property
    def stragglers(self) -> tuple[str, ...]:
        """The names of the workers that had any trouble."""
        return tuple(worker.name for worker in self.workers if worker.trouble)


def printable(text: str) -> str:
    """Escape whatever in a user's text would steer a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
