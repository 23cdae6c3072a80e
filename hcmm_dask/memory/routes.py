"""Choosing how each array reaches the workers: in the cluster's memory, or through scratch."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from hcmm_dask.cluster.roster import MEMORY_SECONDS, WorkerInfo
from hcmm_dask.errors import NoRoomError
from hcmm_dask.memory.chunks import is_persisted
from hcmm_dask.operands.temporary.scratch import sharing_advice
from hcmm_dask.options import Options
from hcmm_dask.planning.axis import even_spans
from hcmm_dask.planning.costs import MEGABYTE
from hcmm_dask.planning.plan import counted, format_size
from hcmm_dask.planning.problem import IDLE_WORKER_BYTES, spare_bytes

if TYPE_CHECKING:
    from hcmm_dask.operands.temporary.given import GivenArray

LARGE_BYTES = 32 * MEGABYTE
"""More than this between the client and the workers goes through a shared disk if there is one,
which is faster than going through the scheduler and takes none of its memory."""

_CARRIED_BYTES, _CARRIED_BYTES_IN_ALL = 4 * MEGABYTE, 64 * MEGABYTE
_LARGEST_CHUNK, _LARGEST_TASK = 1 / 8, 1 / 2  # of a worker's limit
_NEGLIGIBLE = 0.05  # of a worker's limit; Dask spills other data to make so much room


class Routes:
    """The routes of a call's arrays. They go in memory, unless scratch is asked for or better."""

    def __init__(
        self,
        arrays: Sequence[GivenArray],
        options: Options,
        workers: Callable[[], Collection[WorkerInfo]],
        is_shared: Callable[[], bool],
    ) -> None:
        """`workers` lists those that can be counted on. `is_shared` asks them about scratch."""
        self._arrays, self._look_at_workers, self._ask = arrays, workers, is_shared
        self.has_scratch = options.scratch is not None
        """Whether the user has named a scratch folder, which is then used wherever it can be."""
        self.new_bytes = 0
        """What the arrays that go in memory will add to it."""

    @cached_property
    def is_shared(self) -> bool:
        """Whether the workers see the scratch folder. They are asked only if that matters."""
        return self.has_scratch or self._ask()

    def choose(self) -> None:
        """Give every array its route, as if there were room for all."""
        workers = self._look_at_workers() if self._arrays else ()
        for array in self._arrays:
            is_large = not array.is_dask and array.nbytes > LARGE_BYTES
            if array.copies and (self.has_scratch or (is_large and self.is_shared)):
                continue
            if array.is_dask and array.copies:
                _split_chunks(array, _LARGEST_CHUNK * _smallest_limit(workers))
            source = array.send_in_memory()
            carried = min(_CARRIED_BYTES, _CARRIED_BYTES_IN_ALL / len(workers))
            if not array.is_dask and array.nbytes <= carried:
                source.carried = {x: array.cut_out(source.box_of(x)) for x in source.all_chunks()}
            elif array.copies and not (array.is_dask and is_persisted(array.values)):
                self.new_bytes += array.nbytes

    def require_room(self, kept: int, task_bytes: int = 0) -> bool:
        """Say whether the arrays and `kept` more bytes fit, and one task's chunks on any worker.

        If not, all arrays are sent through scratch. Without a shared one, this raises instead.
        """
        began = time.monotonic()
        while shortage := self._shortage(workers := self._look_at_workers(), kept, task_bytes):
            if self.is_shared:
                self.fall_back()
                return False
            # Memory that was just freed shows only in a worker's next heartbeat.
            idle = [WorkerInfo("", 1, one.memory_limit, IDLE_WORKER_BYTES) for one in workers]
            if self._shortage(idle, kept, task_bytes) or time.monotonic() > began + MEMORY_SECONDS:
                raise NoRoomError(f"{shortage}; add workers or memory, or {sharing_advice()}")
            time.sleep(0.25)
        return True

    def fall_back(self) -> None:
        """Send through scratch every array that can go that way."""
        self.new_bytes = 0
        for array in self._arrays:
            array.send_through_scratch()

    def _shortage(self, workers: Collection[WorkerInfo], kept: int, task_bytes: int) -> str | None:
        needed = self.new_bytes + kept
        free = sum(
            max(
                spare_bytes(one.memory_limit, one.memory_used),
                _NEGLIGIBLE * (one.memory_limit or 0),
            )
            for one in workers
        )
        if needed > free:
            return (
                f"the operands and results need {format_size(needed)} of the cluster's memory, and "
                f"{counted(len(workers), 'worker')} can take {format_size(free)}"
            )
        if task_bytes > _LARGEST_TASK * (limit := _smallest_limit(workers)):
            return (
                f"one task would need chunks of {format_size(task_bytes)}, and may have half of a "
                f"worker's {format_size(limit)}"
            )
        return None


def _smallest_limit(workers: Collection[WorkerInfo]) -> float:
    return min((one.memory_limit for one in workers if one.memory_limit), default=math.inf)


def _split_chunks(array: GivenArray, largest: float) -> None:
    """Cut up chunks that are too large for a worker to fetch beside its own."""
    values = array.values
    count = math.ceil(math.prod(values.chunksize) * values.itemsize / largest)
    if count > 1:
        axis = values.chunksize.index(max(values.chunksize))
        spans = (span for size in values.chunks[axis] for span in even_spans(range(size), count))
        array.values = values.rechunk({axis: tuple(filter(None, map(len, spans)))}, method="tasks")
