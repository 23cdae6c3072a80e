"""What a run returns, and how that prints."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass
from typing import Any, Literal

from hcmm_dask.planning.plan import counted, format_shape, format_size
from hcmm_dask.report.pages import render, report_fragment, report_page
from hcmm_dask.report.records import LayerReport as LayerReport  # pickled reports name it here
from hcmm_dask.report.records import RunRecord, WorkerReport, printable
from hcmm_dask.report.records import TaskReport as TaskReport
from hcmm_dask.report.report_file import report_path, write_page

REPORT_FORMAT = 1

_WORKERS_SHOWN, _TILES_SHOWN, _VALUES_SHOWN = 16, 100, 10


class Report(RunRecord):
    """What a finished run did."""

    def to_dict(self) -> dict[str, Any]:
        """Return the report as JSON data, which a later run accepts as its `history`."""
        stored: dict[str, Any] = _with_lists(asdict(self))
        return {"format": REPORT_FORMAT, **stored, "stragglers": list(self.stragglers)}

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the report as a page without scripts or links, and save it at `path` if given."""
        page = report_page(self)
        if path is not None:
            write_page(page, report_path(os.fsdecode(path), self.output, "path"))
        return page

    def __repr__(self) -> str:
        product = f"{format_shape(self.plan.shape)} {self.plan.dtype}"
        troubled = [f"{printable(w.name)} ({w.trouble})" for w in self.workers if w.trouble]
        origin = [
            *[f"From {' and '.join(map(printable, self.inputs))}"] * bool(self.inputs),
            *[f"Finished {self.created}, by hcmm-dask {self.release}"] * bool(self.created),
        ]
        if self.up_to_date:
            return "\n".join([f"{printable(self.output)} ({product}) is up to date", *origin])
        return "\n".join(
            [
                f"Wrote {printable(self.output)} ({product}) in {self.seconds:.2f} s",
                *origin,
                f"{counted(self.tiles, 'tile')} in {counted(len(self.layers), 'layer')}: "
                f"{self.tiles_decoded:,} decoded, {self.tiles_resumed:,} resumed",
                *_worker_table(self.workers),
                f"Stragglers: {', '.join(troubled) or 'none'}",
            ]
        )

    def _repr_html_(self) -> str:
        return report_fragment(self)


@dataclass(frozen=True, repr=False)
class OperatorReport:
    """What a persisted matrix has done so far."""

    source: str
    products: int
    tiles: int
    """How many tiles all its products had together."""
    tiles_decoded: int
    """How many of those were recovered through a code."""
    tiles_read: int
    """How many were read from storage, since no worker that answered had them in memory."""
    error_bound: float
    bytes_held: int
    bytes_read: int
    load_seconds: float
    workers: tuple[WorkerReport, ...]
    protection: Literal["parity", "copies", "none"]
    """What the extra memory that protects the matrix is used for."""

    @property
    def stragglers(self) -> tuple[str, ...]:
        return tuple(worker.name for worker in self.workers if worker.trouble)

    def to_dict(self) -> dict[str, Any]:
        stored: dict[str, Any] = _with_lists(asdict(self))
        return {"format": REPORT_FORMAT, **stored, "stragglers": list(self.stragglers)}

    def __repr__(self) -> str:
        return "\n".join(
            [
                f"{printable(self.source)}: {format_size(self.bytes_held)} persisted"
                f"{'' if self.protection == 'none' else f' with {self.protection}'}, "
                f"loaded in {self.load_seconds:.2f} s",
                f"{counted(self.products, 'product')} of {counted(self.tiles, 'tile')} in all: "
                f"{self.tiles_decoded:,} decoded, {self.tiles_read:,} read from storage",
                *_worker_table(self.workers),
            ]
        )


@dataclass(frozen=True, repr=False)
class SvdReport:
    """What a stored decomposition found, and what that took."""

    output: str
    seconds: float
    singular_values: tuple[float, ...]
    matrix: OperatorReport
    up_to_date: bool = False
    """Whether the stored decomposition was up to date, so that nothing was done."""

    @classmethod
    def of_up_to_date(cls, output: str, seconds: float, values: tuple[float, ...]) -> SvdReport:
        """Make the report of a run that left `output` as it was, and persisted no matrix."""
        unused = OperatorReport(
            source="",
            products=0,
            tiles=0,
            tiles_decoded=0,
            tiles_read=0,
            error_bound=0.0,
            bytes_held=0,
            bytes_read=0,
            load_seconds=0.0,
            workers=(),
            protection="none",
        )
        return cls(output, seconds, values, unused, up_to_date=True)

    def to_dict(self) -> dict[str, Any]:
        own = {"output": self.output, "seconds": self.seconds, "up_to_date": self.up_to_date}
        return self.matrix.to_dict() | own | {"singular_values": list(self.singular_values)}

    def __repr__(self) -> str:
        values = [f"{value:.6g}" for value in self.singular_values[:_VALUES_SHOWN]]
        more = ", …" * (len(self.singular_values) > _VALUES_SHOWN)
        found = f"Singular values: {', '.join(values)}{more}"
        if self.up_to_date:
            return f"{printable(self.output)} is up to date\n{found}"
        return f"Wrote {printable(self.output)} in {self.seconds:.2f} s\n{found}\n{self.matrix}"


@dataclass(frozen=True, repr=False)
class Verification:
    """The verdict of `verify` on a stored product, with the tiles that are wrong."""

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
        return render(
            "report/verification.html", verification=self, shown=self.bad_tiles[:_TILES_SHOWN]
        )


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
