"""Waiting for many requests at once."""

from __future__ import annotations

import operator
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

REMOTE_BLOCK_BYTES = 32 * 2**20
"""The most that one read has in flight from a network, unless two chunks are larger."""
MAX_REQUESTS = 32


def requests_at_once(item_bytes: int) -> int:
    """Return how many requests of this size may be in flight together."""
    return min(MAX_REQUESTS, max(2, REMOTE_BLOCK_BYTES // max(1, item_bytes)))


def thread_map(request: Callable[[T], R], items: Iterable[T], item_bytes: int = 1) -> list[R]:
    """Call `request` on every item, with as many waiting on the network as memory allows."""
    width = requests_at_once(item_bytes)
    results: list[R] = []
    pending: deque[Future[R]] = deque()
    # Leaving the pool waits for its threads, so none writes to a buffer after an error.
    with ThreadPoolExecutor(width, thread_name_prefix="hcmm-read") as pool:
        for item in items:
            if len(pending) == width:
                results.append(pending.popleft().result())
            pending.append(pool.submit(copy_context().run, request, item))
        return results + [future.result() for future in pending]


def run_all(*requests: Callable[[], Any]) -> list[Any]:
    """Make independent requests at the same time, and return their results in order."""
    return thread_map(operator.call, requests)


def in_background(request: Callable[[], R]) -> Future[R]:
    """Start a request, and go on with others."""
    pool = ThreadPoolExecutor(1, thread_name_prefix="hcmm-read")
    future = pool.submit(copy_context().run, request)
    pool.shutdown(wait=False)
    return future
