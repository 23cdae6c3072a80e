"""A discrete-event cluster for the coordinator that ships, in place of the Dask driver.

A stopped share ends at once. A worker is lost at a uniformly random moment before the draw's ideal
time. Without faults the paper's schemes never replace a late worker, as in the paper. The grace
that a real run gives a task for Dask's jitter is at most a tenth of a typical share.
"""

from __future__ import annotations

import heapq
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.messages import (
    Event,
    Finished,
    GiveUp,
    Joined,
    Left,
    NewWorker,
    Start,
    Stop,
    Tick,
    Work,
)
from hcmm_dask.errors import ClusterError
from hcmm_dask.planning.costs import Cost

Spend = Callable[[str, Work], Cost]
"""What some work really takes on the worker of this name."""


@dataclass(frozen=True)
class Loss:
    """A worker stops for good. The coordinator is told of a death, but not of a freeze."""

    time: float
    worker: str
    frozen: bool


@dataclass(frozen=True)
class SimulatedRun:
    seconds: float
    """Simulated."""
    events: int
    coordinator_seconds: float
    """Real processor time that the coordinator took for those events."""


@dataclass(slots=True)
class _Worker:
    name: str
    queue: dict[int, Work] = field(default_factory=dict)
    """Attempts in the order of their numbers. The first is the one that runs."""
    running: int | None = None
    lost: bool = False


def simulate(
    coordinator: Coordinator, names: Sequence[str], spend: Spend, losses: Iterable[Loss] = ()
) -> SimulatedRun:
    """Run a coordinator to its end on workers of one thread each."""
    cluster = _Cluster(names, spend, losses)
    event: Event = Joined(tuple(map(NewWorker, names)))
    events, busy = 0, 0.0
    while True:
        began = time.thread_time()
        instructions = coordinator.handle(event, cluster.now)
        busy += time.thread_time() - began
        events += 1
        if coordinator.done:
            return SimulatedRun(cluster.now, events, busy)
        for instruction in instructions:
            match instruction:
                case Start():
                    cluster.start(instruction)
                case Stop():
                    cluster.stop(instruction.attempt)
                case GiveUp():
                    raise ClusterError(f"the simulated run gave up: {instruction.reason}")
        event = cluster.advance(coordinator.next_alarm)


class _Cluster:
    def __init__(self, names: Sequence[str], spend: Spend, losses: Iterable[Loss]) -> None:
        self.now = 0.0
        self._spend = spend
        self._workers = {name: _Worker(name) for name in names}
        self._holders: dict[int, _Worker] = {}
        self._endings: list[tuple[float, int, Cost]] = []
        self._losses = sorted(losses, key=lambda loss: loss.time, reverse=True)

    def start(self, order: Start) -> None:
        worker = self._holders[order.attempt] = self._workers[order.worker]
        worker.queue[order.attempt] = order.work
        self._run_next(worker)

    def stop(self, attempt: int) -> None:
        worker = self._holders.pop(attempt)
        del worker.queue[attempt]
        if worker.running == attempt:
            worker.running = None
            self._run_next(worker)

    def advance(self, alarm: float | None) -> Event:
        """Move the clock to the next thing that the coordinator hears of."""
        while True:
            ending = self._next_ending()
            loss = self._losses[-1].time if self._losses else math.inf
            soonest = min(ending, loss, math.inf if alarm is None else alarm)
            if soonest == math.inf:
                raise ClusterError("the simulated run waits for ever; lose fewer workers")
            self.now = max(self.now, soonest)
            if soonest == ending:
                _, attempt, spent = heapq.heappop(self._endings)
                self.stop(attempt)
                return Finished(attempt, spent)
            if soonest != loss:
                return Tick()
            struck = self._losses.pop()
            self._workers[struck.worker].lost = True
            if not struck.frozen:
                return Left(struck.worker)

    def _next_ending(self) -> float:
        while self._endings:
            end, attempt, _ = self._endings[0]
            if attempt in self._holders and not self._holders[attempt].lost:
                return end
            heapq.heappop(self._endings)
        return math.inf

    def _run_next(self, worker: _Worker) -> None:
        if worker.running is None and worker.queue:
            worker.running, work = next(iter(worker.queue.items()))
            spent = self._spend(worker.name, work)
            heapq.heappush(self._endings, (self.now + spent.total, worker.running, spent))
