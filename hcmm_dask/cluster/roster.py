"""Which workers a cluster has. Only the scheduler is asked, since a worker may be frozen."""

from __future__ import annotations

import math
import time
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from distributed import Client

from hcmm_dask.errors import ClusterError
from hcmm_dask.planning.problem import Resources, lane_budget

_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class WorkerInfo:
    name: str
    threads: int
    memory_limit: int | None
    memory_used: int = 0
    """As of its last heartbeat."""


def scheduler_of(client: Client) -> Any:
    """The client's remote calls to its scheduler."""
    if client.scheduler is None:
        raise ClusterError("the Dask client has lost its scheduler; connect a new one")
    return client.scheduler


async def running_workers(client: Client) -> dict[str, WorkerInfo]:
    """By address. A worker that is paused or retiring is left out."""
    identity = await scheduler_of(client).identity(n_workers=-1)
    return {
        address: WorkerInfo(
            str(worker["name"]),
            worker["nthreads"],
            worker["memory_limit"],
            worker["metrics"].get("memory", 0),
        )
        for address, worker in identity["workers"].items()
        if worker["status"] == "running"
    }


def current_workers(client: Client, timeout: float) -> dict[str, WorkerInfo]:
    try:
        members: dict[str, WorkerInfo] = client.sync(
            running_workers, client, callback_timeout=timeout if timeout < math.inf else None
        )
    except (OSError, RuntimeError):
        raise ClusterError(
            "the Dask scheduler does not answer; check that it runs and connect again"
        ) from None
    return members


def wait_for_workers(client: Client, timeout: float) -> dict[str, WorkerInfo]:
    deadline = time.monotonic() + timeout
    demand = None
    try:
        while not (members := current_workers(client, timeout)):
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"the cluster has had no running worker for timeout={timeout:g} s; "
                    "start some, or raise timeout"
                )
            # A cluster that scales on demand starts no worker until it sees a task.
            demand = demand or client.submit(int, pure=False)
            time.sleep(_POLL_SECONDS)
    finally:
        if demand is not None:
            demand.release()
    return members


def resources_of(members: Collection[WorkerInfo]) -> Resources:
    return Resources(
        workers=len(members),
        lanes=sum(member.threads for member in members),
        threads=max(member.threads for member in members),
        memory_per_lane=min(lane_budget(member.memory_limit, member.threads) for member in members),
    )
