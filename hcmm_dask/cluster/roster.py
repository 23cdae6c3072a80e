"""Which workers a cluster has. Only the scheduler is asked, since a worker may be frozen."""

from __future__ import annotations

import math
import time
from collections.abc import Collection
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

from distributed import Client
from distributed.scheduler import heartbeat_interval

from hcmm_dask.cluster.annotations import Annotations
from hcmm_dask.cluster.demand import Demand
from hcmm_dask.errors import ClusterError, option
from hcmm_dask.planning.plan import counted, format_size
from hcmm_dask.planning.problem import Resources, is_full, lane_budget

MEMORY_SECONDS = 6.0
"""How long a cluster may be out of memory before that is an error. Dask needs a moment to spill,
and memory that was just freed shows only in a worker's next heartbeat."""
_POLL_SECONDS = 0.1
_MISSED_HEARTBEATS = 4


@dataclass(frozen=True)
class WorkerInfo:
    """What the scheduler knows of a worker."""

    name: str
    threads: int
    memory_limit: int | None
    memory_used: int = 0
    """The bytes in use at its last heartbeat."""
    last_heartbeat: float = 0.0
    """When that was, by the scheduler's clock."""
    silent: bool = False
    """Whether it has missed several heartbeats that other workers have sent."""
    is_fetching: bool = False
    """Whether it was waiting for values from another worker, at its last heartbeat."""

    @property
    def is_full(self) -> bool:
        return is_full(self.memory_limit, self.threads, self.memory_used)


@dataclass(frozen=True)
class Roster:
    """The workers that a job may use, by address. Those that are retiring are left out."""

    running: dict[str, WorkerInfo] = field(default_factory=dict)
    paused: dict[str, WorkerInfo] = field(default_factory=dict)
    """Dask pauses a worker that is short of memory, and it then starts no task."""
    silences: dict[str, float] = field(default_factory=dict)
    """The seconds since each silent worker's last heartbeat, whether the job may use it or not."""

    @property
    def is_paused(self) -> bool:
        """Whether there are workers, and all of them are paused."""
        return bool(self.paused) and not self.running


def scheduler_of(client: Client) -> Any:
    """Return the object through which the client makes remote calls to its scheduler."""
    if client.scheduler is None:
        raise ClusterError("the Dask client has lost its scheduler; connect a new one")
    return client.scheduler


async def fetch_roster(client: Client, annotations: Annotations) -> Roster:
    """Ask the scheduler for the workers that the `annotations` allow."""
    workers = (await scheduler_of(client).identity(n_workers=-1))["workers"]
    latest = max((one["last_seen"] for one in workers.values()), default=0.0)
    silent_before = latest - _MISSED_HEARTBEATS * heartbeat_interval(len(workers))

    def with_status(status: str) -> dict[str, WorkerInfo]:
        found = {address: one for address, one in workers.items() if one["status"] == status}
        return {
            address: WorkerInfo(
                str(found[address]["name"]),
                threads,
                found[address]["memory_limit"],
                found[address]["metrics"].get("memory", 0),
                found[address]["last_seen"],
                found[address]["last_seen"] < silent_before,
                found[address]["metrics"].get("transfer", {}).get("incoming_count", 0) > 0,
            )
            for address, threads in annotations.threads(found).items()
        }

    heard = {address: one["last_seen"] for address, one in workers.items()}
    silences = {address: latest - time for address, time in heard.items() if time < silent_before}
    return Roster(with_status("running"), with_status("paused"), silences)


def current_roster(
    client: Client, timeout: float, annotations: Annotations | None = None
) -> Roster:
    """Return the roster as it is now, under the caller's annotations unless others are given."""
    try:
        roster: Roster = client.sync(
            fetch_roster,
            client,
            annotations or Annotations.current(),
            callback_timeout=timeout if timeout < math.inf else None,
        )
    except (OSError, RuntimeError):
        raise ClusterError(
            "the Dask scheduler does not answer; check that it runs and connect again"
        ) from None
    return roster


def current_workers(
    client: Client, timeout: float, annotations: Annotations | None = None
) -> dict[str, WorkerInfo]:
    """Return the running workers by address."""
    return current_roster(client, timeout, annotations).running


def wait_for_workers(
    client: Client, timeout: float, annotations: Annotations | None = None, threads: int = 1
) -> dict[str, WorkerInfo]:
    """Return the running workers by address, once they have so many `threads` between them."""
    began, annotations = time.monotonic(), annotations or Annotations.current()
    unpaused_at = began
    with closing(Demand(client)) as demand:
        while True:
            roster, now = current_roster(client, timeout, annotations), time.monotonic()
            if (found := sum(one.threads for one in roster.running.values())) >= threads:
                return roster.running
            if not roster.is_paused:
                unpaused_at = now
            elif now > min(unpaused_at + MEMORY_SECONDS, began + timeout):
                raise ClusterError(out_of_memory(roster.paused.values()))
            if now > began + timeout:
                had = f"only {found} of {threads} worker threads" if found else "no running worker"
                allowed = f" with {annotations}" if str(annotations) else ""
                raise ClusterError(
                    f"the cluster has had {had}{allowed} for {option('timeout', timeout)} s; "
                    f"start some, or raise {option('timeout')}"
                )
            demand.ask_for(threads)
            time.sleep(_POLL_SECONDS)


def out_of_memory(workers: Collection[WorkerInfo]) -> str:
    """Word the error for a cluster on which every worker is paused, or about to be."""
    least = min(workers, key=lambda one: one.memory_used)
    return (
        f"no worker has free memory: of {counted(len(workers), 'worker')}, {least.name} uses the "
        f"least, {format_size(least.memory_used)} of {format_size(least.memory_limit or 0)}, and "
        "Dask pauses a worker at 80%; release other data or add workers"
    )


def resources_of(members: Collection[WorkerInfo], expected: int = 0, kept: int = 0) -> Resources:
    """Sum up the workers for the planner, as they will be with `kept` more bytes between them.

    Those that are still `expected` are taken to be like the rest.
    """
    count, lanes = max(len(members), expected), sum(member.threads for member in members)
    roomy = [member for member in members if not member.is_full] or members
    return Resources(
        workers=count,
        lanes=lanes * count // len(members),
        threads=max(member.threads for member in members),
        memory_per_lane=min(
            lane_budget(member.memory_limit, member.threads, member.memory_used + kept // count)
            for member in roomy
        ),
    )
