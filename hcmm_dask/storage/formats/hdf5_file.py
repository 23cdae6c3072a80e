"""The metadata of HDF5 files, and of NetCDF 4, which is HDF5 with dimension scales."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import h5py
import numpy as np

from hcmm_dask.storage.derived import PaddedSource
from hcmm_dask.storage.formats.container import NETCDF_FILL, Container, Variable
from hcmm_dask.storage.formats.hdf5_source import (
    Hdf5Source,
    RemoteChunksSource,
    numcodecs_steps,
    open_file,
    require_filters,
)
from hcmm_dask.storage.formats.single_file import ContiguousSource
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.raw import Layout
from hcmm_dask.storage.source import Source

_BOOKKEEPING = ("CLASS", "NAME", "REFERENCE_LIST", "DIMENSION_", "_Netcdf4", "_nc3_", "_NCProp")
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_NAMED_LIKE_A_DIMENSION = "_nc4_non_coord_"
"""NetCDF's prefix for a variable that has a dimension's name but is not its coordinate."""


class Hdf5File(Container):
    def __init__(self, location: Location) -> None:
        self._location = location
        self._file = open_file(location)
        self._records = cache(_records)

    def variable(self, path: str) -> Variable | None:
        group, name = posixpath.split(path)
        for place in (posixpath.join(group, _NAMED_LIKE_A_DIMENSION + name), path):
            dataset = self._file.get(place or "/")
            if _is_variable(dataset):
                return self._variable(place, dataset)
        return None

    def paths(self, group: str) -> list[str]:
        top = self._file.get(group or "/")
        if not isinstance(top, h5py.Group):
            return []
        names = list(top)  # `visit` passes over links.
        top.visit(names.append)
        return [
            posixpath.join(group, name.replace(_NAMED_LIKE_A_DIMENSION, ""))
            for name in dict.fromkeys(names)
            if _is_variable(top.get(name))
        ]

    def attributes(self, group: str) -> Mapping[str, Any]:
        return _attributes(self._file[group or "/"])

    def close(self) -> None:
        self._file.close()

    def _variable(self, path: str, dataset: h5py.Dataset) -> Variable:
        axes = list(_axes(dataset))
        attributes = _attributes(dataset)
        if dataset.dtype.kind == "f" and float(dataset.fillvalue) == NETCDF_FILL:
            attributes.setdefault("_FillValue", NETCDF_FILL)
        source = self._source(path, dataset)
        shape = tuple(
            max(length, self._records(dataset.file[scale])) if scale else length
            for length, (_, scale) in zip(dataset.shape, axes, strict=True)
        )
        if shape != dataset.shape:
            source = PaddedSource(source, shape, attributes.get("_FillValue", dataset.fillvalue))
        scales = {dim: scale for dim, scale in axes if dim and scale}
        return Variable(source, tuple(dim for dim, _ in axes), attributes, scales)

    def _source(self, path: str, dataset: h5py.Dataset) -> Source:
        location, name = self._location, f"{self._location.name}#{path}"
        require_filters(name, dataset)
        if not self._holds_plain_numbers(dataset):
            return Hdf5Source(location, path, dataset)
        if dataset.id.get_storage_size() and (offset := dataset.id.get_offset()) is not None:
            dtype = np.dtype(dataset.dtype.str)
            layout = Layout.packed(dtype, dataset.shape, range(dataset.ndim), offset)
            return ContiguousSource(location, name, dataset.shape, layout)
        # HDF5's versions disagree on whether a chunk's offset counts the user's block.
        fetchable = location.remote and dataset.chunks and not self._file.userblock_size
        if fetchable and (steps := numcodecs_steps(dataset)) is not None:
            return RemoteChunksSource(location, path, dataset, steps)
        return Hdf5Source(location, path, dataset)

    def _holds_plain_numbers(self, dataset: h5py.Dataset) -> bool:
        """Whether the values are in this very file, bit for bit as NumPy has them."""
        return bool(
            dataset.dtype.kind in "biufc"
            and dataset.id.fileno == self._file.id.fileno
            and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype, logical=True)
        )


def _is_variable(node: object) -> bool:
    return (
        isinstance(node, h5py.Dataset)
        and node.shape is not None
        and not str(_plain(node.attrs.get("NAME"))).startswith(_BARE_DIMENSION)
    )


def _axes(dataset: h5py.Dataset) -> Iterator[tuple[str | None, str | None]]:
    """For each axis its name and the path of its labels, as far as it has them."""
    numbered = _numbered_dimensions(dataset)
    for axis, dimension in enumerate(dataset.dims):
        scale = numbered[axis] if numbered else None
        if dataset.is_scale and axis == 0:
            scale = dataset.name
        elif not dataset.is_scale:
            # A dataset that was copied from another file may point at scales that it left behind.
            with suppress(KeyError, OSError, RuntimeError):
                scale = dimension[0].name if len(dimension) else None
        name = dimension.label or (scale and posixpath.basename(scale))
        yield name or None, scale and scale.lstrip("/")


def _numbered_dimensions(dataset: h5py.Dataset) -> list[str | None]:
    """A scale cannot have scales, so NetCDF lists the dimensions of one by number."""
    if not dataset.is_scale or dataset.ndim < 2:
        return []
    scales = {
        int(node.attrs["_Netcdf4Dimid"]): node.name
        for node in dataset.parent.values()
        if isinstance(node, h5py.Dataset) and node.is_scale and "_Netcdf4Dimid" in node.attrs
    }
    return [scales.get(int(number)) for number in dataset.attrs.get("_Netcdf4Coordinates", ())]


def _records(scale: h5py.Dataset) -> int:
    """The length of an unlimited NetCDF dimension, or else 0.

    Each variable is stored only as far as it was written, and the longest sets the length.
    """
    netcdf = "_Netcdf4Dimid" in scale.attrs or "_NCProperties" in scale.file.attrs
    if not netcdf or scale.maxshape[:1] != (None,):
        return 0
    lengths = [scale.shape[0]]
    for reference, axis in scale.attrs.get("REFERENCE_LIST", ()):
        # The variable may have been deleted, or left behind when the scale was copied.
        with suppress(AttributeError, LookupError, OSError, RuntimeError, ValueError):
            lengths.append(scale.file[reference].shape[axis])
    return int(max(lengths))


def _attributes(node: h5py.HLObject) -> dict[str, Any]:
    attributes = {}
    for key in node.attrs:
        if not key.startswith(_BOOKKEEPING):
            with suppress(OSError, TypeError):  # HDF5 has types that NumPy lacks.
                attributes[key] = _plain(node.attrs[key])
    return attributes


def _plain(value: Any) -> Any:
    """NetCDF stores one number as an array of one, and text as bytes."""
    if isinstance(value, h5py.Empty):
        return ""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else value
