"""Reading a box of uncompressed values from a file with as few copies as there can be.

The way depends on the box:

    box and `out` both contiguous, same dtype     one read, straight into `out`
    the same, but `out` has gaps between rows     one scattering read, straight into `out`
    rows close together in the file               read through the gaps into the bounce buffer
    a narrow part of long rows                    a read for each row into the bounce buffer
"""

from __future__ import annotations

import io
import math
import os
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from hcmm_dask.errors import CorruptDataError, StorageError
from hcmm_dask.numerics.convert import copy_values
from hcmm_dask.planning.axis import Box
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.threads import thread_map
from hcmm_dask.storage.transfer import Data, download

BOUNCE_BYTES = 256 * 1024
"""A buffer of this size stays in a core's cache between the read and the cast."""
GAP_BYTES = 8 * 1024
"""Reading this much from the page cache costs about as much as one more call."""
REQUEST_BYTES = 2 * 2**20
REQUEST_GAP_BYTES = 512 * 1024
"""Fetching this much from object storage costs less than one more request."""
CHECKSUM_BYTES = 4
_SCATTER_ROW_BYTES = 2048
"""Shorter rows are cheaper to copy than to list for the kernel."""
_SCATTER_ROWS = 1024
"""One scattering read takes at most this many buffers (IOV_MAX on Linux and macOS)."""

_thread = threading.local()


class Layout(NamedTuple):
    """Where the values of an array lie in a file."""

    dtype: np.dtype[Any]
    strides: tuple[int, ...]
    offset: int = 0

    @classmethod
    def contiguous(
        cls, dtype: np.dtype[Any], shape: Sequence[int], order: Sequence[int], offset: int = 0
    ) -> Layout:
        """Return a layout without gaps. `order` lists the axes from slowest to fastest."""
        strides, stride = [0] * len(shape), dtype.itemsize
        for axis in reversed(order):
            strides[axis] = stride
            stride *= shape[axis]
        return cls(dtype, tuple(strides), offset)

    def end(self, shape: Sequence[int]) -> int:
        """Return the offset just past the last value."""
        return self.offset + _extent(shape, self.strides, self.dtype.itemsize)


class FileRegion(NamedTuple):
    """Values in a file and the array that they go to, with the slowest axis first."""

    dtype: np.dtype[Any]
    strides: tuple[int, ...]
    offset: int
    out: NDArray[Any]

    @classmethod
    def of(cls, layout: Layout, box: Box, out: NDArray[Any]) -> FileRegion:
        offset = sum(span.start * step for span, step in zip(box, layout.strides, strict=True))
        long = [step for step, size in zip(layout.strides, out.shape, strict=True) if size > 1]
        order = sorted(range(len(long)), key=long.__getitem__, reverse=True)
        strides = tuple(long[axis] for axis in order) or (layout.dtype.itemsize,)
        out = out.squeeze().transpose(order) if long else out.squeeze()[np.newaxis]
        return cls(layout.dtype, strides, layout.offset + offset, out)

    def extent(self, axis: int = 0) -> int:
        """Count the bytes from the first value to the last, along this axis and the faster ones."""
        return _extent(self.out.shape[axis:], self.strides[axis:], self.dtype.itemsize)

    def gap(self, axis: int = 0) -> int:
        """Count the unwanted bytes between one step along an axis and the next."""
        return self.strides[axis] - self.extent(axis + 1)

    def cut(self, rows: int) -> Iterator[FileRegion]:
        for start in range(0, len(self.out), rows):
            offset = self.offset + start * self.strides[0]
            yield FileRegion(self.dtype, self.strides, offset, self.out[start : start + rows])

    def batches(self, limit: int, gap: int) -> Iterator[FileRegion]:
        """Yield parts that fit in `limit` bytes, with gaps above `gap` only between their rows."""
        row = self.extent(1)
        if row <= limit and all(self.gap(axis) <= gap for axis in range(1, self.out.ndim)):
            yield from self.cut(max(1, limit // (row if self.gap() > gap else self.strides[0])))
            return
        for index, out in enumerate(self.out):
            offset = self.offset + index * self.strides[0]
            yield from FileRegion(self.dtype, self.strides[1:], offset, out).batches(limit, gap)

    def copy_from(self, data: Data | NDArray[np.uint8], pitch: int) -> None:
        """Fill `out` from bytes in which its rows lie `pitch` apart."""
        strides = (pitch, *self.strides[1:])
        copy_values(self.out, np.ndarray(self.out.shape, self.dtype, data, strides=strides))


class RawFile:
    """An open local file that fills buffers completely or raises."""

    def __init__(self, file: io.FileIO, name: str) -> None:
        self._file = file
        self._name = name

    def fill(self, layout: Layout, box: Box, out: NDArray[Any]) -> None:
        region = FileRegion.of(layout, box, out)
        out = region.out
        if out.dtype != region.dtype or region.extent() != out.nbytes:
            self._bounce(region)
        elif out.flags.c_contiguous:
            self._read([out.reshape(-1).view(np.uint8)], region.offset, out.nbytes)
        elif region.strides[0] >= _SCATTER_ROW_BYTES and out[0].flags.c_contiguous:
            for part in region.cut(_SCATTER_ROWS):
                rows = part.out.reshape(len(part.out), -1).view(np.uint8)
                self._read(list(rows), part.offset, rows.nbytes)
        else:
            self._bounce(region)

    def _bounce(self, region: FileRegion) -> None:
        bounce = _thread_buffer("bounce")
        for batch in region.batches(BOUNCE_BYTES, GAP_BYTES):
            if batch.gap() > GAP_BYTES:
                pitch, offset = batch.extent(1), batch.offset
                for row in bounce[: len(batch.out) * pitch].reshape(-1, pitch):
                    self._read([row], offset, pitch)
                    offset += batch.strides[0]
            else:
                pitch, size = batch.strides[0], batch.extent()
                self._read([bounce[:size]], batch.offset, size)
            batch.copy_from(bounce, pitch)

    def _read(self, buffers: Sequence[Any], offset: int, size: int) -> None:
        if hasattr(os, "preadv") and os.preadv(self._file.fileno(), buffers, offset) == size:
            return
        # Windows has no preadv, and Linux cuts a read short at 2 GB.
        self._file.seek(offset)
        for buffer in buffers:
            while len(buffer):
                count = self._file.readinto(buffer.data)
                if not count:
                    raise CorruptDataError(f"{self._name} is cut short; restore it from a copy")
                buffer = buffer[count:]


class ChecksummedFile(RawFile):
    """A file in which `size` bytes of values are followed by their CRC-32C.

    Reads only move forward, so one pass both fills `out` and sums every byte.
    """

    def __init__(self, file: io.FileIO, name: str, size: int) -> None:
        super().__init__(file, name)
        self._size = size
        self._position = self._checksum = 0

    def fill(self, layout: Layout, box: Box, out: NDArray[Any]) -> None:
        self._position, self._checksum = layout.offset, 0
        super().fill(layout, box, out)
        self._skip_to(layout.offset + self._size)
        stored = np.empty(CHECKSUM_BYTES, np.uint8)
        super()._read([stored], self._position, CHECKSUM_BYTES)
        if self._checksum != int.from_bytes(stored.tobytes(), "little"):
            raise CorruptDataError(f"{self._name} fails its checksum; restore it from a copy")

    def _read(self, buffers: Sequence[Any], offset: int, size: int) -> None:
        self._skip_to(offset)
        super()._read(buffers, offset, size)
        for buffer in buffers:
            self._checksum = google_crc32c.extend(self._checksum, buffer)
        self._position += size

    def _skip_to(self, offset: int) -> None:
        while self._position < offset:
            skipped = _thread_buffer("skipped")[: offset - self._position]
            self._read([skipped], self._position, len(skipped))


def fill_from_remote(location: Location, layout: Layout, box: Box, out: NDArray[Any]) -> None:
    """Fill `out` from byte ranges of a remote file, several requests at a time."""

    def requests() -> Iterator[FileRegion]:
        for batch in FileRegion.of(layout, box, out).batches(REQUEST_BYTES, REQUEST_GAP_BYTES):
            yield from batch.cut(1) if batch.gap() > REQUEST_GAP_BYTES else [batch]

    def fetch(region: FileRegion) -> None:
        data = download(location, "", region.offset, region.offset + region.extent())
        if data is None:
            raise unseen(location.name)
        if len(data) != region.extent():
            raise CorruptDataError(f"{location.name} is cut short; restore it from a copy")
        region.copy_from(data, region.strides[0])

    thread_map(fetch, requests(), REQUEST_BYTES)


def unseen(name: str) -> StorageError:
    """Return the error for an operand that the client opened and a reader cannot find."""
    return StorageError(
        f"{name} is gone, or cannot be seen from this machine; "
        "keep operands on storage that every worker shares, or open a file that only the client "
        "sees with NumPy or xarray, and pass the loaded array"
    )


def _extent(shape: Sequence[int], strides: Sequence[int], itemsize: int) -> int:
    if not math.prod(shape):
        return 0
    return itemsize + sum((size - 1) * step for size, step in zip(shape, strides, strict=True))


def _thread_buffer(purpose: str) -> NDArray[np.uint8]:
    buffers: dict[str, NDArray[np.uint8]] = _thread.__dict__
    if purpose not in buffers:
        buffers[purpose] = np.empty(BOUNCE_BYTES, np.uint8)
    return buffers[purpose]
