"""Limiting the client's wait for one request. On workers, the driver's timeout does that."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from hcmm_dask.errors import StorageError, option

T = TypeVar("T")

_seconds = ContextVar("seconds", default=math.inf)


@contextmanager
def requests_limited_to(seconds: float) -> Iterator[None]:
    """Give up any remote request made inside this block after so many seconds."""
    token = _seconds.set(seconds)
    try:
        yield
    finally:
        _seconds.reset(token)


def within_limit(request: Callable[[], T], store: str) -> T:
    """Make a request, and raise if it takes longer than the current limit.

    A request that is given up stays behind on its thread, since not every client can cancel.
    """
    if (seconds := _seconds.get()) >= threading.TIMEOUT_MAX:
        return request()
    answer: futures.Future[T] = futures.Future()

    def run() -> None:
        try:
            answer.set_result(request())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=run, name="hcmm-request", daemon=True).start()
    if not futures.wait([answer], seconds).done:
        raise StorageError(
            f"{store} has not answered for {option('timeout', float(seconds))} s; "
            f"check it, or raise {option('timeout')}"
        )
    return answer.result()
