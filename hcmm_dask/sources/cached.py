"""Keeping decoded chunks, so that all the threads of a worker fetch and decompress each once."""

from __future__ import annotations

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.numerics.convert import copy_values
from hcmm_dask.planning.axis import Box, block_box, box_shape, fit_block
from hcmm_dask.sources import boxes
from hcmm_dask.sources.derived import DerivedSource
from hcmm_dask.sources.source import Source
from hcmm_dask.storage.threads import thread_map

_UNIT_BYTES = 4 * 2**20  # smaller chunks are kept in groups, or looking them up would dominate


class ChunkCache:
    """A cache that drops the chunks used longest ago. It is thread-safe, and pickles empty."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._size, self._loaded = capacity, 0, 0
        self._units: OrderedDict[Hashable, NDArray[Any]] = OrderedDict()
        self._loading: dict[Hashable, threading.Lock] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return ChunkCache, (self._capacity,)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._units

    def is_loading(self, key: Hashable) -> bool:
        return key in self._loading

    def get(self, key: Hashable, load: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        """Return the values under `key`, and load them if they are not kept.

        A thread that wants what another is loading waits for it, and loads it itself if that fails.
        """
        with self._lock:
            turn = self._loading.setdefault(key, threading.Lock())
        with turn:
            try:
                with self._lock:
                    if key in self._units:
                        self._units.move_to_end(key)
                        return self._units[key]
                self._keep(key, values := load())
                return values
            finally:
                self._loading.pop(key, None)

    def take_bytes_loaded(self) -> int:
        """Return how many bytes were loaded since the last call."""
        with self._lock:
            loaded, self._loaded = self._loaded, 0
        return loaded

    def clear(self) -> None:
        with self._lock:
            self._units.clear()
            self._size = 0

    def _keep(self, key: Hashable, values: NDArray[Any]) -> None:
        with self._lock:
            self._loaded += values.nbytes
            self._size += 0 if key in self._units else values.nbytes
            self._units[key] = values
            while self._size > self._capacity:
                self._size -= self._units.popitem(last=False)[1].nbytes


class CachedSource(DerivedSource):
    """A source that is read through a cache. `block` is the shape of the boxes to be read."""

    mappable = True

    def __init__(self, stored: Source, cache: ChunkCache, block: tuple[int, ...]) -> None:
        super().__init__(stored, "cached")
        self._cache = cache
        if stored.density is not None and self.dtype.kind in "biu":
            self.dtype = np.dtype(np.float64)  # its repeated entries may add up beyond its type
        covered = tuple(
            min(size, -(-step // chunk) * chunk)
            for size, step, chunk in zip(self.shape, block, self.chunks, strict=True)
        )
        target = max(math.prod(self.chunks), _UNIT_BYTES // self.dtype.itemsize)
        self._unit = fit_block(covered, self.chunks, target)

    def view(self, box: Box) -> NDArray[Any] | None:
        parts = boxes.chunk_parts(box, self._unit)
        first = next(parts, None)
        if first is None or next(parts, None) is not None:
            return None
        return self._get(first.position)[first.in_chunk]

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        def read(part: boxes.ChunkPart) -> None:
            values = boxes.view(self._get(part.position), part.in_chunk)
            copy_values(boxes.view(out, part.in_box), values)

        parts = list(boxes.chunk_parts(boxes.bounded(box, self.shape), self._unit))
        if self.remote and sum(self._key(part.position) not in self._cache for part in parts) > 1:
            thread_map(read, parts, math.prod(self._unit) * self.dtype.itemsize)
            return
        put_off = []  # threads that want the same box share the work, and do not queue for it
        for part in parts:
            if self._cache.is_loading(self._key(part.position)):
                put_off.append(part)
            else:
                read(part)
        for part in put_off:
            read(part)

    def close(self) -> None:
        self._cache.clear()
        super().close()

    def _key(self, position: tuple[int, ...]) -> Hashable:
        return id(self._stored), self._unit, position

    def _get(self, position: tuple[int, ...]) -> NDArray[Any]:
        return self._cache.get(self._key(position), partial(self._load, position))

    def _load(self, position: tuple[int, ...]) -> NDArray[Any]:
        box = block_box(position, self._unit, self.shape)
        values = np.empty(box_shape(box), self.dtype, "F" if self.fortran else "C")
        self._stored.read_into(box, values)
        values.flags.writeable = False
        return values
