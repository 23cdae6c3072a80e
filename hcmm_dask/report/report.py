"""The records that a run returns."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any, Literal

from hcmm_dask.planning.plan import Plan, counted, format_shape

REPORT_FORMAT = 1

Trouble = Literal["slow", "stalled", "unresponsive", "failing", "lost", "wrong"]
TaskKind = Literal["plain", "coded", "decode", "add", "check"]
Outcome = Literal["kept", "abandoned", "failed"]

_WORKERS_SHOWN = 16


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
    outcome: Outcome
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


@dataclass(frozen=True, repr=False)
class Report:
    """What a finished run did."""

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

    @property
    def stragglers(self) -> tuple[str, ...]:
        """The names of the workers that had any trouble."""
        return tuple(worker.name for worker in self.workers if worker.trouble)

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON, and good as the `history` of a later run."""
        stored: dict[str, Any] = _with_lists(asdict(self))
        return {"format": REPORT_FORMAT, **stored, "stragglers": list(self.stragglers)}

    def __repr__(self) -> str:
        product = f"{format_shape(self.plan.shape)} {self.plan.dtype}"
        troubled = [f"{printable(w.name)} ({w.trouble})" for w in self.workers if w.trouble]
        return "\n".join(
            [
                f"Wrote {printable(self.output)} ({product}) in {self.seconds:.2f} s",
                f"{counted(self.tiles, 'tile')} in {counted(len(self.layers), 'layer')}: "
                f"{self.tiles_decoded:,} decoded, {self.tiles_resumed:,} resumed",
                *_worker_table(self.workers),
                f"Stragglers: {', '.join(troubled) or 'none'}",
            ]
        )

    def _repr_html_(self) -> str:
        from hcmm_dask.report.pages import report_fragment  # which imports this module

        return report_fragment(self)


@dataclass(frozen=True, repr=False)
class Verification:
    """What `verify` found."""

    output: str
    seconds: float
    tiles: int
    bad_tiles: tuple[tuple[slice, ...], ...]
    """Each indexes a block of the product that holds a wrong entry or cannot be read."""

    @property
    def ok(self) -> bool:
        return not self.bad_tiles

    def __bool__(self) -> bool:
        return self.ok

    def to_dict(self) -> dict[str, Any]:
        bad = [[[edge.start, edge.stop] for edge in box] for box in self.bad_tiles]
        return {"format": REPORT_FORMAT, **vars(self), "ok": self.ok, "bad_tiles": bad}

    def __repr__(self) -> str:
        checked = f"{counted(self.tiles, 'tile')} checked in {self.seconds:.2f} s"
        if self.ok:
            return f"{printable(self.output)} is right: {checked}"
        boxes = [", ".join(f"{edge.start}:{edge.stop}" for edge in box) for box in self.bad_tiles]
        heading = f"{printable(self.output)} is WRONG in {len(boxes):,} of {checked}"
        return "\n".join([heading, *(f"  product[{box}]" for box in boxes)])

    def _repr_html_(self) -> str:
        from hcmm_dask.report.pages import verification_fragment  # which imports this module

        return verification_fragment(self)


def printable(text: str) -> str:
    """Users' text with anything that would steer a terminal spelt out."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _with_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_lists(item) for key, item in value.items()}
    return [_with_lists(item) for item in value] if isinstance(value, tuple) else value


def _worker_table(workers: tuple[WorkerReport, ...]) -> list[str]:
    shown = sorted(workers, key=lambda worker: not worker.trouble)[:_WORKERS_SHOWN]
    names = {worker: printable(worker.name) for worker in workers if worker in shown}
    width = max(map(len, ["worker", *names.values()]))
    lines = [f"  {'worker':<{width}}  shares     busy  speed"]
    for worker, name in names.items():
        speed = "" if worker.speed is None else f"{worker.speed:.2f}"
        row = f"  {name:<{width}}  {worker.shares:>6,}  {worker.busy_seconds:>5.1f} s  {speed:>5}"
        cause = f": {printable(worker.cause)}" if worker.cause else ""
        lines.append(f"{row}  {worker.trouble or ''}{cause}".rstrip())
    if len(workers) > len(shown):
        lines.append(f"  and {len(workers) - len(shown):,} more")
    return lines
