"""A folder of one call's own, which the client and the workers share."""

from __future__ import annotations

import os
import shutil
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path

from distributed import Client
from distributed.comm import get_address_host

from hcmm_dask.cluster.probes import probe
from hcmm_dask.cluster.sealed import sealed
from hcmm_dask.errors import InputError, StorageError
from hcmm_dask.options import Options
from hcmm_dask.planning.plan import format_size
from hcmm_dask.storage.locations import Location, parse_location
from hcmm_dask.storage.objects import writable

_SIGN = "sign"
_REMEDY = "pass scratch= a folder or URL that the client and all workers share"


class Scratch:
    """Named at once, and made only by `create`."""

    def __init__(self, options: Options) -> None:
        self._private, self._timeout = options.scratch is None, options.timeout
        above = tempfile.gettempdir() if options.scratch is None else options.scratch
        self.folder = parse_location(above, options.storage_options)
        self.folder /= f"hcmm-scratch-{uuid.uuid4().hex}"
        self._created = self._seen = False

    def create(self) -> None:
        if self._created:
            return
        if self.folder.remote:
            writable(self.folder).write_first(_SIGN, b"hcmm")
            self._created = True
            return
        try:
            # Others may read a temporary folder, and workers may be other users in a chosen one.
            Path(self.folder.url).mkdir(0o700 if self._private else 0o777, parents=True)
            self._created = True
            Path(self.folder.path(_SIGN)).touch()
        except OSError as error:
            raise InputError(
                f"cannot write {self.folder.name}: {error.strerror}; {_REMEDY}"
            ) from None

    def require_space(self, size: int) -> None:
        if not self.folder.remote and size > (free := shutil.disk_usage(self.folder.url).free):
            raise StorageError(
                f"the operands need {format_size(size)} in {self.folder.name}, but its disk has "
                f"{format_size(free)} free; free some space or pass another scratch="
            )

    def require_seen(self, client: Client) -> None:
        """Ask every worker, and wait for one answer from each host."""
        if self._seen:
            return
        # Asking for os.stat costs a worker no import.
        look = (os.stat, self.folder.path(_SIGN))
        call = sealed(_look, self.folder) if self.folder.remote else look
        for address, error in probe(client, self._timeout, call, get_address_host).items():
            if error is not None and not isinstance(error, ImportError):  # the job passes it over
                raise InputError(
                    f"the worker at {address} cannot see {self.folder.name}; {_REMEDY}"
                )
        self._seen = True

    def remove(self, key: str = "") -> None:
        """Of a part or the whole. It starts no thread, since Python may be shutting down."""
        if not self._created:
            return
        place = self.folder / key
        if place.remote:
            with suppress(StorageError):
                place.attempt("delete", "", lambda: place.filesystem.rm(place.path(), True))
            return
        # Moved away first, so that a late writer cannot add to a folder that is being emptied.
        doomed = Path(place.url)
        with suppress(OSError):
            doomed = doomed.rename(f"{doomed}-spent")
        shutil.rmtree(doomed, ignore_errors=True)


def put(folder: Location, key: str, data: bytes | memoryview) -> None:
    """Write a file whole or not at all, since Dask may run a task twice."""

    def write() -> None:
        if folder.remote:
            folder.filesystem.pipe_file(folder.path(key), bytes(data))
            return
        partial = Path(folder.path(uuid.uuid4().hex))
        try:
            partial.write_bytes(data)
        except FileNotFoundError:
            raise InputError(f"a worker cannot see {folder.name}; {_REMEDY}") from None
        partial.replace(folder.path(key))

    folder.attempt("write", key, write)


def _look(folder: Location) -> None:
    if folder.read(_SIGN) is None:
        raise FileNotFoundError(folder.name)
