"""Several stored arrays, one after another along their first dimension."""

from __future__ import annotations

import itertools
import threading
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.planning.axis import Box
from hcmm_dask.sources import boxes
from hcmm_dask.sources.formats.container import digest
from hcmm_dask.sources.source import Chunk, Source
from hcmm_dask.storage.threads import thread_map

_MOST_OPEN = 64  # files; a process may have only 1,024
_lock = threading.Lock()


class JoinedSource(Source):
    """Parts that agree in all but their first dimension, as one source with the first's chunks."""

    def __init__(self, name: str, parts: Sequence[Source]) -> None:
        self.name, self._parts = name, [part for part in parts if part.shape[0]] or parts[:1]
        first = self._parts[0]
        self._starts = [0, *itertools.accumulate(part.shape[0] for part in self._parts)]
        self.shape = self._starts[-1], *first.shape[1:]
        self.chunks = max(1, min(first.chunks[0], first.shape[0])), *first.chunks[1:]
        self.dtype = np.result_type(*(part.dtype for part in parts))
        self.seekable = all(part.seekable for part in parts)
        self.remote, self.fortran = any(part.remote for part in parts), first.fortran
        if all(part.density is not None for part in parts):
            self.density = sum((part.density or 0) * part.shape[0] for part in parts) / max(
                1, self.shape[0]
            )
        self._used: dict[int, None] = {}

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        def read(stretch: tuple[Source, Box, slice]) -> None:
            part, own, rows = stretch
            part.read_into(own, out[rows])

        if self.remote:
            thread_map(read, self._stretches(box), out.nbytes // len(self._parts))
        else:
            for stretch in self._stretches(box):
                read(stretch)

    def read_sparse(self, box: Box, dtype: np.dtype[Any]) -> Any:
        from scipy.sparse import vstack

        return vstack(
            [part.read_sparse(own, dtype) for part, own, _ in self._stretches(box)], format="csr"
        )

    def chunks_in_memory(self, box: Box) -> Iterator[Chunk]:
        for number, own, _ in self._overlaps(box):
            yield from self._parts[number].chunks_in_memory(own)

    def fingerprint(self) -> str:
        each = thread_map if self.remote else map
        return digest(list(each(lambda part: [part.name, part.fingerprint()], self._parts)))

    def close(self) -> None:
        for part in self._parts:
            part.close()

    def _stretches(self, box: Box) -> Iterator[tuple[Source, Box, slice]]:
        """Yield the `_overlaps` of a box that is about to be read, with the parts themselves."""
        for number, own, rows in self._overlaps(box):
            self._use(number)
            yield self._parts[number], own, rows

    def _overlaps(self, box: Box) -> Iterator[tuple[int, Box, slice]]:
        """Yield each part that a box touches, with the box inside it and the rows that it fills."""
        rows, *rest = boxes.bounded(box, self.shape)
        for number in range(bisect_right(self._starts, rows.start) - 1, len(self._parts)):
            top, bottom = self._starts[number : number + 2]
            if (start := max(top, rows.start)) >= (stop := min(bottom, rows.stop)):
                return
            own = slice(start - top, stop - top), *rest
            yield number, own, slice(start - rows.start, stop - rows.start)

    def _use(self, number: int) -> None:
        with _lock:
            self._used.pop(number, None)
            self._used[number] = None
            if len(self._used) <= _MOST_OPEN:
                return
            del self._used[oldest := next(iter(self._used))]
        self._parts[oldest].close()
