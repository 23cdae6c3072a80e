"""Finding the arrays and groups of a Zarr 2 or Zarr 3 store.

This module only fetches the metadata documents, and zarr-python parses those of arrays. Fetching
them here lets a node's documents be requested together: a variable with two coordinates opens on S3
in 6 requests in a row where `zarr.open_group` makes 12, and on a disk in about half the CPU time.
Each array's own document is read, since a consolidated copy may be out of date.
"""

from __future__ import annotations

import json
import posixpath
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

from hcmm_dask.errors import AccessDeniedError, HcmmError, InputError, StorageError, same_call
from hcmm_dask.sources.formats.codecs import Json
from hcmm_dask.sources.formats.container import Container, Variable
from hcmm_dask.sources.formats.zarr_metadata import describe, stored_source
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.threads import thread_map

METADATA_KEYS = ("zarr.json", ".zarray", ".zgroup")

UNFINISHED = "hcmm-unfinished-commit"
"""The node type of a product that is being committed to an object store."""
_Documents = dict[str, Json | HcmmError | None]
"""The documents read so far, by URL. An error is raised only if its document is needed."""


class ZarrStore(Container):
    """A Zarr store at a path or URL, of which each document is read at most once."""

    def __init__(self, root: Location, documents: _Documents | None = None) -> None:
        self.root = root
        self._documents = {} if documents is None else documents

    def node(self, path: str) -> Json | None:
        """Return an array's or a group's metadata, with Zarr 3's `node_type` and `attributes`."""
        self.prefetch([path])
        if (node := self._document(path, "zarr.json")) is not None:
            if node.get("node_type") == UNFINISHED:
                raise InputError(
                    f"{(self.root / path).name} is a product whose commit has not finished; "
                    f"wait for its run, or run {same_call()} again"
                )
            return {"node_type": None, **node, "attributes": node.get("attributes") or {}}
        for key, node_type in ((".zarray", "array"), (".zgroup", "group")):
            if (node := self._document(path, key)) is not None:
                attributes = self._document(path, ".zattrs") or {}
                return {**node, "node_type": node_type, "attributes": attributes}
        return None

    def prefetch(self, paths: Iterable[str]) -> None:
        self._fetch([self.root / path for path in paths])

    def prefetch_surroundings(self) -> None:
        """Fetch at once what `outermost` needs to know of an array or group that stands alone."""
        above = self.root.split()
        self._fetch([self.root, *(above[:1] if above else ())])

    def _fetch(self, nodes: list[Location]) -> None:
        if self.root.remote and "::" not in self.root.url:  # archives and caches are close by
            files = (node / name for node in nodes for name in (*METADATA_KEYS, ".zattrs"))
            if missing := [file for file in files if file.url not in self._documents]:
                found = thread_map(_load, missing)
                self._documents.update(zip((file.url for file in missing), found, strict=True))

    def outermost(self) -> tuple[ZarrStore, str]:
        """Return the topmost group around this store, where labels may be, and the path in it."""
        split = self.root.split()
        if split is None:
            return self, ""
        above = ZarrStore(split[0], self._documents)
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
        """Return a group's members from the nearest consolidated metadata that lists them."""
        parts = group.split("/") if group else []
        for depth in range(len(parts), -1, -1):
            above, below = "/".join(parts[:depth]), "".join(f"{part}/" for part in parts[depth:])
            version_3 = (self.node(above) or {}).get("consolidated_metadata")
            keys = (version_3 or self._document(above, ".zmetadata") or {}).get("metadata", ())
            if inside := [key.removeprefix(below) for key in keys if key.startswith(below)]:
                return [key.partition("/")[0] for key in inside]
        return []

    @cached_property
    def _denies_missing_keys(self) -> bool:
        """Return whether the server denies even missing keys, as S3 does if it may not list."""
        try:
            self.root.read(uuid.uuid4().hex)
        except AccessDeniedError:
            return True
        return False

    def _document(self, path: str, name: str) -> Json | None:
        key = posixpath.join(path, name)
        if (url := (self.root / key).url) not in self._documents:
            self._documents[url] = _load(self.root, key)
        document = self._documents[url]
        if isinstance(document, AccessDeniedError) and self._denies_missing_keys:
            return None
        if isinstance(document, HcmmError):
            raise document
        return document


def _load(folder: Location, key: str = "") -> Json | HcmmError | None:
    try:
        data = folder.read(key)
    except StorageError as error:
        return error
    if data is None:
        return None
    with suppress(ValueError):
        if isinstance(document := json.loads(data), dict):
            return document
    return InputError(f"{(folder / key).name} is not Zarr metadata; write it again")


def is_by_netcdf(attributes: Mapping[str, Any]) -> bool:
    """Return whether NetCDF's library wrote the store whose root has these attributes."""
    return any(key.lower().startswith(("_ncproperties", "_nczarr")) for key in attributes)


def zipped(archive: Location) -> Location:
    """Return the location of the inside of a zip file."""
    if not archive.remote:
        return Location(f"zip://::file://{archive.url}")
    return Location(f"zip://::{archive.url}", {archive.url.partition(":")[0]: archive.options})
