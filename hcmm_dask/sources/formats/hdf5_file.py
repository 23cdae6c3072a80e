"""The metadata of HDF5 files, and of NetCDF 4, which is HDF5 with dimension scales."""

from __future__ import annotations

import posixpath
import re
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import h5py
import numpy as np

from hcmm_dask.errors import InputError
from hcmm_dask.sources.derived import PaddedSource
from hcmm_dask.sources.formats.container import (
    NETCDF_FILL,
    Container,
    Variable,
    netcdf_default_fill,
)
from hcmm_dask.sources.formats.hdf5_links import BackingFiles, FileNode, OpenFiles, text_of
from hcmm_dask.sources.formats.hdf5_source import DirectChunksSource, Hdf5Source
from hcmm_dask.sources.formats.single_file import ContiguousSource
from hcmm_dask.sources.formats.sliced import SlicedSource
from hcmm_dask.sources.raw import Layout
from hcmm_dask.sources.source import Source
from hcmm_dask.storage.locations import Location, local_location

_BOOKKEEPING = ("CLASS", "NAME", "REFERENCE_LIST", "DIMENSION_", "_Netcdf4", "_nc3_", "_NCProp")
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_NAMED_LIKE_A_DIMENSION = "_nc4_non_coord_"
"""NetCDF's prefix for a variable that has a dimension's name but is not its coordinate."""
_STALE_REFERENCE = (AttributeError, LookupError, OSError, RuntimeError, TypeError, ValueError)
"""h5py raises these for a reference whose object was deleted, or was left in another file."""


class Hdf5File(Container):
    """An HDF5 or NetCDF 4 file that is opened by its location."""

    def __init__(
        self, location: Location, files: OpenFiles | None = None, root: h5py.File | None = None
    ) -> None:
        self._files = files or OpenFiles()
        self._root = self._files.root(location) if root is None else FileNode(location, root)
        self._records = cache(_records)
        self._variables: dict[str, Variable | None] = {}
        writer = str(_attribute(self._root.node, "_NCProperties"))
        self._by_netcdf = re.search(r"\bnetcdf", writer) is not None

    def variable(self, path: str) -> Variable | None:
        if path not in self._variables:  # describing one takes h5py some milliseconds
            self._variables[path] = self._find(path)
        return self._variables[path]

    def _find(self, path: str) -> Variable | None:
        group, name = posixpath.split(path)
        for place in (posixpath.join(group, _NAMED_LIKE_A_DIMENSION + name), path):
            found = self._files.follow(self._root, place)
            if found and _is_variable(found.node):
                return self.describe(place, found)
        return None

    def paths(self, group: str) -> list[str]:
        """List the arrays in a group. One with several names comes once, under its own name."""
        top = self._files.follow(self._root, group)
        pending, seen, paths = deque([(group, top)] if top else []), set(), []
        while pending:
            path, found = pending.popleft()
            if found.node in seen:
                continue
            seen.add(found.node)
            if _is_variable(found.node) and path != group:
                paths.append(path.replace(_NAMED_LIKE_A_DIMENSION, ""))
            for key in found.node.id if isinstance(found.node, h5py.Group) else ():
                hard = found.node.id.links.get_info(key).type == h5py.h5l.TYPE_HARD
                with suppress(InputError):  # a broken link harms only those who ask for it
                    if member := self._files.follow(found, text_of(key)):
                        entry = posixpath.join(path, text_of(key)), member
                        (pending.appendleft if hard else pending.append)(entry)
        return sorted(paths)

    def attributes(self, group: str) -> Mapping[str, Any]:
        found = self._files.follow(self._root, group)
        return _attributes(found.node) if found else {}

    def home(self, path: str) -> tuple[Container, str]:
        found = self._files.follow(self._root, path)
        if found is None or found.location == self._root.location:
            return self, path
        return Hdf5File(found.location, self._files), text_of(found.node.name).lstrip("/")

    def close(self) -> None:
        self._files.close()

    def describe(self, path: str, found: FileNode) -> Variable:
        dataset = found.node
        axes, attributes, fill = list(_axes(dataset)), _attributes(dataset), _fill_value(dataset)
        if dataset.dtype.kind == "f" and float(fill) == NETCDF_FILL:
            attributes.setdefault("_FillValue", NETCDF_FILL)
        source = self._source(path, found)
        shape = tuple(
            length if scale is None else max(length, self._records(scale))
            for length, (_, scale) in zip(dataset.shape, axes, strict=True)
        )
        if shape != dataset.shape:
            source = PaddedSource(source, shape, attributes.get("_FillValue", fill))
        scales = {dim: text_of(one.name)[1:] for dim, one in axes if dim and one is not None}
        default = netcdf_default_fill(dataset.dtype)
        if default is not None and not (self._by_netcdf or fill == default):
            default = None
        return Variable(source, tuple(dim for dim, _ in axes), attributes, scales, default)

    def _source(self, path: str, found: FileNode) -> Source:
        entry, dataset = self._root.location, found.node
        if found.location != entry or not _holds_plain_numbers(dataset):
            return Hdf5Source(entry, path, found)
        storage = dataset.id.get_create_plist().get_layout()
        if (
            storage == h5py.h5d.CONTIGUOUS
            and not dataset.external
            and dataset.id.get_storage_size()
        ):
            dtype, offset = np.dtype(dataset.dtype.str), dataset.id.get_offset()
            layout = Layout.contiguous(dtype, dataset.shape, range(dataset.ndim), offset)
            return ContiguousSource(entry, f"{entry.name}#{path}", dataset.shape, layout)
        fetchable = DirectChunksSource.understands(dataset) and (
            entry.remote or DirectChunksSource.pays_locally(dataset)
        )
        return (DirectChunksSource if fetchable else Hdf5Source)(entry, path, found)


class Hdf5Handle(Hdf5File):
    """A file that the user has open. It may hold more than the disk does, so it is read as is."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        if not dataset:
            raise InputError("An operand is an h5py dataset whose file is closed; open it again")
        super().__init__(local_location(dataset.file.filename), root=dataset.file)
        self.path = text_of(dataset.name or "").lstrip("/")
        self.own = self.describe(self.path, self._root._replace(node=dataset))

    def _source(self, path: str, found: FileNode) -> Source:
        name = f"{self._root.location.name}#{path}"
        BackingFiles(name, found)
        return SlicedSource(name, found.node)


def _holds_plain_numbers(dataset: h5py.Dataset) -> bool:
    """Return whether the values are stored bit for bit as NumPy has them."""
    return bool(
        dataset.dtype.kind in "biufc"
        and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype, logical=True)
    )


def _fill_value(dataset: h5py.Dataset) -> Any:
    defined = dataset.id.get_create_plist().fill_value_defined()
    return dataset.fillvalue if defined else dataset.dtype.type()


def _is_variable(node: object) -> bool:
    return (
        isinstance(node, h5py.Dataset)
        and node.shape is not None
        and not str(_attribute(node, "NAME")).startswith(_BARE_DIMENSION)
    )


def _is_scale(node: object) -> bool:
    return isinstance(node, h5py.Dataset) and str(_attribute(node, "CLASS")) == "DIMENSION_SCALE"


def _axes(dataset: h5py.Dataset) -> Iterator[tuple[str | None, h5py.Dataset | None]]:
    """Yield the name and the dimension scale of each axis, with None for what it lacks.

    They are taken from the attributes, since HDF5's own functions crash on any that they did
    not write themselves.
    """
    labels = [_plain(label) for label in np.ravel(_attribute(dataset, "DIMENSION_LABELS"))]
    scales = _numbered_scales(dataset) if _is_scale(dataset) else _attached_scales(dataset)
    for axis in range(dataset.ndim):
        label = labels[axis] if len(labels) == dataset.ndim else None
        name = label if isinstance(label, str) else None
        if (scale := scales.get(axis)) is not None:
            name = name or posixpath.basename(text_of(scale.name))
        yield name or None, scale


def _attached_scales(dataset: h5py.Dataset) -> dict[int, h5py.Dataset]:
    """Return for each axis its first scale with a label for each position, or else its first."""
    scales = {}
    lists: tuple[Any, ...] = ()
    with suppress(*_STALE_REFERENCE):
        lists = tuple(dataset.attrs.get("DIMENSION_LIST", ()))
    for axis, (length, references) in enumerate(zip(dataset.shape, lists, strict=False)):
        with suppress(*_STALE_REFERENCE):
            nodes = [dataset.file[reference] for reference in np.ravel(references)]
            usable = [node for node in nodes if _is_scale(node) and node.name and node.ndim]
            scales[axis] = min(usable, key=lambda node: len(node) != length)
    return scales


def _numbered_scales(scale: h5py.Dataset) -> dict[int, h5py.Dataset]:
    """Return the scales of a scale's axes, which NetCDF numbers as HDF5 cannot attach them."""
    numbers = np.ravel(scale.attrs.get("_Netcdf4Coordinates", ())) if scale.ndim > 1 else ()
    known = {
        int(_attribute(node, "_Netcdf4Dimid")): node
        for node in (scale.parent.values() if len(numbers) else ())
        if _is_scale(node) and "_Netcdf4Dimid" in node.attrs
    }
    return {axis: known[one] for axis, one in enumerate(numbers) if one in known} | {0: scale}


def _records(scale: h5py.Dataset) -> int:
    """Return the length of an unlimited NetCDF dimension, or else 0.

    Each variable is stored only as far as it was written, and the longest sets the length.
    """
    netcdf = "_Netcdf4Dimid" in scale.attrs or "_NCProperties" in scale.file.attrs
    if not netcdf or scale.maxshape[:1] != (None,):
        return 0
    lengths = [scale.shape[0]]
    for reference, axis in scale.attrs.get("REFERENCE_LIST", ()):
        with suppress(*_STALE_REFERENCE):
            lengths.append(scale.file[reference].shape[axis])
    return int(max(lengths))


def _attributes(node: h5py.HLObject) -> dict[str, Any]:
    named = {_plain(key): _attribute(node, key) for key in node.attrs if not _is_bookkeeping(key)}
    return {name: value for name, value in named.items() if value is not None}


def _is_bookkeeping(key: str | bytes) -> bool:
    return text_of(key).startswith(_BOOKKEEPING)


def _attribute(node: h5py.HLObject, key: str | bytes) -> Any:
    with suppress(KeyError, OSError, TypeError):  # HDF5 has types that NumPy lacks.
        return _plain(node.attrs[key])
    return None


def _plain(value: Any) -> Any:
    """Unwrap an attribute, since NetCDF stores one number as an array of one, and text as bytes."""
    if isinstance(value, h5py.Empty):
        return ""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    if isinstance(value, str):  # h5py keeps bytes that are not UTF-8 as surrogates
        value = value.encode(errors="surrogateescape")
    return value.decode(errors="replace") if isinstance(value, bytes) else value
