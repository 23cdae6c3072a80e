"""Opening what a user names, or has open: a variable in a file or store."""

from __future__ import annotations

import itertools
import os
import posixpath
from collections.abc import Collection, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import zarr

from hcmm_dask.errors import AccessDeniedError, InputError
from hcmm_dask.operands.joining import joined
from hcmm_dask.operands.kinds import NOT_NUMBERS, refusal_of
from hcmm_dask.operands.kinds import is_instance as is_instance
from hcmm_dask.operands.kinds import is_path_list as is_path_list
from hcmm_dask.operands.kinds import require_numbers as require_numbers
from hcmm_dask.operands.operand import Operand
from hcmm_dask.output.metadata import INDEX, PRODUCT
from hcmm_dask.output.provenance import STAGE_SUFFIX
from hcmm_dask.sources.conventions import DecodedSource, holds_times, parse_encoding
from hcmm_dask.sources.coordinates import listed_names, read_coordinates
from hcmm_dask.sources.formats.anndata import sparse_group
from hcmm_dask.sources.formats.container import Container, Variable
from hcmm_dask.sources.formats.detection import open_container
from hcmm_dask.sources.formats.zarr_handle import ZarrHandle, in_place
from hcmm_dask.sources.formats.zarr_store import ZarrStore
from hcmm_dask.storage.credentials import redact
from hcmm_dask.storage.locations import Location, is_url, parse_location, path_text
from hcmm_dask.storage.patterns import is_pattern, matches
from hcmm_dask.storage.threads import thread_map

_HELPER_ATTRIBUTES = ("coordinates", "bounds", "climatology", "grid_mapping")
"""They name variables that describe another one."""
_NAMES_SHOWN = 20


def open_operands(
    a: object, b: object, storage_options: Mapping[str, Any] | None = None
) -> tuple[Operand, Operand]:
    """Two URLs are opened side by side."""
    texts = [path_text(one) for one in (a, b) if isinstance(one, str | os.PathLike)]
    opening = partial(open_operand, storage_options=storage_options)
    if b is a or (len(texts) == 2 and texts[0] == texts[1]) or _same_files(a, b):
        left = right = opening(a)
    elif sum(map(is_url, texts)) == 2:
        left, right = thread_map(opening, (a, b))
    else:
        left, right = opening(a), opening(b)
    return left, right


def open_operand(operand: object, storage_options: Mapping[str, Any] | None = None) -> Operand:
    """Open a path, a URL, a Zarr array or an h5py dataset. Only metadata and labels are read."""
    if isinstance(operand, Operand):
        return operand
    if isinstance(operand, str | os.PathLike):
        location, fragment = _split_fragment(path_text(operand), storage_options)
        return (_open_matches if is_pattern(location) else open_stored)(location, fragment)
    if is_path_list(operand):
        return _open_list(list(map(path_text, operand)), storage_options)
    if isinstance(operand, zarr.Array):
        if place := in_place(operand):
            return open_stored(place, "")
        store = ZarrHandle(operand)
        variable = store.variable(operand.path)
        assert variable is not None
        return _decoded(store, operand.path, variable, may_lag=True)
    if is_instance(operand, "h5py", "Dataset"):
        from hcmm_dask.sources.formats.hdf5_file import Hdf5Handle

        with closing(Hdf5Handle(operand)) as file:
            return _decoded(file, file.path, file.own)
    raise refusal_of(operand)


def _same_files(a: object, b: object) -> bool:
    return is_path_list(a) and is_path_list(b) and [*map(path_text, a)] == [*map(path_text, b)]


def _open_matches(pattern: Location, fragment: str) -> Operand:
    found = [Location(url, pattern.options) for url in matches(pattern) if STAGE_SUFFIX not in url]
    if not found:
        raise InputError(f"{pattern.name} does not exist, and nothing matches it as a pattern")
    each = thread_map if pattern.remote else map
    parts = list(each(lambda location: open_stored(location, fragment), found))
    return replace(
        joined(f"{pattern.name}#{fragment}".rstrip("#"), parts), address=(pattern, fragment)
    )


def _open_list(paths: list[str], storage_options: Mapping[str, Any] | None) -> Operand:
    each = thread_map if all(map(is_url, paths)) else map
    parts = list(each(partial(open_operand, storage_options=storage_options), paths))
    name = f"{parts[0].source.name} and {len(parts) - 1} more"
    return joined(name, parts) if len(parts) > 1 else parts[0]


def open_stored(location: Location, fragment: str) -> Operand:
    if {".", ".."} & set(fragment.split("/")):
        raise InputError(f"#{fragment} is not a variable; name one inside {location.name}")
    container, inside = open_container(location)
    with closing(container):
        wanted = posixpath.join(inside, fragment).strip("/")
        if source := sparse_group(container, wanted, location.name):
            path, operand = wanted, Operand.unlabelled(source)
        else:
            path, variable = _choose(container, inside, wanted, location.name)
            operand = _decoded(container, path, variable)
    root = container.root if isinstance(container, ZarrStore) else location
    return replace(operand, places=(place_of(location),), address=(root, path))


def _decoded(
    container: Container, path: str, variable: Variable, *, may_lag: bool = False
) -> Operand:
    """Every stored array gets its meaning here, however it arrived."""
    if contents := _other_than_numbers(variable):
        raise InputError(
            f"{variable.source.name} holds {contents}, which cannot be multiplied; "
            "convert it to a numeric dtype with astype and save it again"
        )
    source = variable.source
    if encoding := parse_encoding(source, variable.attributes):
        source = DecodedSource(source, encoding)
    coordinates = read_coordinates(*container.home(path), variable, may_lag=may_lag)
    return Operand(source, variable.dims, coordinates)


def place_of(location: Location) -> str:
    """The name of the file or store, or of the archive that it lies in."""
    outer_file = location.name.rpartition("::")[2].removeprefix("file://")
    return outer_file if location.remote else location.name


def _split_fragment(text: str, options: Mapping[str, Any] | None) -> tuple[Location, str]:
    """The longest start of `text` that exists, since a name may itself hold a `#`."""
    entire = parse_location(text, options)
    marks = [index for index, letter in enumerate(text) if letter == "#" and index]
    if entire.remote:
        # A mark in a password is no fragment, and cutting there would show half the password.
        marks = [mark for mark in marks if redact(text).startswith(redact(text[:mark]))]
    if not marks:
        return entire, ""
    readings = [(entire, "")] + [
        (parse_location(text[:mark], options), text[mark + 1 :].strip("/"))
        for mark in reversed(marks)
    ]
    if entire.web:
        return readings[-1]
    places = [location for location, _ in readings]
    found = thread_map(_is_visible, places) if entire.remote else map(_is_visible, places)
    return next(itertools.compress(readings, found), readings[1])


def _is_visible(location: Location) -> bool:
    try:
        return location.exists()
    except AccessDeniedError:
        return False


def _choose(container: Container, inside: str, wanted: str, name: str) -> tuple[str, Variable]:
    """The array at `wanted`, or the only likely one in the group there."""
    if variable := container.variable(wanted):
        return wanted, variable
    variables = _variables(container, wanted)
    if not variables and wanted != inside:
        others = _listing(_variables(container, inside), inside)
        advice = f"it has {others}" if others else "name it without a #variable"
        raise InputError(f"{name} has no variable {wanted[len(inside) :].lstrip('/')!r}; {advice}")
    if {posixpath.join(wanted, part) for part in ("data", "indices", "indptr")} <= set(variables):
        raise InputError(
            f"{name} holds a sparse matrix without the attributes by which AnnData gives its "
            "format and shape; load it as a SciPy sparse array, and pass that"
        )
    candidates = _candidates(container, variables) or variables
    if set(candidates) == {PRODUCT, INDEX}:
        return PRODUCT, candidates[PRODUCT]
    if len(candidates) == 1:
        return next(iter(candidates.items()))
    if not candidates:
        raise InputError(f"{name} holds no array")
    candidates = {_outside_sparse(path, candidates): one for path, one in candidates.items()}
    example = min(candidates)[len(inside) :].lstrip("/")
    raise InputError(
        f"{name} holds several variables ({_listing(candidates, inside)}); "
        f"choose one, as in {posixpath.basename(name)}#{example}"
    )


def _outside_sparse(path: str, paths: Collection[str]) -> str:
    """The three arrays of a sparse matrix go by the name of their group."""
    group = posixpath.dirname(path)
    return group if posixpath.join(group, "indptr") in paths else path


def _variables(container: Container, group: str) -> dict[str, Variable]:
    found = {path: container.variable(path) for path in container.paths(group)}
    return {path: variable for path, variable in found.items() if variable}


def _candidates(container: Container, variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """The arrays of numbers that are not there to describe another array."""
    helpers = set()
    for path, variable in variables.items():
        group = posixpath.dirname(path)
        names = [
            name for key in _HELPER_ATTRIBUTES for name in listed_names(variable.attributes, key)
        ]
        names += listed_names(container.attributes(group))
        helpers |= {posixpath.join(group, name) for name in names} | set(variable.scales.values())
        if variable.dims == (posixpath.basename(path),):
            helpers.add(path)
    return {
        path: variable
        for path, variable in variables.items()
        if path not in helpers and variable.dims and not _other_than_numbers(variable)
    }


def _other_than_numbers(variable: Variable) -> str | None:
    if holds_times(variable.attributes):
        return f"dates or durations ({variable.attributes.get('units')})"
    return NOT_NUMBERS.get(variable.source.dtype.kind)


def _listing(variables: Mapping[str, Variable], inside: str) -> str:
    names = [repr(path[len(inside) :].lstrip("/")) for path in sorted(variables)]
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more
