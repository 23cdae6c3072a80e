"""Opening the stored arrays that a user names by path, or has open already."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from typing import Any

import zarr
from numpy.typing import NDArray

from hcmm_dask.errors import AccessDeniedError, InputError, StorageError
from hcmm_dask.operands.choosing import choose_variable, other_than_numbers
from hcmm_dask.operands.joining import joined
from hcmm_dask.operands.kinds import is_instance, is_path_list, paths_of, refusal_of
from hcmm_dask.operands.operand import AxisIndex, Operand
from hcmm_dask.output.provenance import STAGE_SUFFIX
from hcmm_dask.sources.conventions import decoded_source
from hcmm_dask.sources.coordinates import read_coordinates
from hcmm_dask.sources.formats import anndata
from hcmm_dask.sources.formats.container import Container, Variable
from hcmm_dask.sources.formats.detection import open_container
from hcmm_dask.sources.formats.zarr_handle import ZarrHandle, in_place
from hcmm_dask.sources.formats.zarr_store import ZarrStore
from hcmm_dask.storage.credentials import redact
from hcmm_dask.storage.locations import Location, is_url, parse_location
from hcmm_dask.storage.patterns import is_pattern, matches
from hcmm_dask.storage.threads import thread_map

FileOpener = Callable[[Location, str], Operand]
"""A function that opens one file, given the `#fragment` that followed its name."""


def open_operands(
    a: object, b: object, storage_options: Mapping[str, Any] | None = None
) -> tuple[Operand, Operand]:
    """Open both operands: once if they name the same files, and side by side if both are URLs."""
    paths = paths_of(a), paths_of(b)
    opening = partial(open_operand, storage_options=storage_options)
    if b is a or (paths[0] and paths[0] == paths[1]):
        left = right = opening(a)
    elif all(len(own) == 1 and is_url(own[0]) for own in paths):
        left, right = thread_map(opening, (a, b))
    else:
        left, right = opening(a), opening(b)
    return left, right


def open_operand(operand: object, storage_options: Mapping[str, Any] | None = None) -> Operand:
    """Open a path, a URL, a Zarr array or an h5py dataset. Only metadata and labels are read."""
    if isinstance(operand, Operand):
        return operand
    if isinstance(operand, str | os.PathLike) or is_path_list(operand):
        return open_paths(paths_of(operand), storage_options, open_stored)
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


def open_paths(
    paths: Sequence[str], storage_options: Mapping[str, Any] | None, open_file: FileOpener
) -> Operand:
    """Open the files that paths and patterns name, each with `open_file`, and join them."""

    def open_path(text: str) -> Operand:
        location, fragment = _split_fragment(text, storage_options)
        if is_pattern(location):
            return _open_matches(location, fragment, open_file)
        return open_file(location, fragment)

    if len(paths) == 1:
        return open_path(paths[0])
    each = thread_map if all(map(is_url, paths)) else map
    parts = list(each(open_path, paths))
    return joined(f"{parts[0].source.name} and {len(parts) - 1} more", parts)


def _open_matches(pattern: Location, fragment: str, open_file: FileOpener) -> Operand:
    found = [Location(url, pattern.options) for url in matches(pattern) if STAGE_SUFFIX not in url]
    if not found:
        raise InputError(f"{pattern.name} does not exist, and nothing matches it as a pattern")
    each = thread_map if pattern.remote else map
    parts = list(each(lambda location: open_file(location, fragment), found))
    return replace(
        joined(f"{pattern.name}#{fragment}".rstrip("#"), parts), address=(pattern, fragment)
    )


def open_stored(location: Location, fragment: str) -> Operand:
    """Open the variable that `fragment` names in a file or store, or else its only likely one."""
    if {".", ".."} & set(fragment.split("/")):
        raise InputError(f"#{fragment} is not a variable; name one inside {location.name}")
    container, inside = open_container(location)
    with closing(container):
        path = choose_variable(container, inside, fragment, location.name)
        if variable := container.variable(path):
            operand = _decoded(container, path, variable)
        else:
            source = anndata.sparse_group(container, path, location.name)
            assert source is not None
            operand = Operand.unlabelled(source)
        tables = {} if any(operand.dims) else anndata.axis_tables(container, path)
    root = container.root if isinstance(container, ZarrStore) else location
    indexes = {
        axis: AxisIndex("AnnData", cache(partial(_read_names, root, table)))
        for axis, table in tables.items()
    }
    return replace(operand, places=(place_of(location),), address=(root, path), indexes=indexes)


def _read_names(root: Location, path: str) -> NDArray[Any]:
    container = ZarrStore(root) if root.url.startswith("zip://") else open_container(root)[0]
    with closing(container):
        return anndata.read_names(container, path)


def _decoded(
    container: Container, path: str, variable: Variable, *, may_lag: bool = False
) -> Operand:
    """Make a stored variable an operand, with its CF attributes applied and its labels read."""
    if contents := other_than_numbers(variable):
        raise InputError(
            f"{variable.source.name} holds {contents}, which cannot be multiplied; "
            "convert it to a numeric dtype with astype and save it again"
        )
    source = decoded_source(variable)
    coordinates = read_coordinates(*container.home(path), variable, may_lag=may_lag)
    units = str(variable.attributes.get("units", "")).strip()
    return Operand(source, variable.dims, coordinates, units=units)


def place_of(location: Location) -> str:
    """Return the name of the file or store, or of the archive that it lies in."""
    outer_file = location.name.rpartition("::")[2].removeprefix("file://")
    return outer_file if location.remote else location.name


def _split_fragment(text: str, options: Mapping[str, Any] | None) -> tuple[Location, str]:
    """Split a name into a file and its `#fragment`.

    The file is the longest start of `text` that exists, since its own name may hold a `#`.
    """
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
    except StorageError as error:
        # An archive that does not exist cannot even be asked what is in it.
        if isinstance(error, AccessDeniedError) or "::" in location.url:
            return False
        raise
