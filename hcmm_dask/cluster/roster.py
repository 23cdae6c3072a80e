"""Which workers a cluster has. Only the scheduler is asked, since a worker may be frozen."""

from __future__ import annotations

import math
import time
from collections.abc import Collection
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from distributed import Client

from hcmm_dask.cluster.demand import Demand
from hcmm_dask.cluster.terms import Terms
from hcmm_dask.errors import ClusterError
from hcmm_dask.planning.problem import Resources, is_full, lane_budget

_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class WorkerInfo:
    name: str
    threads: int
    memory_limit: int | None
    memory_used: int = 0
    """As of its last heartbeat."""

    @property
    def is_full(self) -> bool:
        return is_full(self.memory_limit, self.threads, self.memory_used)


def scheduler_of(client: Client) -> Any:
    """The client's remote calls to its scheduler."""
    if client.scheduler is None:
        raise ClusterError("the Dask client has lost its scheduler; connect a new one")
    return client.scheduler


async def running_workers(client: Client, terms: Terms) -> dict[str, WorkerInfo]:
    """By address. A worker that is paused, retiring or against the `terms` is left out."""
    identity = await scheduler_of(client).identity(n_workers=-1)
    running = {at: one for at, one in identity["workers"].items() if one["status"] == "running"}
    return {
        address: WorkerInfo(
            str(running[address]["name"]),
            threads,
            running[address]["memory_limit"],
            running[address]["metrics"].get("memory", 0),
        )
        for address, threads in terms.threads(running).items()
    }


def current_workers(
    client: Client, timeout: float, terms: Terms | None = None
) -> dict[str, WorkerInfo]:
    try:
        members: dict[str, WorkerInfo] = client.sync(
            running_workers,
            client,
            terms or Terms.current(),
            callback_timeout=timeout if timeout < math.inf else None,
        )
    except (OSError, RuntimeError):
        raise ClusterError(
            "the Dask scheduler does not answer; check that it runs and connect again"
        ) from None
    return members


def wait_for_workers(
    client: Client, timeout: float, terms: Terms | None = None, threads: int = 1
) -> dict[str, WorkerInfo]:
    """Until they have so many `threads` between them."""
    deadline, terms = time.monotonic() + timeout, terms or Terms.current()
    with closing(Demand(client)) as demand:
        while True:
            members = current_workers(client, timeout, terms)
            if (found := sum(member.threads for member in members.values())) >= threads:
                return members
            if time.monotonic() > deadline:
                state = (
                    f"only {found} of {threads} worker threads" if found else "no running worker"
                )
                raise ClusterError(
                    f"the cluster has had {state}{f' with {terms}' if str(terms) else ''} for "
                    f"timeout={timeout:g} s; start some, free any that are paused for memory, or "
                    "raise timeout"
                )
            demand.ask_for(threads)
            time.sleep(_POLL_SECONDS)


def resources_of(members: Collection[WorkerInfo], expected: int = 0) -> Resources:
    """Those of the `expected` workers that are yet to come are taken to be like the others."""
    count, lanes = max(len(members), expected), sum(member.threads for member in members)
    roomy = [member for member in members if not member.is_full] or members
    return Resources(
        workers=count,
        lanes=lanes * count // len(members),
        threads=max(member.threads for member in members),
        memory_per_lane=min(
            lane_budget(member.memory_limit, member.threads, member.memory_used) for member in roomy
        ),
    )
