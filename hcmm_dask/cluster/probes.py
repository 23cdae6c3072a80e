"""Asking about a cluster before a job and after it, without waiting for a frozen worker."""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any

from distributed import Client

from hcmm_dask.cluster.annotations import unannotated
from hcmm_dask.cluster.roster import current_workers, scheduler_of
from hcmm_dask.cluster.wrapping import wrapped_call
from hcmm_dask.errors import ClusterError

_POLL_SECONDS, _RELEASE_SECONDS = 0.002, 1.0
_FIRST_ANSWER_SECONDS, _LATER_ANSWER_SECONDS = 10.0, 1.0


def probe(
    client: Client, timeout: float, call: tuple[Any, ...], alike: Callable[[str], Hashable] = str
) -> dict[str, BaseException | None]:
    """Run `call`, a function and its arguments, on each worker and return what it raised there.

    None stands for success, and a worker that gave no answer is left out. Workers whose addresses
    `alike` maps to the same value need only one success between them.
    """
    workers = current_workers(client, timeout)
    with unannotated():
        asked = {
            address: client.submit(*call, key=f"probe-{uuid.uuid4().hex}", workers=[address])
            for address in workers
        }
    waiting, deadline = set(asked), time.monotonic() + _FIRST_ANSWER_SECONDS
    try:
        # Only the futures' states are looked at, since a fetch would wait for a frozen worker.
        while waiting and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
            done = {address for address in waiting if asked[address].done()}
            passed = {alike(address) for address in done if asked[address].status == "finished"}
            waiting = {address for address in waiting - done if alike(address) not in passed}
            if done:
                deadline = min(deadline, time.monotonic() + _LATER_ANSWER_SECONDS)
        return {
            address: future.exception() if future.status == "error" else None
            for address, future in asked.items()
            if future.status in ("error", "finished")
        }
    finally:
        for future in asked.values():
            future.release()


def workers_with_package(client: Client, timeout: float) -> list[str] | None:
    """Return the addresses of the workers that can import this package, or None if all can."""
    errors = probe(client, timeout, wrapped_call(_nothing))
    unable = {address for address, error in errors.items() if error is not None}
    able = [address for address in current_workers(client, timeout) if address not in unable]
    if unable and not able:
        raise ClusterError(
            f"no worker can import hcmm-dask ({errors[min(unable)]}); install it on them"
        )
    return able if unable else None


def await_release(client: Client, keys: list[str]) -> None:
    """Wait a moment for the scheduler to hear that these keys were released.

    Releases travel in batches, and the cluster should be clean when the user's call returns.
    """
    deadline = time.monotonic() + _RELEASE_SECONDS
    with suppress(OSError, RuntimeError, ClusterError):  # the scheduler may be gone
        while keys and time.monotonic() < deadline:
            ask = scheduler_of(client).get_task_status
            states = client.sync(ask, keys=keys, callback_timeout=_RELEASE_SECONDS)
            # Dask remembers a released task while it may need it to compute a result again.
            if keys := [key for key in keys if states[key] not in (None, "released")]:
                time.sleep(_POLL_SECONDS)


def _nothing() -> None:
    pass
