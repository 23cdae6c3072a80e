"""Finding room for a matrix on a cluster, which may have to grow for it first."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Literal

from hcmm_dask.cluster.demand import Demand
from hcmm_dask.cluster.roster import MEMORY_SECONDS, resources_of
from hcmm_dask.cluster.session import Session
from hcmm_dask.errors import NoRoomError
from hcmm_dask.options import Options
from hcmm_dask.planning.placement import MatrixSize, Placement, place, streamed, workers_for_parity
from hcmm_dask.planning.plan import counted
from hcmm_dask.planning.planner import Strategy
from hcmm_dask.planning.problem import IDLE_WORKER_BYTES, spare_bytes
from hcmm_dask.report.progress import logger

Residence = Literal["memory", "storage", "either"]
"""Where a matrix is multiplied from. With "either" it is kept in memory if it fits."""

_POLL_SECONDS = 0.25
_LARGEST_TASK_BYTES = 256 * 2**20  # its result also passes through the scheduler
# Shares may fill a worker to 65% of its limit, and Dask pauses it at 80%. Products get two thirds
# of the rest, and a thread has up to four copies of a task's operand and result at a time.
_MEMORY_FOR_PRODUCTS, _COPIES_PER_THREAD = 0.1, 4
_MOST_WORKERS_TO_AWAIT = 10_000


@dataclass(frozen=True)
class Room:
    """Where a matrix goes, and what is left for its products."""

    placement: Placement
    workers: list[str]
    """The address of each worker of the placement. A matrix that stays in storage has none."""
    task_bytes: int
    """The most that the thin operand and the result of one task may take together."""
    threads_wanted: int
    """The threads to keep asking an adaptive cluster for."""


def find_room(session: Session, size: MatrixSize, options: Options, residence: Residence) -> Room:
    """Place a matrix, waiting for more workers only if it does not fit and they are expected."""
    began, has_waited = time.monotonic(), False
    with closing(Demand(session.client)) as demand:
        while True:
            session.resources(options.timeout)
            search = _Search(session, size, options, lasting=residence == "memory")
            if residence == "storage":
                return search.in_storage()
            room, waited = search.in_memory(), time.monotonic() - began
            if isinstance(room, Room):
                # Whoever has waited for workers may as well wait for enough to have parity.
                is_growing = has_waited and search.is_growing and waited < options.timeout
                if room.placement.is_protected or not is_growing:
                    return room
            elif search.is_growing and search.fits_on(search.expected) and waited < options.timeout:
                if not has_waited:
                    waiting_for = counted(search.expected, "worker")
                    logger.warning("Waiting for %s, since the matrix does not fit yet", waiting_for)
                has_waited = True
            elif not (search.would_fit_if_idle and waited < MEMORY_SECONDS):
                if residence == "memory":
                    raise room
                return search.in_storage()
            demand.ask_for(search.threads_wanted)
            time.sleep(_POLL_SECONDS)


class _Search:
    """The ways to place a matrix on the workers of one moment, and on those still to come."""

    def __init__(self, session: Session, size: MatrixSize, options: Options, lasting: bool) -> None:
        self._size, self._options, self._lasting = size, options, lasting
        code = "khatri-rao" if options.scheme == "uncoded" else options.code
        self._strategy = Strategy(options.scheme, code, speeds=options.history.model)
        by_name = sorted(session.workers.items(), key=lambda one: (len(one[1].name), one[1].name))
        self._workers, self._resources = dict(by_name), resources_of(session.workers.values())
        self._free = {at: spare_bytes(one.memory_limit, one.memory_used) for at, one in by_name}
        self._idle = [spare_bytes(one.memory_limit, IDLE_WORKER_BYTES) for _, one in by_name]
        asked_for = options.workers or self._worth_starting(session.most_workers)
        self.expected = max(asked_for, session.announced(options))
        self.threads_wanted = asked_for * min(one.threads for one in self._workers.values())

    @property
    def is_growing(self) -> bool:
        return self.expected > len(self._workers)

    @property
    def would_fit_if_idle(self) -> bool:
        """Whether it is other data that is in the way, which may just have been released."""
        return sum(self._idle) >= self._nbytes

    def in_memory(self) -> Room | NoRoomError:
        """Place the matrix on the workers that are there, or return the reason why not."""
        try:
            placement, workers = self._place(self._free, self.expected)
        except NoRoomError as error:
            return error
        return replace(self.in_storage(), placement=placement, workers=workers)

    def in_storage(self) -> Room:
        placement = streamed(self._size, self._resources.lanes, self._resources.memory_per_lane)
        limits = (
            _MEMORY_FOR_PRODUCTS * one.memory_limit / (_COPIES_PER_THREAD * one.threads)
            for one in self._workers.values()
            if one.memory_limit
        )
        return Room(placement, [], int(min([_LARGEST_TASK_BYTES, *limits])), self.threads_wanted)

    def fits_on(self, count: int) -> bool:
        """Whether it fits on so many workers, if the newcomers are idle and like the others."""
        coming = {str(number): max(self._idle) for number in range(count - len(self._free))}
        try:
            self._place({**self._free, **coming}, count)
        except NoRoomError:
            return False
        return True

    @property
    def _nbytes(self) -> float:
        return self._size.nbytes * (1 + self._options.redundancy)

    def _worth_starting(self, most: float) -> int:
        """Return how many workers an adaptive cluster of up to `most` should have, or 0."""
        present, most = len(self._workers), int(min(most, _MOST_WORKERS_TO_AWAIT))
        if not most:
            return 0
        for_parity = workers_for_parity(self._options.redundancy)
        for_parity = for_parity if for_parity <= most else 0
        if self.fits_on(present):
            return max(present, for_parity) if self._lasting else 0
        count = max(present + 1, for_parity, math.ceil(self._nbytes / max(*self._idle, 1)))
        while count < most and not self.fits_on(count):
            count += max(1, count // 8)
        count = min(count, most)
        return count if self.fits_on(count) else 0

    def _place(self, free: Mapping[str, float], expected: int) -> tuple[Placement, list[str]]:
        return place(
            self._size,
            self._resources.threads,
            self._strategy,
            self._options.redundancy,
            free,
            expected=expected,
            lasting=self._lasting,
        )
