"""What a run shows on its page in Prefect."""

import base64
import contextvars
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import cast
from uuid import UUID

from prefect.artifacts import (
    create_image_artifact,
    create_markdown_artifact,
    create_progress_artifact,
    update_progress_artifact,
)

from hcmm_dask import Plan, Report
from hcmm_dask.staged import Status, SvdReport, markdown, timeline_svg

_SECONDS_BETWEEN_UPDATES = 1.0
_LAST_UPDATE_SECONDS = 10.0
_STRAGGLERS_SHOWN = 5


def publish_dashboard(links: Mapping[str, str]) -> None:
    items = "\n".join(f"- [{title}]({link})" for title, link in links.items())
    create_markdown_artifact(items, "hcmm-dashboard", "Live for as long as the cluster runs")


def publish_plan(plan: Plan, name: str) -> None:
    create_markdown_artifact(
        markdown.plan_markdown(plan), "hcmm-plan", f"Plan for {markdown.escape(name)}"
    )


def publish_report(report: Report, name: str) -> None:
    create_markdown_artifact(
        markdown.summary_markdown(report), "hcmm-summary", f"Summary of {markdown.escape(name)}"
    )
    # Within the artifact itself, since a browser cannot be expected to reach the job's storage.
    picture = base64.b64encode(timeline_svg(report).encode()).decode()
    create_image_artifact(
        f"data:image/svg+xml;base64,{picture}",
        "hcmm-timeline",
        f"Timeline of {markdown.escape(name)}",
    )


def publish_decomposition(report: SvdReport, name: str) -> None:
    title = f"Summary of {markdown.escape(name)}"
    create_markdown_artifact(markdown.svd_markdown(report), "hcmm-summary", title)


@contextmanager
def live_progress(name: str, *, tiles: bool = True) -> Iterator[Callable[[Status], None]]:
    """Yield a display that updates a progress artifact from another thread, so no job waits.

    `tiles` says whether the job counts its work in tiles, which the artifact then shows.
    """
    title = f"Progress of {markdown.escape(name)}"
    artifact = cast(UUID, create_progress_artifact(0, "hcmm-progress", title))
    latest: Status | None = None
    finished = threading.Event()

    def observe(progress: Status) -> None:
        nonlocal latest
        latest = progress

    def send() -> None:
        sent, last = None, False
        while not last:
            last = finished.wait(_SECONDS_BETWEEN_UPDATES)
            if latest is not None and (news := _describe(latest, title, tiles)) != sent:
                with suppress(Exception):  # the next turn tries again
                    update_progress_artifact(artifact, *news)
                    sent = news

    sender = threading.Thread(target=contextvars.copy_context().run, args=(send,), daemon=True)
    sender.start()
    try:
        yield observe
    finally:
        finished.set()
        sender.join(_LAST_UPDATE_SECONDS)


def _describe(progress: Status, title: str, tiles: bool) -> tuple[float, str]:
    text = f"{title}: {progress.done:,} of {progress.total:,} tiles" if tiles else title
    if names := list(map(markdown.escape, progress.stragglers)):
        more = ", …" * (len(names) > _STRAGGLERS_SHOWN)
        text += f"; stragglers: {', '.join(names[:_STRAGGLERS_SHOWN])}{more}"
    return progress.percent, text
