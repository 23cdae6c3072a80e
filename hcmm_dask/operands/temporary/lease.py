"""Keeping a chunked product's scratch folder for as long as anything may still read it."""

from __future__ import annotations

import atexit
import os
import threading
import time
import weakref
from typing import Any, Self

from zarr.abc.store import Store
from zarr.storage import WrapperStore

from hcmm_dask import internals
from hcmm_dask.operands.temporary.scratch import Scratch

_POLL_SECONDS = 0.2
_folders: set[_Folder] = set()


class _Folder:
    """A scratch folder that outlives its call, until its lease expires or Python exits."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch, self._process = scratch, os.getpid()
        self._earlier = _future_keys()
        self.sent = False
        _folders.add(self)

    def expire(self) -> None:
        """Remove the folder without blocking, since garbage collection may run on an event loop."""
        if self.sent or self._scratch.folder.remote:
            threading.Thread(
                target=self._end_after_futures, name="hcmm-scratch", daemon=True
            ).start()
        else:
            self.end()

    def end(self) -> None:
        if os.getpid() == self._process:  # a forked child inherits the product, and not its folder
            self._scratch.remove()
        _folders.discard(self)

    def _end_after_futures(self) -> None:
        """Wait for the futures made since the product, which Dask may still read it for."""
        while self.sent and _future_keys() - self._earlier:
            time.sleep(_POLL_SECONDS)
        self.end()


class Lease:
    """A claim on a scratch folder, which is removed when this object is collected.

    A pickled copy has no claim on the folder.
    """

    def __init__(self, scratch: Scratch) -> None:
        self._folder = _Folder(scratch)
        weakref.finalize(self, self._folder.expire).atexit = False

    def __reduce__(self) -> tuple[Any, ...]:
        self._folder.sent = True
        return type(None), ()

    def __deepcopy__(self, memo: object) -> Self:
        return self


class LeasedStore(WrapperStore[Store]):
    """A Zarr store that carries a lease, so that whatever reads it keeps the folder."""

    changes_no_bytes = True

    def __init__(self, store: Store, lease: Lease | None = None) -> None:
        super().__init__(store)
        self._lease = lease

    def _with_store(self, store: Store) -> Self:
        return type(self)(store, self._lease)


def _future_keys() -> set[tuple[str, Any]]:
    clients = internals.running_clients()
    return {(client.id, key) for client in clients for key in list(client.futures)}


@atexit.register
def _end_all() -> None:
    for folder in list(_folders):
        folder.end()
