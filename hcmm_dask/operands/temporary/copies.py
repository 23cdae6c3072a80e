"""An array's copy in scratch storage, as plain chunks of which a worker reads just its part."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hcmm_dask.numerics.precision import DType
from hcmm_dask.operands.temporary.scratch import put
from hcmm_dask.planning.axis import Box, box_shape
from hcmm_dask.sources import boxes
from hcmm_dask.sources.formats.own_zarr import OwnZarr
from hcmm_dask.sources.formats.zarr_source import Keys
from hcmm_dask.sources.memory import as_numbers, require_shape
from hcmm_dask.sources.source import Source
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.threads import thread_map

CHUNK_BYTES = 8 * 2**20
"""Chunks of this size hide a request's latency, and are still copied in little memory."""


class Copy(OwnZarr):
    """An array's copy, which can be planned with before it is written.

    It pickles without the original values, so sending it to a worker costs little.
    """

    def __init__(
        self,
        folder: Location,
        name: str,
        shape: tuple[int, ...],
        dtype: DType,
        chunks: tuple[int, ...],
        *,
        masked_as: float,
        identify: Callable[[], str],
    ) -> None:
        super().__init__(folder, shape, chunks, dtype, Keys("", (), "."))
        self.name, self._masked_as, self._identify = name, masked_as, identify

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_identify"}

    def __setitem__(self, box: Box, values: Any) -> None:
        """Write one whole chunk, as `dask.array.store` does."""
        position = tuple(span.start // size for span, size in zip(box, self.chunks, strict=True))
        require_shape(self.name, values := np.asanyarray(values), box_shape(box))
        chunk = as_numbers(self.name, values, self.dtype, self._masked_as)
        if chunk.shape != self.chunks:  # Zarr pads the chunks at the edges to the full size.
            chunk, part = np.zeros(self.chunks, self.dtype), chunk
            chunk[boxes.whole(part.shape)] = part
        data = np.ascontiguousarray(chunk, self.dtype).reshape(-1).view(np.uint8).data
        put(self.location, self.keys.of(position), data)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def fingerprint(self) -> str:
        return self._identify()

    def create(self) -> None:
        if not self.remote:
            self.location.attempt("write", "", lambda: Path(self.location.url).mkdir(parents=True))

    def fill_from(self, values: Any) -> None:
        """Copy anything that can be sliced, a few chunks at a time."""

        def write(box: Box) -> None:
            self[box] = values[box]

        thread_map(write, chunk_boxes(self.shape, self.chunks), CHUNK_BYTES // 2)


class Indexable:
    """An adapter that lets a source be sliced like an array, so that it can be copied."""

    def __init__(self, source: Source) -> None:
        self._source, self.shape = source, source.shape

    def __getitem__(self, box: Box) -> np.ndarray[Any, Any]:
        values = np.empty(box_shape(box), self._source.dtype)
        self._source.read_into(box, values)
        return values


def even_chunks(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """Return chunks that are nearly square, which suits a product whichever axis it sums."""
    chunks = [max(1, size) for size in shape]
    while math.prod(chunks) * itemsize > CHUNK_BYTES:
        longest = chunks.index(max(chunks))
        chunks[longest] = -(-chunks[longest] // 2)
    return tuple(chunks)


def chunk_boxes(shape: tuple[int, ...], chunks: tuple[int, ...]) -> Iterator[Box]:
    """Yield the box of every chunk of an array."""
    return (part.in_box for part in boxes.chunk_parts(boxes.whole(shape), chunks))
