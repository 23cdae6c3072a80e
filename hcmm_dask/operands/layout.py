"""How an opened array is stored, in the planner's terms."""

from __future__ import annotations

from hcmm_dask.numerics.precision import DType
from hcmm_dask.planning.axis import Shape
from hcmm_dask.planning.operation import Traits
from hcmm_dask.planning.problem import StoredLayout
from hcmm_dask.sources.boxes import is_in_memory
from hcmm_dask.sources.raw import GAP_BYTES
from hcmm_dask.sources.source import Side
from hcmm_dask.sources.sparse import sparse_bytes

_AS_STORED = Traits()


def lengths(side: Side, axes: tuple[int, ...]) -> Shape:
    """Return the length of each of these axes of a side's source."""
    return tuple(side.source.shape[axis] for axis in axes)


def stored_layout(
    side: Side, traits: Traits = _AS_STORED, slab: DType | None = None
) -> StoredLayout:
    """Describe a side that an operation with these traits reads in slabs of the dtype `slab`."""
    source = side.source
    chunks = [
        max(1, min(chunk, size)) for chunk, size in zip(source.chunks, source.shape, strict=True)
    ]
    grain = [1] * len(chunks) if source.seekable else chunks
    if source.seekable and side.fastest_axis is not None:
        shortest = GAP_BYTES // source.dtype.itemsize
        grain[side.fastest_axis] = min(chunks[side.fastest_axis], shortest)
    density = source.density if traits.reads_sparse else None
    return StoredLayout(
        outer=lengths(side, side.outer),
        outer_chunks=tuple(chunks[axis] for axis in side.outer),
        inner_chunks=tuple(chunks[axis] for axis in side.inner),
        outer_grain=tuple(grain[axis] for axis in side.outer),
        inner_grain=tuple(grain[axis] for axis in side.inner),
        itemsize=source.dtype.itemsize if density is None else sparse_bytes(density, source.dtype),
        seekable=source.seekable,
        remote=source.remote,
        mappable=slab is not None and side.maps_as(slab, skipna=traits.fills_gaps),
        density=density,
        in_memory=is_in_memory(source),
    )
