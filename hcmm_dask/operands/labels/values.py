"""Comparing labels by what they mean, whatever type, unit of time or calendar they are stored in.

xarray decodes the dates and pandas matches the labels. Both are imported only once the stored
numbers differ, since that takes longer than many a whole product.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.errors import InputError
from hcmm_dask.sources.conventions import holds_times
from hcmm_dask.sources.coordinates import Coordinate

if TYPE_CHECKING:
    import pandas

_LABELS_SHOWN = 3
_CALENDAR_ALIASES = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}


def stored_calendar(labels: Coordinate) -> str:
    calendar = str(labels.attributes.get("calendar", "standard")).lower()
    return _CALENDAR_ALIASES.get(calendar, calendar)


def calendar_family(labels: Coordinate) -> str:
    """Return one name for all calendars whose dates can be compared.

    The standard and the proleptic calendar share their dates since 1582, but count different
    numbers of days to them from an origin before that.
    """
    return stored_calendar(labels).replace("proleptic_gregorian", "standard")


def decoded(labels: Coordinate) -> NDArray[Any] | None:
    """Return the labels with times as xarray decodes them, or None if it cannot."""
    if not holds_times(labels.attributes):
        return labels.values
    import xarray

    stored = xarray.Dataset({"labels": ("index", labels.values.ravel(), labels.attributes)})
    try:
        return xarray.decode_cf(stored)["labels"].to_numpy().reshape(labels.values.shape)
    except (OverflowError, ValueError):
        return None


def in_common_precision(left: Any, right: Any) -> tuple[Any, Any]:
    """Round two arrays of floats to the narrower type, in which 0.1 is 0.1 on both sides."""
    if not left.dtype.kind == right.dtype.kind == "f":
        return left, right
    left, right = np.asarray(left), np.asarray(right)
    narrower = min(left.dtype, right.dtype, key=lambda dtype: dtype.itemsize)
    held = np.promote_types(narrower, np.float32)  # pandas has no index of float16.
    return left.astype(narrower).astype(held), right.astype(narrower).astype(held)


def equal_labels(one: Coordinate, other: Coordinate) -> bool:
    """Return whether two coordinates hold the same numbers, names or dates in the same order."""
    if one.same_labels(other):
        return True
    if holds_times(one.attributes) and calendar_family(one) != calendar_family(other):
        return False
    left, right = decoded(one), decoded(other)
    if left is None or right is None:
        return False
    left, right = in_common_precision(left, right)
    has_gaps = left.dtype.kind == right.dtype.kind and left.dtype.kind in "fcmM"
    return bool(np.array_equal(left, right, equal_nan=has_gaps))


def matching_order(
    subject: str, names: tuple[str, str], left: pandas.Index, right: pandas.Index, otherwise: str
) -> NDArray[np.intp]:
    """Return the position in `right` of each label in `left`, or raise if they do not pair up.

    An error begins with `subject`, calls the sides `names`, and offers `otherwise` as a remedy.
    """
    unmatched = left[~left.isin(right)], right[~right.isin(left)]
    sides = [
        f"{len(labels)} only in {name} ({shown(labels)})"
        for name, labels in zip(names, unmatched, strict=True)
        if len(labels)
    ]
    if sides:
        raise InputError(
            f"{subject} differ: {' and '.join(sides)}; "
            f"select the same labels in both, or {otherwise}"
        )
    for name, labels in zip(names, (left, right), strict=True):
        if not labels.is_unique:
            raise InputError(
                f"{subject} are not in the same order and {name} repeats some "
                f"({shown(labels[labels.duplicated()].unique())}), so they cannot be matched; "
                f"make them unique, or {otherwise}"
            )
    return np.asarray(right.get_indexer(left), np.intp)


def are_positions(labels: Any) -> bool:
    """Return whether labels are 0, 1, 2 and so on, which pandas and AnnData give by default."""
    return all(str(label) == str(position) for position, label in enumerate(labels))


def as_index(labels: Any) -> pandas.Index:
    import pandas

    return labels if isinstance(labels, pandas.Index) else pandas.Index(labels, tupleize_cols=False)


def shown(labels: Any) -> str:
    """Return the first few labels as text for a message."""
    first = as_index(labels[:_LABELS_SHOWN])
    values = first.to_numpy() if first.dtype.kind == "f" else first
    texts = [repr(label) if isinstance(label, str) else str(label) for label in values]
    return ", ".join(texts + ["..."] * (len(labels) > _LABELS_SHOWN))
