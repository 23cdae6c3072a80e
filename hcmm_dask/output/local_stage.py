"""A stage on a file system, where a lock dies with its process and a rename is atomic."""

from __future__ import annotations

import errno
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from hcmm_dask.errors import InputError, StorageError, same_call
from hcmm_dask.output.stage import JOURNAL, MANIFEST, PIECES, Stage
from hcmm_dask.planning.plan import format_size
from hcmm_dask.storage.locations import Location

_LOCK, _OLD, _TRASH, _UNPACKED = "lock", "old", "trash", "unpacked"
_SOFT_LOCK = "lock.pid"
_WITHOUT_FLOCK = errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP  # as Lustre and some NFS mounts say


class LocalStage(Stage):
    """Stages a product in a folder beside its output, and publishes it with a rename."""

    @property
    def _folder(self) -> Path:
        return Path(self.root.url)

    def require_space(self, size: int) -> None:
        if size > (free := self.free_bytes()):
            raise StorageError(
                f"{self.output.name} needs {format_size(size)}, but its disk has "
                f"{format_size(free)} free; free some space or choose another output"
            )

    def free_bytes(self) -> int:
        with self._explained("reach"):
            existing = next(path for path in (self._folder, *self._folder.parents) if path.exists())
            return shutil.disk_usage(existing).free

    @contextmanager
    def folder_for_copies(self) -> Iterator[Location]:
        """Lend a folder for unpacked copies, into which no earlier run's late worker can write."""
        folder = self.root / f"{_UNPACKED}/{uuid.uuid4().hex}"
        with self._explained("stage"):
            Path(folder.url).mkdir(parents=True)
        try:
            yield folder
        finally:
            with suppress(OSError):  # the next run clears what is left
                self._discard(_UNPACKED)

    def _is_vacant(self) -> bool:
        output = Path(self.output.url)
        with self._explained("reach"):
            return not output.exists() or (output.is_dir() and not any(output.iterdir()))

    @contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            lock = self._lock()
        except filelock.Timeout as error:
            soft = error.lock_file.endswith(_SOFT_LOCK)
            or_not = f", or delete {error.lock_file} if it has died" if soft else ""
            raise InputError(
                f"another run is writing {self.output.name}; wait for it or choose another "
                f"output{or_not}"
            ) from None
        except OSError as error:
            raise InputError(
                f"cannot write {self.output.name}: {error.strerror}; choose another output"
            ) from None
        try:
            with self._explained("restore"):
                # A run that died between the two renames of its commit left the old product here.
                if (self._folder / _OLD).exists() and self._is_vacant():
                    (self._folder / _OLD).rename(self.output.url)
                self._discard(_OLD, _UNPACKED)
                for name in (PIECES, JOURNAL):
                    (self._folder / name).mkdir(exist_ok=True)
            yield
        finally:
            lock.release()

    def _lock(self) -> filelock.BaseFileLock:
        lock: filelock.BaseFileLock = filelock.FileLock(self._folder / _LOCK, blocking=False)
        try:
            lock.acquire()
        except OSError as error:
            if error.errno not in _WITHOUT_FLOCK:
                raise
            lock = filelock.SoftFileLock(self._folder / _SOFT_LOCK, blocking=False)
            lock.acquire()
        return lock

    def _write(self, key: str, data: bytes) -> None:
        with self._explained("stage"):
            (self._folder / key).write_bytes(data)

    def _delete_pieces(self, names: list[str]) -> None:
        with self._explained("stage"):
            for name in names:
                (self._folder / PIECES / name).unlink(missing_ok=True)

    def _clear(self) -> None:
        with self._explained("stage"):
            self._discard(MANIFEST, JOURNAL, PIECES)
            for name in (PIECES, JOURNAL):
                (self._folder / name).mkdir()

    def _remove(self) -> None:
        with self._explained("clean up after"):
            self._discard(MANIFEST, JOURNAL, PIECES, _OLD)
            for name in (_LOCK, _SOFT_LOCK):
                (self._folder / name).unlink(missing_ok=True)
            self._folder.rmdir()

    def _publish(self, chunks: Mapping[str, str], metadata: Mapping[str, bytes]) -> None:
        new, old = self._folder / _TRASH / uuid.uuid4().hex, self._folder / _OLD
        with self._explained("commit"):
            for folder in {(new / key).parent for key in (*chunks, *metadata)}:
                folder.mkdir(parents=True, exist_ok=True)
            for key, name in chunks.items():
                _link_or_move(self._folder / PIECES / name, new / key)
            for key, data in metadata.items():
                (new / key).write_bytes(data)
            if not self._is_vacant():
                Path(self.output.url).rename(old)
            try:
                new.rename(self.output.url)
            except BaseException:
                with suppress(OSError):
                    old.rename(self.output.url)
                raise

    def _discard(self, *names: str) -> None:
        """Delete these after moving them away, so that a late writer cannot add to them."""
        trash = self._folder / _TRASH
        trash.mkdir(exist_ok=True)
        for name in names:
            with suppress(FileNotFoundError):
                (self._folder / name).rename(trash / uuid.uuid4().hex)
        shutil.rmtree(trash, ignore_errors=True)

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StorageError(
                f"cannot {verb} {self.output.name}: {error.strerror}; "
                f"mend that and run {same_call()} again to resume"
            ) from None


def _link_or_move(piece: Path, chunk: Path) -> None:
    """Link a piece, which leaves it in place for a resume, or move it where links fail."""
    try:
        os.link(piece, chunk)
    except OSError:
        piece.rename(chunk)
