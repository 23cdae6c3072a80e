"""The files that workers write: finished chunks, partial sums and shares.

Every piece has a name of its own and is never rewritten, and only the driver decides which
pieces count. So a worker that wakes up late, or that computes wrongly, cannot change a product.
Each ends with its CRC-32C, which makes a finished piece a valid Zarr chunk as it is.
"""

from __future__ import annotations

import errno
import io
import math
import os
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import google_crc32c
import numpy as np

from hcmm_dask.coding.codes import Share
from hcmm_dask.errors import CorruptDataError, StorageError, same_call
from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.pairing import Bounds
from hcmm_dask.planning.tiling import Cell
from hcmm_dask.sources.raw import CHECKSUM_BYTES
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.threads import requests_at_once, run_all, thread_map
from hcmm_dask.storage.transfer import Data, download, upload

OWNER = "owner"
"""The object that lies beside the pieces on an object store for as long as the stage exists."""
_BYTE = np.dtype(np.uint8)
_WORD_BITS, _WORDS = 62, 3  # holds any sum of products of 64-bit integers


class DiskFullError(StorageError):
    """The output's disk is full, so trying again on another worker will not help."""


class Slot(NamedTuple):
    """The place of a piece: a cell's partial result number `part`, or with None its chunk."""

    cell: Cell
    part: int | None


@dataclass
class Pieces:
    """The names of some pieces."""

    cells: dict[Slot, str] = field(default_factory=dict)
    shares: dict[Share, str] = field(default_factory=dict)


class PieceStore:
    """Reads and writes pieces in one folder, for one thread at a time."""

    def __init__(self, folder: Location, buffers: Buffers) -> None:
        self._folder, self._buffers = folder, buffers
        self._uploads: list[Callable[[], None]] = []
        self._expected: list[str] = []
        self._arrived: dict[str, Data | None] = {}
        self._batch = 1
        self.bytes_written = 0

    def expect(self, names: Iterable[str], size: int) -> None:
        """Announce pieces of about `size` bytes, so that a store can send several at once."""
        self._expected, self._batch = list(names), requests_at_once(size)

    def take_uploads(self) -> list[Callable[[], None]]:
        """Return the calls that send the waiting pieces to an object store. They use no buffer."""
        uploads, self._uploads = self._uploads, []
        return uploads

    def put_arrays(self, *arrays: Array) -> str:
        """Write arrays as one `.npy` record after another, and return the piece's name."""
        blocks = []
        for array in map(_storable, arrays):
            header = io.BytesIO()
            np.lib.format.write_array_header_1_0(
                header,
                {
                    "descr": array.dtype.newbyteorder("<").str,
                    "fortran_order": False,
                    "shape": array.shape,
                },
            )
            blocks += [np.frombuffer(header.getvalue(), _BYTE), bytes_of(array)]
        return self.write(blocks)

    def get_arrays(self, name: str) -> list[Array]:
        """Read what `put_arrays` wrote. The arrays are valid until the next read."""
        data, arrays = self.read(name), []
        while len(data):
            header = io.BytesIO(data[:1024].tobytes())
            np.lib.format.read_magic(header)
            shape, _, dtype = np.lib.format.read_array_header_1_0(header)
            stop = header.tell() + math.prod(shape) * dtype.itemsize
            arrays.append(_restored(data[header.tell() : stop].view(dtype).reshape(shape)))
            data = data[stop:]
        return arrays

    def read(self, name: str) -> Array:
        """Return the bytes of a piece, or raise if its checksum does not hold."""
        data = self._folder.attempt("read", name, lambda: self._fetch(name))
        body, checksum = data[:-CHECKSUM_BYTES], data[-CHECKSUM_BYTES:]
        if checksum.tobytes() != _checksum([body]):
            raise CorruptDataError(
                f"the staged file {(self._folder / name).name} is missing or damaged; "
                f"run {same_call()} again to recompute it"
            )
        return body

    def _fetch(self, name: str) -> Array:
        if self._folder.remote:
            return np.frombuffer(self._download(name) or b"", _BYTE)
        try:
            with open(self._folder.path(name), "rb") as file:  # noqa: PTH123
                data = self._buffers.take("piece", (os.fstat(file.fileno()).st_size,), _BYTE)
                return data[: file.readinto(data.data)]
        except FileNotFoundError:
            if not self._folder.exists():
                raise
            return np.empty(0, _BYTE)

    def _download(self, name: str) -> Data | None:
        if name not in self._arrived:
            start = self._expected.index(name) if name in self._expected else None
            names = [name] if start is None else self._expected[start : start + self._batch]
            pieces = thread_map(partial(download, self._folder), names)
            self._arrived = dict(zip(names, pieces, strict=True))
        return self._arrived.pop(name)

    def write(self, blocks: list[Array]) -> str:
        name = uuid.uuid4().hex
        blocks = with_checksum(blocks)
        if self._folder.remote:
            data = b"".join(block.data for block in blocks)
            self._uploads.append(partial(self._upload, name, data))
        else:
            self._folder.attempt("write", name, lambda: write_file(self._folder, name, blocks))
        self.bytes_written += sum(map(len, blocks))
        return name

    def _upload(self, name: str, data: bytes) -> None:
        """Send a piece and look for its stage, since an object store takes one without."""
        folder = self._folder
        stage, _ = folder.split() or (folder, "")
        owner, _ = run_all(partial(download, stage, OWNER), partial(upload, folder, name, data))
        if owner is None:
            folder.attempt("delete", name, lambda: folder.filesystem.rm_file(folder.path(name)))
            raise StorageError(
                f"a worker cannot see {stage.name}; "
                "put the output on storage that the client and all workers share"
            )


def write_file(folder: Location, name: str, blocks: list[Array]) -> None:
    path = folder.path(name)
    try:
        with open(path, "wb") as file:  # noqa: PTH123 (a Path costs more than a small write)
            file.writelines(block.data for block in blocks)
    except FileNotFoundError:
        raise StorageError(
            f"a worker cannot see {folder.name}; "
            "put the output on storage that the client and all workers share"
        ) from None
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise DiskFullError(
                f"no space is left for {folder.name}; "
                f"free some and run {same_call()} again to resume"
            ) from None
        raise


def with_checksum(blocks: list[Array]) -> list[Array]:
    return [*blocks, np.frombuffer(_checksum(blocks), _BYTE)]


def _checksum(blocks: Sequence[Array]) -> bytes:
    value = 0
    for block in blocks:
        value = google_crc32c.extend(value, block)
    return value.to_bytes(CHECKSUM_BYTES, "little")


def bytes_of(array: Array) -> Array:
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1).view(_BYTE)


def _storable(array: Array) -> Array:
    """Narrow integers where they fit. Those beyond int64 gain a leading axis of words."""
    if array.dtype == object:
        low = [(array >> (_WORD_BITS * word)) % 2**_WORD_BITS for word in range(_WORDS - 1)]
        return np.array([*low, array >> (_WORD_BITS * (_WORDS - 1))]).astype(np.int64)
    if array.dtype == np.int64 and Bounds.of(array).peak < 2**31:
        return array.astype(np.int32)
    return array


def _restored(array: Array) -> Array:
    if array.ndim < 3:
        return array
    words = [word.astype(object) << (_WORD_BITS * index) for index, word in enumerate(array)]
    total: Array = sum(words[1:], words[0])
    return total
