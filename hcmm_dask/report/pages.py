"""Reports as HTML, for a file or a notebook. They refer to nothing outside themselves."""

from __future__ import annotations

from collections import Counter
from functools import cache
from typing import Any

import jinja2

from hcmm_dask.planning.plan import counted, format_shape, format_size, plan_rows
from hcmm_dask.report.excerpt import notable_layers, notable_workers
from hcmm_dask.report.records import RunRecord, printable
from hcmm_dask.report.svg import layer_colour
from hcmm_dask.report.tiling import tiling_svg
from hcmm_dask.report.timeline import timeline_svg

_MOST_WORKERS, _MOST_LAYERS = 256, 96
_MOST_WORKERS_IN_A_NOTEBOOK = 16


def report_page(report: RunRecord) -> str:
    """Render a report as a whole HTML document."""
    return render(
        "report/report.html",
        report=report,
        timeline=timeline_svg(report),
        tiling=tiling_svg(report),
        workers=notable_workers(report.workers, _MOST_WORKERS),
        layers=notable_layers(report.layers, _MOST_LAYERS),
        outcomes=Counter(task.outcome for task in report.timeline),
        plan=plan_rows(report.plan),
    )


def report_fragment(report: RunRecord) -> str:
    """Render the short form of a report, for a notebook's cell."""
    workers = notable_workers(report.workers, _MOST_WORKERS_IN_A_NOTEBOOK)
    timeline = timeline_svg(report)
    return render("report/notebook.html", report=report, timeline=timeline, workers=workers)


def render(template: str, **values: Any) -> str:
    """Fill in a Jinja template, which is named by its path within the package."""
    return _environment().get_template(template).render(values)


def format_seconds(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hcmm_dask", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "colour": layer_colour,
        "counted": counted,
        "number": "{:,}".format,
        "printable": printable,
        "seconds": format_seconds,
        "shape": format_shape,
        "size": format_size,
    }
    return environment
