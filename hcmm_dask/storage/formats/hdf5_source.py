"""Reading HDF5 datasets that are not one contiguous run of bytes."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hcmm_dask.errors import CorruptDataError, InputError, StorageError
from hcmm_dask.numerics.convert import copy_values
from hcmm_dask.planning.axis import Box, box_shape
from hcmm_dask.storage import boxes, raw
from hcmm_dask.storage.formats.codecs import DirectCodec, Json, decode_chunk
from hcmm_dask.storage.formats.container import digest
from hcmm_dask.storage.formats.single_file import file_version, open_binary
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.source import Source
from hcmm_dask.storage.transfer import download

_NUMCODECS_NAMES = {
    h5py.h5z.FILTER_DEFLATE: "zlib",
    h5py.h5z.FILTER_SHUFFLE: "shuffle",
    h5py.h5z.FILTER_FLETCHER32: "fletcher32",
}


class Hdf5Source(Source):
    """Reads through h5py, a few chunks at a time."""

    def __init__(self, location: Location, path: str, dataset: h5py.Dataset) -> None:
        self._location, self._path = location, path
        self._linked = [Location(str(file)) for file in _linked_files(location, dataset)]
        self.name, self.shape = f"{location.name}#{path}", dataset.shape
        self.dtype = np.dtype(dataset.dtype.str).newbyteorder("=")
        self.chunks = dataset.chunks or tuple(max(1, length) for length in self.shape)
        self.seekable, self.remote = dataset.chunks is None, location.remote
        self._lock = threading.Lock()
        self._dataset: h5py.Dataset | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_lock": None, "_dataset": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        box = boxes.bounded(box, self.shape)
        for block in boxes.blocks(self, box):
            # h5py serves one thread at a time anyway, and this keeps `close` out of a read.
            with self._lock:
                self._dataset = self._open() if self._dataset is None else self._dataset
                values = self._read_block(self._dataset, block)
            copy_values(boxes.view(out, boxes.relative(block, box)), values)

    def fingerprint(self) -> str:
        return digest(self._path, [file_version(file) for file in (self._location, *self._linked)])

    def close(self) -> None:
        # HDF5 closes a file with the last object in it, here or in garbage collection.
        with self._lock:
            self._dataset = None
        self._location.close()

    def _open(self) -> h5py.Dataset:
        # HDF5 gives fill values for a virtual dataset's files that it cannot find.
        for file in (self._location, *self._linked):
            if not file.exists():
                raise raw.unseen(file.name)
        dataset = open_file(self._location).get(self._path)
        if not isinstance(dataset, h5py.Dataset) or dataset.shape != self.shape:
            raise StorageError(f"{self.name} has changed since it was opened; run the job again")
        require_filters(self.name, dataset)
        return dataset

    def _read_block(self, dataset: h5py.Dataset, block: Box) -> NDArray[Any]:
        try:
            return np.asarray(dataset[block])
        except OSError as error:
            if error.errno:
                raise StorageError(f"Cannot read {self.name}: {_reason(error)}") from error
            parts = list(boxes.chunk_parts(block, self.chunks))
            if len(parts) == 1:
                raise CorruptDataError(
                    f"Chunk {parts[0].position} of {self.name} does not decode "
                    f"({_reason(error)}); restore it from a copy"
                ) from error
        # HDF5 does not say which chunk failed, so go through them one by one.
        values = np.empty(box_shape(block), self.dtype)
        for part in parts:
            values[part.in_box] = self._read_block(dataset, boxes.absolute(part.in_box, block))
        return values


class RemoteChunksSource(Hdf5Source):
    """Takes only the table of chunks from h5py, which would fetch them one after another."""

    def __init__(
        self, location: Location, path: str, dataset: h5py.Dataset, steps: tuple[Json, ...]
    ) -> None:
        super().__init__(location, path, dataset)
        self._codec = DirectCodec(dataset.dtype, self.chunks, tuple(range(dataset.ndim)), steps)
        self._fill = dataset.fillvalue
        self._table: dict[tuple[int, ...], Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_table": None}

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        with self._lock:
            table = self._table = self._read_table() if self._table is None else self._table
        parts = boxes.chunk_parts(boxes.bounded(box, self.shape), self.chunks)
        size = math.prod(self.chunks) * self.dtype.itemsize
        boxes.overlapped(partial(self._read_chunk, table, out), parts, size)

    def _read_table(self) -> dict[tuple[int, ...], Any]:
        dataset = self._open()
        stored: list[Any] = []
        with closing(dataset.file):
            dataset.id.chunk_iter(stored.append)
        return {
            tuple(map(int.__floordiv__, chunk.chunk_offset, self.chunks)): chunk for chunk in stored
        }

    def _read_chunk(
        self, table: dict[tuple[int, ...], Any], out: NDArray[Any], part: boxes.ChunkPart
    ) -> None:
        chunk = table.get(part.position)
        if chunk is None:
            copy_values(out[part.in_box], np.full((1,) * out.ndim, self._fill))
            return
        data = download(self._location, "", chunk.byte_offset, chunk.byte_offset + chunk.size)
        if data is None:
            raise raw.unseen(self.name)
        # A set bit marks a filter that the writer skipped for this chunk.
        steps = [
            step for bit, step in enumerate(self._codec.steps) if ~chunk.filter_mask >> bit & 1
        ]
        codec = self._codec._replace(steps=tuple(steps))
        values = decode_chunk(codec, data, f"{part.position} of {self.name}")
        copy_values(out[part.in_box], values[part.in_chunk])


def open_file(location: Location) -> h5py.File:
    """Read-only and without a lock, which many shared filesystems cannot give."""
    try:
        if location.remote:
            return h5py.File(open_binary(location), "r")
        try:
            return h5py.File(location.url, "r", locking=False)
        except OSError as error:
            # HDF5 wants the same choice as any other handle that this process has on the file.
            if "locking" not in str(error):
                raise
            return h5py.File(location.url, "r")
    except OSError as error:
        kind = CorruptDataError if "truncated" in str(error) else StorageError
        raise kind(f"Cannot open the HDF5 file {location.name}: {_reason(error)}") from error


def require_filters(name: str, dataset: h5py.Dataset) -> None:
    """Load the compressors that h5py lacks, or say which is missing."""
    if all(map(h5py.h5z.filter_avail, _filters(dataset))):
        return
    import hdf5plugin  # noqa: F401 (importing it registers Zstandard, Blosc, LZ4 and others)

    for number in _filters(dataset):
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{name} needs HDF5 filter {number}, which is not installed; "
                "put its plugin on HDF5_PLUGIN_PATH, or convert the file with h5repack"
            )


def numcodecs_steps(dataset: h5py.Dataset) -> tuple[Json, ...] | None:
    """The dataset's filters as numcodecs has them, if it has them all."""
    names = [_NUMCODECS_NAMES.get(number) for number in _filters(dataset)]
    if None in names:
        return None
    settings = {"shuffle": {"elementsize": dataset.dtype.itemsize}}
    return tuple({"id": name, **settings.get(str(name), {})} for name in names)


def _filters(dataset: h5py.Dataset) -> list[int]:
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]


def _linked_files(location: Location, dataset: h5py.Dataset) -> Iterator[Path]:
    """The other files that hold the values of a linked, virtual or external dataset."""
    home = Path(dataset.file.filename)
    virtual = (
        {part.file_name for part in dataset.virtual_sources()} if dataset.is_virtual else set()
    )
    virtual.discard(".")
    external = [name for name, _, _ in dataset.external or ()]
    if location.remote:
        if virtual or external:
            raise InputError(
                f"{location.name}#{dataset.name.lstrip('/')} keeps its values in other files, "
                "which HDF5 cannot follow on remote storage; name one of those files"
            )
        return
    if home != Path(location.url):
        yield home
    yield from (Path(name).absolute() for name in external)
    for name in sorted(virtual):
        # The places where HDF5 looks, in its order.
        places = [home.parent / name, Path(name).absolute(), home.parent / Path(name).name]
        yield next((place for place in places if place.exists()), places[0])


def _reason(error: OSError) -> str:
    return " ".join(str(error).split())
