"""The metadata of Zarr 2 and Zarr 3 stores.

Each array's own metadata is read, since a consolidated copy may be out of date.
"""

from __future__ import annotations

import json
import posixpath
import uuid
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

from hcmm_dask.errors import AccessDeniedError, InputError, StorageError
from hcmm_dask.sources.formats.codecs import Json
from hcmm_dask.sources.formats.container import Container, Variable
from hcmm_dask.sources.formats.zarr_metadata import describe, stored_source
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.threads import thread_map

METADATA_KEYS = ("zarr.json", ".zarray", ".zgroup")

UNFINISHED = "hcmm-unfinished-commit"
"""The node type of a product that is being committed to an object store."""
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
            thread_map(fetch, [one for one in documents if one.url not in self._fetched])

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
            source = stored_source(location, node)
            fill = None if node.get("fill_value") is None else source.fill[()]
            return describe(source, node, fill, by_netcdf=is_by_netcdf(self.attributes("")))
        except InputError:
            raise
        except (ArithmeticError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"Zarr cannot read the metadata of {location.name} ({location.explain(error)}); "
                "install the codec that it names, or write the array again"
            ) from error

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
        names = self._consolidated_members(group) if self.root.web else []
        try:
            names = names or self.root.children(group)
        except AccessDeniedError:
            if not (names := self._consolidated_members(group)):
                raise InputError(
                    f"{(self.root / group).name} may not be listed and has no consolidated "
                    "metadata; name an array in it, with #variable"
                ) from None
        return sorted(set(names) - {*METADATA_KEYS, ".zattrs", ".zmetadata", ""})

    def _consolidated_members(self, group: str) -> list[str]:
        """From the nearest group that lists what is in it, at any depth."""
        parts = group.split("/") if group else []
        for depth in range(len(parts), -1, -1):
            above, below = "/".join(parts[:depth]), "".join(f"{part}/" for part in parts[depth:])
            version_3 = (self.node(above) or {}).get("consolidated_metadata")
            keys = (version_3 or self._read_json(above, ".zmetadata") or {}).get("metadata", ())
            if inside := [key.removeprefix(below) for key in keys if key.startswith(below)]:
                return [key.partition("/")[0] for key in inside]
        return []

    @cached_property
    def _denies_the_missing(self) -> bool:
        """Whether the server denies even what does not exist, as S3 does where it may not list."""
        try:
            self.root.read(uuid.uuid4().hex)
        except AccessDeniedError:
            return True
        return False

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
        try:
            url = (self.root / key).url
            data = self._fetched[url] if url in self._fetched else self.root.read(key)
            if isinstance(data, StorageError):
                raise data
        except AccessDeniedError:
            if not self._denies_the_missing:
                raise
            return None
        if data is None:
            return None
        try:
            document = json.loads(data)
        except ValueError:
            document = None
        if not isinstance(document, dict):
            raise InputError(f"{(self.root / key).name} is not Zarr metadata; write it again")
        return document


def is_by_netcdf(attributes: Mapping[str, Any]) -> bool:
    """Whether NetCDF's library wrote the store whose root has these attributes."""
    return any(key.lower().startswith(("_ncproperties", "_nczarr")) for key in attributes)


def zipped(archive: Location) -> Location:
    """The inside of a zip file."""
    if not archive.remote:
        return Location(f"zip://::file://{archive.url}")
    return Location(f"zip://::{archive.url}", {archive.url.partition(":")[0]: archive.options})
