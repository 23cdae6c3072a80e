"""A source whose positions along one axis are in another order."""

from __future__ import annotations

import hashlib
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.planning.axis import Box, box_shape
from hcmm_dask.sources import boxes, raw
from hcmm_dask.sources.derived import DerivedSource
from hcmm_dask.sources.source import Source


def reordered(source: Source, axis: int, order: NDArray[np.intp]) -> Source:
    """Return a source that reads as `source.take(order, axis)`."""
    if source.density is None and np.array_equal(order, np.arange(len(order))[::-1]):
        return _Reversed(source, axis)
    return _Permuted(source, axis, order)


class _Reversed(DerivedSource):
    """A source that is flipped along one axis, which costs no more than reading it as it is."""

    def __init__(self, stored: Source, axis: int) -> None:
        super().__init__(stored, ("reversed", axis))
        self._axis = axis

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        self._stored.read_into(self._stored_box(box), np.flip(out, self._axis))

    def _stored_box(self, box: Box) -> Box:
        box = boxes.bounded(box, self.shape)
        span, length = box[self._axis], self.shape[self._axis]
        return _along(box, self._axis, slice(length - span.stop, length - span.start))


class _Permuted(DerivedSource):
    """A source in any order, which reads the stored positions in rising order and scatters them."""

    def __init__(self, stored: Source, axis: int, order: NDArray[np.intp]) -> None:
        super().__init__(stored, ("permuted", axis, hashlib.sha256(order.tobytes()).hexdigest()))
        self._axis = axis
        self._order = order.astype(np.min_scalar_type(len(order)))
        self.density = stored.density

    def read_sparse(self, box: Box, dtype: np.dtype[Any]) -> Any:
        stored, axis = self._stored_box(box), self._axis
        wanted = self._order[box[axis]].astype(np.intp) - stored[axis].start
        around = self._stored.read_sparse(stored, dtype)
        return around[:, wanted] if axis else around[wanted]

    def _stored_box(self, box: Box) -> Box:
        wanted = self._order[box[self._axis]]
        around = slice(int(wanted.min()), int(wanted.max()) + 1) if wanted.size else slice(0, 0)
        return _along(boxes.bounded(box, self.shape), self._axis, around)

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        if not out.size:
            return
        box, axis = boxes.bounded(box, self.shape), self._axis
        wanted = self._order[box[axis]].astype(np.intp)
        targets = np.argsort(wanted)
        stored = wanted[targets]
        for run in np.split(stored, self._breaks(stored)):
            around = _along(box, axis, slice(int(run[0]), int(run[-1]) + 1))
            for block in boxes.blocks(self, around):
                inside = slice(*np.searchsorted(stored, (block[axis].start, block[axis].stop)))
                values = np.empty(box_shape(block), out.dtype, "F" if self.fortran else "C")
                self._stored.read_into(block, values)
                target = _along(boxes.relative(block, box), axis, targets[inside])
                out[target] = values.take(stored[inside] - block[axis].start, axis)

    def _breaks(self, positions: NDArray[np.intp]) -> NDArray[np.intp]:
        """Return where starting another read is cheaper than reading on to the next position."""
        axis = self._axis
        if self.seekable:
            faster = self.chunks[:axis] if self.fortran else self.chunks[axis + 1 :]
            skipped = (np.diff(positions) - 1) * math.prod(faster) * self.dtype.itemsize
            apart = skipped > (raw.REQUEST_BYTES if self.remote else raw.BOUNCE_BYTES)
        else:
            apart = np.diff(positions // self.chunks[axis]) > 1
        return np.flatnonzero(apart) + 1


def _along(box: Box, axis: int, index: Any) -> Box:
    return (*box[:axis], index, *box[axis + 1 :])
