"""The thin shell that runs a coordinator on Dask: news in, events to it, its instructions out."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol, Self

from distributed import Client

from hcmm_dask.cluster.demand import Demand, seconds_per_thread
from hcmm_dask.cluster.graph import PinnedGraph
from hcmm_dask.cluster.inbox import Answer, Inbox, News, WorkerSnapshot
from hcmm_dask.cluster.roster import WorkerInfo, scheduler_of
from hcmm_dask.dispatch import messages
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.messages import Audit, Ping, Start, Work
from hcmm_dask.errors import ClusterError, CorruptDataError, HcmmError, InputError
from hcmm_dask.output.pieces import DiskFullError
from hcmm_dask.report.recorder import Recorder
from hcmm_dask.worker.specs import Failure, TaskResult

_LONGEST_WAIT = 0.25
_PING_SECONDS = 0.2
_RELEASE_SECONDS = 1.0
_DEMAND_SECONDS, _FIRST_GROWTH = 1.0, 16


class ResultTracker(Protocol):
    """Knows what tasks need, and what they have delivered."""

    def spec(self, work: Work, audited: TaskResult | None) -> object:
        """What the graph needs to submit the work."""

    def keep(self, work: Work, result: TaskResult) -> None: ...


@dataclass
class _Submitted:
    start: Start
    key: str
    time: float
    result: TaskResult | None = None
    arrived: float = 0.0


class Driver:
    """Runs one coordinator after another on the same workspaces."""

    def __init__(
        self,
        client: Client,
        graph: PinnedGraph,
        members: Mapping[str, WorkerInfo],
        *,
        timeout: float,
        slowness: Mapping[str, float],
        began: float,
    ) -> None:
        self._client, self._graph, self.members = client, graph, members
        self._timeout, self._slowness, self._began = timeout, slowness, began
        self._tasks: dict[int, _Submitted] = {}
        self._by_key: dict[str, int] = {}
        self.last_error: HcmmError | None = None
        self.last_progress = 0.0
        self._leaving: list[str] = []
        self.names: dict[str, str] = {}
        self.recorder = Recorder()
        self._demand, self._next_demand = Demand(client), _DEMAND_SECONDS

    def __enter__(self) -> Self:
        self._inbox = Inbox(self._client, self._graph.terms)
        return self

    def __exit__(self, *error: object) -> None:
        self.release()
        # Releases travel in batches. Waiting a moment means that the cluster is clean on return.
        deadline = time.monotonic() + _RELEASE_SECONDS
        with suppress(OSError, RuntimeError, ClusterError):  # the scheduler may be gone
            while time.monotonic() < deadline and any(self._states(self._leaving).values()):
                time.sleep(0.002)

    @property
    def now(self) -> float:
        return time.monotonic() - self._began

    def post(self, call: Callable[[], None]) -> None:
        """From any thread: have the driver's thread make this call between two events."""
        self._inbox.post(call)

    def release(self) -> None:
        """Free the cluster of everything of ours."""
        self._leaving += [*self._graph.workspace_keys, *self._by_key, *self._demand.keys]
        self._demand.close()
        self._by_key.clear()
        self._inbox.close()
        self._graph.close()

    def run(
        self,
        coordinator: Coordinator,
        tracker: ResultTracker,
        observe: Callable[[], None] = lambda: None,
    ) -> None:
        self.last_progress = self.now
        events = self._membership_events({}, self.members)
        while True:
            self._tell(coordinator, tracker, events)
            if coordinator.done:
                break
            self._require_progress(coordinator)
            self._show_backlog(coordinator)
            observe()
            alarm = coordinator.next_alarm
            wait = _LONGEST_WAIT if alarm is None else min(max(alarm - self.now, 0), _LONGEST_WAIT)
            events = self._events(self._inbox.get(wait))
        self._await_pings(coordinator, tracker)
        self.recorder.round_ended(coordinator.pool)
        for attempt in list(self._tasks):
            self._inbox.release(self._pop(attempt).key)

    def _tell(
        self, coordinator: Coordinator, tracker: ResultTracker, events: list[messages.Event]
    ) -> None:
        for event in events or [messages.Tick()]:
            for instruction in coordinator.handle(event, self.now):
                self._follow(instruction, tracker, coordinator)

    def _show_backlog(self, coordinator: Coordinator) -> None:
        if self.now < self._next_demand:
            return
        self._next_demand = self.now + _DEMAND_SECONDS
        present = sum(member.threads for member in self.members.values())
        lacking = coordinator.threads_lacking(seconds_per_thread())
        # A fixed cluster gains nothing from these tasks, so they come a few at a time.
        self._demand.ask_for(lacking and present + min(lacking, 3 * present + _FIRST_GROWTH))

    def _await_pings(self, coordinator: Coordinator, tracker: ResultTracker) -> None:
        """Give workers in doubt a moment to answer their pings, or the report would blame them."""
        doubted = [worker for worker in coordinator.pool.workers.values() if worker.in_doubt]
        deadline = self.now + _PING_SECONDS
        while doubted and self.now < deadline:
            if doubted[-1].in_doubt:
                news = self._inbox.get(max(deadline - self.now, 0))
                if isinstance(news, Answer):
                    self._tell(coordinator, tracker, self._events(news))
            else:
                doubted.pop()

    def _events(self, news: News | None) -> list[messages.Event]:
        if callable(news):
            news()
            return []
        if isinstance(news, WorkerSnapshot):
            before, self.members = self.members, news.members
            return self._membership_events(before, news.members)
        if news is None or news.key not in self._by_key:
            return []
        attempt = self._by_key.pop(news.key)
        if isinstance(news.outcome, Failure):
            return [self._failed(self._pop(attempt), news.outcome)]
        submitted = self._tasks[attempt]
        submitted.result, submitted.arrived = news.outcome, self.now
        if isinstance(submitted.start.work, Ping | Audit):
            self._record_kept(self._pop(attempt))
        if not isinstance(submitted.start.work, Ping):
            self.last_progress = self.now
        return [messages.Finished(attempt, news.outcome.spent, news.outcome.passed)]

    def _membership_events(
        self, before: Mapping[str, WorkerInfo], after: Mapping[str, WorkerInfo]
    ) -> list[messages.Event]:
        gone = [address for address in before if address not in after]
        new = {address: member for address, member in after.items() if address not in before}
        for address in gone:
            self._graph.forget(address)
        self.names.update({address: member.name for address, member in new.items()})
        new_workers = tuple(
            messages.NewWorker(address, member.threads, self._slowness.get(member.name, 1.0))
            for address, member in new.items()
        )
        return [*map(messages.Left, gone), *([messages.Joined(new_workers)] if new else [])]

    def _failed(self, submitted: _Submitted, failure: Failure) -> messages.Failed:
        error = failure.error
        if isinstance(error, InputError | DiskFullError):
            raise error
        if isinstance(error, ClusterError):  # its workspace may be what was lost
            self._graph.forget(submitted.start.worker)
        self.last_error = error
        self.recorder.task(submitted.start, submitted.time, self.now, "failed")
        attempt, corrupt = submitted.start.attempt, isinstance(error, CorruptDataError)
        return messages.Failed(attempt, str(error), corrupt, failure.unfit, failure.lost)

    def _follow(
        self, instruction: messages.Instruction, tracker: ResultTracker, coordinator: Coordinator
    ) -> None:
        match instruction:
            case Start(attempt=attempt, worker=worker, work=work):
                audited = self._tasks[work.attempt].result if isinstance(work, Audit) else None
                wanted = not coordinator.done or coordinator.pool.workers[worker].in_doubt
                key = self._submit(instruction, tracker.spec(work, audited)) if wanted else ""
                self._tasks[attempt] = _Submitted(instruction, key, self.now)
            case messages.Stop(attempt=attempt, started=started):
                submitted = self._pop(attempt)
                self._inbox.release(submitted.key)
                self.recorder.task(
                    submitted.start, started, submitted.arrived or self.now, "abandoned"
                )
            case messages.Keep(attempt=attempt):
                submitted = self._pop(attempt)
                assert submitted.result is not None
                tracker.keep(submitted.start.work, submitted.result)
                self._record_kept(submitted)
            case messages.GiveUp(reason=reason, blames_data=blames_data):
                if blames_data and self.last_error is not None:
                    raise self.last_error
                raise ClusterError(f"{reason}; run the same call on other workers to resume")

    def _submit(self, start: Start, spec: object) -> str:
        self._require_scheduler()
        future = self._graph.submit(start.worker, spec)
        self._inbox.watch(future)
        self._by_key[str(future.key)] = start.attempt
        return str(future.key)

    def _pop(self, attempt: int) -> _Submitted:
        submitted = self._tasks.pop(attempt)
        self._by_key.pop(submitted.key, None)
        return submitted

    def _record_kept(self, submitted: _Submitted) -> None:
        result = submitted.result
        assert result is not None
        start = max(submitted.time, submitted.arrived - result.spent.total)
        stop = max(start, submitted.arrived - result.upload_seconds)
        self.recorder.task(submitted.start, start, stop, "kept", result.encode_seconds)

    def _require_progress(self, coordinator: Coordinator) -> None:
        self._require_scheduler()
        if self.now - self.last_progress > self._timeout:
            pool = coordinator.pool
            last = f"; the last failure was: {self.last_error}" if self.last_error else ""
            raise ClusterError(
                f"no task has finished for timeout={self._timeout:g} s, with "
                f"{len(pool.present)} of {len(pool.workers)} workers still connected{last}; mend "
                "the cluster or raise timeout, and run the same call again to resume"
            )

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise ClusterError(
                "the connection to the Dask scheduler was lost; "
                "connect again and run the same call to resume"
            )

    def _states(self, keys: list[str]) -> dict[str, str | None]:
        states: dict[str, str | None] = self._client.sync(
            scheduler_of(self._client).get_task_status,
            keys=keys,
            callback_timeout=_RELEASE_SECONDS,
        )
        return states
