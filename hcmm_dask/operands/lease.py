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
from hcmm_dask.operands.scratch import Scratch

_POLL_SECONDS = 0.2
_folders: set[_Folder] = set()


class _Folder:
    def __init__(self, scratch: Scratch) -> None:
        self._scratch, self._process = scratch, os.getpid()
        self._earlier = _future_keys()
        self.sent = False
        _folders.add(self)

    def expire(self) -> None:
        """The garbage collector calls this, perhaps on an event loop that must not wait."""
        if self.sent or self._scratch.folder.remote:
            threading.Thread(target=self._outlast, name="hcmm-scratch", daemon=True).start()
        else:
            self.end()

    def end(self) -> None:
        if os.getpid() == self._process:  # a forked child inherits the product, and not its folder
            self._scratch.remove()
        _folders.discard(self)

    def _outlast(self) -> None:
        """After `persist` only futures stand for the product, and Dask may yet read it for them."""
        while self.sent and _future_keys() - self._earlier:
            time.sleep(_POLL_SECONDS)
        self.end()


class Lease:
    """The folder goes when this object does. A pickled copy has no hold on it."""

    def __init__(self, scratch: Scratch) -> None:
        self._folder = _Folder(scratch)
        weakref.finalize(self, self._folder.expire).atexit = False

    def __reduce__(self) -> tuple[Any, ...]:
        self._folder.sent = True
        return type(None), ()

    def __deepcopy__(self, memo: object) -> Self:
        return self


class LeasedStore(WrapperStore[Store]):
    """Every array and graph that can read the store holds the lease through it."""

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
    for tenancy in list(_folders):
        tenancy.end()
