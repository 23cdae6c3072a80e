"""Getting a connected client for whatever a user gave as the cluster, or for Dask's settings."""

from __future__ import annotations

import json
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask
from distributed import Client, get_client

from hcmm_dask.cluster.in_process import in_this_process
from hcmm_dask.cluster.local import CONNECT_SECONDS, LocalWorkers
from hcmm_dask.errors import ClusterError, InputError, option
from hcmm_dask.report.progress import logger
from hcmm_dask.storage.credentials import redact

# Dask makes a worker's client on first use, and two tasks at once would get it half connected.
_finding_client = threading.Lock()
_CONNECTING = "newly-created", "connecting"


def default_cluster() -> Client | str | None:
    """Return the current client, or else the scheduler that Dask's settings name."""
    try:
        with _finding_client:
            found: Client | str | None = get_client()
    except ValueError:
        found = dask.config.get("scheduler-address", None)
    return found


@contextmanager
def connected(client: object, workers: int | None = None, small: bool = False) -> Iterator[Client]:
    """Give a connected client for a client, a cluster, an address, a scheduler file or None.

    Only what is opened here is closed. If a cluster has to be started, it gets the given number of
    `workers`, or for a `small` job runs in this process.
    """
    client = default_cluster() if client is None else client
    if client is None and small and not dask.config.get("distributed.comm.require-encryption"):
        with in_this_process() as own:
            yield own
    elif client is None:
        logger.info("Starting a local cluster, since there is no Dask client")
        with LocalWorkers(workers) as local:
            yield local.client
    elif isinstance(client, Client):
        _require_usable(client)
        yield client
    else:
        with _connect(_address_in(client) if _is_file(client) else client) as own:
            yield own


@contextmanager
def cluster_for(scheduler: str | None, workers: int | None = None) -> Iterator[Client | str]:
    """Give a cluster for several attempts at a job: a known one's address, or a new local one."""
    if known := scheduler or default_cluster():
        yield known
    else:
        with LocalWorkers(workers, dashboard_port=0) as local:
            yield local.client


def _is_file(target: object) -> bool:
    if not isinstance(target, str):
        return isinstance(target, os.PathLike)
    named_so = "://" not in target and target.endswith(".json")
    return named_so or os.path.isfile(target)  # noqa: PTH113 (which takes any text)


def _address_in(file: object) -> str:
    path = Path(str(file))
    try:
        return str(json.loads(path.read_bytes())["address"])
    except OSError as error:
        raise ClusterError(
            f"cannot read the scheduler file {path}: {error.strerror}; start the scheduler first"
        ) from None
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"{path} holds no address; give the file that `dask scheduler --scheduler-file` wrote"
        ) from None


def _connect(target: object) -> Client:
    address = target if isinstance(target, str) else getattr(target, "scheduler_address", None)
    if not address:
        shown = target if isinstance(target, str) else type(target).__name__
        raise InputError(
            f"{option('client')} is {shown!r}; "
            "give a distributed.Client, a cluster or a scheduler's address"
        )
    try:
        return Client(target, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        reason = redact(" ".join(str(error.__cause__ or error).split()))
    raise ClusterError(
        f"cannot reach a Dask scheduler at {redact(address)} ({reason.rpartition('>: ')[2]}); "
        "check the address, which looks like tcp://host:8786"
    )


def _require_usable(client: Client) -> None:
    deadline = time.monotonic() + CONNECT_SECONDS
    while client.status in _CONNECTING and not client.asynchronous and time.monotonic() < deadline:
        time.sleep(0.01)  # another thread is still connecting it
    if client.status != "running":
        raise ClusterError(f"the Dask client is {client.status}; pass a connected one")
    if client.asynchronous:
        raise InputError(
            "this call would block the client's event loop; run it with asyncio.to_thread"
        )
