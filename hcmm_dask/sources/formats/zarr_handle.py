"""Reading a `zarr.Array` that the user has open, in place where that gives the same values."""

from __future__ import annotations

import posixpath
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import zarr
from zarr.storage import FsspecStore, LocalStore, LoggingStore, ZipStore

from hcmm_dask import internals
from hcmm_dask.errors import HcmmError
from hcmm_dask.sources.formats.codecs import require_codecs
from hcmm_dask.sources.formats.container import Container, Variable
from hcmm_dask.sources.formats.sliced import SlicedSource
from hcmm_dask.sources.formats.zarr_metadata import describe, parse_array
from hcmm_dask.sources.formats.zarr_store import ZarrStore, is_by_netcdf, zipped
from hcmm_dask.storage.locations import Location, parse_location


class ZarrHandle(Container):
    """The store of an open array, whatever its kind, read through Zarr itself."""

    def __init__(self, array: zarr.Array[Any]) -> None:
        self._array = array

    def variable(self, path: str) -> Variable | None:
        array = self._array if path == self._array.path else self._open(path)
        if not isinstance(array, zarr.Array):
            return None
        name = f"a Zarr array in a {type(array.store).__name__}{f' at {path}' if path else ''}"
        node: dict[str, Any] = array.metadata.to_dict()
        require_codecs(name, node)
        by_netcdf = is_by_netcdf(self.attributes(""))
        return describe(SlicedSource(name, array), node, array.fill_value, by_netcdf=by_netcdf)

    def paths(self, group: str) -> list[str]:
        return [self._array.path] if posixpath.dirname(self._array.path) == group else []

    def attributes(self, group: str) -> Mapping[str, Any]:
        node = self._open(group)
        return dict(node.attrs) if isinstance(node, zarr.Group) else {}

    def _open(self, path: str) -> zarr.Array[Any] | zarr.Group | None:
        place = zarr.storage.StorePath(self._array.store, path)
        version = self._array.metadata.zarr_format
        with suppress(FileNotFoundError, ValueError):
            return zarr.open_array(place, zarr_format=version, mode=self._mode)
        with suppress(FileNotFoundError, ValueError):
            return zarr.open_group(
                place, zarr_format=version, mode=self._mode, use_consolidated=False
            )
        return None

    @property
    def _mode(self) -> Any:
        """Return a mode that creates nothing. Not every writable store can be opened read-only."""
        return "r" if self._array.store.read_only else "r+"


def in_place(array: zarr.Array[Any]) -> Location | None:
    """Return where other processes can read exactly what `array` shows, or None if nowhere."""
    with suppress(HcmmError, ArithmeticError, KeyError, TypeError, ValueError):
        location = _location(array)
        node = location and ZarrStore(location).node("")
        if location and node and node["node_type"] == "array":
            stored = parse_array(location.name, node)
            return location if _metadata_text(stored) == _metadata_text(array) else None
    return None


def _metadata_text(array: zarr.Array[Any]) -> str:
    """Return an array's metadata as text, in which NaN equals NaN."""
    return repr(sorted(array.metadata.to_dict().items()))


def _location(array: zarr.Array[Any]) -> Location | None:
    """Return an array's location if its store is of an exact type whose bytes we can find.

    A subclass or a wrapper may keep other bytes, or keep them elsewhere.
    """
    store: Any = array.store
    while type(store) is LoggingStore or getattr(store, "changes_no_bytes", False):
        store = internals.wrapped_store(store)
    if type(store) is LocalStore:
        return parse_location(store.root / array.path)
    if type(store) is ZipStore and store.path:  # or else it reads from an open file
        return zipped(parse_location(store.path)) / array.path
    if type(store) is not FsspecStore:
        return None
    filesystem = getattr(store.fs, "sync_fs", store.fs)
    options = dict(filesystem.storage_options)
    options.pop("asynchronous", None)
    url = filesystem.unstrip_protocol(store.path)
    return None if url.startswith("memory://") else parse_location(url, options) / array.path
