"""Each row's K largest entries: descending, ties by lowest index, NaN last.

Few entries of a block can enter, since each must beat the row's K-th best so far, and reach the
K-th largest of the maxima of groups within the block. Only those are sorted.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from hcmm_dask.numerics.buffers import Array

_GROUPS_AN_ENTRY, _FEWEST_GROUPS = 4, 64
_MOST_ENTERING = 4  # times K; a row has more only through ties


class Selection(NamedTuple):
    values: Array
    columns: Array

    @classmethod
    def merged(cls, selections: Iterable[Selection], kept: int) -> Selection:
        """They come in rising order of their columns."""
        return reduce(lambda best, more: best._joined(more, kept), selections)

    @classmethod
    def extended(cls, best: Selection | None, block: Array, start: int, kept: int) -> Selection:
        """With a block of later columns, of which the first is `start`."""
        # The first K enter whatever they are, since NaN does if there is nothing better.
        if room := min(kept - (best.values.shape[1] if best else 0), block.shape[1]):
            first = _sorted(block[:, :room], start, room)
            best = first if best is None else best._joined(first, kept)
            block, start = block[:, room:], start + room
        assert best is not None
        return best._with(block, start) if block.size else best

    def is_well_formed(self, among: range, kept: int) -> bool:
        """Whether it has so many different columns for each row, in the right order."""
        values, columns = self
        if values.shape != columns.shape or columns.shape[1] != kept:
            return False
        by_column = np.argsort(columns, axis=1)
        rising = np.take_along_axis(columns, by_column, 1)
        order = np.take_along_axis(
            by_column, _descending(np.take_along_axis(values, by_column, 1)), 1
        )
        within = (rising[:, 0] >= among.start).all() and (rising[:, -1] < among.stop).all()
        return bool(within and (np.diff(rising) > 0).all() and (order == np.arange(kept)).all())

    def _joined(self, later: Selection, kept: int) -> Selection:
        values, columns = (np.hstack(pair) for pair in zip(self, later, strict=True))
        order = _descending(values)[:, :kept]
        return Selection(*(np.take_along_axis(x, order, 1) for x in (values, columns)))

    def _with(self, block: Array, start: int) -> Selection:
        height, kept = self.values.shape
        entering = block >= np.fmax(_above(self.values[:, -1]), _floor(block, kept))[:, None]
        if entering.flags.c_contiguous:
            rows, columns = np.divmod(np.flatnonzero(entering), block.shape[1])
        else:
            columns, rows = np.divmod(np.flatnonzero(entering.T), height)
            order = np.argsort(rows.astype(np.min_scalar_type(height)), kind="stable")
            rows, columns = rows[order], columns[order]
        counts = np.bincount(rows, minlength=height)
        crowded = counts > _MOST_ENTERING * kept
        places = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        if crowded.any():
            rows, columns, places = (x[~crowded[rows]] for x in (rows, columns, places))
        width = max(counts[~crowded].max(initial=0), kept * crowded.any())
        # What fills the rest ties with the K-th best, and so stays behind it.
        later = Selection(
            np.repeat(self.values[:, -1:], width, 1), np.zeros((height, width), np.int64)
        )
        later.values[rows, places], later.columns[rows, places] = (
            block[rows, columns],
            start + columns,
        )
        if crowded.any():
            later.values[crowded, :kept], later.columns[crowded, :kept] = _sorted(
                block[crowded], start, kept
            )
        return self._joined(later, kept)


def _descending(values: Array) -> Array:
    return np.argsort(-values if values.dtype.kind == "f" else ~values, axis=1, kind="stable")


def _sorted(block: Array, start: int, kept: int) -> Selection:
    order = _descending(block)[:, :kept]
    return Selection(np.take_along_axis(block, order, 1), start + order.astype(np.int64))


def _above(values: Array) -> Array:
    """At most the least value that ranks higher."""
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return np.where(np.isnan(values), -np.inf, np.nextafter(values, np.inf))
    if values.dtype.kind == "b":
        return np.ones_like(values)
    above: Array = values + (values < np.iinfo(values.dtype).max)
    return above


def _floor(block: Array, kept: int) -> Array:
    """A value for each row that none of its K largest is below."""
    height, width = block.shape
    lowest = {"f": -np.inf, "b": False}.get(block.dtype.kind)
    lowest = np.iinfo(block.dtype).min if lowest is None else lowest
    groups = max(_FEWEST_GROUPS, _GROUPS_AN_ENTRY * kept)
    if width < 2 * groups:
        return np.full(height, lowest, block.dtype)
    grouped = block[:, : width - width % groups].reshape(height, -1, groups)
    maxima = np.ascontiguousarray(np.fmax.reduce(grouped, axis=1, initial=lowest))
    maxima.partition(groups - kept, axis=1)
    return maxima[:, groups - kept]
