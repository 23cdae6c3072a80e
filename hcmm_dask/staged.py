"""What an orchestrator needs beyond the public names. The flows import nothing else of ours.

It is not public: it changes with the flows.
"""

from __future__ import annotations

import glob
import os
from collections.abc import Callable, Mapping
from typing import Any

from hcmm_dask.cluster.connection import cluster_for
from hcmm_dask.cluster.local import LOOPBACK, LocalWorkers
from hcmm_dask.cluster.session import Session
from hcmm_dask.dashboard.feed import dashboard_links
from hcmm_dask.errors import CorruptDataError
from hcmm_dask.linalg.decomposition import SvdCall
from hcmm_dask.options import (
    Declaration,
    Options,
    RunKeywords,
    StoredSvdKeywords,
    Verb,
    declarations,
    parse_options,
)
from hcmm_dask.output.provenance import STAGE_SUFFIX
from hcmm_dask.planning.plan import counted
from hcmm_dask.product.multiplication import Multiplication
from hcmm_dask.report import markdown
from hcmm_dask.report.displays import lines
from hcmm_dask.report.history import History, load_history
from hcmm_dask.report.progress import Status
from hcmm_dask.report.records import printable
from hcmm_dask.report.report import SvdReport
from hcmm_dask.report.timeline import timeline_svg
from hcmm_dask.storage.credentials import redact
from hcmm_dask.storage.locations import is_url, parse_location
from hcmm_dask.storage.patterns import matches

__all__ = [
    "LOOPBACK",
    "CorruptDataError",
    "Declaration",
    "History",
    "LocalWorkers",
    "Multiplication",
    "Options",
    "RunKeywords",
    "Status",
    "StoredSvdKeywords",
    "SvdCall",
    "SvdReport",
    "Verb",
    "cluster_for",
    "connect",
    "counted",
    "dashboard_links",
    "declarations",
    "lines",
    "load_history",
    "markdown",
    "matching",
    "parse_options",
    "printable",
    "redact",
    "resolved",
    "shown",
    "timeline_svg",
]


def connect(client: object, timeout: float | None, tell: Callable[[dict[str, str]], None]) -> None:
    """Give `tell` the dashboard's links, and then wait for a worker unless `timeout` is None."""
    with Session.open(client) as session:
        tell(dashboard_links(session.client))
        if timeout is not None:
            session.resources(timeout)


def shown(path: str) -> str:
    """Make a path or URL safe to display, without credentials or control characters."""
    return printable(redact(path) if is_url(path) else path)


def resolved(path: str) -> str:
    """Return a name that is the same for every spelling of one place."""
    return parse_location(path).name


def matching(files: str, storage_options: Mapping[str, Any]) -> list[str]:
    """List the paths or URLs that match a pattern, leaving out unfinished products."""
    if is_url(files):
        found = matches(parse_location(files, storage_options))
    else:  # as they were spelt, since a link's name and its file's may differ
        found = glob.glob(os.path.expanduser(files), recursive=True)  # noqa: PTH111, PTH207
    return [path for path in found if STAGE_SUFFIX not in path]
