"""Describing a file's version by text that changes whenever its bytes may have."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_STAMPS = ("ETag", "etag", "CRC", "mtime", "modify", "created", "Last-Modified")
_RARER_STAMPS = ("last_modified", "modificationTime", "Content-MD5", "Digest", "blob_id", "sha")


def local_version(status: os.stat_result) -> str:
    return f"{status.st_size} {status.st_mtime_ns}"


def local_versions(folder: str, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield the key and the version of every file in a folder, at any depth."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from local_versions(entry.path, f"{prefix}{entry.name}/")
            else:
                yield prefix + entry.name, local_version(entry.stat())


def remote_versions(
    filesystem: AbstractFileSystem, listing: Mapping[str, Mapping[str, Any]], unknown: str
) -> dict[str, str]:
    """Return the version of each listed file, by path.

    `unknown` stands in where a store gives only a size, which proves nothing.
    """
    if filesystem.protocol != "reference":
        return {path: _stamped(info, unknown) for path, info in listing.items()}

    from fsspec.core import split_protocol

    @cache
    def version_of(url: str) -> str:
        target = filesystem.fss[split_protocol(url)[0]]
        target.invalidate_cache()
        return _stamped(target.info(url), unknown)

    def through(reference: Any) -> str:
        """Return the version of a kerchunk reference, which is inline or a range of a file."""
        if isinstance(reference, str | bytes):
            return hashlib.sha256(os.fsencode(reference)).hexdigest()
        url, *extent = reference
        url = url or filesystem.target
        return f"{url} {list(map(int, extent))} {version_of(url)}"

    return {path: through(filesystem.references[path]) for path in listing}


def _stamped(info: Mapping[str, Any], unknown: str) -> str:
    names = [name for name in _STAMPS if name in info]
    names = names or [name for name in _RARER_STAMPS if name in info]
    fields = [str(info[name]) for name in ("size", *names) if name in info]
    return " ".join(fields if names else [*fields, unknown])
