"""Keeping the garbage collector still while HDF5 reads from a network.

h5py holds its lock during a read, and waits for fsspec's thread. If a collection on that thread
came upon any h5py object, it would wait for the lock in turn, for ever.
"""

from __future__ import annotations

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Pause:
    """A context manager that keeps garbage collection off while any thread is inside it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._was_enabled = threading.Lock(), 0, False

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            self._was_enabled = self._was_enabled if self._holders else gc.isenabled()
            self._holders += 1
            gc.disable()
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders and self._was_enabled:
                    gc.enable()


gc_paused = _Pause()
