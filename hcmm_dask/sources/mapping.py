"""Letting BLAS read a chunk where it lies in the page cache, for half the cost of a copy.

A process dies if it touches a mapped page that cannot be read. So pages are loaded first, by a
call that reports errors, and only Zarr's chunks are mapped: Zarr replaces a file by renaming,
whereas other formats are rewritten in place.
"""

from __future__ import annotations

import mmap
import os
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.planning.axis import Box, box_shape
from hcmm_dask.sources.raw import Layout

CAN_MAP = sys.platform == "linux"
_MADV_POPULATE_READ = 22  # Linux 5.14; the mmap module has no name for it
_SMALLEST_BYTES = 2**18  # copying less than this is cheaper than mapping it


def map_box(path: str, size: int, layout: Layout, box: Box) -> NDArray[Any] | None:
    """Map a box of a file that should hold `size` bytes, or return None to have it read instead."""
    shape = box_shape(box)
    start = sum(edge.start * stride for edge, stride in zip(box, layout.strides, strict=True))
    wanted, extent = int(np.prod(shape)) * layout.dtype.itemsize, layout.end(shape)
    if wanted < _SMALLEST_BYTES or extent > 2 * wanted:
        return None
    lead = start % mmap.ALLOCATIONGRANULARITY
    try:
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123 (a Path costs more)
            if os.fstat(file.fileno()).st_size != size:
                return None
            pages = mmap.mmap(
                file.fileno(), lead + extent, access=mmap.ACCESS_READ, offset=start - lead
            )
        pages.madvise(_MADV_POPULATE_READ)
    except OSError:
        return None
    return np.ndarray(shape, layout.dtype, pages, lead, layout.strides)
