"""Paths and URLs: where bytes live, how to fetch them, and how to speak of them without secrets."""

from __future__ import annotations

import errno
import os
import re
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import unquote

from hcmm_dask.errors import AccessDeniedError, HcmmError, InputError, SetupError, StorageError
from hcmm_dask.storage.access import options_for, with_defaults
from hcmm_dask.storage.credentials import redact, scrub
from hcmm_dask.storage.patience import within_limit
from hcmm_dask.storage.versions import local_version, local_versions, remote_versions

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

T = TypeVar("T")

RETRY_PAUSES = (0.1, 0.4, 1.5)
"""The seconds between tries. They are few, as cloud clients retry too and workers can take over."""

_URL = re.compile(r"([a-z][a-z0-9+.-]+::)*[a-z][a-z0-9+.-]+://", re.IGNORECASE)
_FILE_URL = re.compile(r"(file|local)://(localhost(?=/))?", re.IGNORECASE)
_PASSING_ERRORS = re.compile("Connect|Timeout|Payload|IncompleteRead|ResponseStreaming")
_PASSING_ERRNOS = {errno.EAGAIN, errno.EBUSY, errno.EIO, errno.ESTALE}
_PASSING_ERRNOS |= {getattr(errno, "EREMOTEIO", errno.EIO)}  # what s3fs makes of HTTP 500
_ABSENT = (FileNotFoundError, IsADirectoryError, NotADirectoryError)


@dataclass(frozen=True, repr=False)
class Location:
    """A file or folder. Methods take a `key`, a path below it; "" is the location itself."""

    url: str
    """An absolute path or an fsspec URL. It may hold credentials, so show `name` instead."""
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    alias: str | None = field(default=None, compare=False)
    """The absolute path as it was given, before symbolic links were followed. It is not pickled."""

    def __repr__(self) -> str:
        return f"<Location {self.name}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Location, (self.url, self.options)

    def __truediv__(self, key: str) -> Location:
        first, rest = self._unchained()
        return Location(self._join(first, key) + rest, self.options)

    @cached_property
    def remote(self) -> bool:
        return is_url(self.url)

    @property
    def web(self) -> bool:
        """Return whether it is on a plain web server, which cannot be trusted to list a folder."""
        return self.url.lower().startswith(("http://", "https://"))

    @cached_property
    def name(self) -> str:
        """Return the path, or the URL without its user, password and query."""
        return redact(self.url) if self.remote else self.url

    def split(self) -> tuple[Location, str] | None:
        """Return the folder above and the name in it, or None at the top."""
        first, rest = self._unchained()
        path, mark, query = first.partition("?") if self.web else (first, "", "")
        above, _, name = path.rpartition("/")
        if not name or not above or above.endswith(":/"):
            return None
        return Location(above + mark + query + rest, self.options), name

    @property
    def filesystem(self) -> AbstractFileSystem:
        return self._opened[0]

    def path(self, key: str = "") -> str:
        """Return the path by which `filesystem` knows `key`."""
        return self._join(self._opened[1] if self.remote else self.url, key)

    def close(self) -> None:
        """Let go of the filesystem, which for an archive holds a file open."""
        self.__dict__.pop("_opened", None)

    def exists(self, key: str = "") -> bool:
        if not self.remote:
            return os.path.exists(self.path(key))  # noqa: PTH110 (Path.exists can raise)
        return self.attempt("reach", key, lambda: bool(self._afresh().exists(self.path(key))))

    def read(self, key: str = "", start: int = 0, stop: int | None = None) -> bytes | None:
        """Return the bytes `[start:stop]` of a file, or None if there is no such file."""
        read = self._read_remote if self.remote else self._read_local

        def read_if_present() -> bytes | None:
            try:
                return read(self.path(key), start, stop)
            except _ABSENT:
                return None

        return self.attempt("read", key, read_if_present)

    def children(self, key: str = "") -> list[str]:
        """Return the names in a folder."""

        def names() -> list[str]:
            path = self.path(key)
            try:
                found = self._afresh().ls(path, False) if self.remote else Path(path).iterdir()
                return sorted({Path(entry).name for entry in found})
            except _ABSENT:
                return []

        return self.attempt("list", key, names)

    def version(self, key: str = "") -> str:
        """Return text that changes when a file does, and is empty if there is no such file."""

        def describe() -> str:
            path = self.path(key)
            try:
                if self.remote:
                    return self._remote_versions({path: self._afresh().info(path)})[path]
                return local_version(Path(path).stat())
            except _ABSENT:
                return ""

        return self.attempt("reach", key, describe)

    def versions(self) -> dict[str, str]:
        """Return the `version` of every file at any depth, by key."""

        def describe() -> dict[str, str]:
            if not self.remote:
                return dict(local_versions(self.url))
            found = self._remote_versions(self._afresh().find(self.path(), detail=True))
            return {path.removeprefix(self.path()).lstrip("/"): one for path, one in found.items()}

        return self.attempt("list", "", describe)

    def attempt(self, verb: str, key: str, action: Callable[[], T]) -> T:
        """Run `action`, again after a passing error. A lasting one becomes a `StorageError`."""
        pauses = iter(RETRY_PAUSES)
        while True:
            try:
                return within_limit(action, self.name) if self.remote else action()
            except (HcmmError, MemoryError):
                raise
            except Exception as error:
                reason = self.explain(error)
                kind = AccessDeniedError if self.remote and _is_denial(error) else StorageError
                pause = next(pauses, None) if is_passing(error) else None
            # Raised outside the handler, so that the original and its secrets are not chained.
            if pause is None:
                raise kind(f"Cannot {verb} {(self / key).name}: {reason}")
            time.sleep(pause)

    def explain(self, error: BaseException) -> str:
        """Return another library's error as one line that is safe to show."""
        if isinstance(error, OSError) and error.strerror and not self.remote:
            return error.strerror
        return self.scrub(" ".join(f"{type(error).__name__}: {error}".split()))

    def scrub(self, text: str) -> str:
        """Return `text` without any credential from the URL, the options or the environment."""
        return scrub(text, self.url if self.remote else "", self.options)

    @cached_property
    def _opened(self) -> tuple[AbstractFileSystem, str]:
        from fsspec.core import url_to_fs

        try:
            filesystem, path = url_to_fs(self.url, **with_defaults(self.url, self.options))
        except (ImportError, TypeError, ValueError) as error:
            missing_s3 = isinstance(error, ImportError) and "s3://" in self.url
            reason = "pip install 'hcmm-dask[s3]'" if missing_s3 else self.explain(error)
        else:
            _list_archive(filesystem)
            return filesystem, path
        raise SetupError(f"Cannot open {self.name}: {reason}")

    @cached_property
    def _nonce(self) -> str:
        """Return a version for files that have none, which is equal only within one run."""
        return uuid.uuid4().hex

    def _remote_versions(self, listing: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
        return remote_versions(self.filesystem, listing, self._nonce)

    def _afresh(self) -> AbstractFileSystem:
        self.filesystem.invalidate_cache()
        return self.filesystem

    def _unchained(self) -> tuple[str, str]:
        """Split the URL into its first path and any `::archive` that this path lies in."""
        end = self.url.find("::", self.url.find("://")) if self.remote and not self.web else -1
        return (self.url, "") if end < 0 else (self.url[:end], self.url[end:])

    def _join(self, base: str, key: str) -> str:
        if not key:
            return base
        path, mark, query = base.partition("?") if self.web else (base, "", "")
        slash = "/" if path and not path.endswith("/") else ""
        return f"{path}{slash}{key}{mark}{query}"

    def _read_local(self, path: str, start: int, stop: int | None) -> bytes:
        with open(path, "rb") as file:  # noqa: PTH123 (a Path costs more than a small read)
            start, stop, _ = slice(start, stop).indices(os.fstat(file.fileno()).st_size)
            file.seek(start)
            return file.read(max(0, stop - start))

    def _read_remote(self, path: str, start: int, stop: int | None) -> bytes:
        try:
            return self._read_range(path, start, stop)
        except KeyError:
            if self.url.startswith("zip://"):  # how older releases of fsspec miss a member
                raise FileNotFoundError(path) from None
            raise
        except OSError as error:
            if start == 0 and "InvalidRange" in str(error.__cause__):
                return b""  # S3 refuses every range of an empty object.
            raise

    def _read_range(self, path: str, start: int, stop: int | None) -> bytes:
        if start == 0 and stop is None:
            return bytes(self.filesystem.cat_file(path))
        if start < 0 and "::" in self.url:  # fsspec's caches cannot count from the end.
            stop = self.filesystem.size(path)
            start = max(0, stop + start)
        data = bytes(self.filesystem.cat_file(path, start=start, end=stop))
        # Some web servers ignore the range and send the whole file.
        return data[start:stop] if len(data) > (stop or 0) - start else data


def parse_location(
    path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
) -> Location:
    """Return a location that means the same on every worker, whatever its working directory."""
    text = path_text(path)
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path or URL")
    if prefix := _FILE_URL.match(text):
        # Path.as_uri() escapes spaces and accents, but people and fsspec do not.
        text = text[prefix.end() :]
        text = text if os.path.lexists(text) else unquote(text)
    elif is_url(text):
        url = text if text.endswith("://") or "?" in text else text.rstrip("/")
        return Location(url, options_for(url, storage_options or {}))
    return local_location(os.path.expanduser(text))  # noqa: PTH111 (Path's can raise)


def local_location(path: str) -> Location:
    """Return a local path with its symbolic links resolved, remembering how it was given."""
    return Location(os.path.realpath(path), alias=str(Path(path).absolute()))


def path_text(path: str | os.PathLike[str]) -> str:
    """Return a path as text. The remote paths of other libraries print as their URL."""
    return str(path) if is_url(str(path)) else os.fsdecode(path)


def is_url(text: str) -> bool:
    return _URL.match(text) is not None


def is_passing(error: BaseException) -> bool:
    """Return whether the same request may well succeed in a moment."""
    status = getattr(error, "status", None) or getattr(error, "code", None)
    if isinstance(status, int):
        return status in (408, 429) or status >= 500
    # By name, since every cloud client has a family of errors of its own.
    return (
        any(_PASSING_ERRORS.search(kind.__name__) for kind in type(error).__mro__)
        or getattr(error, "errno", None) in _PASSING_ERRNOS
    )


def _list_archive(filesystem: AbstractFileSystem) -> None:
    """Have an archive list its members before threads share it, even if it is behind a cache.

    fsspec lists them on first use, and meanwhile another thread would find chunks missing.
    """
    from fsspec.archive import AbstractArchiveFileSystem

    if isinstance(filesystem, AbstractArchiveFileSystem):
        with suppress(FileNotFoundError):  # it is empty
            filesystem.info("")
    elif (inner := getattr(filesystem, "fs", None)) is not None:
        _list_archive(inner)


def _is_denial(error: BaseException) -> bool:
    return isinstance(error, PermissionError) or getattr(error, "status", None) == 403
