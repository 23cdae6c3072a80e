"""Cutting a box into parts that are cheap to read."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.planning.axis import Box, box_shape
from hcmm_dask.sources.source import Source
from hcmm_dask.storage.threads import REMOTE_BLOCK_BYTES

LOCAL_BLOCK_BYTES = 2 * 2**20
"""A temporary of this size is reused by the allocator and stays in cache."""


class ChunkPart(NamedTuple):
    """Where a box meets one chunk."""

    position: tuple[int, ...]
    """The chunk's position in the grid of chunks."""
    in_chunk: Box
    in_box: Box


def whole(shape: Sequence[int]) -> Box:
    """Return the box that covers an array of this shape."""
    return tuple(slice(0, length) for length in shape)


def read_whole(source: Source) -> NDArray[Any]:
    """Read all of a small array, and let go of its file."""
    values = np.empty(source.shape, source.dtype)
    try:
        source.read_into(whole(source.shape), values)
    finally:
        source.close()
    return values


def bounded(box: Box, shape: Sequence[int]) -> Box:
    """Return `box` with every start and stop spelt out."""
    return tuple(slice(*span.indices(length)[:2]) for span, length in zip(box, shape, strict=True))


def view(array: NDArray[Any], box: Box) -> NDArray[Any]:
    """Return `array[box]`, as a view even when the array has no axes."""
    return array[box] if box else array


def relative(part: Box, box: Box) -> Box:
    """Return `part` counted from the corner of `box`."""
    return tuple(
        slice(inner.start - outer.start, inner.stop - outer.start)
        for inner, outer in zip(part, box, strict=True)
    )


def absolute(part: Box, box: Box) -> Box:
    """Return `part`, which is counted from the corner of `box`, counted from the array's origin."""
    return tuple(
        slice(inner.start + outer.start, inner.stop + outer.start)
        for inner, outer in zip(part, box, strict=True)
    )


def chunk_parts(box: Box, chunks: Sequence[int]) -> Iterator[ChunkPart]:
    """Yield where `box` meets each of the chunks that it touches."""
    axes = [list(_axis_parts(span, chunk)) for span, chunk in zip(box, chunks, strict=True)]
    for parts in itertools.product(*axes):
        yield ChunkPart(*zip(*parts, strict=True)) if parts else ChunkPart((), (), ())


def blocks(source: Source, box: Box) -> Iterator[Box]:
    """Cut `box` into blocks of a bounded size, without cutting a chunk that is read whole."""
    if 0 in box_shape(box):
        return
    units = (1,) * len(box) if source.seekable else source.chunks
    limit = REMOTE_BLOCK_BYTES if source.remote else LOCAL_BLOCK_BYTES
    unit_size = math.prod(map(min, units, box_shape(box)))
    room = max(1, limit // (source.dtype.itemsize * unit_size))
    cuts: list[list[slice]] = [[] for _ in box]
    for axis in sorted(range(len(box)), reverse=not source.fortran):
        span, unit = box[axis], units[axis]
        first = span.start - span.start % unit
        count = min(room, math.ceil((span.stop - first) / unit))
        room //= count
        cuts[axis] = [
            slice(max(start, span.start), min(start + count * unit, span.stop))
            for start in range(first, span.stop, count * unit)
        ]
    yield from itertools.product(*cuts)


def _axis_parts(span: slice, chunk: int) -> Iterator[tuple[int, slice, slice]]:
    start = span.start
    while start < span.stop:
        position, inside = divmod(start, chunk)
        length = min(chunk - inside, span.stop - start)
        offset = start - span.start
        yield position, slice(inside, inside + length), slice(offset, offset + length)
        start += length


def is_in_memory(source: Source) -> bool:
    """Return whether tasks get any of a source's values from the cluster's memory."""
    return any(True for _ in source.chunks_in_memory(whole(source.shape)))
