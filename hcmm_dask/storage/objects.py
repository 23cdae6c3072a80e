"""Writing, copying and deleting objects behind a URL, in as few requests as each store allows."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress

from hcmm_dask.errors import InputError, option
from hcmm_dask.storage.access import is_s3
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.threads import thread_map

_KEYS_A_REQUEST = 1000  # S3's limit for deleting


class Objects:
    """The objects under one prefix, through whatever fsspec offers."""

    def __init__(self, folder: Location) -> None:
        self.folder = folder

    def keys(self) -> set[str]:
        """Return the key of every object at any depth."""
        return set(self.folder.versions()) - {""}

    def is_object(self) -> bool:
        """Return whether the prefix itself is the name of an object."""
        filesystem, path = self.folder.filesystem, self.folder.path()
        return self.folder.attempt("reach", "", lambda: bool(filesystem.isfile(path)))

    def write(self, key: str, data: bytes) -> None:
        filesystem, path = self.folder.filesystem, self.folder.path(key)
        self.folder.attempt("write", key, lambda: filesystem.pipe_file(path, data))

    def write_first(self, key: str, data: bytes) -> None:
        """Write the first object. A refusal then means that the user named the wrong place."""
        folder = self.folder

        def refusal() -> str | None:
            try:
                folder.filesystem.pipe_file(folder.path(key), data)
            except (FileNotFoundError, PermissionError) as error:
                return folder.explain(error)
            return None

        if reason := folder.attempt("write", key, refusal):
            raise InputError(
                f"cannot write {folder.name} ({reason}); "
                f"choose a bucket that exists, and pass {option('storage_options')} that may write "
                "to it"
            )

    def copy_from(self, source: str, key: str) -> None:
        """Have the server copy an object, which is given by its path in the same store."""
        self.folder.attempt("write", key, lambda: self._copy(source, self.folder.path(key)))

    def delete(self, keys: Iterable[str]) -> None:
        thread_map(lambda key: self.folder.attempt("delete", key, lambda: self._delete(key)), keys)

    def _copy(self, source: str, target: str) -> None:
        self.folder.filesystem.cp_file(source, target)

    def _delete(self, key: str) -> None:
        with suppress(FileNotFoundError):
            self.folder.filesystem.rm_file(self.folder.path(key))


class _S3Objects(Objects):
    """The objects under a prefix on S3, through S3's own calls.

    s3fs would look before it copies, search on after an empty listing, and hide failed deletes.
    """

    def __init__(self, folder: Location) -> None:
        super().__init__(folder)
        self._bucket, _, self._prefix = folder.path().partition("/")

    def keys(self) -> set[str]:
        filesystem, prefix = self.folder.filesystem, self._prefix + "/"

        def find() -> list[str] | None:
            try:
                return list(filesystem.find(self._bucket, prefix=prefix))
            except FileNotFoundError:
                return None

        if (paths := self.folder.attempt("list", "", find)) is None:
            raise InputError(f"the bucket of {self.folder.name} does not exist; create it first")
        # Consoles show an empty folder by an object whose name ends in a slash.
        return {path.removeprefix(f"{self._bucket}/{prefix}") for path in paths if path[-1] != "/"}

    def is_object(self) -> bool:
        return self.folder.read("", 0, 1) is not None

    def delete(self, keys: Iterable[str]) -> None:
        names = [f"{self._prefix}/{key}" for key in keys]
        thread_map(
            lambda batch: self.folder.attempt("delete from", "", lambda: self._delete_batch(batch)),
            (names[at : at + _KEYS_A_REQUEST] for at in range(0, len(names), _KEYS_A_REQUEST)),
        )

    def _copy(self, source: str, target: str) -> None:
        bucket, _, key = source.partition("/")
        self.folder.filesystem.call_s3(
            "copy_object",
            Bucket=self._bucket,
            Key=target.partition("/")[2],
            CopySource={"Bucket": bucket, "Key": key},
        )

    def _delete_batch(self, names: list[str]) -> None:
        wanted = {"Objects": [{"Key": name} for name in names], "Quiet": True}
        reply = self.folder.filesystem.call_s3("delete_objects", Bucket=self._bucket, Delete=wanted)
        for error in reply.get("Errors", ()):
            kind = PermissionError if error["Code"] == "AccessDenied" else ConnectionError
            raise kind(f"{error['Key']}: {error['Code']}")


def writable(folder: Location) -> Objects:
    """Return the objects at a URL, or raise, without a request, if it cannot hold a product."""
    if folder.split() is None:
        raise InputError(f"{folder.name} is a whole bucket; add a name, as in {folder.name}/c.zarr")
    if folder.web or "::" in folder.name or not _can_copy(folder):
        raise InputError(
            f"cannot write {folder.name}, which is not plainly on an object store; "
            "give a path, or a URL such as s3://bucket/c.zarr"
        )
    return _S3Objects(folder) if is_s3(folder.url) else Objects(folder)


def _can_copy(folder: Location) -> bool:
    from fsspec import AbstractFileSystem

    return getattr(folder.filesystem.cp_file, "__func__", None) is not AbstractFileSystem.cp_file
