"""The temporary folder of one call, which the client and the workers share."""

from __future__ import annotations

import shutil
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path

from hcmm_dask.errors import InputError, StorageError, option
from hcmm_dask.options import Options
from hcmm_dask.planning.plan import format_size
from hcmm_dask.storage.locations import Location, parse_location
from hcmm_dask.storage.objects import writable
from hcmm_dask.storage.transfer import upload

PROBE_FILE = "sign"
"""The file that workers look for, to show that they see the folder."""


def sharing_advice() -> str:
    return f"pass {option('scratch', ...)} a folder or URL that the client and all workers share"


class Scratch:
    """A scratch folder. It has its name at once, but exists only after `create`."""

    def __init__(self, options: Options) -> None:
        self._private = options.scratch is None
        above = tempfile.gettempdir() if options.scratch is None else options.scratch
        self.folder = parse_location(above, options.storage_options)
        self.folder /= f"hcmm-scratch-{uuid.uuid4().hex}"
        self.created = False

    def create(self) -> None:
        if self.created:
            return
        if self.folder.remote:
            writable(self.folder).write_first(PROBE_FILE, b"hcmm")
            self.created = True
            return
        try:
            # Anybody may enter a temporary folder, but workers may be others of the user's group.
            Path(self.folder.url).mkdir(0o770 if self._private else 0o777, parents=True)
            self.created = True
            Path(self.folder.path(PROBE_FILE)).touch()
        except OSError as error:
            raise InputError(
                f"cannot write {self.folder.name}: {error.strerror}; {sharing_advice()}"
            ) from None

    def require_space(self, size: int) -> None:
        if not self.folder.remote and size > (free := shutil.disk_usage(self.folder.url).free):
            raise StorageError(
                f"the operands need {format_size(size)} in {self.folder.name}, but its disk has "
                f"{format_size(free)} free; free some space or pass another "
                f"{option('scratch', ...)}"
            )

    def remove(self, key: str = "") -> None:
        """Remove `key` or the whole folder. It starts no thread, since Python may be exiting."""
        if not self.created:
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
    if folder.remote:
        upload(folder, key, bytes(data))
        return

    def write() -> None:
        partial = Path(folder.path(uuid.uuid4().hex))
        try:
            partial.write_bytes(data)
        except FileNotFoundError:
            raise InputError(f"a worker cannot see {folder.name}; {sharing_advice()}") from None
        partial.replace(folder.path(key))

    folder.attempt("write", key, write)
