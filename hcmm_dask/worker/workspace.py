"""What a worker keeps between the tasks of one job: open sources, buffers and held panels.

A workspace is the result of a task, on which the job's other tasks depend. So Dask frees it when
the job ends or its client dies, and nothing has to be sent to every worker to clean up.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from hcmm_dask.coding.scaling import Exponents
from hcmm_dask.numerics.blas import load_blas
from hcmm_dask.numerics.buffers import Buffers
from hcmm_dask.numerics.moments import Moments
from hcmm_dask.output.cells import FileCells
from hcmm_dask.output.pieces import PieceStore
from hcmm_dask.sources.matrix import Matrix
from hcmm_dask.sources.source import Source
from hcmm_dask.storage.locations import Location
from hcmm_dask.worker.panels import Panel, PanelReader
from hcmm_dask.worker.specs import JobSpec


class ThreadState:
    """The buffers, readers and writers of a workspace that one thread uses at a time."""

    def __init__(self, job: JobSpec) -> None:
        self.buffers = Buffers()
        self.reader = PanelReader(job.slabs_in_flight, job.held_bytes)
        self.pieces = PieceStore(job.pieces or Location(""), self.buffers)
        self.cells = FileCells(
            job.tiling, job.precision, job.extras, job.form, self.pieces, self.buffers
        )


class Workspace:
    """One job's state on one worker."""

    def __init__(self, job: JobSpec, context: Callable[..., Any]) -> None:
        """`context` makes each task's `TaskContext`."""
        load_blas()
        self.job, self.context = job, context
        self.exponents: dict[tuple[Panel, int], Exponents] = {}
        """The scales of rows for encoding, by panel and by the height that it is padded to."""
        self.moments: dict[tuple[Matrix, range], Moments] = {}
        self._free: list[ThreadState] = []
        self._lock = threading.Lock()
        matrices = job.left, job.right, *job.stored
        weakref.finalize(self, _close, [matrix.side.source for matrix in matrices])

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, (self.job, self.context)  # if Dask spills it, the buffers stay behind

    @contextmanager
    def thread(self, wanted: Panel | None) -> Iterator[ThreadState]:
        """Lend state that no other thread is using, and that has the wanted panel if any does."""
        with self._lock:
            self._free.sort(key=lambda thread: wanted is not None and thread.reader.holds(wanted))
            thread = self._free.pop() if self._free else ThreadState(self.job)
        try:
            yield thread
        finally:
            if self.job.pieces is None:  # then the task's value lies in these buffers
                thread.buffers.give_up()
            with self._lock:
                self._free.append(thread)


def _close(sources: Iterable[Source]) -> None:
    for source in sources:
        source.close()
