"""Reading boxes of a Zarr array, chunk by chunk."""

from __future__ import annotations

import io
import itertools
import math
import os
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.errors import AccessDeniedError, CorruptDataError
from hcmm_dask.numerics.convert import copy_values
from hcmm_dask.planning.axis import Box
from hcmm_dask.sources import boxes, raw
from hcmm_dask.sources.formats.codecs import CHECKSUM, Codec, DirectCodec, decode_chunk
from hcmm_dask.sources.formats.container import digest
from hcmm_dask.sources.mapping import CAN_MAP, map_box
from hcmm_dask.sources.source import Source
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.threads import thread_map
from hcmm_dask.storage.transfer import download

_NO_CHUNK = 2**64 - 1
"""The offset that a shard's index gives a chunk that was never written."""


class Keys(NamedTuple):
    """How the files of an array are named."""

    metadata: str
    prefix: tuple[str, ...]
    separator: str

    def of(self, position: tuple[int, ...]) -> str:
        return self.separator.join((*self.prefix, *map(str, position))) or "0"


class Sharding(NamedTuple):
    """The layout of files with several chunks, whose index of offsets and lengths `codec` reads."""

    codec: DirectCodec
    index_first: bool

    @property
    def grid(self) -> tuple[int, ...]:
        return self.codec.shape[:-1]

    @property
    def index_range(self) -> tuple[int, int | None]:
        size = self.codec.size + raw.CHECKSUM_BYTES * len(self.codec.steps)
        return (0, size) if self.index_first else (-size, None)


class _Chunk(NamedTuple):
    """A wanted part of a chunk, and the bytes of a file that hold the chunk."""

    part: boxes.ChunkPart
    key: str
    start: int = 0
    stop: int | None = None


@dataclass(repr=False, eq=False)
class ZarrSource(Source):
    """A Zarr array whose chunks are read and decoded in the caller's own thread."""

    location: Location
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    fill: NDArray[Any]
    keys: Keys
    codec: Codec
    sharding: Sharding | None

    def __post_init__(self) -> None:
        self.name = self.location.name
        self.chunks = tuple(max(1, size) for size in self.chunks)  # Dask gives an empty axis 0.
        self.dtype = self.fill.dtype
        self.remote = self.location.remote
        self._layout = None
        if isinstance(codec := self.codec, DirectCodec):
            self.fortran = len(codec.order) > 1 and codec.order[-1] == 0
            if not self.remote and codec.steps in ((), (CHECKSUM,)):
                self._layout = raw.Layout.contiguous(codec.dtype, codec.shape, codec.order)
                self.seekable = not codec.steps
                plain = self.seekable and self.sharding is None and codec.dtype.isnative
                self.mappable = plain and CAN_MAP

    def view(self, box: Box) -> NDArray[Any] | None:
        if not self.mappable or self._layout is None:
            return None
        parts = list(itertools.islice(boxes.chunk_parts(box, self.chunks), 2))
        if len(parts) != 1:
            return None
        path = self.location.path(self.keys.of(parts[0].position))
        return map_box(path, self._layout.end(self.chunks), self._layout, parts[0].in_chunk)

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        parts = list(boxes.chunk_parts(boxes.bounded(box, self.shape), self.chunks))
        chunks = self._locate(parts)
        read = partial(self._read_chunk, out)
        if self.remote:
            found = thread_map(read, chunks, math.prod(self.chunks) * self.dtype.itemsize)
        else:
            found = [read(chunk) for chunk in chunks]
        # Zarr leaves out chunks of fill values, so a store that is gone looks like an empty one.
        if not all(found):
            self._require_store()

    def fingerprint(self) -> str:
        if not self.location.web:
            with suppress(AccessDeniedError):  # a public bucket may allow no listing
                return self._listed_fingerprint()
        self._require_store()
        files = self.sharding.grid if self.sharding else (1,) * len(self.shape)
        grid = [
            range(math.ceil(length / (chunk * count)))
            for length, chunk, count in zip(self.shape, self.chunks, files, strict=True)
        ]
        keys = [self.keys.metadata, *map(self.keys.of, itertools.product(*grid))]
        return digest(self.shape, self.codec, thread_map(self._version, keys))

    def close(self) -> None:
        self.location.close()

    def _listed_fingerprint(self) -> str:
        versions = self.location.versions() if self.remote or self.location.exists() else {}
        if self.keys.metadata not in versions:
            raise raw.unseen(self.name)
        return digest(self.shape, self.codec, sorted(versions.items()))

    def _version(self, key: str) -> str:
        try:
            return self.location.version(key)
        except AccessDeniedError as error:
            raise AccessDeniedError(
                f"{error}; a store that may not be listed denies a chunk that was never written "
                "as it does a secret one, so allow listing, or write every chunk"
            ) from None

    def _require_store(self) -> None:
        if not self.location.exists(self.keys.metadata):
            raise raw.unseen(self.name)

    def _locate(self, parts: list[boxes.ChunkPart]) -> list[_Chunk]:
        if self.sharding is None:
            return [_Chunk(part, self.keys.of(part.position)) for part in parts]
        grid = self.sharding.grid
        keys = [self.keys.of(tuple(map(int.__floordiv__, part.position, grid))) for part in parts]
        shards = list(dict.fromkeys(keys))
        read = partial(self._read_index, self.sharding)
        found = thread_map(read, shards) if self.remote else map(read, shards)
        indexes = dict(zip(shards, found, strict=True))
        chunks = []
        for part, key in zip(parts, keys, strict=True):
            start, length = indexes[key][tuple(map(int.__mod__, part.position, grid))].tolist()
            chunks.append(_Chunk(part, key, start, start + length))
        return chunks

    def _read_index(self, sharding: Sharding, key: str) -> NDArray[Any]:
        data = self.location.read(key, *sharding.index_range)
        if data is None:
            return np.broadcast_to(np.uint64(_NO_CHUNK), sharding.codec.shape)
        return decode_chunk(sharding.codec, data, f"{self.name}/{key}")

    def _read_chunk(self, out: NDArray[Any], chunk: _Chunk) -> bool:
        """Fill the chunk's part of `out`, and say whether the chunk was stored."""
        out = boxes.view(out, chunk.part.in_box)
        if chunk.start == _NO_CHUNK:
            found = False
        elif self._layout is not None:
            read = partial(self._read_raw, self._layout, chunk, out)
            found = self.location.attempt("read", chunk.key, read)
        else:
            data = download(self.location, chunk.key, chunk.start, chunk.stop)
            found = data is not None
            direct = self.codec if isinstance(self.codec, DirectCodec) else None
            if data is not None and not (direct and direct.decode_into(data, out)):
                values = decode_chunk(self.codec, data, f"{self.name}/{chunk.key}")
                copy_values(out, boxes.view(values, chunk.part.in_chunk))
        if not found:
            np.copyto(out, self.fill, casting="unsafe")
        return found

    def _read_raw(self, layout: raw.Layout, chunk: _Chunk, out: NDArray[Any]) -> bool:
        path = self.location.path(chunk.key)
        try:
            file = io.FileIO(path)
        except FileNotFoundError:
            return False
        with file:
            name, size = f"Chunk {path}", math.prod(self.chunks) * layout.dtype.itemsize
            due = size if self.seekable else size + raw.CHECKSUM_BYTES
            stored = (chunk.stop or os.fstat(file.fileno()).st_size) - chunk.start
            if stored != due:
                raise CorruptDataError(
                    f"{name} holds {stored} bytes where {due} are due; restore it from a copy"
                )
            reader = (
                raw.RawFile(file, name) if self.seekable else raw.ChecksummedFile(file, name, size)
            )
            reader.fill(layout._replace(offset=chunk.start), chunk.part.in_chunk, out)
        return True
