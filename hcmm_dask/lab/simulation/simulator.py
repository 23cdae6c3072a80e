"""A discrete-event simulator that runs any coordinator, in place of the Dask driver.

The simulator owns the clock, the workers and their queues. What a task costs and what it computes
is left to a `Tasks` object. Faults are scripted with `Simulator.at`. Messages take no time.
"""

from __future__ import annotations

import heapq
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import astuple, dataclass, field
from functools import partial
from typing import NamedTuple

from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.messages import (
    Event,
    Failed,
    Finished,
    GiveUp,
    Joined,
    Keep,
    Left,
    NewWorker,
    Ping,
    Start,
    Stop,
    Tick,
)
from hcmm_dask.errors import ClusterError
from hcmm_dask.planning.costs import Cost

# More steps than these for each worker, with no time passing, mean that events go in a circle.
_MOST_STEPS_AT_ONE_MOMENT = 50_000


class Tasks:
    """Says what simulated tasks cost and compute. By default they succeed and compute nothing."""

    def __init__(self, cost: Callable[[Start], Cost]) -> None:
        """`cost` gives a task's seconds on a worker of slowness 1. It is asked as a task begins."""
        self.cost = cost

    def submit(self, start: Start) -> None:
        """Note that the coordinator has sent this task to a worker."""

    def execute(self, start: Start, spent: Cost) -> Finished | Failed:
        """Do a task's work at the moment when it ends, and return what its worker reports."""
        return Finished(start.attempt, spent)

    def keep(self, start: Start) -> None:
        """Note that the coordinator has accepted this task's result."""

    def runs_on(self, start: Start) -> bool:
        """Return whether a running task that was just stopped fails to notice, and runs on."""
        return False


@dataclass(slots=True, eq=False)
class _RunningTask:
    start: Start
    coordinator: Coordinator
    cost: Cost
    seconds_left: float
    """This is the work that was left at the time `since`, in seconds at slowness 1."""
    since: float
    seconds_spent: float = 0.0
    ending: int | None = None
    """This identifies its entry on the agenda. A change of speed makes earlier entries void."""


@dataclass(slots=True)
class _Worker:
    threads: int
    slowness: float = 1.0
    frozen: bool = False
    failure: str | None = None
    queued: dict[int, Start] = field(default_factory=dict)
    running: list[_RunningTask] = field(default_factory=list)


class _Entry(NamedTuple):
    """An action on the agenda, which is a heap that is ordered by these fields."""

    time: float
    attempt: float
    """At one moment, tasks end in the order of their attempts, and then scripted actions follow."""
    order: int
    action: Callable[[], object]


class GaveUpError(ClusterError):
    """The coordinator ended a simulated run without a result."""

    def __init__(self, instruction: GiveUp) -> None:
        super().__init__(f"the simulated run gave up: {instruction.reason}")
        self.instruction = instruction


class Simulator:
    """A simulated cluster. Like the driver, it can run one coordinator after another."""

    def __init__(self, tasks: Tasks) -> None:
        self.now = 0.0
        self.events = 0
        """This counts the events that the coordinators have heard."""
        self.coordinator_seconds = 0.0
        """This is the real processor time that the coordinators took for those events."""
        self._tasks = tasks
        self._coordinator: Coordinator | None = None
        self._workers: dict[str, _Worker] = {}
        self._starts: dict[int, Start] = {}
        self._agenda: list[_Entry] = []
        self._order = itertools.count()

    # Scripting the workers

    def at(self, time: float, action: Callable[..., object], *arguments: object) -> None:
        """Call `action` when the clock reaches `time`."""
        entry = _Entry(time, math.inf, next(self._order), partial(action, *arguments))
        heapq.heappush(self._agenda, entry)

    def join(self, *workers: NewWorker) -> None:
        """Add healthy workers. One that has left may join again."""
        self._workers |= {worker.name: _Worker(worker.threads) for worker in workers}
        self.tell(Joined(workers))

    def leave(self, *names: str) -> None:
        """Remove workers. All of them are gone before the coordinator hears of the first."""
        for name in names:
            for task in self._workers.pop(name).running:
                task.ending = None
        for name in names:
            self.tell(Left(name))

    def set_slowness(self, name: str, slowness: float) -> None:
        """Make a worker take so many times as long, also for the rest of its running tasks."""
        self._change_speed(name, slowness, self._workers[name].frozen)

    def freeze(self, name: str) -> None:
        """Halt a worker and its tasks. The coordinator is not told."""
        self._change_speed(name, self._workers[name].slowness, frozen=True)

    def thaw(self, name: str) -> None:
        """Let a frozen worker go on from where it was halted."""
        self._change_speed(name, self._workers[name].slowness, frozen=False)

    def set_failure(self, name: str, reason: str | None) -> None:
        """Make all of a worker's tasks but pings fail for this reason, or with None mend it."""
        self._workers[name].failure = reason

    # Running coordinators

    def attach(self, coordinator: Coordinator) -> None:
        """Stop what is left of the last coordinator's tasks, and give this one the workers."""
        for attempt in reversed(list(self._starts)):
            self._stop(attempt)
        self._coordinator = coordinator
        if self._workers:
            self.tell(Joined(tuple(NewWorker(n, one.threads) for n, one in self._workers.items())))

    def run(self, coordinator: Coordinator, timeout: float = math.inf) -> None:
        """Attach a coordinator and run until it is done."""
        self.attach(coordinator)
        self.run_until(lambda: coordinator.done, timeout)

    def run_until(self, done: Callable[[], bool], timeout: float = math.inf) -> None:
        """Advance the clock until `done()`. Raise after `timeout` simulated seconds."""
        deadline, steps_at_this_moment = self.now + timeout, 0
        while not done():
            moment, action = self._next_action()
            steps_at_this_moment = 0 if moment > self.now else steps_at_this_moment + 1
            circling = steps_at_this_moment > _MOST_STEPS_AT_ONE_MOMENT * (1 + len(self._workers))
            if moment > deadline or circling:
                raise ClusterError(f"the simulated run is busy, but not done after {self.now:g} s")
            self.now = max(self.now, moment)
            action()

    def wait(self, seconds: float) -> None:
        """Let so many simulated seconds pass."""
        end = self.now + seconds
        self.at(end, self.tell, Tick())
        self.run_until(lambda: self.now >= end)

    def tell(self, event: Event) -> None:
        """Give the attached coordinator an event, and follow its instructions."""
        if self._coordinator is None:
            return
        began = time.thread_time()
        instructions = self._coordinator.handle(event, self.now)
        self.coordinator_seconds += time.thread_time() - began
        self.events += 1
        for instruction in instructions:
            match instruction:
                case Start():
                    self._submit(instruction)
                case Stop():
                    self._stop(instruction.attempt)
                case Keep():
                    self._tasks.keep(self._starts.pop(instruction.attempt))
                case GiveUp():
                    raise GaveUpError(instruction)

    def _next_action(self) -> tuple[float, Callable[[], object]]:
        alarm = self._coordinator.next_alarm if self._coordinator else None
        if self._agenda and (alarm is None or self._agenda[0].time <= alarm):
            moment, _, _, action = heapq.heappop(self._agenda)
            return moment, action
        if alarm is None:
            raise ClusterError("the simulated run waits for ever; lose fewer workers")
        return alarm, partial(self.tell, Tick())

    # The workers' side

    def _submit(self, start: Start) -> None:
        self._starts[start.attempt] = start
        self._tasks.submit(start)
        if worker := self._workers.get(start.worker):  # it may have left, with the news under way
            worker.queued[start.attempt] = start
            self._fill_threads(worker)

    def _stop(self, attempt: int) -> None:
        start = self._starts.pop(attempt)
        if (worker := self._workers.get(start.worker)) is None:
            return
        worker.queued.pop(attempt, None)
        task = next((task for task in worker.running if task.start is start), None)
        if task is not None and not self._tasks.runs_on(start):
            self._free_thread(worker, task)

    def _fill_threads(self, worker: _Worker) -> None:
        assert self._coordinator is not None
        while worker.queued and len(worker.running) < worker.threads and not self._coordinator.done:
            start = worker.queued.pop(next(iter(worker.queued)))
            cost = self._tasks.cost(start)
            worker.running.append(
                _RunningTask(start, self._coordinator, cost, cost.total, self.now)
            )
            self._schedule_end(worker, worker.running[-1])

    def _free_thread(self, worker: _Worker, task: _RunningTask) -> None:
        task.ending = None
        worker.running.remove(task)
        self._fill_threads(worker)

    def _change_speed(self, name: str, slowness: float, frozen: bool) -> None:
        worker = self._workers[name]
        for task in worker.running:
            elapsed, task.since = self.now - task.since, self.now
            task.seconds_spent += elapsed
            if not worker.frozen:
                task.seconds_left = max(0, task.seconds_left - elapsed / worker.slowness)
        worker.slowness, worker.frozen = slowness, frozen
        for task in worker.running:
            self._schedule_end(worker, task)

    def _schedule_end(self, worker: _Worker, task: _RunningTask) -> None:
        task.ending = ending = next(self._order)
        if not worker.frozen:
            moment = self.now + task.seconds_left * worker.slowness
            action = partial(self._end, worker, task, ending)
            heapq.heappush(self._agenda, _Entry(moment, task.start.attempt, ending, action))

    def _end(self, worker: _Worker, task: _RunningTask, ending: int) -> None:
        if task.ending != ending:
            return
        start, spent = task.start, task.cost
        seconds = task.seconds_spent + task.seconds_left * worker.slowness
        self._free_thread(worker, task)
        if spent.total and seconds != spent.total:
            spent = Cost(*(part * seconds / spent.total for part in astuple(spent)))
        if worker.failure is None or isinstance(start.work, Ping):
            report = self._tasks.execute(start, spent)
        else:
            report = Failed(start.attempt, worker.failure)
        if task.coordinator is self._coordinator:  # each coordinator numbers its attempts from 0
            self.tell(report)
