"""The metadata of Zarr 2 and Zarr 3 stores.

Each array's own metadata is read, since a consolidated copy may be out of date.
"""

from __future__ import annotations

import base64
import json
import logging
import posixpath
import struct
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore, ZipStore

from hcmm_dask.errors import InputError, StorageError
from hcmm_dask.storage.boxes import overlapped
from hcmm_dask.storage.formats.codecs import Json, direct_codec, version_2_codec, version_3_codec
from hcmm_dask.storage.formats.container import Container, Variable
from hcmm_dask.storage.formats.zarr_source import Keys, Sharding, ZarrSource
from hcmm_dask.storage.locations import Location, parse_location
from hcmm_dask.storage.provenance import UNFINISHED

logger = logging.getLogger(__name__)

METADATA_KEYS = ("zarr.json", ".zarray", ".zgroup")

_Fetched = dict[str, bytes | StorageError | None]
"""Answers by URL. An error counts only if the document turns out to be needed."""


class ZarrStore(Container):
    def __init__(self, root: Location, fetched: _Fetched | None = None) -> None:
        self.root = root
        self._fetched = {} if fetched is None else fetched
        self._nodes: dict[str, Json | None] = {}

    def node(self, path: str) -> Json | None:
        """The metadata of an array or group, with Zarr 3's `node_type` and `attributes`."""
        if path not in self._nodes:
            self._nodes[path] = self._read_node(path)
        return self._nodes[path]

    def prefetch(self, paths: Iterable[str]) -> None:
        self._fetch([self.root / path for path in paths])

    def look_around(self) -> None:
        """Fetch at once what `outermost` needs to know of an array or group that stands alone."""
        above = self.root.split()
        self._fetch([self.root, *(above[:1] if above else ())])

    def _fetch(self, nodes: list[Location]) -> None:
        def fetch(document: Location) -> None:
            try:
                self._fetched[document.url] = document.read()
            except StorageError as error:
                self._fetched[document.url] = error

        if self.root.remote and "::" not in self.root.url:  # archives and caches are close by
            documents = (node / name for node in nodes for name in (*METADATA_KEYS, ".zattrs"))
            overlapped(fetch, [one for one in documents if one.url not in self._fetched])

    def outermost(self) -> tuple[ZarrStore, str]:
        """The topmost group around this store, which may hold its labels, and the path from it."""
        split = self.root.split()
        if split is None:
            return self, ""
        above = ZarrStore(split[0], self._fetched)
        try:
            inside_group = above._is("group", "")
        except StorageError:
            inside_group = False  # Access is often granted to a store and to nothing above it.
        if not inside_group:
            return self, ""
        store, path = above.outermost()
        return store, posixpath.join(path, split[1])

    def variable(self, path: str) -> Variable | None:
        node = self.node(path)
        if node is None or node["node_type"] != "array":
            return None
        location = self.root / path
        try:
            source = _source(location, node)
            attributes = _attributes(node, source)
        except (ArithmeticError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"Zarr cannot read the metadata of {location.name} ({location.explain(error)}); "
                "install the codec that it names, or write the array again"
            ) from error
        return Variable(source, _dims(node, source), attributes)

    def paths(self, group: str) -> list[str]:
        if not self._is("group", group):
            return []
        members = [posixpath.join(group, name) for name in self._members(group)]
        self.prefetch(members)
        return [
            path
            for member in members
            for path in ([member] if self._is("array", member) else self.paths(member))
        ]

    def attributes(self, group: str) -> Mapping[str, Any]:
        node = self.node(group)
        return node["attributes"] if node else {}

    def _is(self, node_type: str, path: str) -> bool:
        node = self.node(path)
        return node is not None and node["node_type"] == node_type

    def _members(self, group: str) -> list[str]:
        names = []
        if self.root.web:
            version_3 = (self.node(group) or {}).get("consolidated_metadata")
            consolidated = version_3 or self._read_json(group, ".zmetadata") or {}
            names = [key.partition("/")[0] for key in consolidated.get("metadata", ())]
        names = names or self.root.children(group)
        return sorted(set(names) - {*METADATA_KEYS, ".zattrs", ".zmetadata"})

    def _read_node(self, path: str) -> Json | None:
        self.prefetch([path])
        if (node := self._read_json(path, "zarr.json")) is not None:
            if node.get("node_type") == UNFINISHED:
                raise InputError(
                    f"{(self.root / path).name} is a product whose commit has not finished; "
                    "wait for its run, or run the same call again"
                )
            return {"node_type": None, **node, "attributes": node.get("attributes") or {}}
        for key, node_type in ((".zarray", "array"), (".zgroup", "group")):
            if (node := self._read_json(path, key)) is not None:
                attributes = self._read_json(path, ".zattrs") or {}
                return {**node, "node_type": node_type, "attributes": attributes}
        return None

    def _read_json(self, path: str, name: str) -> Json | None:
        key = posixpath.join(path, name)
        url = (self.root / key).url
        data = self._fetched[url] if url in self._fetched else self.root.read(key)
        if isinstance(data, StorageError):
            raise data
        if data is None:
            return None
        try:
            document = json.loads(data)
        except ValueError:
            document = None
        if not isinstance(document, dict):
            raise InputError(f"{(self.root / key).name} is not Zarr metadata; write it again")
        return document


def array_location(array: zarr.Array[Any]) -> Location | None:
    """Where other processes can open `array`, if anywhere."""
    store = array.store
    while isinstance(store, WrapperStore):
        store = store._store
    if isinstance(store, LocalStore):
        return parse_location(store.root / array.path)
    if isinstance(store, ZipStore) and store.path:  # or else it reads from an open file
        return zipped(parse_location(store.path)) / array.path
    if not isinstance(store, FsspecStore):
        return None
    filesystem = getattr(store.fs, "sync_fs", store.fs)
    options = dict(filesystem.storage_options)
    options.pop("asynchronous", None)
    url = filesystem.unstrip_protocol(store.path)
    return None if url.startswith("memory://") else parse_location(url, options) / array.path


def zipped(archive: Location) -> Location:
    """The inside of a zip file."""
    if not archive.remote:
        return Location(f"zip://::file://{archive.url}")
    return Location(f"zip://::{archive.url}", {archive.url.partition(":")[0]: archive.options})


def _source(location: Location, node: Json) -> ZarrSource:
    if node["zarr_format"] == 2:
        node = {key: value for key, value in node.items() if key != "node_type"}
        steps = [*(node.get("filters") or ()), node.get("compressor")]
        if any(step["id"] == "pickle" for step in steps if step):
            raise InputError(
                f"{location.name} holds pickled Python objects, which are never loaded; "
                "if you trust it, write it again as numbers or strings"
            )
    chunks = _stored_chunks(location, node)
    # Zarr checks the metadata, and knows every spelling of a data type and a fill value.
    array = zarr.Array.from_dict(StorePath(MemoryStore()), dict(node))
    dtype = np.dtype(object) if array.dtype.kind in "OT" else array.dtype.newbyteorder("=")
    fill = np.zeros((), dtype)
    if array.fill_value is not None:
        fill[()] = array.fill_value
    if node["zarr_format"] == 2:
        keys = Keys(".zarray", (), node.get("dimension_separator") or ".")
        codec = version_2_codec(node, dtype)
        return ZarrSource(location, array.shape, chunks, fill, keys, codec, None)
    # Zarr fills in the settings that the stored metadata leave to their defaults.
    metadata: Any = array.metadata
    encoding = metadata.chunk_key_encoding.to_dict()
    prefix = {"default": ("c",), "v2": ()}[encoding["name"]]
    keys = Keys("zarr.json", prefix, encoding["configuration"]["separator"])
    codecs = [codec.to_dict() for codec in metadata.codecs]
    if sharding := _sharding(chunks, codecs):
        chunks, codecs = array.chunks, codecs[0]["configuration"]["codecs"]
    codec = version_3_codec(node, dtype, chunks, codecs)
    return ZarrSource(location, array.shape, chunks, fill, keys, codec, sharding)


def _stored_chunks(location: Location, node: Json) -> tuple[int, ...]:
    """Checked here, since newer releases of Zarr take a size of 0 for 1 and read fill values."""
    if node["zarr_format"] == 2:
        sizes = node["chunks"]
    elif (grid := node["chunk_grid"])["name"] == "regular":
        sizes = grid["configuration"]["chunk_shape"]
    else:
        raise InputError(
            f"{location.name} has a {grid['name']} chunk grid, and only a regular one is read; "
            "write it again with chunks of one size"
        )
    if any(size < 1 for size, length in zip(sizes, node["shape"], strict=True) if length):
        raise ValueError(f"its chunks have the shape {sizes}")
    return tuple(map(int, sizes))


def _sharding(shard: tuple[int, ...], codecs: list[Json]) -> Sharding | None:
    """How to find a chunk in a shard, unless some codec makes the shard readable only whole."""
    if [codec["name"] for codec in codecs] != ["sharding_indexed"]:
        return None
    settings = codecs[0]["configuration"]
    grid = tuple(map(int.__floordiv__, shard, settings["chunk_shape"]))
    index = direct_codec(np.dtype(np.uint64), (*grid, 2), settings["index_codecs"])
    return index and Sharding(index, settings["index_location"] == "start")


def _dims(node: Json, source: ZarrSource) -> tuple[str | None, ...]:
    attributes = node["attributes"]
    nczarr = attributes.get("_nczarr_array") or node.get("_NCZARR_ARRAY") or {}
    references = nczarr.get("dimension_references") or nczarr.get("dimrefs") or ()
    names = (
        node.get("dimension_names")
        or attributes.get("_ARRAY_DIMENSIONS")
        or [posixpath.basename(reference) for reference in references]
        or [None] * len(source.shape)
    )
    if not isinstance(names, list) or len(names) != len(source.shape):
        raise InputError(
            f"{source.name} has shape {source.shape} but the dimension names {names}; "
            "mend its metadata"
        )
    return tuple(str(name) if name else None for name in names)


def _attributes(node: Json, source: ZarrSource) -> dict[str, Any]:
    """The attributes, with `_FillValue` as NetCDF would have it."""
    attributes = {
        key: value
        for key, value in node["attributes"].items()
        if key != "_ARRAY_DIMENSIONS" and not key.lower().startswith("_nc")
    }
    if "_FillValue" in attributes:
        attributes["_FillValue"] = _unwrapped(attributes["_FillValue"])
    elif _fill_means_missing(node, source):
        attributes["_FillValue"] = source.fill[()]
    return attributes


def _unwrapped(fill: object) -> object:
    """xarray writes a float `_FillValue` to Zarr 3 in base 64, and a complex one as two."""
    if isinstance(fill, str) and len(fill) == 12 and fill.endswith("="):
        return struct.unpack("<d", base64.standard_b64decode(fill))[0]
    if isinstance(fill, list) and len(fill) == 2 and all(isinstance(part, str) for part in fill):
        return np.array([_unwrapped(part) for part in fill], float).view(complex)[0]
    return fill


def _fill_means_missing(node: Json, source: ZarrSource) -> bool:
    """xarray keeps `_FillValue` as Zarr 2's fill value, but Zarr's own default there is 0."""
    attributes = node["attributes"]
    from_xarray = node["zarr_format"] == 2 and "_ARRAY_DIMENSIONS" in attributes
    if not from_xarray or node["fill_value"] is None or source.dtype.kind not in "iufc":
        return False
    if source.fill != 0:
        return True
    packed = "scale_factor" in attributes or "add_offset" in attributes
    if attributes["_ARRAY_DIMENSIONS"] not in ([], [posixpath.basename(source.name)]):
        logger.warning(
            "%s has the fill value 0, which Zarr 2 uses both for zero and for missing; it is read "
            "as %s. Set the attribute _FillValue to 0 for missing, or to null for zero.",
            source.name,
            "missing, as the array is packed" if packed else "zero",
        )
    return packed
