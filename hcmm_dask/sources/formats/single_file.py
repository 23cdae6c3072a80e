"""What the formats that keep everything in one file have in common."""

from __future__ import annotations

import io
from dataclasses import dataclass
from typing import Any, BinaryIO

from numpy.typing import NDArray

from hcmm_dask.errors import CorruptDataError
from hcmm_dask.planning.axis import Box
from hcmm_dask.sources import boxes, raw
from hcmm_dask.sources.formats.container import digest
from hcmm_dask.sources.source import Source
from hcmm_dask.storage.locations import Location

_READ_AHEAD_BYTES = 128 * 1024
"""Headers are parsed a few bytes at a time, and mostly lie together."""


@dataclass(repr=False, eq=False)
class ContiguousSource(Source):
    """An uncompressed array at a known place in a file."""

    location: Location
    name: str
    shape: tuple[int, ...]
    layout: raw.Layout

    def __post_init__(self) -> None:
        self.dtype = self.layout.dtype.newbyteorder("=")
        self.chunks = tuple(max(1, length) for length in self.shape)
        self.seekable, self.remote = True, self.location.remote
        self.fortran = len(self.shape) > 1 and self.layout.strides[0] < self.layout.strides[-1]

    def require_within(self, file_size: int) -> None:
        """Refuse a truncated file now, and not when a worker reaches its end."""
        due = self.layout.end(self.shape)
        if file_size < due and 0 not in self.shape:
            raise CorruptDataError(
                f"{self.name} is cut short: the file has {file_size} bytes where {due} are due; "
                "restore it from a copy"
            )

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        if not out.size:
            return
        box = boxes.bounded(box, self.shape)
        if self.remote:
            raw.fill_from_remote(self.location, self.layout, box, out)
        else:
            self.location.attempt("read", "", lambda: self._read_local(box, out))

    def fingerprint(self) -> str:
        return digest(self.shape, self.layout, file_version(self.location))

    def close(self) -> None:
        self.location.close()

    def _read_local(self, box: Box, out: NDArray[Any]) -> None:
        try:
            file = io.FileIO(self.location.url)
        except FileNotFoundError:
            raise raw.unseen(self.name) from None
        with file:
            raw.RawFile(file, self.name).fill(self.layout, box, out)


def file_version(location: Location) -> str:
    """Return text that changes when the file does, or raise if the file is gone."""
    version = location.version()
    if not version:
        raise raw.unseen(location.name)
    return version


def open_binary(location: Location) -> BinaryIO:
    """Open a local or remote file as a Python file object, for the parsers of headers."""
    if location.remote:
        return io.BufferedReader(_RemoteFile(location), _READ_AHEAD_BYTES)
    return location.attempt("read", "", lambda: _LocalFile(io.FileIO(location.url)))


class _LocalFile(io.BufferedReader):
    """A file that closes quietly when it is collected, since HDF5 drops it without closing it."""

    def __del__(self) -> None:
        self.close()


class _RemoteFile(io.RawIOBase):
    """A remote file that is read through its `Location`, which retries and hides credentials."""

    def __init__(self, location: Location) -> None:
        self._location = location
        self._position = 0
        self._size = location.attempt(
            "reach", "", lambda: int(location.filesystem.size(location.path()))
        )

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        stop = min(self._size, self._position + len(buffer))
        if stop <= self._position:
            return 0
        data = self._location.read("", self._position, stop)
        if data is None:
            raise raw.unseen(self._location.name)
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
