"""Matching B's labels to A's along a summed dimension."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.errors import InputError, option
from hcmm_dask.operands.labels.values import (
    as_index,
    calendar_family,
    decoded,
    in_common_precision,
    matching_order,
)
from hcmm_dask.operands.operand import levels_of, values_of
from hcmm_dask.sources.conventions import holds_times
from hcmm_dask.sources.coordinates import Coordinate

if TYPE_CHECKING:
    import pandas

_Coordinates = Mapping[str, Coordinate]


def label_order(dim: str, a: _Coordinates, b: _Coordinates) -> NDArray[np.intp] | None:
    """Return where in B each of A's labels is, or None if they are in the same places.

    A position's label is its value in every index that the two have along `dim`.
    """
    a, b = ({name: one for name, one in own.items() if one.dims == (dim,)} for own in (a, b))
    pairs, related = _matching_indexes(dim, a, b)
    if all(one.same_labels(other) for one, other in pairs):
        return None
    left, right = _joined([_comparable(dim, *pair) for pair in pairs])
    if left.equals(right) or not (related or left.isin(right).any()):
        return None
    by_position = f"leave out {option('dim', ...)} to multiply by position"
    return matching_order(f"The labels of {dim!r}", ("A", "B"), left, right, by_position)


def _matching_indexes(
    dim: str, a: _Coordinates, b: _Coordinates
) -> tuple[list[tuple[Coordinate, Coordinate]], bool]:
    """Return the pairs of coordinates to compare, and whether their names say they are related."""
    own = [[name for name, one in side.items() if one.indexed] for side in (a, b)]
    stacks = [_levels(side.get(dim)) for side in (a, b)]
    shared = [name for name in dict.fromkeys(own[0] + own[1]) if name in a and name in b]
    if all(stacks) and len(stacks[0]) == len(stacks[1]) and set(stacks[0]) != set(stacks[1]):
        return [(a[one], b[other]) for one, other in zip(*stacks, strict=True)], True
    if any(stacks) and {*stacks[0], *stacks[1]} <= set(shared):
        shared = [name for name in shared if name != dim]  # its tuples are only the levels again
    if shared or not len(own[0]) == len(own[1]) == 1:
        return [(a[name], b[name]) for name in shared], True
    return [(a[own[0][0]], b[own[1][0]])], False


def _levels(labels: Coordinate | None) -> list[str]:
    return [] if labels is None or labels.original is None else levels_of(labels.original)


def _joined(pairs: list[tuple[pandas.Index, pandas.Index]]) -> tuple[pandas.Index, pandas.Index]:
    """Combine each side's indexes into one of tuples, with None for gaps so that they match."""
    import pandas

    if len(pairs) == 1:
        return pairs[0]
    columns = (
        [index.astype(object).where(index.notna(), None) for index in side]
        for side in zip(*pairs, strict=True)
    )
    left, right = (
        pandas.Index(list(zip(*side, strict=True)), object, tupleize_cols=False) for side in columns
    )
    return left, right


def _comparable(dim: str, a: Coordinate, b: Coordinate) -> tuple[pandas.Index, pandas.Index]:
    calendars = [calendar_family(labels) for labels in (a, b)]
    if holds_times(a.attributes) and holds_times(b.attributes) and len(set(calendars)) > 1:
        raise InputError(
            f"The labels of {dim!r} are in the {calendars[0]} calendar in A and the "
            f"{calendars[1]} calendar in B; convert one with xarray's convert_calendar"
        )
    left, right = _dates_or_values(dim, a), _dates_or_values(dim, b)
    if a.original is not None and b.original is not None and left.dtype == right.dtype == object:
        left, right = values_of(a.original), values_of(b.original)  # and not their text
    left, right = in_common_precision(left, right)
    return as_index(left), as_index(right)


def _dates_or_values(dim: str, labels: Coordinate) -> NDArray[Any]:
    if (values := decoded(labels)) is None:
        raise InputError(
            f"The labels of {dim!r} differ, and their units {labels.attributes.get('units')!r} "
            "cannot be read as dates; give both operands the same labels"
        )
    return values
