"""The nodes that help to work round a frozen worker that has values in its memory."""

from __future__ import annotations

import asyncio
from typing import Any

import numpy as np
from distributed import Worker, get_worker

from hcmm_dask import internals
from hcmm_dask.errors import InputError, option

_LOOKS, _LOOK_SECONDS = 50, 0.1
_ROUNDING = 1e-3  # of a chunk's largest value; two processors differ by far less


def hang_up(peers: list[str]) -> None:
    """Have this worker give up its fetches from silent peers. It looks for the values again.

    Dask cannot cancel a fetch. Until it ends, no other replica is tried, and it counts against the
    bytes that a worker may have in flight, so that a few stuck ones block all others.
    """
    worker = get_worker()
    worker.loop.add_callback(_hang_up, worker, peers)


async def _hang_up(worker: Worker, peers: list[str]) -> None:
    """Hang up now, and for a while on any fetch that begins again for a task that is released."""
    for look in range(_LOOKS):
        for peer in peers:
            keys = internals.keys_in_flight(worker, peer)
            if keys and (not look or all(internals.is_released(worker, key) for key in keys)):
                worker.rpc.remove(peer)
        await asyncio.sleep(_LOOK_SECONDS)


def require_same(name: str, first: Any, second: Any) -> None:
    """Refuse an operand of which one chunk, computed twice, has come out differently."""
    a, b = (
        np.ma.filled(one.data if hasattr(one, "nnz") else one, 0) + 0.0 for one in (first, second)
    )
    scale = np.abs(a[np.isfinite(a)]).max(initial=0)
    if a.shape != b.shape or not np.allclose(a, b, 0, _ROUNDING * scale, equal_nan=True):
        raise InputError(
            f"{name} gives other values each time that it is computed, so the chunks of a frozen "
            f"worker cannot be replaced; seed its random numbers, or pass {option('scratch', ...)}"
        )
