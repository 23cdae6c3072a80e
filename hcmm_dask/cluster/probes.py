"""Asking every worker a question before a job, without waiting for a frozen one."""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable, Hashable
from typing import Any

from distributed import Client

from hcmm_dask.cluster.annotations import unannotated
from hcmm_dask.cluster.roster import current_workers
from hcmm_dask.cluster.wrapping import wrapped_call
from hcmm_dask.errors import ClusterError

_POLL_SECONDS = 0.002
_FIRST_ANSWER_SECONDS, _LATER_ANSWER_SECONDS = 10.0, 1.0


def probe(
    client: Client, timeout: float, call: tuple[Any, ...], alike: Callable[[str], Hashable] = str
) -> dict[str, BaseException | None]:
    """Run `call`, a function and its arguments, on each worker and return what it raised there.

    None stands for success, or for no answer. Workers whose addresses `alike` maps to the same
    value need only one success between them.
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
        }
    finally:
        for future in asked.values():
            future.release()


def workers_with_package(client: Client, timeout: float) -> list[str] | None:
    """Return the addresses of the workers that can import this package, or None if all can."""
    errors = probe(client, timeout, wrapped_call(_nothing))
    able = [address for address, error in errors.items() if error is None]
    if not able and errors:
        raise ClusterError(
            f"no worker can import hcmm-dask ({next(iter(errors.values()))}); install it on them"
        )
    return able if len(able) < len(errors) else None


def _nothing() -> None:
    pass
