"""Where a product is built until it is whole.

    c.zarr.hcmm-partial/
        manifest.json    the format, a fingerprint of the inputs and options, and the tiling
        pieces/          whatever workers have written
        journal/         which of those count
        unpacked/        plain copies of operands, which no later run reads

The output itself is touched only by `commit`, and only by the driver.
"""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from hcmm_dask.errors import InputError, StorageError, option
from hcmm_dask.output.journal import Journal, read_pages
from hcmm_dask.output.pieces import Slot
from hcmm_dask.output.provenance import STAGE_SUFFIX, read_provenance
from hcmm_dask.planning.tiling import Tiling
from hcmm_dask.storage.locations import Location

STAGE_FORMAT = 1
MANIFEST, PIECES, JOURNAL = "manifest.json", "pieces", "journal"


@dataclass(frozen=True)
class Manifest:
    """What a later run must know of this one to take over its pieces."""

    fingerprint: str
    profile: tuple[int, ...] | None
    tiling: Tiling
    """It is stored whole, so that work resumes whatever the cluster or the planner has become."""


class Stage(ABC):
    """An unfinished product. Subclasses say how their storage is locked, written and published."""

    def __init__(self, output: Location, *, overwrite: bool) -> None:
        self.output, self._overwrite = output, overwrite
        self.root = Location(output.url + STAGE_SUFFIX, output.options)
        self.pieces = self.root / PIECES
        self._worth_keeping = True
        self._next_page = 0

    def require_replaceable(self) -> None:
        """Refuse an output that holds anything but a product of ours that may be overwritten."""
        if self._is_vacant():
            return
        if self._provenance() is None:
            raise InputError(
                f"{self.output.name} exists and is not a product of hcmm-dask, so it is never "
                "replaced; choose another output or remove it yourself"
            )
        if not self._overwrite:
            raise InputError(
                f"{self.output.name} already exists; choose another output or allow "
                f"{option('overwrite')}; with {option('overwrite', 'outdated')} it is replaced "
                "only if its inputs or options have changed"
            )

    @contextmanager
    def occupied(self) -> Iterator[None]:
        """Keep other runs out. The stage is removed afterwards unless it holds work to resume."""
        with self._locked():
            try:
                self._worth_keeping = bool(self._names(JOURNAL))
                self.require_replaceable()
                yield
            finally:
                if not self._worth_keeping:
                    with suppress(StorageError):  # the next run clears what is left
                        self._remove()

    def manifest(self) -> Manifest | None:
        """Read the manifest of an earlier run, if it left one whole."""
        try:
            stored: dict[str, Any] = json.loads(self._read(MANIFEST) or b"")
            if stored["format"] > STAGE_FORMAT:
                raise InputError(
                    f"{self.root.name} has format {stored['format']}, and this release reads up to "
                    f"{STAGE_FORMAT}; upgrade hcmm-dask, or remove it to start afresh"
                )
            profile = tuple(stored["profile"]) if stored["profile"] else None
            return Manifest(stored["fingerprint"], profile, Tiling.from_json(stored["tiling"]))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError):
            return None

    def begin(self, manifest: Manifest) -> None:
        """Discard any earlier work, and record the plan of this run."""
        self._clear()
        self._worth_keeping = False
        stored = {
            "format": STAGE_FORMAT,
            "fingerprint": manifest.fingerprint,
            "profile": manifest.profile,
            "tiling": manifest.tiling.to_json(),
        }
        self._write(MANIFEST, json.dumps(stored).encode())

    def resume(self) -> dict[Slot, str]:
        """Return the pieces that an earlier run accepted, and delete all others."""
        pages = [page for page in self._names(JOURNAL) if page.isdigit()]
        self._next_page = max(map(int, pages), default=-1) + 1
        cells = read_pages(self._read(f"{JOURNAL}/{page}") for page in pages)
        present = set(self._names(PIECES))
        self._delete_pieces(sorted(present - set(cells.values())))
        return {slot: name for slot, name in cells.items() if name in present}

    @contextmanager
    def journal(self) -> Iterator[Journal]:
        journal = Journal(self._write_page, self._delete_pieces)
        try:
            yield journal
        finally:
            journal.close()

    def commit(
        self, chunks: Mapping[str, str], metadata: Mapping[str, bytes], approve: Callable[[], None]
    ) -> None:
        """Publish the named piece under each chunk key, with the rest of the Zarr group.

        `approve` may raise, just before the output is first touched.
        """
        approve()
        self.require_replaceable()
        self._publish(chunks, metadata)
        self.abandon()

    def abandon(self) -> None:
        """Leave nothing to resume."""
        self._worth_keeping = False

    def _provenance(self) -> dict[str, Any] | None:
        return read_provenance(self.output)

    def _read(self, key: str) -> bytes | None:
        return self.root.read(key)

    def _names(self, folder: str) -> list[str]:
        return self.root.children(folder)

    def _write_page(self, page: bytes) -> None:
        self._write(f"{JOURNAL}/{self._next_page:010d}", page)
        self._next_page += 1
        self._worth_keeping = True

    @abstractmethod
    def require_space(self, size: int) -> None:
        """Refuse at once what cannot fit, where that can be known."""

    @abstractmethod
    def _is_vacant(self) -> bool:
        """Say whether the output holds nothing that anyone could miss."""

    @abstractmethod
    def _locked(self) -> AbstractContextManager[None]: ...

    @abstractmethod
    def _write(self, key: str, data: bytes) -> None: ...

    @abstractmethod
    def _delete_pieces(self, names: list[str]) -> None: ...

    @abstractmethod
    def _clear(self) -> None:
        """Delete the manifest, and then the journal and the pieces."""

    @abstractmethod
    def _remove(self) -> None:
        """Delete the whole stage, the manifest first."""

    @abstractmethod
    def _publish(self, chunks: Mapping[str, str], metadata: Mapping[str, bytes]) -> None:
        """Replace the output so that it is always the old product, the new one, or unopenable."""
