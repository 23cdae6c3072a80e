"""The flow `coded-matmul-batch`."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from functools import cache
from typing import Annotated, Literal, Unpack
from zoneinfo import ZoneInfo

from distributed import Client
from prefect import flow, get_client
from prefect.artifacts import create_markdown_artifact
from prefect.context import FlowRunContext
from prefect.runtime import flow_run
from pydantic import Field

from hcmm_dask import HcmmError, Report
from hcmm_dask.staged import Multiplication, Verb, load_history, markdown, shown

from . import memory, stages
from .clusters import cluster_of
from .jobs import Job, list_products
from .matmul import ProductKeywords
from .parameters import Text, options_from, with_options

_FIELDS = (
    "{date} or {date:%Y/%m} is the run's scheduled date, and {name} is A's name without its suffix."
)


@dataclass(frozen=True)
class Outcome:
    """What became of one product of the batch."""

    out: str
    status: Literal["computed", "up to date", "failed"]
    detail: str = ""
    report: Report | None = None


@flow(name="coded-matmul-batch")
@with_options(Verb.MULTIPLY, without=["history"])
def coded_matmul_batch(
    a: Annotated[
        Text, Field(description="A pattern of left operands, such as /data/{date}/*.nc#tas.")
    ] = "",
    b: Annotated[Text, Field(description=f"The right operand. {_FIELDS}")] = "",
    out: Annotated[
        Text, Field(description="Where each product goes, such as /out/{date}/{name}.zarr.")
    ] = "",
    *,
    jobs: Annotated[
        list[Job] | None, Field(description="Products listed one by one, made in this order.")
    ] = None,
    **parameters: Unpack[ProductKeywords],
) -> list[Outcome]:
    """Bring many products up to date on one Dask cluster.

    A product is skipped if its inputs and options are unchanged, unless `overwrite` is true, and
    any other is replaced. One that fails does not stop the rest, but fails the run.
    """
    options = options_from(parameters)
    options = replace(options, overwrite=options.overwrite or "outdated")
    products = list_products(a, jobs or [], b=b, out=out, date=_scheduled_time(), options=options)
    history = memory.recall()
    outcomes = []
    with ExitStack() as stack:

        @cache  # so that a batch with nothing to do starts no cluster
        def cluster() -> Client | str:
            opened = stack.enter_context(cluster_of(parameters))
            stages.connect(opened, options.timeout)
            return opened

        for product in products:
            tuned = replace(product, options=replace(product.options, history=history))
            outcomes.append(outcome := _refresh(tuned, cluster))
            if outcome.report and (learnt := load_history(outcome.report)).slowness:
                history = learnt
                memory.remember(outcome.report)
    _conclude(outcomes)
    return outcomes


def _refresh(product: Multiplication, cluster: Callable[[], Client | str]) -> Outcome:
    """Bring one product up to date. Its failure becomes an outcome, and stops no other."""
    out = shown(product.out)
    try:
        if (needed := stages.if_needed(product)) is None:
            return Outcome(out, "up to date")
    except Exception as error:
        return _failure(out, error)
    opened = cluster()  # if there is none, every other product would wait for it in vain
    try:
        report = stages.make(needed, opened)
    except Exception as error:
        return _failure(out, error)
    return Outcome(out, "computed", f"{report.seconds:.2f} s", report)


def _failure(out: str, error: Exception) -> Outcome:
    """Record a failure. Only our own messages are shown, since others may hold credentials."""
    reason = str(error) if isinstance(error, HcmmError) else type(error).__name__
    return Outcome(out, "failed", reason)


def _conclude(outcomes: list[Outcome]) -> None:
    """Publish the table of outcomes, and fail the run if any product failed."""
    rows = [(outcome.out, outcome.status, outcome.detail) for outcome in outcomes]
    create_markdown_artifact(
        markdown.table(("Product", "Status", "Detail"), rows),
        "hcmm-batch",
        "Every product of the batch",
    )
    if failed := [outcome for outcome in outcomes if outcome.status == "failed"]:
        raise HcmmError(
            f"{len(failed)} of {len(outcomes)} products failed, "
            f"the first being {failed[0].out}: {failed[0].detail}"
        )


def _scheduled_time() -> datetime:
    scheduled: datetime = flow_run.scheduled_start_time
    return scheduled.astimezone(_time_zone())


def _time_zone() -> tzinfo:
    """Find the time zone of the run's schedule, since 01:00 in Tokyo is yesterday in UTC."""
    context = FlowRunContext.get()
    run = context.flow_run if context else None
    if run and run.deployment_id and run.created_by:
        with get_client(sync_client=True) as client:
            for entry in client.read_deployment_schedules(run.deployment_id):
                name = getattr(entry.schedule, "timezone", None)
                if entry.id == run.created_by.id and name:
                    return ZoneInfo(name)
    return UTC
