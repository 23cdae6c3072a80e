"""Reading HDF5 datasets that are not one contiguous run of bytes."""

from __future__ import annotations

import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hcmm_dask.errors import CorruptDataError, StorageError
from hcmm_dask.numerics.convert import copy_values
from hcmm_dask.planning.axis import Box, box_shape
from hcmm_dask.sources import boxes, raw
from hcmm_dask.sources.formats.codecs import DirectCodec, Json, decode_chunk
from hcmm_dask.sources.formats.container import digest
from hcmm_dask.sources.formats.gc_pause import gc_paused
from hcmm_dask.sources.formats.hdf5_links import (
    BackingFiles,
    FileNode,
    filters_of,
    open_file,
    reason_of,
    text_of,
)
from hcmm_dask.sources.formats.single_file import file_version
from hcmm_dask.sources.source import Source
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.threads import thread_map
from hcmm_dask.storage.transfer import download

_NUMCODECS_NAMES = {
    h5py.h5z.FILTER_DEFLATE: "zlib",
    h5py.h5z.FILTER_SHUFFLE: "shuffle",
    h5py.h5z.FILTER_FLETCHER32: "fletcher32",
}
_SMALLEST_LOCAL_CHUNK = 2**15  # bytes; for less, HDF5's own loop over the chunks is faster
_FAILED_FILTER = re.compile("filter returned|checksum|inflate", re.IGNORECASE)


class Hdf5Source(Source):
    """The dataset at `path` in the file `entry`, read through h5py a few chunks at a time."""

    def __init__(self, entry: Location, path: str, found: FileNode) -> None:
        dataset = found.node
        self.name, self.shape = f"{entry.name}#{path}", dataset.shape
        stored = dataset.dtype  # h5py hangs metadata on it, which only records need
        self.dtype = stored if stored.names else np.dtype(stored.str).newbyteorder("=")
        self.chunks = dataset.chunks or tuple(max(1, length) for length in self.shape)
        self.seekable, self.remote = dataset.chunks is None, entry.remote
        backing = BackingFiles(self.name, found)
        self._entry, self._entry_path = entry, path
        self._location, self._path = replace(found.location, alias=None), text_of(dataset.name)
        self._backing, self._prefixes = backing.files, backing.prefixes
        self._virtual = dataset.is_virtual
        self._lock = threading.Lock()
        self._dataset: h5py.Dataset | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_lock": None, "_dataset": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        box = boxes.bounded(box, self.shape)
        for block in boxes.blocks(self, box):
            with self._in_use():
                values = self._read_block(self._opened(), block)
            copy_values(boxes.view(out, boxes.relative(block, box)), values)

    def fingerprint(self) -> str:
        files = dict.fromkeys([self._entry, self._location, *self._backing])
        return digest(self._entry_path, list(map(file_version, files)))

    def close(self) -> None:
        # HDF5 closes a file with the last object in it, here or in garbage collection.
        with self._lock:
            self._dataset = None
        self._location.close()

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        """Keep `close` out of a read. That costs nothing, as h5py serves one thread at a time."""
        with self._lock, gc_paused() if self.remote else nullcontext():
            yield

    def _opened(self) -> h5py.Dataset:
        if self._dataset is not None:
            return self._dataset
        if not self._location.exists():
            raise raw.unseen(self._location.name)
        changed = StorageError(f"{self.name} has changed since it was opened; run the job again")
        try:
            dataset = self._prefixes.open(
                open_file(self._location, by_name=self._virtual), self._path
            )
        except KeyError:
            raise changed from None
        files = BackingFiles(self.name, FileNode(self._location, dataset), self._prefixes).files
        if dataset.shape != self.shape:
            raise changed
        if files != self._backing:
            raise StorageError(
                f"{self.name} leads to other files here than on the client; "
                "name its sources by absolute paths, or keep them all beside it"
            )
        self._dataset = dataset
        return dataset

    def _read_block(self, dataset: h5py.Dataset, block: Box) -> NDArray[Any]:
        try:
            return np.asarray(dataset[block])
        except OSError as error:
            if not _FAILED_FILTER.search(str(error)):
                raise StorageError(f"Cannot read {self.name}: {reason_of(error)}") from error
            parts = list(boxes.chunk_parts(block, self.chunks))
            if len(parts) == 1:
                raise CorruptDataError(
                    f"Chunk {parts[0].position} of {self.name} does not decode "
                    f"({reason_of(error)}); restore it from a copy"
                ) from error
        # HDF5 does not say which chunk failed, so go through them one by one.
        values = np.empty(box_shape(block), self.dtype)
        for part in parts:
            values[part.in_box] = self._read_block(dataset, boxes.absolute(part.in_box, block))
        return values


class DirectChunksSource(Hdf5Source):
    """A dataset whose chunks we fetch and inflate ourselves, where h5py would do one at a time.

    Any chunk that is missing, doubtful or does not decode is left to h5py after all.
    """

    def __init__(self, entry: Location, path: str, found: FileNode) -> None:
        super().__init__(entry, path, found)
        steps = tuple(_step(*one) for one in filters_of(found.node))
        self._codec = DirectCodec(
            found.node.dtype, self.chunks, tuple(range(len(self.shape))), steps
        )
        self._table: dict[tuple[int, ...], Any] | None = None

    @staticmethod
    def understands(dataset: h5py.Dataset) -> bool:
        growing = [axis for axis, most in enumerate(dataset.maxshape) if most is None]
        return (
            dataset.chunks is not None
            and hasattr(dataset.id, "chunk_iter")
            and all(number in _NUMCODECS_NAMES for number, _ in filters_of(dataset))
            # HDF5's versions disagree on whether a chunk's offset counts the user's block.
            and not dataset.file.userblock_size
            # A lone growing axis is indexed as if it were the first, and HDF5 lists it so.
            and (len(growing) != 1 or growing == [0])
        )

    @staticmethod
    def pays_locally(dataset: h5py.Dataset) -> bool:
        size = math.prod(dataset.chunks) * dataset.dtype.itemsize
        deflated = any(number == h5py.h5z.FILTER_DEFLATE for number, _ in filters_of(dataset))
        return bool(deflated and size >= _SMALLEST_LOCAL_CHUNK)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_table": None}

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        with self._in_use():
            table = self._table = self._read_table() if self._table is None else self._table
        box = boxes.bounded(box, self.shape)
        parts = list(boxes.chunk_parts(box, self.chunks))
        size = math.prod(self.chunks) * self.dtype.itemsize
        fetch = partial(self._fetch, table, out)
        fetched = thread_map(fetch, parts, size) if self.remote else map(fetch, parts)
        for part, done in zip(parts, fetched, strict=True):
            if not done:
                super().read_into(boxes.absolute(part.in_box, box), out[part.in_box])

    def _read_table(self) -> dict[tuple[int, ...], Any]:
        stored: list[Any] = []
        self._opened().id.chunk_iter(stored.append)
        return {
            tuple(map(int.__floordiv__, chunk.chunk_offset, self.chunks)): chunk for chunk in stored
        }

    def _fetch(
        self, table: dict[tuple[int, ...], Any], out: NDArray[Any], part: boxes.ChunkPart
    ) -> bool:
        chunk = table.get(part.position)
        if chunk is None or self._may_be_unfiltered(chunk):
            return False
        data = download(self._location, "", chunk.byte_offset, chunk.byte_offset + chunk.size)
        if data is None:
            raise raw.unseen(self.name)
        # A set bit marks a filter that the writer skipped for this chunk.
        steps = [
            step for bit, step in enumerate(self._codec.steps) if ~chunk.filter_mask >> bit & 1
        ]
        with suppress(CorruptDataError):
            values = decode_chunk(self._codec._replace(steps=tuple(steps)), data, self.name)
            copy_values(out[part.in_box], values[part.in_chunk])
            return True
        return False

    def _may_be_unfiltered(self, chunk: Any) -> bool:
        """Return whether this may be an edge chunk stored unfiltered, which h5py cannot tell us."""
        ends = map(int.__add__, chunk.chunk_offset, self.chunks)
        at_an_edge = any(map(int.__gt__, ends, self.shape))
        return bool(self._codec.steps) and at_an_edge and chunk.size == self._codec.size


def _step(number: int, settings: tuple[int, ...]) -> Json:
    name = _NUMCODECS_NAMES[number]
    return {"id": name, "elementsize": settings[0]} if name == "shuffle" else {"id": name}
