"""The thin shell that runs a coordinator on Dask: news in, events to it, its instructions out."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from distributed import Client, Future

from hcmm_dask.cluster.demand import Demand, seconds_per_thread
from hcmm_dask.cluster.probes import await_release
from hcmm_dask.cluster.roster import Roster, WorkerInfo
from hcmm_dask.dispatch import messages
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.messages import Audit, Ping, Start, Work
from hcmm_dask.dispatch.workers import Pool
from hcmm_dask.engine.graph import Graph
from hcmm_dask.engine.inbox import Answer, Inbox, News
from hcmm_dask.engine.watchdog import Watchdog
from hcmm_dask.errors import ClusterError, CorruptDataError, HcmmError, InputError, same_call
from hcmm_dask.memory.values import Value
from hcmm_dask.memory.waiting import complaint_of_lost_data
from hcmm_dask.output.pieces import DiskFullError
from hcmm_dask.report.recorder import Recorder
from hcmm_dask.worker.specs import Failure, TaskResult

_LONGEST_WAIT = 0.25
_PING_SECONDS = 0.2
_DEMAND_SECONDS, _FIRST_GROWTH = 1.0, 16


class Sink(Protocol):
    """Where a round's results go. It also words each task, which may need earlier results."""

    def spec(self, work: Work, audited: TaskResult | None) -> object:
        """Return what the graph needs to submit the work. An audit gets the result to check."""

    def keep(self, work: Work, result: TaskResult) -> None:
        """Take in a result that the coordinator has decided to count."""


@dataclass(kw_only=True)
class StayingResult(TaskResult):
    """The result of a task whose pieces stay in its worker's memory."""

    value: Value


@dataclass
class _Submitted:
    start: Start
    time: float
    key: str = ""
    uses: Mapping[Value, Future[Any]] = field(default_factory=dict)
    """Each value that it waits for, with the future that the value had at the time."""
    peers: Collection[str] = ()
    value: Value | None = None
    result: TaskResult | None = None
    arrived: float = 0.0


class Driver:
    """Runs one coordinator after another on the same workers, whose workspaces last throughout."""

    def __init__(
        self,
        client: Client,
        graph: Graph,
        workers: Mapping[str, WorkerInfo],
        *,
        timeout: float,
        slowness: Mapping[str, float],
        began: float,
    ) -> None:
        self._client, self._graph, self.running = client, graph, workers
        self._slowness, self._began = slowness, began
        self._tasks: dict[int, _Submitted] = {}
        self._by_key: dict[str, int] = {}
        self._released_keys: list[str] = []
        self._demand, self._next_demand = Demand(client), _DEMAND_SECONDS
        self.joined_at: dict[str, float] = {}
        self.joined: dict[str, WorkerInfo] = {}
        """Every worker that has taken part, by address, as it was before it had any of our data."""
        self.last_error: HcmmError | None = None
        self.watchdog, self.recorder = Watchdog(timeout), Recorder()

    def open(self) -> None:
        """Begin to listen for news."""
        self._inbox = Inbox(self._client, self._graph.annotations)

    def close(self) -> None:
        """Release everything, and wait a moment for the scheduler to have heard."""
        self.release()
        await_release(self._client, self._released_keys)

    @property
    def now(self) -> float:
        """The seconds since the user's call began, which is the clock of every coordinator."""
        return time.monotonic() - self._began

    def post(self, call: Callable[[], None]) -> None:
        """Have the driver's thread make this call between two events. Any thread may post."""
        self._inbox.post(call)

    def release(self) -> None:
        """Free the cluster of everything of ours."""
        self._released_keys += [*self._graph.workspace_keys, *self._by_key, *self._demand.keys]
        self._demand.close()
        self._by_key.clear()
        self._tasks.clear()
        self._inbox.close()
        self._graph.close()

    def run(
        self,
        coordinator: Coordinator,
        sink: Sink,
        observe: Callable[[], None],
        on_stall: Callable[[str], None],
    ) -> None:
        """Carry out a coordinator's instructions until it is done, as `Job.run` describes."""
        self.watchdog.reset(self.now)
        self._tell(coordinator, sink, self._membership_events({}, self.running))
        while not coordinator.done:
            self._require_scheduler()
            if complaint := self.watchdog.complaint(self.now, coordinator.pool, self.last_error):
                on_stall(complaint_of_lost_data(self._graph.values) or complaint)
            self._show_backlog(coordinator)
            observe()
            alarm = coordinator.next_alarm
            wait = _LONGEST_WAIT if alarm is None else min(max(alarm - self.now, 0), _LONGEST_WAIT)
            self._tell(coordinator, sink, self._events(self._inbox.get(wait), coordinator.pool))
        self._await_pings(coordinator, sink)
        self.recorder.round_ended(coordinator.pool)
        self._trust(coordinator.pool)
        for attempt in list(self._tasks):
            self._inbox.release(self._pop(attempt).key)

    # From news to events

    def _events(self, news: News | None, pool: Pool) -> list[messages.Event]:
        if callable(news):
            news()
            return []
        if isinstance(news, Roster):
            self.watchdog.see(news, self.now)
            before, self.running = self.running, news.running
            self._trust(pool)
            return [*self._stranded(news), *self._membership_events(before, news.running)]
        if news is None or news.key not in self._by_key:
            return []
        attempt = self._by_key.pop(news.key)
        if isinstance(news.outcome, Failure):
            return [self._failed(self._pop(attempt), news.outcome)]
        submitted = self._tasks[attempt]
        submitted.result, submitted.arrived = news.outcome, self.now
        if (value := submitted.value) is not None:
            submitted.result = StayingResult(value=self._graph.values.watch(value))
        if isinstance(submitted.start.work, Ping | Audit):
            self._record_kept(self._pop(attempt))
        if not isinstance(submitted.start.work, Ping):
            self.watchdog.reset(self.now)
        spent = None if value else news.outcome.spent
        return [messages.Finished(attempt, spent, news.outcome.passed)]

    def _trust(self, pool: Pool) -> None:
        values = self._graph.values
        values.trusted = set(filter(self._graph.has_opened, pool.present))
        values.distrusted = {*values.distrusted, *pool.distrusted}

    def _stranded(self, roster: Roster) -> list[messages.Event]:
        """Have stranded values replaced, and name the attempts that would wait for the old ones."""
        values, unfinished = self._graph.values, self._graph.values.trouble.unfinished
        values.review(roster)
        if values.trouble.unfinished != unfinished:  # Dask is computing replacements
            self.watchdog.reset(self.now)
        sound, suspects = roster.running.keys() - values.silent, tuple(sorted(values.silent))
        events: list[messages.Event] = []
        for attempt in reversed(self._by_key.values()):  # so that none begins when another stops
            submitted = self._tasks[attempt]
            is_outdated = any(value.future is not old for value, old in submitted.uses.items())
            if submitted.start.worker in sound and (is_outdated or set(submitted.peers) - sound):
                events.append(messages.Stranded(attempt, suspects))
        if events:
            values.hang_up()
        return events

    def _membership_events(
        self, before: Mapping[str, WorkerInfo], after: Mapping[str, WorkerInfo]
    ) -> list[messages.Event]:
        gone = [address for address in before if address not in after]
        new = {address: worker for address, worker in after.items() if address not in before}
        for address in gone:
            self._graph.forget(address)
        for address, worker in new.items():
            self.joined.setdefault(address, worker)
            self.joined_at.setdefault(address, self.now)
        newcomers = tuple(
            messages.NewWorker(address, worker.threads, self._slowness.get(worker.name, 1.0))
            for address, worker in new.items()
        )
        return [*map(messages.Left, gone), *([messages.Joined(newcomers)] if new else [])]

    def _failed(self, submitted: _Submitted, failure: Failure) -> messages.Failed:
        submitted.value = None  # or an error's traceback would keep the task on the scheduler
        failure = self._graph.failure_of(submitted.uses) or failure
        error = failure.error
        if isinstance(error, InputError | DiskFullError):
            raise error
        self._graph.forget_if_broken(submitted.start.worker)
        self.last_error = error
        self.recorder.task(submitted.start, submitted.time, self.now, "failed")
        attempt, corrupt = submitted.start.attempt, isinstance(error, CorruptDataError)
        return messages.Failed(attempt, str(error), corrupt, failure.unfit, failure.lost)

    # From instructions to Dask

    def _tell(self, coordinator: Coordinator, sink: Sink, events: list[messages.Event]) -> None:
        for event in events or [messages.Tick()]:
            for instruction in coordinator.handle(event, self.now):
                self._follow(instruction, sink, coordinator)

    def _follow(
        self, instruction: messages.Instruction, sink: Sink, coordinator: Coordinator
    ) -> None:
        match instruction:
            case Start(attempt=attempt, worker=worker, work=work):
                audited = self._tasks[work.attempt].result if isinstance(work, Audit) else None
                wanted = not coordinator.done or coordinator.pool.workers[worker].in_doubt
                # Where several workers left together, the coordinator hears of one at a time.
                wanted &= worker in self.running
                self._tasks[attempt] = _Submitted(instruction, self.now)
                if wanted:
                    self._submit(self._tasks[attempt], sink.spec(work, audited))
            case messages.Stop(attempt=attempt, started=started):
                submitted = self._pop(attempt)
                self._inbox.release(submitted.key)
                self.recorder.task(
                    submitted.start, started, submitted.arrived or self.now, "abandoned"
                )
            case messages.Keep(attempt=attempt):
                submitted = self._pop(attempt)
                assert submitted.result is not None
                sink.keep(submitted.start.work, submitted.result)
                self._record_kept(submitted)
            case messages.GiveUp(reason=reason, blames_data=blames_data):
                if blames_data and self.last_error is not None:
                    raise self.last_error
                raise ClusterError(f"{reason}; run {same_call()} on other workers to resume")

    def _submit(self, submitted: _Submitted, spec: object) -> None:
        self._require_scheduler()
        start = submitted.start
        future, uses, submitted.peers, stays = self._graph.submit(start.worker, spec)
        submitted.uses = {value: value.future for value in uses}
        if stays:  # a future of its own, since the inbox releases the one that it watches
            submitted.value = Value(Future(future.key, self._client), workers={start.worker})
        submitted.key = str(future.key)
        self._inbox.watch(future, stays=stays)
        self._by_key[submitted.key] = start.attempt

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

    def _show_backlog(self, coordinator: Coordinator) -> None:
        """Ask an adaptive cluster for the threads that the job lacks, once a second."""
        if self.now < self._next_demand:
            return
        self._next_demand = self.now + _DEMAND_SECONDS
        present = sum(worker.threads for worker in self.running.values())
        if wanted := coordinator.policy.threads_wanted:
            lacking = max(0, wanted - present)
        else:
            lacking = coordinator.threads_lacking(seconds_per_thread())
        # A fixed cluster gains nothing from these tasks, so they come a few at a time.
        self._demand.ask_for(lacking and present + min(lacking, 3 * present + _FIRST_GROWTH))

    def _await_pings(self, coordinator: Coordinator, sink: Sink) -> None:
        """Give workers in doubt a moment to answer their pings, or the report would blame them."""
        doubted = [worker for worker in coordinator.pool.workers.values() if worker.in_doubt]
        deadline = self.now + _PING_SECONDS
        while doubted and self.now < deadline:
            if doubted[-1].in_doubt:
                news = self._inbox.get(max(deadline - self.now, 0))
                if isinstance(news, Answer):
                    self._tell(coordinator, sink, self._events(news, coordinator.pool))
            else:
                doubted.pop()

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise ClusterError(
                "the connection to the Dask scheduler was lost; "
                f"connect again and run {same_call()} to resume"
            )
