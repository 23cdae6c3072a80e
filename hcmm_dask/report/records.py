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
    name: str
    address: str
    threads: int
    shares: int
    """That it delivered."""
    busy_seconds: float
    """Spent on work that counted."""
    speed: float | None
    """Over the median worker's; None if it was never measured."""
    trouble: Trouble | None
    cause: str | None = None
    """Why its latest task failed, if any did."""


@dataclass(frozen=True)
class LayerReport:
    rows: tuple[int, int]
    """With `columns`: where it starts and stops in the product, seen as a matrix."""
    columns: tuple[int, int]
    grid: tuple[int, int]
    """Mx × My tiles. Their number is the layer's threshold."""
    part: int
    shares: int
    """That came in, the resumed among them."""
    decoded: int
    done: bool


@dataclass(frozen=True)
class TaskReport:
    worker: str
    """Its address."""
    kind: TaskKind
    layer: int | None
    start: float
    """With `stop`: seconds since the call began."""
    stop: float
    outcome: TaskOutcome
    spare: bool
    encode_seconds: float = 0.0


@dataclass(frozen=True)
class Progress:
    """A run so far."""

    output: str
    seconds: float
    tiles: int
    tiles_done: int
    workers: tuple[WorkerReport, ...]
    layers: tuple[LayerReport, ...]
    resident: dict[str, int] | None = None
    """The counts of a matrix that stays on the workers."""


Observer = Callable[[Progress], None]


@dataclass(frozen=True, repr=False)
class RunRecord:
    """All that is known of a finished run."""

    output: str
    seconds: float
    tiles: int
    tiles_decoded: int
    """Recovered through a code."""
    tiles_resumed: int
    """Taken over from an earlier run."""
    error_bound: float
    """The largest bound of any decode, in units of ‖aᵢ‖·‖bⱼ‖; 0 if nothing was decoded."""
    bytes_read: int
    """With `bytes_written`: by the tasks that counted, as `Plan` predicts them."""
    bytes_written: int
    plan: Plan
    workers: tuple[WorkerReport, ...]
    layers: tuple[LayerReport, ...]
    timeline: tuple[TaskReport, ...]
    inputs: tuple[str, ...] = ()
    """The names of A and B, without credentials."""
    created: str = ""
    """When it finished, in ISO 8601."""
    release: str = ""
    """Of hcmm-dask."""

    @property
    def stragglers(self) -> tuple[str, ...]:
        """The names of the workers that had any trouble."""
        return tuple(worker.name for worker in self.workers if worker.trouble)


def printable(text: str) -> str:
    """Users' text with anything that would steer a terminal spelt out."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
