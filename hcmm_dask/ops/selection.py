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
_SORTED_WHOLE = 256  # columns; a narrower block takes less time to sort than to filter
_KEYED_FROM = 8  # columns
_KEYS_AT_ONCE = 2**16


class Selection(NamedTuple):
    """The best entries of some rows so far, in order, and the columns that they came from."""

    values: Array
    columns: Array

    @classmethod
    def merged(cls, selections: Iterable[Selection], kept: int) -> Selection:
        """Keep the best of several selections, which come in rising order of their columns."""
        return reduce(lambda best, more: best._joined(more, kept), selections)

    @classmethod
    def extended(cls, best: Selection | None, block: Array, start: int, kept: int) -> Selection:
        """Add a block of later columns, of which the first is `start`, to the best so far."""
        if best is None and block.shape[1] <= _SORTED_WHOLE:
            return _sorted(block, start, kept)
        # The first K enter whatever they are, since NaN does if there is nothing better.
        if room := min(kept - (best.values.shape[1] if best else 0), block.shape[1]):
            first = _sorted(block[:, :room], start, room)
            best = first if best is None else best._joined(first, kept)
            block, start = block[:, room:], start + room
        assert best is not None
        return best._with(block, start) if block.size else best

    def is_well_formed(self, among: range, kept: int) -> bool:
        """Check that each row has `kept` different columns from `among`, in the right order."""
        values, columns = self
        if values.shape != columns.shape or columns.shape[1] != kept:
            return False
        if columns.min() < among.start or columns.max() >= among.stop:
            return False
        ahead, behind = values[:, :-1], values[:, 1:]
        if not (falls := ahead > behind).all():
            missing, missing_behind = ahead != ahead, behind != behind
            tied = (ahead == behind) | (missing & missing_behind)
            falls |= (missing_behind & ~missing) | (tied & (columns[:, :-1] < columns[:, 1:]))
        rising = np.sort(columns, axis=1)
        return bool(falls.all() and (rising[:, :-1] != rising[:, 1:]).all())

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
    height, width = block.shape
    order = np.empty((height, min(kept, width)), np.int64)
    step = max(1, _KEYS_AT_ONCE // width)
    for top in range(0, height, step):
        order[top : top + step] = _leading(block[top : top + step], kept)
    if block.flags.c_contiguous:  # three times as fast
        values = block.ravel().take(order + np.arange(0, block.size, width)[:, None])
    else:
        values = np.take_along_axis(block, order, 1)
    order += start
    return Selection(values, order)


def _leading(block: Array, kept: int) -> Array:
    """Return the first columns of `_descending(block)`, in a third of its time.

    NumPy sorts values with vector instructions, so each value's last bits are replaced by its
    column. The rows in which that could change the order are sorted again the slow way.
    """
    if (width := block.shape[1]) < _KEYED_FROM or block.dtype.kind != "f":
        return _descending(block)[:, :kept]
    mask = (1 << (width - 1).bit_length()) - 1
    keys = np.negative(block, dtype=np.float64, order="C")
    bits = keys.view(np.int64)
    bits &= ~mask
    bits |= np.arange(width)
    keys.sort(axis=1)
    order: Array = bits[:, :kept] & mask
    rounded = (bits[:, : kept + 1] & ~mask).view(np.float64)
    apart, finite = rounded[:, :-1] < rounded[:, 1:], np.isfinite(keys[:, -1])
    if not (apart.all() and finite.all()):
        again = ~(apart.all(axis=1) & finite)
        order[again] = _descending(block[again])[:, :kept]
    return order


def _above(values: Array) -> Array:
    """Return a bound that every value of a higher rank reaches."""
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return np.where(np.isnan(values), -np.inf, np.nextafter(values, np.inf))
    if values.dtype.kind == "b":
        return np.ones_like(values)
    above: Array = values + (values < np.iinfo(values.dtype).max)
    return above


def _floor(block: Array, kept: int) -> Array:
    """Find a value for each row that none of its K largest is below."""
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
