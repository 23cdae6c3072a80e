"""What one batch run hands to the next: its last report, kept by Prefect as an artifact."""

import json
from dataclasses import replace

from prefect import get_run_logger
from prefect.artifacts import Artifact
from prefect.client.schemas.objects import Artifact as Stored
from prefect.runtime import deployment

from hcmm_dask import Report
from hcmm_dask.staged import History, counted, load_history


def recall() -> History:
    """Load the last run's speeds. A report that cannot be read costs only the tuning."""
    stored = Artifact.get(_key())
    if not isinstance(stored, Stored) or not isinstance(stored.data, str):
        return History()
    try:
        history = load_history(json.loads(stored.data))
    except ValueError as error:
        get_run_logger().warning("Starting without the last run's speeds: %s", error)
        return History()
    get_run_logger().info(
        "Starting from the speeds of %s", counted(len(history.slowness), "worker")
    )
    return history


def remember(report: Report) -> None:
    """Store a report for the next run, without its long lists, since Prefect keeps every one."""
    stored = replace(report, layers=(), timeline=()).to_dict()
    description = "The workers' speeds, which tune the next run"
    Artifact(type="result", key=_key(), description=description, data=stored).create()


def _key() -> str:
    return f"hcmm-history-{deployment.id}" if deployment.id else "hcmm-history"
