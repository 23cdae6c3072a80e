"""Being called from inside a Dask task."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from distributed import rejoin, secede

from hcmm_dask.internals import occupies_a_worker_thread


@contextmanager
def outside_thread_pool() -> Iterator[None]:
    """Leave the worker's thread pool if the caller is a task, whose thread ours may need."""
    if not occupies_a_worker_thread():
        yield
        return
    secede()
    try:
        yield
    finally:
        rejoin()
