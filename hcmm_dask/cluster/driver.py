"""The thin shell that runs a coordinator on Dask: news in, events to it, its instructions out."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol, Self

from distributed import Client

from hcmm_dask.cluster.graph import Graph
from hcmm_dask.cluster.inbox import Answer, Inbox, RollCall
from hcmm_dask.cluster.job import Failure, Order, Receipt
from hcmm_dask.cluster.roster import Member, scheduler_of
from hcmm_dask.dispatch import messages
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.messages import Audit, Ping, Start, Work
from hcmm_dask.errors import ClusterError, CorruptDataError, HcmmError, InputError
from hcmm_dask.report.recorder import Recorder
from hcmm_dask.storage.pieces import DiskFullError

_LONGEST_WAIT = 0.25
_LAST_WORD_SECONDS = 0.2
_FAREWELL_SECONDS = 1.0


class Clerk(Protocol):
    """Knows where the pieces are."""

    def order(self, work: Work, audited: Receipt | None) -> Order: ...

    def keep(self, work: Work, receipt: Receipt) -> None: ...


@dataclass
class _Flight:
    start: Start
    key: str
    submitted: float
    receipt: Receipt | None = None
    landed: float = 0.0


class Driver:
    """Runs one coordinator after another on the same workspaces."""

    def __init__(
        self,
        client: Client,
        graph: Graph,
        members: Mapping[str, Member],
        *,
        timeout: float,
        slowness: Mapping[str, float],
        began: float,
    ) -> None:
        self._client, self._graph, self._members = client, graph, members
        self._timeout, self._slowness, self._began = timeout, slowness, began
        self._flights: dict[int, _Flight] = {}
        self._by_key: dict[str, int] = {}
        self._last_error: HcmmError | None = None
        self._last_progress = 0.0
        self._leaving: list[str] = []
        self.names: dict[str, str] = {}
        self.recorder = Recorder()

    def __enter__(self) -> Self:
        self._inbox = Inbox(self._client)
        return self

    def __exit__(self, *error: object) -> None:
        self.release()
        # Releases travel in batches. Waiting a moment means that the cluster is clean on return.
        deadline = time.monotonic() + _FAREWELL_SECONDS
        with suppress(OSError, RuntimeError, ClusterError):  # the scheduler may be gone
            while time.monotonic() < deadline and any(self._states(self._leaving).values()):
                time.sleep(0.002)

    @property
    def now(self) -> float:
        return time.monotonic() - self._began

    def release(self) -> None:
        """Free the cluster of everything of ours."""
        self._leaving += [*self._graph.workspace_keys, *self._by_key]
        self._by_key.clear()
        self._inbox.close()
        self._graph.close()

    def run(
        self, coordinator: Coordinator, clerk: Clerk, observe: Callable[[], None] = lambda: None
    ) -> None:
        self._last_progress = self.now
        events = self._roll_call({}, self._members)
        while True:
            self._tell(coordinator, clerk, events)
            if coordinator.done:
                break
            self._require_progress(coordinator)
            observe()
            alarm = coordinator.next_alarm
            wait = _LONGEST_WAIT if alarm is None else min(max(alarm - self.now, 0), _LONGEST_WAIT)
            events = self._events(self._inbox.get(wait))
        self._hear_out(coordinator, clerk)
        for attempt in list(self._flights):
            self._inbox.release(self._land(attempt).key)

    def _tell(self, coordinator: Coordinator, clerk: Clerk, events: list[messages.Event]) -> None:
        for event in events or [messages.Tick()]:
            for instruction in coordinator.handle(event, self.now):
                self._follow(instruction, clerk, coordinator)

    def _hear_out(self, coordinator: Coordinator, clerk: Clerk) -> None:
        """Give workers in doubt a moment to answer their pings, lest the report wrong them."""
        doubted = [worker for worker in coordinator.pool.workers.values() if worker.in_doubt]
        deadline = self.now + _LAST_WORD_SECONDS
        while doubted and self.now < deadline:
            if doubted[-1].in_doubt:
                news = self._inbox.get(max(deadline - self.now, 0))
                if isinstance(news, Answer):
                    self._tell(coordinator, clerk, self._events(news))
            else:
                doubted.pop()

    def _events(self, news: Answer | RollCall | None) -> list[messages.Event]:
        if isinstance(news, RollCall):
            before, self._members = self._members, news.members
            return self._roll_call(before, news.members)
        if news is None or news.key not in self._by_key:
            return []
        attempt = self._by_key.pop(news.key)
        if isinstance(news.outcome, Failure):
            return [self._failed(self._land(attempt), news.outcome)]
        flight = self._flights[attempt]
        flight.receipt, flight.landed = news.outcome, self.now
        if isinstance(flight.start.work, Ping | Audit):
            self._record_kept(self._land(attempt))
        if not isinstance(flight.start.work, Ping):
            self._last_progress = self.now
        return [messages.Finished(attempt, news.outcome.spent, news.outcome.passed)]

    def _roll_call(
        self, before: Mapping[str, Member], after: Mapping[str, Member]
    ) -> list[messages.Event]:
        gone = [address for address in before if address not in after]
        new = {address: member for address, member in after.items() if address not in before}
        for address in gone:
            self._graph.forget(address)
        self.names.update({address: member.name for address, member in new.items()})
        newcomers = tuple(
            messages.Newcomer(address, member.threads, self._slowness.get(member.name, 1.0))
            for address, member in new.items()
        )
        return [*map(messages.Left, gone), *([messages.Joined(newcomers)] if new else [])]

    def _failed(self, flight: _Flight, failure: Failure) -> messages.Failed:
        error = failure.error
        if isinstance(error, InputError | DiskFullError):
            raise error
        if isinstance(error, ClusterError):  # its workspace may be what was lost
            self._graph.forget(flight.start.worker)
        self._last_error = error
        self.recorder.task(flight.start, flight.submitted, self.now, "failed")
        return messages.Failed(
            flight.start.attempt, str(error), isinstance(error, CorruptDataError), failure.unfit
        )

    def _follow(
        self, instruction: messages.Instruction, clerk: Clerk, coordinator: Coordinator
    ) -> None:
        match instruction:
            case Start(attempt=attempt, worker=worker, work=work):
                audited = self._flights[work.attempt].receipt if isinstance(work, Audit) else None
                wanted = not coordinator.done or coordinator.pool.workers[worker].in_doubt
                key = self._submit(instruction, clerk.order(work, audited)) if wanted else ""
                self._flights[attempt] = _Flight(instruction, key, self.now)
            case messages.Stop(attempt=attempt, started=started):
                flight = self._land(attempt)
                self._inbox.release(flight.key)
                self.recorder.task(flight.start, started, flight.landed or self.now, "abandoned")
            case messages.Keep(attempt=attempt):
                flight = self._land(attempt)
                assert flight.receipt is not None
                clerk.keep(flight.start.work, flight.receipt)
                self._record_kept(flight)
            case messages.GiveUp(reason=reason, blames_data=blames_data):
                if blames_data and self._last_error is not None:
                    raise self._last_error
                raise ClusterError(f"{reason}; run the same call on other workers to resume")

    def _submit(self, start: Start, order: Order) -> str:
        self._require_scheduler()
        future = self._graph.submit(start.worker, order)
        self._inbox.watch(future)
        self._by_key[str(future.key)] = start.attempt
        return str(future.key)

    def _land(self, attempt: int) -> _Flight:
        flight = self._flights.pop(attempt)
        self._by_key.pop(flight.key, None)
        return flight

    def _record_kept(self, flight: _Flight) -> None:
        receipt = flight.receipt
        assert receipt is not None
        start = max(flight.submitted, flight.landed - receipt.spent.total)
        stop = max(start, flight.landed - receipt.upload_seconds)
        self.recorder.task(flight.start, start, stop, "kept", receipt.encode_seconds)

    def _require_progress(self, coordinator: Coordinator) -> None:
        self._require_scheduler()
        if self.now - self._last_progress > self._timeout:
            pool = coordinator.pool
            last = f"; the last failure was: {self._last_error}" if self._last_error else ""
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
            callback_timeout=_FAREWELL_SECONDS,
        )
        return states
