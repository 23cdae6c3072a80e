"""A stage on an object store, which has neither a lock nor a rename.

    c.zarr.hcmm-partial/
        owner                 the token of the newest run; any other stops when it sees that
        journal/<epoch>/      by manifest, so that a late page of other work is never resumed
        commit/<token>/       the metadata of a commit under way

Everything in the output is a server-side copy of a staged object. A run looks at `owner` after it
has staged its commit, and a newer run deletes that commit between writing `owner` and its own
step 1. So an older run either sees the newer one, or has nothing left to copy.

    step                                  xarray opens     product/ opens
    1  zarr.json := marker                nothing          the old product
    2  product/zarr.json := marker        nothing          nothing
    3  delete what is stale               nothing          nothing
    4  copy chunks and coordinates        nothing          nothing
    5  copy product/zarr.json             nothing          the new product
    6  copy zarr.json                     the new product  the new product
"""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from hcmm_dask.errors import InputError, StorageError, same_call
from hcmm_dask.output.metadata import VARIABLES
from hcmm_dask.output.pieces import OWNER, Slot
from hcmm_dask.output.provenance import commit_marker, marked_members, parse_provenance
from hcmm_dask.output.stage import JOURNAL, MANIFEST, PIECES, Manifest, Stage
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.objects import writable
from hcmm_dask.storage.threads import in_background, run_all, thread_map

_COMMIT, _MARKER = "commit", "marker"
_GROUP, _ARRAYS = "zarr.json", [f"{name}/zarr.json" for name in VARIABLES]


@dataclass(frozen=True)
class _Listing:
    """The output and the stage, as one round of requests found them."""

    keys: set[str]
    is_object: bool
    group: bytes | None
    staged: set[str]
    manifest: bytes | None


class RemoteStage(Stage):
    """The unfinished work of one run on an object store, which the newest run owns."""

    def __init__(self, output: Location, *, overwrite: bool) -> None:
        super().__init__(output, overwrite=overwrite)
        self._published, self._staged = writable(output), writable(self.root)
        self._token = uuid.uuid4().hex
        self._epoch = ""
        self._unsent: dict[str, bytes] = {}
        self._displaced = self._has_removed_stage = False
        self._last_listing: list[Any] = []
        self._pages: dict[str, bytes | None] = {}
        self._latest = in_background(self._list)  # while the operands are opened

    def require_space(self, size: int) -> None:
        """Accept any size, since an object store does not say how much it will take."""

    def require_replaceable(self) -> None:
        """Refuse an existing output, unless this same run died just after committing it."""
        provenance, manifest = self._provenance(), self.manifest()
        if not (provenance and manifest and provenance.get("fingerprint") == manifest.fingerprint):
            super().require_replaceable()

    def begin(self, manifest: Manifest) -> None:
        super().require_replaceable()
        super().begin(manifest)

    def resume(self) -> dict[Slot, str]:
        keys = [f"{JOURNAL}/{page}" for page in self._names(JOURNAL)]
        pages = thread_map(self.root.read, map(self._in_epoch, keys))
        self._pages = dict(zip(keys, pages, strict=True))
        return super().resume()

    def commit(
        self, chunks: Mapping[str, str], metadata: Mapping[str, bytes], approve: Callable[[], None]
    ) -> None:
        if self._displaced:  # as a page of the journal found out
            self._require_owner()
        known = self._found.keys
        self._latest = in_background(self._list)
        self._stage_commit(metadata, known)
        if not self._found.keys <= known:  # the marker must name all that it may leave behind
            self._stage_commit(metadata, self._found.keys)
        self._require_owner()
        if older := self._older_commits():
            unused = set(_under(self._found.staged, PIECES)) - set(map(_piece_key, chunks.values()))
            self._staged.delete([*older, *unused])
        super().commit(chunks, metadata, approve)

    @property
    def _found(self) -> _Listing:
        return self._latest.result()

    def _list(self) -> _Listing:
        return _Listing(
            *run_all(
                self._published.keys,
                self._published.is_object,
                lambda: self.output.read(_GROUP),
                self._staged.keys,
                lambda: self.root.read(MANIFEST),
            )
        )

    def _is_vacant(self) -> bool:
        """Return whether the output is empty, or holds only what an interrupted commit left."""
        found = self._found
        return not found.is_object and _members(found.keys) <= marked_members(found.group)

    def _provenance(self) -> dict[str, Any] | None:
        return parse_provenance(self._found.group)

    def _read(self, key: str) -> bytes | None:
        return self._found.manifest if key == MANIFEST else self._pages[key]

    def _names(self, folder: str) -> list[str]:
        prefix = self._in_epoch(f"{folder}/")
        return sorted(key[len(prefix) :] for key in self._found.staged if key.startswith(prefix))

    def _in_epoch(self, key: str) -> str:
        return key.replace(f"{JOURNAL}/", f"{JOURNAL}/{self._epoch}/")

    @contextmanager
    def _locked(self) -> Iterator[None]:
        self._staged.write_first(OWNER, self._token.encode())
        if self._found.staged:  # or else a run that has come since is dealt with at the commit
            self._latest = in_background(self._list)
            self._delete(self._older_commits())
        self._epoch = _epoch_of(self._found.manifest or b"")
        try:
            yield
        except StorageError:
            with suppress(StorageError):
                if not self._has_removed_stage:
                    self._require_owner()  # a newer run may be why pieces have gone missing
            raise

    def _is_owner(self) -> bool:
        self._displaced = self._displaced or self.root.read(OWNER) != self._token.encode()
        return not self._displaced

    def _require_owner(self) -> None:
        if not self._is_owner():
            raise InputError(
                f"a newer run has taken over {self.output.name}, so this one stopped; "
                "let that one finish, or choose another output"
            )

    def _write(self, key: str, data: bytes) -> None:
        """Write a journal page. The manifest is useless without one, so it goes with the first."""
        if key == MANIFEST:
            self._epoch, self._unsent = _epoch_of(data), {MANIFEST: data}
            return
        if self._unsent:
            self._require_owner()  # unlike a page, it could take the place of a newer run's
        objects, self._unsent = self._unsent | {self._in_epoch(key): data}, {}
        writes = (partial(self._staged.write, *entry) for entry in objects.items())
        run_all(*writes, self._require_owner)

    def _delete(self, keys: list[str]) -> None:
        if keys:
            self._require_owner()
            self._staged.delete(keys)

    def _delete_pieces(self, names: list[str]) -> None:
        self._delete(list(map(_piece_key, names)))

    def _clear(self) -> None:
        self._delete(_under(self._found.staged, MANIFEST, JOURNAL, PIECES))

    def _remove(self) -> None:
        staged, owned = self._last_listing or run_all(self._staged.keys, self._is_owner)
        if owned:
            self._has_removed_stage = True
            self._staged.delete(_under(staged, MANIFEST, JOURNAL, PIECES, _COMMIT, OWNER))

    def _commit_key(self, key: str) -> str:
        return f"{_COMMIT}/{self._token}/{key}"

    def _older_commits(self) -> list[str]:
        own = self._commit_key("")
        return [key for key in _under(self._found.staged, _COMMIT) if not key.startswith(own)]

    def _stage_commit(self, metadata: Mapping[str, bytes], old: set[str]) -> None:
        marker = commit_marker(_members(old | metadata.keys()))
        objects = {_MARKER: marker} | {f"group/{key}": data for key, data in metadata.items()}
        thread_map(lambda key: self._staged.write(self._commit_key(key), objects[key]), objects)

    def _publish(self, chunks: Mapping[str, str], metadata: Mapping[str, bytes]) -> None:
        sources = {key: _piece_key(name) for key, name in chunks.items()}
        if lost := set(sources.values()) - self._found.staged:
            raise StorageError(
                f"{len(lost)} finished chunks are missing from {self.root.name}; check that the "
                f"workers write to the same store as the client, and run {same_call()} again"
            )
        sources |= {key: self._commit_key(f"group/{key}") for key in metadata}
        old, marker = self._found.keys, self._commit_key(_MARKER)
        self._copy({_GROUP: marker})
        if arrays := [key for key in _ARRAYS if key in old]:
            self._copy(dict.fromkeys(arrays, marker))
        if stale := old - sources.keys():
            self._require_owner()  # afresh, since nothing else holds back a late delete
            self._published.delete(stale)
        self._copy({key: one for key, one in sources.items() if key not in (_GROUP, *_ARRAYS)})
        self._copy({key: sources[key] for key in _ARRAYS if key in sources})
        last = partial(self._published.copy_from, self.root.path(sources[_GROUP]), _GROUP)
        *self._last_listing, _ = run_all(self._staged.keys, self._is_owner, last)

    def _copy(self, sources: Mapping[str, str]) -> None:
        """Make one step of a commit, and meanwhile check the ownership that the next step needs."""
        copies: list[Callable[[], None]] = [
            partial(self._published.copy_from, self.root.path(source), key)
            for key, source in sources.items()
        ]
        run_all(*copies, self._require_owner)


def _piece_key(name: str) -> str:
    return f"{PIECES}/{name}"


def _members(keys: Iterable[str]) -> set[str]:
    return {key.partition("/")[0] for key in keys}


def _under(keys: Iterable[str], *members: str) -> list[str]:
    return sorted(key for key in keys if key.partition("/")[0] in members)


def _epoch_of(manifest: bytes) -> str:
    return hashlib.sha256(manifest).hexdigest()[:16]
