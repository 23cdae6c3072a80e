"""Plans and reports as Markdown, in which users' text stays text."""

import re
from collections.abc import Iterable, Sequence

from hcmm_dask.planning.plan import Plan, counted, format_shape, format_size, plan_rows
from hcmm_dask.report.records import LayerReport, RunRecord, WorkerReport, printable
from hcmm_dask.report.report import SvdReport

_MARKUP = re.compile(r"[\\`*_~\[\]<>&|$@#!]|:(?=/)|(?<=www)\.", re.IGNORECASE)
_ROWS_SHOWN = 100


def escape(text: str) -> str:
    """Escape text for use within a line. This also keeps addresses from becoming links."""
    return _MARKUP.sub(r"\\\g<0>", printable(text))


def table(heading: Sequence[str], rows: Iterable[Sequence[str]], limit: int | None = None) -> str:
    """Make a table of at most `limit` rows, whose cells are escaped."""
    cells = [[escape(cell) for cell in row] for row in rows]
    shown = cells[:limit]
    lines = [f"| {' | '.join(row)} |" for row in (heading, [":--"] * len(heading), *shown)]
    if len(shown) < len(cells):
        lines.append(f"\nAnd {len(cells) - len(shown):,} more.")
    return "\n".join(lines)


def plan_markdown(plan: Plan) -> str:
    return table(("Aspect", "Plan"), plan_rows(plan))


def summary_markdown(report: RunRecord) -> str:
    product = f"{format_shape(report.plan.shape)} {report.plan.dtype}"
    return "\n\n".join(
        [
            f"Wrote {escape(report.output)} ({product}) in **{report.seconds:.2f} s**.",
            f"{counted(report.tiles, 'tile')}: {report.tiles_decoded:,} decoded, "
            f"{report.tiles_resumed:,} resumed. Read {format_size(report.bytes_read)} and "
            f"wrote {format_size(report.bytes_written)}.",
            _workers_markdown(report.workers),
            "### Layers",
            table(
                ("Layer", "Rows", "Columns", "Tiles", "Shares", "Decoded"),
                (_layer_row(number, layer) for number, layer in enumerate(report.layers, 1)),
                _ROWS_SHOWN,
            ),
        ]
    )


def svd_markdown(report: SvdReport) -> str:
    matrix, values = report.matrix, enumerate(report.singular_values)
    return "\n\n".join(
        [
            f"Wrote {escape(report.output)} in **{report.seconds:.2f} s**.",
            f"{counted(matrix.products, 'product')} of {counted(matrix.tiles, 'tile')} in all: "
            f"{matrix.tiles_decoded:,} decoded, {matrix.tiles_read:,} read from storage.",
            table(
                ("Mode", "Singular value"), ((str(n), f"{s:.6g}") for n, s in values), _ROWS_SHOWN
            ),
            _workers_markdown(matrix.workers),
        ]
    )


def _workers_markdown(workers: Sequence[WorkerReport]) -> str:
    # Stragglers come first, so that a long table is never cut before them.
    rows = map(_worker_row, sorted(workers, key=lambda worker: (not worker.trouble, worker.name)))
    heading = "Worker", "Threads", "Shares", "Busy", "Speed", "Trouble"
    return f"### Workers\n\n{table(heading, rows, _ROWS_SHOWN)}"


def _worker_row(worker: WorkerReport) -> tuple[str, ...]:
    return (
        worker.name,
        str(worker.threads),
        f"{worker.shares:,}",
        f"{worker.busy_seconds:.1f} s",
        "–" if worker.speed is None else f"{worker.speed:.2f} ×",
        worker.trouble or "–",
    )


def _layer_row(number: int, layer: LayerReport) -> tuple[str, ...]:
    rows, columns = (f"{start}:{stop}" for start, stop in (layer.rows, layer.columns))
    grid = format_shape(layer.grid)
    return str(number), rows, columns, grid, f"{layer.shares:,}", f"{layer.decoded:,}"
