"""Joining several files into one operand along their first dimension.

The files keep the order in which they were given. Where `xarray.open_mfdataset` or
`anndata.concat` would order, align or refuse them, this does the same or warns.

xarray decodes the labels wherever they are compared as dates, but NumPy concatenates them as they
are stored. That spares the usual call the 0.5 s of CPU that importing xarray takes, and keeps the
stored numbers, which are part of a product's fingerprint.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hcmm_dask.errors import InputError, warn
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.operands.file_order import JoinedLabels, disorder, ordering_labels
from hcmm_dask.operands.labels.values import (
    are_positions,
    as_index,
    calendar_family,
    decoded,
    equal_labels,
    matching_order,
    stored_calendar,
)
from hcmm_dask.operands.operand import AxisIndex, Operand
from hcmm_dask.sources.conventions import holds_times
from hcmm_dask.sources.coordinates import Coordinate, storable
from hcmm_dask.sources.joined import JoinedSource
from hcmm_dask.sources.reordered import reordered

_UNIT_SPELLINGS = {
    "degrees_north": r"deg(rees?)?[_ ]?n(orth)?",
    "degrees_east": r"deg(rees?)?[_ ]?e(ast)?",
    "degrees": r"deg(ree)?",
    "m": r"met(er|re)s?",
    "km": r"kilomet(er|re)s?",
    "Pa": r"pascals?",
    "hPa": r"hpa|hectopascals?|mb|mbar|millibars?",
    "mm": r"millimet(er|re)s?",
    "K": r"(deg(rees?)?[_ ]?)?k(elvin)?",
    "degC": r"(°|deg(rees?)?[_ ]?)?c(elsius)?",
}


class _Labels(NamedTuple):
    """One coordinate of one file."""

    file: str
    coordinate: Coordinate


def joined(name: str, parts: Sequence[Operand]) -> Operand:
    """Return the files as one operand, with the coordinates that all of them have."""
    parts = _with_columns_aligned(parts)
    first, dim = parts[0], parts[0].dims[0] if parts[0].dims else None
    for part in parts:
        _require_alike(first, part)
    coordinates, differing, along = {}, [], {}
    for key in dict.fromkeys(key for part in parts for key in part.coordinates):
        each = [_Labels(x.source.name, x.coordinates[key]) for x in parts if key in x.coordinates]
        labels = each[0].coordinate
        if dim in labels.dims and key != dim and len(each) < len(parts):
            continue
        if dim in labels.dims:
            pieces = [_in_units_of(each[0], key, one) for one in each]
            values = np.concatenate(pieces, labels.dims.index(dim))
            mixed = len({piece.dtype == object for piece in pieces}) > 1
            labels = replace(labels, values=storable(values) if mixed else values)
            if labels.dims == (dim,):
                along[key] = JoinedLabels(key, labels, [one.file for one in each], pieces)
        elif not _agree(key, each):
            differing.append((key, labels))
            continue
        if len(each) == len(parts):
            coordinates[key] = labels
    _warn_of_doubts(name, parts, ordering_labels(dim, along), differing)
    _warn_of_mixed_units(parts)
    source = JoinedSource(name, [part.source for part in parts])
    places = tuple(place for part in parts for place in part.places)
    indexes = _joined_indexes(parts)
    return Operand(source, first.dims, coordinates, places, indexes=indexes, units=first.units)


def _require_alike(first: Operand, part: Operand) -> None:
    shape, wanted = part.source.shape, first.source.shape
    if not shape or shape[1:] != wanted[1:] or part.dims != first.dims:
        named = f" over {part.dims} and {first.dims}" if any(part.dims + first.dims) else ""
        raise InputError(
            f"{part.source.name} and {first.source.name} have the shapes {shape} and {wanted}"
            f"{named}; files that are joined may differ only in the length of their first dimension"
        )


def _with_columns_aligned(parts: Sequence[Operand]) -> list[Operand]:
    """Put each file's named columns, such as AnnData's genes, in the order of the first's."""
    model = next((part for part in parts if 1 in part.indexes), None)
    if model is None:
        return list(parts)
    wanted, aligned = model.indexes[1].read(), []
    for part in parts:
        own = part.indexes[1].read() if 1 in part.indexes else wanted
        files = model.source.name, part.source.name
        if np.array_equal(wanted, own):
            aligned.append(part)
        elif are_positions(wanted) != are_positions(own):
            warn(f"Only one of {' and '.join(files)} names its columns, so they go by position")
            aligned.append(part)
        else:
            remedy = "join the files with anndata.concat"
            order = matching_order("The columns", files, as_index(wanted), as_index(own), remedy)
            indexes = {**part.indexes, 1: model.indexes[1]}
            aligned.append(replace(part, source=reordered(part.source, 1, order), indexes=indexes))
    return aligned


def _joined_indexes(parts: Sequence[Operand]) -> dict[int, AxisIndex]:
    columns = next((part.indexes[1] for part in parts if 1 in part.indexes), None)
    indexes = {1: columns} if columns else {}
    if all(0 in part.indexes for part in parts):
        rows = [part.indexes[0] for part in parts]
        indexes[0] = AxisIndex(rows[0].library, lambda: np.concatenate([x.read() for x in rows]))
    return indexes


def _agree(key: str, each: list[_Labels]) -> bool:
    """Return whether the files share a coordinate. Labels of a dimension must be shared."""
    first = each[0].coordinate
    for file, labels in each:
        if not equal_labels(first, labels):
            if first.indexed:
                raise InputError(
                    f"The labels of {key!r} in {file} are not those in {each[0].file}; "
                    "join such files with xarray.open_mfdataset"
                )
            return False
    if not holds_times(first.attributes) and (
        other := next((one for one in each if not _same_units(first, one.coordinate)), None)
    ):
        warn(
            f"{key!r} has the same values in {each[0].file} and {other.file}, but the units "
            f"{_units(first)!r} and {_units(other.coordinate)!r}; check that they belong together"
        )
    return True


def _units(labels: Coordinate) -> str:
    return str(labels.attributes.get("units", "")).strip()


def _same_units(one: Coordinate, other: Coordinate) -> bool:
    """Return whether two units are spellings of one. A missing unit suits any other."""
    return len({_canonical(_units(labels)) for labels in (one, other)} - {""}) <= 1


def _canonical(units: str) -> str:
    known = (name for name, form in _UNIT_SPELLINGS.items() if re.fullmatch(form, units, re.I))
    return next(known, units)


def _warn_of_mixed_units(parts: Sequence[Operand]) -> None:
    """Warn if the values are in units that are known to differ. Others may be mere spellings."""
    known = [part for part in parts if _canonical(part.units) in _UNIT_SPELLINGS]
    if other := next((x for x in known if _canonical(x.units) != _canonical(known[0].units)), None):
        warn(
            f"{known[0].source.name} is in {known[0].units!r} and {other.source.name} in "
            f"{other.units!r}, and their numbers are joined as they are; convert them to one unit"
        )


def _in_units_of(first: _Labels, key: str, other: _Labels) -> Array:
    """Return a file's labels in the first file's units, since each may count from its own year."""
    target, labels = first.coordinate, other.coordinate
    timed = [holds_times(one.attributes) for one in (target, labels)]
    if labels.dims == target.dims and calendar_family(labels) == calendar_family(target):
        if not any(timed) and _same_units(target, labels):
            return labels.values
        if all(timed):
            with suppress(OverflowError, TypeError, ValueError):
                return _recounted(labels, target)
    raise InputError(
        f"{first.file} and {other.file} give {key!r} in {_units(target)!r} and in "
        f"{_units(labels)!r}, or in different calendars, which cannot be joined; "
        "open them with xarray.open_mfdataset"
    )


def _recounted(labels: Coordinate, target: Coordinate) -> Array:
    """Return the same times in the units and calendar of `target`, which is of the same family."""
    units, calendar = _units(target), stored_calendar(target)
    own_units, own_calendar = _units(labels), stored_calendar(labels)
    if (own_units, own_calendar) == (units, calendar):
        return labels.values
    if any("since" not in one or "nanosecond" in one for one in (units, own_units)):
        return _recounted_by_xarray(labels, target)
    import cftime

    known = ~np.isnan(labels.values)
    if not known.any():
        return labels.values
    dates = cftime.num2date(labels.values[known], own_units, own_calendar)
    if own_calendar != calendar:  # changing a date's calendar is slow, so only one is changed
        dates = dates[0].change_calendar(calendar) + (dates - dates[0])
    numbers = np.asarray(cftime.date2num(dates, units, calendar))
    if own_units == units and np.allclose(numbers, labels.values[known], 0, 1e-6):
        return labels.values
    values = np.empty(known.shape, numbers.dtype) if known.all() else np.full(known.shape, np.nan)
    values[known] = numbers
    return values


def _recounted_by_xarray(labels: Coordinate, target: Coordinate) -> Array:
    """Recount durations or nanoseconds, which cftime cannot read. Whole counts stay exact."""
    times, ticks = decoded(labels), decoded(replace(target, values=np.arange(2)))
    if times is None or ticks is None or not times.dtype.kind == ticks.dtype.kind != "O":
        raise ValueError("the times are of different kinds")
    elapsed, tick = times - ticks[0], ticks[1] - ticks[0]
    is_whole = not np.isnat(elapsed).any() and not (elapsed % tick).any()
    return np.asarray(elapsed // tick, np.int64) if is_whole else np.asarray(elapsed / tick)


def _warn_of_doubts(
    name: str,
    parts: Sequence[Operand],
    ordering: JoinedLabels | None,
    differing: list[tuple[str, Coordinate]],
) -> None:
    """Warn of disorder, or of the scalar coordinate that explains it, and of differing grids."""
    scalars = [(key, labels) for key, labels in differing if not labels.dims]
    scalars.sort(key=lambda entry: not holds_times(entry[1].attributes))
    trouble = disorder(ordering) if ordering else None
    can_stack = len({part.source.shape for part in parts}) == 1
    if scalars and can_stack and (trouble or not ordering):
        key, dim = scalars[0][0], parts[0].dims[0]
        warn(
            f"The files of {name} each hold one {key!r}, but are joined along {dim!r}. To stack "
            f"them along {key!r}, pass the variable of "
            f"xarray.open_mfdataset(paths, combine='nested', concat_dim={key!r})"
        )
    elif trouble:
        warn(trouble)
    if grids := [repr(key) for key, labels in differing if labels.dims]:
        warn(
            f"The files of {name} differ in {', '.join(grids)}, so they are joined by position "
            "and without that coordinate; check that they are on one grid"
        )
