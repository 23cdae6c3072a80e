"""The stages of a product, as Prefect tasks. The work itself is all hcmm_dask's."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ParamSpec, TypeVar

from distributed import Client
from prefect import Task, get_run_logger
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State

from hcmm_dask import HcmmError, InputError, Report, staged
from hcmm_dask.staged import (
    CorruptDataError,
    Multiplication,
    Status,
    SvdCall,
    SvdReport,
    lines,
    shown,
)

from . import artifacts

P = ParamSpec("P")
R = TypeVar("R")
Work = TypeVar("Work", Multiplication, SvdCall)

_RETRY_SECONDS = [5.0, 30.0]
"""The first delay outlasts a hiccup, and the second a scheduler's restart."""
_stage_names: set[str] = set()


def short_name(path: object) -> str:
    """Return the last part of a path, or of the first of several, for a title."""
    if isinstance(path, list | tuple) and path:
        return short_name(path[0]) + ", …" * (len(path) > 1)
    return shown(str(path)).rstrip("/").rpartition("/")[2]


def if_needed(product: Work) -> Work | None:
    """Return the product ready to be made, or None if its up-to-date output is to be kept."""
    overwrite = product.options.overwrite
    if inspect(product) and overwrite is not True:
        get_run_logger().info("%s is up to date", shown(product.out))
        return None
    return replace(product, options=replace(product.options, overwrite=bool(overwrite)))


def make(product: Multiplication, cluster: Client | str) -> Report:
    """Plan, multiply and report, each as a task of the run."""
    plan(product, cluster)
    made = multiply(product, cluster)
    report(product, made)
    return made


def _is_worth_retrying(task: object, run: object, state: State[Any]) -> bool:
    return not isinstance(state.data, InputError | CorruptDataError)


def _stage(function: Callable[P, R]) -> Callable[P, R]:
    """Make a Prefect task that is retried, never cached, and named after its output."""

    def run_name(parameters: dict[str, Any]) -> str:
        product = parameters.get("product")
        return f"{function.__name__} {short_name(product.out)}" if product else function.__name__

    _stage_names.add(function.__name__)
    return Task(
        function,
        task_run_name=run_name,  # type: ignore[arg-type]  # documented, but not in its types
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(_RETRY_SECONDS),
        retry_delay_seconds=_RETRY_SECONDS,
        retry_condition_fn=_is_worth_retrying,
    )


@_stage
def inspect(product: Multiplication | SvdCall) -> bool:
    """Refuse bad operands before a cluster is reached, and say if the output is up to date."""
    return product.is_up_to_date()


@_stage
def connect(cluster: Client | str, timeout: float) -> None:
    """Publish the links to the cluster's dashboard, and wait for its first worker."""

    def tell(links: dict[str, str]) -> None:
        if links:
            get_run_logger().info("\n".join(f"{title}: {link}" for title, link in links.items()))
            artifacts.publish_dashboard(links)

    staged.connect(cluster, timeout, tell)


@_stage
def plan(product: Multiplication, cluster: Client | str) -> None:
    artifacts.publish_plan(product.plan(cluster), short_name(product.out))


@_stage
def multiply(product: Multiplication, cluster: Client | str) -> Report:
    """Compute the product. A retry resumes it, as does a new run after a cancelled one."""
    with artifacts.live_progress(short_name(product.out)) as update:
        return _with_progress(product, update).run(cluster)


@_stage
def report(product: Multiplication, made: Report) -> None:
    get_run_logger().info("%s", made)
    artifacts.publish_report(made, short_name(product.out))


@_stage
def decompose(product: SvdCall, cluster: Client | str) -> SvdReport:
    """Compute and report a decomposition. A retry starts it again."""
    with artifacts.live_progress(short_name(product.out), tiles=False) as update:
        made = _with_progress(product, update).run(cluster)
    get_run_logger().info("%s", made)
    artifacts.publish_decomposition(made, short_name(product.out))
    return made


def _with_progress(product: Work, *displays: Callable[[Status], object]) -> Work:
    """Send the progress of `product` to `displays`, and to the run's log unless that is off."""
    if product.options.progress is not False:
        displays += (lines(partial(get_run_logger().info, "%s")),)

    def tell(status: Status) -> None:
        for display in displays:
            display(status)

    return replace(product, options=replace(product.options, progress=tell))


def _without_traceback(record: logging.LogRecord) -> bool:
    """Drop the traceback of our own errors, since it would bury the line that says it all.

    Prefect's closing line that calls such an error unexpected goes too, so the cause comes last.
    """
    if record.exc_info and isinstance(record.exc_info[1], HcmmError):
        record.exc_info = None
        return "exited with unexpected exception" not in str(record.msg)
    return True


def _without_false_crashes(record: logging.LogRecord) -> bool:
    """Drop Prefect's line that calls a cancelled task crashed. The flow's own line is right."""
    ours = getattr(record, "task_name", None) in _stage_names
    return not (ours and "aborted by a termination signal" in str(record.msg))


logging.getLogger("prefect.task_runs").addFilter(_without_false_crashes)
for _name in ("prefect.engine", "prefect.flow_runs", "prefect.task_runs"):
    logging.getLogger(_name).addFilter(_without_traceback)
