"""Sources that transform another source's values as they are read."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.numerics.convert import copy_values
from hcmm_dask.planning.axis import Box, box_shape
from hcmm_dask.sources.boxes import bounded, relative
from hcmm_dask.sources.formats.container import digest
from hcmm_dask.sources.source import Chunk, Side, Source


class DerivedSource(Source):
    """The base of sources that keep the layout of `stored` and change its values or their places.

    `recipe` tells this transformation from others in the fingerprint.
    """

    def __init__(self, stored: Source, recipe: object) -> None:
        self._stored, self._recipe = stored, recipe
        self.name, self.shape, self.dtype = stored.name, stored.shape, stored.dtype
        self.chunks, self.seekable = stored.chunks, stored.seekable
        self.remote, self.fortran = stored.remote, stored.fortran

    def chunks_in_memory(self, box: Box) -> Iterator[Chunk]:
        return self._stored.chunks_in_memory(self._stored_box(box))

    def _stored_box(self, box: Box) -> Box:
        """Return a box of `stored` that holds all the values of this one."""
        return box

    def fingerprint(self) -> str:
        return digest(self._stored.fingerprint(), self._recipe)

    def close(self) -> None:
        self._stored.close()


class PaddedSource(DerivedSource):
    """A source that continues `stored` with `fill`, up to a larger shape."""

    def __init__(self, stored: Source, shape: tuple[int, ...], fill: object) -> None:
        super().__init__(stored, ("padded", shape, fill))
        self.shape, self._fill = shape, fill

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        box = bounded(box, self.shape)
        if (written := bounded(box, self._stored.shape)) != box:
            copy_values(out, np.asarray(self._fill))
        if 0 not in box_shape(written):
            self._stored.read_into(written, out[relative(written, box)])


class TransposedSource(DerivedSource):
    """A source that reads as `stored.transpose(axes)`."""

    def __init__(self, stored: Source, axes: tuple[int, ...]) -> None:
        super().__init__(stored, ("transposed", axes))
        self._axes = axes
        self.shape = tuple(stored.shape[axis] for axis in axes)
        self.chunks = tuple(stored.chunks[axis] for axis in axes)
        self.density = stored.density
        self.fortran = axes[0] == (0 if stored.fortran else len(axes) - 1)

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        self._stored.read_into(self._stored_box(box), out.transpose(np.argsort(self._axes)))

    def _stored_box(self, box: Box) -> Box:
        return tuple(box[axis] for axis in np.argsort(self._axes))

    def read_sparse(self, box: Box, dtype: np.dtype[Any]) -> Any:
        return self._stored.read_sparse(box[::-1], dtype).T


class BroadcastSource(DerivedSource):
    """A source that reads as `numpy.broadcast_to(stored, shape)`."""

    def __init__(self, stored: Source, shape: tuple[int, ...]) -> None:
        super().__init__(stored, ("broadcast", shape))
        self._added = len(shape) - len(stored.shape)
        self.shape, self.chunks = shape, (1,) * self._added + stored.chunks
        self.fortran = stored.fortran and not self._added

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        if not out.size:
            return
        own = self._stored_box(box)
        if math.prod(box_shape(own)) == out.size:
            self._stored.read_into(own, out[(0,) * self._added])
        else:
            self._stored.read_into(own, values := np.empty(box_shape(own), out.dtype))
            out[...] = values

    def _stored_box(self, box: Box) -> Box:
        spans = zip(bounded(box, self.shape)[self._added :], self._stored.shape, strict=True)
        return tuple(span if size > 1 else slice(0, 1) for span, size in spans)


def transposed(source: Source, axes: tuple[int, ...]) -> Source:
    """Return a source with its axes permuted. Two transpositions merge into one, or cancel."""
    if isinstance(source, TransposedSource):
        return transposed(source._stored, tuple(source._axes[axis] for axis in axes))
    return source if axes == tuple(sorted(axes)) else TransposedSource(source, axes)


def as_stored(side: Side) -> Side:
    """Return the same matrix on the untransposed source, so that `x.T @ x` has equal sides."""
    if not isinstance(source := side.source, TransposedSource):
        return side
    outer, inner = (tuple(source._axes[axis] for axis in axes) for axes in (side.outer, side.inner))
    return Side(source._stored, outer, inner)
