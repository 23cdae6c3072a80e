"""Being called from inside a Dask task."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from distributed import rejoin, secede

from hcmm_dask.internals import occupies_a_worker_thread


@contextmanager
def outside_thread_pool() -> Iterator[None]:
    """A task that waits for our tasks must not keep the thread that they need."""
    if not occupies_a_worker_thread():
        yield
        return
    secede()
    try:
        yield
    finally:
        rejoin()
