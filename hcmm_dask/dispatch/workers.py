"""What the coordinator knows of each worker: what it holds, how fast it is, whether it answers."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto

from hcmm_dask.dispatch.messages import NewWorker, Work

# One stall must not brand a worker for good, so a sample moves its pace this far at most.
_LARGEST_SURPRISE = 8.0


class WorkerStatus(Enum):
    READY = auto()
    LATE = auto()
    """It is overdue with something, and gets nothing new until it is heard from."""
    RESTING = auto()
    """It has just failed, and waits so that it cannot fail its way through all the work."""
    GONE = auto()
    DISTRUSTED = auto()
    """An audit has found one of its results wrong."""
    UNFIT = auto()
    """It lacks something that the job needs."""


@dataclass(eq=False, slots=True)
class Attempt:
    """One try at a piece of work, on one worker."""

    number: int
    work: Work
    worker: Worker
    cost: float
    spare: bool
    started: float = math.inf


@dataclass(eq=False, slots=True)
class Worker:
    """One worker's attempts, speed and record."""

    name: str
    threads: int
    slowness: float
    status: WorkerStatus = WorkerStatus.GONE
    pace: float | None = None
    """The real seconds that it takes for work that is estimated at one second."""
    running: dict[int, Attempt] = field(default_factory=dict)
    queued: dict[int, Attempt] = field(default_factory=dict)
    failures: int = 0
    failures_in_a_row: int = 0
    cause: str | None = None
    """The reason for its latest failure."""
    last_success: float = -math.inf
    stalls: int = 0
    """The number of attempts that it was late with and that others finished for it."""
    heard: bool = False
    """Whether it has answered anything yet."""
    outrun: bool = False
    """Whether others have done its work since it was last heard from."""

    @property
    def in_doubt(self) -> bool:
        """Whether it has lost its only race, which may mean that it is frozen or mean nothing."""
        return self.outrun and not self.heard and self.status is WorkerStatus.READY

    @property
    def has_free_thread(self) -> bool:
        return self.status is WorkerStatus.READY and len(self.running) < self.threads


class Pool:
    """All workers, with running totals that keep every question independent of their number."""

    def __init__(self) -> None:
        self.workers: dict[str, Worker] = {}
        self.present: set[str] = set()
        self.responsive: set[str] = set()
        self.typical_pace = 1.0
        self.measured = False
        self.last_gone_silent = -math.inf
        self.ready_lanes = self._measured_lanes = 0
        self._measured_rate = 0.0
        self._idle: list[tuple[float, int, Worker]] = []
        self._in_heap: set[Worker] = set()
        self._order = itertools.count()

    def admit(self, new_worker: NewWorker) -> Worker:
        """Return the worker of this name. One that has been here before keeps its record."""
        fresh = Worker(new_worker.name, new_worker.threads, new_worker.slowness)
        return self.workers.setdefault(new_worker.name, fresh)

    def pardon(self, failures: Mapping[str, int]) -> None:
        """Strike so many failures from each worker's record, because the work was at fault."""
        for name, count in failures.items():
            worker = self.workers[name]
            worker.failures, worker.failures_in_a_row = worker.failures - count, 0
            worker.cause = worker.cause if worker.failures else None

    @property
    def distrusted(self) -> list[str]:
        return [name for name, one in self.workers.items() if one.status is WorkerStatus.DISTRUSTED]

    def pace(self, worker: Worker) -> float:
        return worker.slowness * self.typical_pace if worker.pace is None else worker.pace

    def seconds_for(self, cost: float) -> float:
        """Return how long the ready workers together need for this much work."""
        return cost * self.typical_pace / max(self.ready_lanes, 1)

    def done_at(self, now: float, name: str, cost: float) -> float:
        """Return when a worker would be through with its attempts and so much more work.

        That is never, for one that is not ready. One that is overdue is at least as slow as that.
        """
        worker = self.workers.get(name)
        if worker is None or worker.status is not WorkerStatus.READY:
            return math.inf
        running = [one for one in worker.running.values() if one.cost]
        pace = max([self.pace(worker), *((now - one.started) / one.cost for one in running)])
        busy = sum(one.started + one.cost * pace - now for one in running)
        waiting = sum(one.cost for one in worker.queued.values()) + cost
        return now + (busy + waiting * pace) / worker.threads

    def set_status(self, worker: Worker, status: WorkerStatus) -> None:
        self._count(worker, -1)
        worker.status = status
        self._count(worker, +1)
        responsive = status in (WorkerStatus.READY, WorkerStatus.RESTING)
        (self.responsive.add if responsive else self.responsive.discard)(worker.name)
        present = responsive or status is WorkerStatus.LATE
        (self.present.add if present else self.present.discard)(worker.name)
        self.note_if_idle(worker)

    def observe(self, worker: Worker, pace: float) -> None:
        if self.measured:
            pace = min(pace, _LARGEST_SURPRISE * self.pace(worker))
        self._count(worker, -1)
        worker.pace = max(pace if worker.pace is None else (worker.pace + pace) / 2, 1e-9)
        self._count(worker, +1)
        self.measured = True

    def note_if_idle(self, worker: Worker) -> None:
        if worker.has_free_thread and worker not in self._in_heap:
            self._in_heap.add(worker)
            heapq.heappush(self._idle, (self.pace(worker), next(self._order), worker))

    @property
    def anyone_idle(self) -> bool:
        while self._idle and not self._idle[0][2].has_free_thread:
            self._in_heap.remove(heapq.heappop(self._idle)[2])
        return bool(self._idle)

    def pop_idle(self) -> Worker | None:
        """Take the fastest worker with a free thread. `note_if_idle` puts it back."""
        if not self.anyone_idle:
            return None
        worker = heapq.heappop(self._idle)[2]
        self._in_heap.remove(worker)
        return worker

    def _count(self, worker: Worker, sign: int) -> None:
        if worker.status is not WorkerStatus.READY:
            return
        self.ready_lanes += sign * worker.threads
        if worker.pace is not None:
            self._measured_lanes += sign * worker.threads
            self._measured_rate += sign * worker.threads / worker.pace
            if self._measured_lanes and self._measured_rate > 0:
                self.typical_pace = self._measured_lanes / self._measured_rate
            else:
                self._measured_rate = 0.0
