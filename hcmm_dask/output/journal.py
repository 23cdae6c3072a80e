"""The record of which pieces count, so that a later run can resume."""

from __future__ import annotations

import json
import threading
from collections.abc import Callable, Iterable, Mapping

from hcmm_dask.errors import HcmmError
from hcmm_dask.output.pieces import Slot
from hcmm_dask.planning.tiling import Cell

_SECONDS_BETWEEN_PAGES = 0.25


def read_pages(pages: Iterable[bytes | None]) -> dict[Slot, str]:
    """Return each slot's piece by the latest page. A page cut short costs only its own tiles."""
    cells: dict[Slot, str] = {}
    for page in pages:
        try:
            entries = json.loads(page or b"")
            cells |= {Slot(Cell(row, column), part): name for row, column, part, name in entries}
        except (TypeError, ValueError):
            continue
    return cells


class Journal:
    """Writes pages and deletes spent pieces on a thread, so that storage never holds up a run.

    Object stores cannot append, so each batch of entries is a page of its own.
    """

    def __init__(
        self, write_page: Callable[[bytes], None], delete: Callable[[list[str]], None]
    ) -> None:
        self._write_page, self._delete = write_page, delete
        self._entries: dict[Slot, str] = {}
        self._spent: list[str] = []
        self._lock = threading.Lock()
        self._changed, self._closing = threading.Event(), threading.Event()
        self._error: HcmmError | None = None
        self._thread = threading.Thread(target=self._run, name="hcmm-journal", daemon=True)
        self._thread.start()

    def record(self, cells: Mapping[Slot, str], spent: Iterable[str] = ()) -> None:
        if self._error is not None:
            raise self._error
        with self._lock:
            self._entries.update(cells)
            self._spent += spent
        self._changed.set()

    def close(self) -> None:
        """Write what is left."""
        self._closing.set()
        self._changed.set()
        self._thread.join()

    def _run(self) -> None:
        try:
            while not self._closing.is_set():
                self._changed.wait()
                self._changed.clear()
                self._flush()
                self._closing.wait(_SECONDS_BETWEEN_PAGES)
            self._flush()
        except HcmmError as error:
            self._error = error

    def _flush(self) -> None:
        with self._lock:
            entries, self._entries = self._entries, {}
            spent, self._spent = self._spent, []
        if entries:
            rows = [[*slot.cell, slot.part, name] for slot, name in entries.items()]
            self._write_page(json.dumps(rows).encode())
        if spent:
            self._delete(spent)
