"""Several files as one operand, joined along their first dimension."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hcmm_dask.errors import InputError
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.operands.alignment import calendar_of
from hcmm_dask.operands.operand import Operand
from hcmm_dask.sources.conventions import holds_times
from hcmm_dask.sources.coordinates import Coordinate
from hcmm_dask.sources.joined import JoinedSource


def joined(name: str, parts: Sequence[Operand]) -> Operand:
    first = parts[0]
    for part in parts:
        _require_alike(first, part)
    coordinates = {}
    for key, labels in first.coordinates.items():
        if not all(key in part.coordinates for part in parts):
            continue
        each = [part.coordinates[key] for part in parts]
        if first.dims[0] in labels.dims:
            coordinates[key] = _concatenated(key, each, labels.dims.index(first.dims[0]))
        elif all(map(labels.same_labels, each)):
            coordinates[key] = labels
        elif labels.indexed:
            other = next(x for x in parts if not labels.same_labels(x.coordinates[key]))
            raise InputError(
                f"The labels of {key!r} in {other.source.name} are not those in "
                f"{first.source.name}; join such files with xarray.open_mfdataset"
            )
    source = JoinedSource(name, [part.source for part in parts])
    places = tuple(place for part in parts for place in part.places)
    return Operand(source, first.dims, coordinates, places)


def _require_alike(first: Operand, part: Operand) -> None:
    shape, wanted = part.source.shape, first.source.shape
    if not shape or shape[1:] != wanted[1:] or part.dims != first.dims:
        named = f" over {part.dims} and {first.dims}" if any(part.dims + first.dims) else ""
        raise InputError(
            f"{part.source.name} and {first.source.name} have the shapes {shape} and {wanted}"
            f"{named}; files that are joined may differ only in the length of their first dimension"
        )


def _concatenated(key: str, each: list[Coordinate], axis: int) -> Coordinate:
    """Yearly files often count their days from their own year, so times get the first's units."""
    first = each[0]
    values = [_in_units_of(first, key, labels) for labels in each]
    return replace(first, values=np.concatenate(values, axis))


def _in_units_of(first: Coordinate, key: str, labels: Coordinate) -> Array:
    units = [str(one.attributes.get("units")) for one in (first, labels)]
    calendars = {calendar_of(first), calendar_of(labels)}
    if units[0] == units[1] and len(calendars) == 1 and labels.dims == first.dims:
        return labels.values
    if holds_times(first.attributes) and holds_times(labels.attributes) and len(calendars) == 1:
        import cftime

        calendar = str(first.attributes.get("calendar", "standard"))
        with suppress(OverflowError, TypeError, ValueError):
            dates = cftime.num2date(labels.values, units[1], calendar)
            return np.asarray(cftime.date2num(dates, units[0], calendar))
    raise InputError(
        f"The files give {key!r} in {units[0]!r} and in {units[1]!r}, or in different calendars, "
        "which cannot be joined; open them with xarray.open_mfdataset"
    )
