"""The flow `coded-matmul-batch`."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from functools import cache
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from distributed import Client
from prefect import flow, get_client, get_run_logger
from prefect.artifacts import create_markdown_artifact
from prefect.context import FlowRunContext
from prefect.runtime import flow_run
from pydantic import Field

from hcmm_dask import HcmmError, Report
from hcmm_dask.staged import (
    DEFAULT_TIMEOUT,
    Multiplication,
    load_history,
    markdown,
    shown,
)

from . import memory, stages
from . import parameters as shared
from .clusters import cluster_of
from .jobs import Job, list_products

_FIELDS = (
    "{date} or {date:%Y/%m} is the run's scheduled date, and {name} is A's name without its suffix."
)


@dataclass(frozen=True)
class Outcome:
    out: str
    status: Literal["computed", "up to date", "failed"]
    detail: str = ""
    report: Report | None = None


@flow(name="coded-matmul-batch")
def coded_matmul_batch(
    a: Annotated[
        str,
        shared.PATH,
        Field(description="A pattern of left operands, such as /data/{date}/*.nc#tas."),
    ] = "",
    b: Annotated[str, shared.PATH, Field(description=f"The right operand. {_FIELDS}")] = "",
    out: Annotated[
        str,
        shared.PATH,
        Field(description="Where each product goes, such as /out/{date}/{name}.zarr."),
    ] = "",
    *,
    jobs: Annotated[
        list[Job] | None, Field(description="Products listed one by one, made in this order.")
    ] = None,
    overwrite: Annotated[
        bool, Field(description="Compute even the products that are up to date.")
    ] = False,
    scheduler: shared.Scheduler = None,
    workers: shared.Workers = None,
    cluster_class: shared.ClusterClass = None,
    cluster_kwargs: shared.ClusterKwargs = None,
    adapt_kwargs: shared.AdaptKwargs = None,
    transpose_a: shared.TransposeA = False,
    transpose_b: shared.TransposeB = False,
    dim: shared.Dim = None,
    batch: shared.Batch = None,
    measure: shared.Measure = "dot",
    top_k: shared.TopK = None,
    chunks: shared.Chunks = None,
    compress: shared.Compress = False,
    dtype: shared.Dtype = None,
    skipna: shared.Skipna = False,
    tolerance: shared.Tolerance = None,
    verify: shared.Verify = False,
    timeout: shared.Timeout = DEFAULT_TIMEOUT,
    storage_secret: shared.StorageSecret = None,
    scratch: shared.Scratch = None,
    progress: shared.Progress = True,
    scheme: shared.Scheme = "adaptive",
    code: shared.Code = "khatri-rao",
    profile: shared.Profile = None,
    losses: shared.Losses = None,
) -> list[Outcome]:
    """Bring many products up to date on one Dask cluster.

    A product is skipped if its inputs and options are unchanged. One that fails does not stop the
    rest, but fails the run.
    """
    parameters = dict(locals())
    options = replace(shared.options_from(parameters), overwrite=True)
    products = list_products(a, jobs or [], b=b, out=out, date=_scheduled_time(), options=options)
    history = memory.recall()
    outcomes = []
    with ExitStack() as stack:

        @cache  # so that a batch with nothing to do starts no cluster
        def cluster() -> Client | str:
            opened = stack.enter_context(cluster_of(parameters))
            stages.connect(opened, timeout)
            return opened

        for product in products:
            tuned = replace(product, options=replace(product.options, history=history))
            outcomes.append(outcome := _refresh(tuned, cluster, overwrite))
            if outcome.report and (learnt := load_history(outcome.report)).slowness:
                history = learnt
                memory.remember(outcome.report)
    _conclude(outcomes)
    return outcomes


def _refresh(product: Multiplication, cluster: Callable[[], Client | str], always: bool) -> Outcome:
    out = shown(product.out)
    try:
        if stages.inspect(product) and not always:
            get_run_logger().info("%s is up to date", out)
            return Outcome(out, "up to date")
    except Exception as error:
        return _failure(out, error)
    opened = cluster()  # if there is none, every other product would wait for it in vain
    try:
        report = stages.make(product, opened)
    except Exception as error:
        return _failure(out, error)
    return Outcome(out, "computed", f"{report.seconds:.2f} s", report)


def _failure(out: str, error: Exception) -> Outcome:
    """Only our own messages are known to be free of credentials."""
    reason = str(error) if isinstance(error, HcmmError) else type(error).__name__
    return Outcome(out, "failed", reason)


def _conclude(outcomes: list[Outcome]) -> None:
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
    """That of the run's schedule: 01:00 in Tokyo is still the day before in UTC."""
    context = FlowRunContext.get()
    run = context.flow_run if context else None
    if run and run.deployment_id and run.created_by:
        with get_client(sync_client=True) as client:
            for entry in client.read_deployment_schedules(run.deployment_id):
                name = getattr(entry.schedule, "timezone", None)
                if entry.id == run.created_by.id and name:
                    return ZoneInfo(name)
    return UTC
