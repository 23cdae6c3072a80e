"""The state machine that runs a policy on unreliable workers.

One rule keeps it from ever waiting for a particular worker: an attempt that is overdue is
*late*. It runs on and still counts if it finishes, but its work is offered again and its
worker gets nothing new until it is heard from.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections import Counter, defaultdict
from functools import partial

from hcmm_dask.dispatch.messages import (
    Add,
    Audit,
    Decode,
    Event,
    Failed,
    Finished,
    GiveUp,
    Instruction,
    Joined,
    Keep,
    Left,
    Multiply,
    Ping,
    Start,
    Stop,
    Stranded,
    Work,
)
from hcmm_dask.dispatch.policy import Estimate, Offer, Policy
from hcmm_dask.dispatch.shared_queue import WAIT_FOR_AN_AUDITOR, PendingAudit, SharedQueue
from hcmm_dask.dispatch.tally import Tally
from hcmm_dask.dispatch.workers import Attempt, Pool, Worker, WorkerStatus
from hcmm_dask.planning.costs import Cost

_FIRST_REST, _LONGEST_REST = 0.2, 30.0
# A worker up to this much slower than the typical one still beats waiting for a faster one.
_ACCEPTABLE_SLOWNESS = 1.4
_SHORTEST_TASK = 4e-3  # seconds; answers that arrive together would otherwise show no time
_JITTER = 0.1  # seconds by which a healthy worker may lose a race


class Coordinator:
    """Turns events into instructions. It does no I/O, and is told the time with each event."""

    def __init__(self, policy: Policy, estimate: Estimate, *, audit: bool = False) -> None:
        self.policy, self.pool = policy, Pool()
        self._estimate, self._audit = estimate, audit
        self._queue = SharedQueue(self.pool, estimate, policy.locality)
        self._attempts: dict[int, Attempt] = {}
        self._by_work: defaultdict[Work, dict[int, Attempt]] = defaultdict(dict)
        self._on_time: Tally[int] = Tally()
        """The attempts that are on a worker and not late."""
        self._times_late: Counter[Work] = Counter()
        self._alarms: list[tuple[float, int, Attempt | Worker | None]] = []
        self._numbers, self._alarm_order = itertools.count(), itertools.count()
        self._now = 0.0
        self._instructions: list[Instruction] = []
        for work in policy.initial_work():
            self._queue.add(work)

    @property
    def done(self) -> bool:
        return self.policy.done

    @property
    def next_alarm(self) -> float | None:
        """When to send a `Tick`, if nothing else happens first."""
        soonest = min(self._alarms[0][0] if self._alarms else math.inf, self.policy.next_review)
        return soonest if soonest < math.inf else None

    def threads_lacking(self, seconds_per_thread: float) -> int:
        """Return how many more threads the work deserves: one for so many seconds, or a task."""
        under_way = self._on_time.cost
        cost = self.policy.backlog + self._queue.waiting.cost + under_way
        tasks = cost * len(self._on_time) / under_way if under_way > 0 else 1
        deserved = math.ceil(min(cost * self.pool.typical_pace / seconds_per_thread, tasks))
        return max(0, max(1, deserved) - self.pool.ready_lanes)

    def handle(self, event: Event, now: float) -> list[Instruction]:
        """React to an event. One about an attempt that was stopped is ignored."""
        self._now = self.policy.now = now
        self._instructions = []
        concerned: list[Worker] = []
        match event:
            case Joined():
                concerned = [self.pool.admit(new_worker) for new_worker in event.workers]
                for worker in concerned:
                    if worker.status is WorkerStatus.GONE:
                        self._set_status(worker, WorkerStatus.READY)
            case Left(worker=name) if name in self.pool.present:
                self._dismiss(self.pool.workers[name], WorkerStatus.GONE)
            case Finished() | Failed() if event.attempt in self._attempts:
                attempt = self._attempts[event.attempt]
                concerned = [attempt.worker]
                self._answered(attempt, event)
            case Stranded() if event.attempt in self._attempts:
                concerned = [self._attempts[event.attempt].worker]
                self._stranded(self._attempts[event.attempt], event.suspects)
        concerned += self._ring_alarms()
        review = self.policy.review()
        for work in review.withdrawn:
            self._drop(work)
        if not self.done:
            self._hand_out([*concerned, *map(self.pool.workers.__getitem__, review.workers)])
            self._ping_if_all_are_late()
        return self._instructions

    def _ring_alarms(self) -> list[Worker]:
        """Act on the alarms that are due, and return the workers whose rest is over."""
        rested = []
        while self._alarms and self._alarms[0][0] <= self._now:
            subject = heapq.heappop(self._alarms)[2]
            if isinstance(subject, Attempt):
                self._check_deadline(subject)
            elif subject is not None and subject.status is WorkerStatus.RESTING:
                self._set_status(subject, WorkerStatus.READY)
                rested.append(subject)
        return rested

    def _ping_if_all_are_late(self) -> None:
        """Try the free threads of late workers, since it may be only one thread that is stuck."""
        for name in () if self.pool.responsive else sorted(self.pool.present):
            worker = self.pool.workers[name]
            pinged = any(isinstance(one.work, Ping) for one in worker.running.values())
            if len(worker.running) < worker.threads and not pinged:
                self._assign(worker, Ping())

    # What workers report

    def _answered(self, attempt: Attempt, event: Finished | Failed) -> None:
        worker = attempt.worker
        if attempt.number in worker.queued and isinstance(event, Finished) and not event.spent:
            # It ran while the one before it waited for data, so that one begins only now.
            overtaken = min(worker.running.values(), key=lambda one: one.started)
            attempt.started = overtaken.started
            self._begin(overtaken)
        self._vacate(attempt)
        worker.heard, worker.outrun = True, False
        if isinstance(event, Failed):
            self._failed(attempt, event)
            return
        if worker.status is WorkerStatus.LATE:
            self._set_status(worker, WorkerStatus.READY)
        if isinstance(attempt.work, Ping):
            self._forget(attempt)
            return
        worker.last_success, worker.failures_in_a_row = self._now, 0
        if isinstance(attempt.work, Multiply) and attempt.cost:
            spent = event.spent or Cost(compute=max(self._now - attempt.started, _SHORTEST_TASK))
            self._learn_pace(worker, spent.total / attempt.cost)
            self.policy.measured(attempt.work, spent)
        if isinstance(attempt.work, Audit):
            self._forget(attempt)
            self._judge(attempt.work, worker, event.passed)
        elif self._audit and isinstance(attempt.work, Multiply | Decode | Add):
            self._queue.audits[attempt.number] = PendingAudit(attempt)
            self._queue.add(Audit(attempt.number, attempt.work))
        else:
            self._accept(attempt)

    def _learn_pace(self, worker: Worker, pace: float) -> None:
        first = not self.pool.measured
        self.pool.observe(worker, pace)
        if first and self.policy.patience is not None:  # the alarms so far were set by a guess
            for number in self._on_time:
                if (attempt := self._attempts[number]).started <= self._now:
                    self._set_alarm(self._deadline(attempt), attempt)

    def _failed(self, attempt: Attempt, event: Failed) -> None:
        worker = attempt.worker
        worker.failures += 1
        worker.failures_in_a_row += 1
        worker.cause = event.reason
        if event.unfit or self.policy.pinned:
            self._forget(attempt)
            if event.unfit:
                self._dismiss(worker, WorkerStatus.UNFIT)
            elif isinstance(attempt.work, Multiply) and not event.lost:
                self._set_status(worker, WorkerStatus.READY)
                self.policy.failed(attempt.work, event.blames_data)
            else:
                self._rest(worker)
            self._offer_again(attempt.work)
            return
        self._rest(worker)
        dispensable = attempt.spare or isinstance(attempt.work, Ping)
        if not dispensable and self._queue.record_failure(attempt, event, self._now):
            self._instructions.append(GiveUp(event.reason, blames_data=True))
        self._forget(attempt)
        self._offer_again(attempt.work)

    def _stranded(self, attempt: Attempt, suspects: tuple[str, ...]) -> None:
        """Offer the work again, excuse its worker, and have idle suspects show a sign of life."""
        self._stop(attempt)
        self._times_late.pop(attempt.work, None)
        self._offer_again(attempt.work)
        if attempt.worker.status is WorkerStatus.LATE:
            self._set_status(attempt.worker, WorkerStatus.READY)
        for name in self.pool.present.intersection(suspects):
            if not self.pool.workers[name].running:
                self._assign(self.pool.workers[name], Ping())

    def _rest(self, worker: Worker) -> None:
        self._set_status(worker, WorkerStatus.RESTING)
        rest = _FIRST_REST * 2 ** min(worker.failures_in_a_row - 1, 10)
        self._set_alarm(self._now + min(rest, _LONGEST_REST), worker)

    def _judge(self, audit: Audit, auditor: Worker, passed: bool) -> None:
        """Act on an audit. An objection may be the auditor's fault, so a second one decides."""
        pending = self._queue.audits[audit.attempt]
        maker, objector = pending.attempt.worker, pending.objector
        self._drop(audit)
        if objector is None and not passed and auditor is not maker:
            pending.objector = auditor
            self._queue.add(audit)
        elif objector is not None and passed and auditor is maker:
            reason = f"workers {maker.name} and {objector.name} disagree, and no third can decide"
            self._instructions.append(GiveUp(reason, blames_data=False))
        elif passed:
            self._accept(pending.attempt)
            if objector is not None:
                self._dismiss(objector, WorkerStatus.DISTRUSTED)
        else:
            self._stop(pending.attempt)
            self._dismiss(maker, WorkerStatus.DISTRUSTED)
            self._offer_again(audit.work)

    def _accept(self, attempt: Attempt) -> None:
        self._instructions.append(Keep(attempt.number))
        self._forget(attempt)
        follow_up = self.policy.finished(attempt.work)
        for work in (attempt.work, *follow_up.obsolete):
            self._drop(work)
        for work in follow_up.work_to_do:
            self._queue.add(work)

    # Giving up on attempts and workers

    def _check_deadline(self, attempt: Attempt) -> None:
        if attempt.number not in self._on_time:
            return
        deadline = self._deadline(attempt)
        if deadline > self._now:
            self._set_alarm(deadline, attempt)
        elif self.pool.measured or self.pool.anyone_idle:
            self._mark_late(attempt)
        else:  # nobody has finished anything, so nobody is known to be late
            self._set_alarm(self._now + _FIRST_REST, attempt)

    def _mark_late(self, attempt: Attempt) -> None:
        self._on_time.discard(attempt.number)
        self._set_status(attempt.worker, WorkerStatus.LATE)
        if self._audit:
            self.pool.last_gone_silent = self._now
            self._set_alarm(self._now + WAIT_FOR_AN_AUDITOR, None)
        if not isinstance(attempt.work, Ping):
            self._times_late[attempt.work] += 1
        self._offer_again(attempt.work)
        for queued in list(attempt.worker.queued.values()):
            self._stop(queued)
            self._offer_again(queued.work)

    def _dismiss(self, worker: Worker, status: WorkerStatus) -> None:
        self._set_status(worker, status)
        for attempt in [*worker.queued.values(), *worker.running.values()]:
            self._stop(attempt)
            self._offer_again(attempt.work)
        self.policy.left(worker.name)
        if status is not WorkerStatus.GONE and not self.pool.present:
            fault = worker.cause if status is WorkerStatus.UNFIT else "returned wrong numbers"
            reason = f"worker {worker.name} {fault}, and no other is left"
            self._instructions.append(GiveUp(reason, blames_data=False))

    def _offer_again(self, work: Work) -> None:
        others = self._by_work.get(work, {})
        hopeful = (number in self._on_time or number in self._queue.audits for number in others)
        if isinstance(work, Ping) or any(hopeful) or (others and self.policy.pinned):
            return
        if isinstance(work, Multiply) and not self._queue.has_failed(work):
            self.policy.lost(work)
        else:
            self._queue.add(work)

    def _drop(self, work: Work) -> None:
        """Stop everything that is being done towards work that is no longer needed."""
        self._queue.settle(work)
        self._times_late.pop(work, None)
        for attempt in list(self._by_work.get(work, {}).values()):
            worker = attempt.worker
            was_running = attempt.number in worker.running
            if was_running:
                self._note_outrun(attempt)
            self._stop(attempt)
            # Nothing says when a stopped task ends, or whether its worker is alive at all.
            if was_running and len(worker.running) < worker.threads:
                self._assign(worker, Ping())

    def _note_outrun(self, attempt: Attempt) -> None:
        worker = attempt.worker
        elapsed = self._now - attempt.started
        expected = attempt.cost * self.pool.pace(worker)
        overdue, notable = elapsed > expected, elapsed > _ACCEPTABLE_SLOWNESS * expected + _JITTER
        worker.outrun |= (notable and not attempt.spare) or not worker.heard
        worker.stalls += attempt.number not in self._on_time
        if overdue and isinstance(attempt.work, Multiply) and attempt.cost and self.pool.measured:
            self.pool.observe(worker, elapsed / attempt.cost)

    def _stop(self, attempt: Attempt) -> None:
        self._instructions.append(Stop(attempt.number, attempt.started))
        if attempt.number in self._attempts:
            self._vacate(attempt)
        self._forget(attempt)

    def _vacate(self, attempt: Attempt) -> None:
        """Take an attempt off its worker, where the next in line starts."""
        worker = attempt.worker
        del self._attempts[attempt.number]
        self._on_time.discard(attempt.number)
        worker.running.pop(attempt.number, None)
        worker.queued.pop(attempt.number, None)
        if worker.queued and len(worker.running) < worker.threads:
            self._begin(worker.queued.pop(next(iter(worker.queued))))
        self.pool.note_if_idle(worker)

    def _forget(self, attempt: Attempt) -> None:
        siblings = self._by_work[attempt.work]
        del siblings[attempt.number]
        if not siblings:
            del self._by_work[attempt.work]
        if self._queue.audits.pop(attempt.number, None):
            assert isinstance(attempt.work, Multiply | Decode | Add)
            self._drop(Audit(attempt.number, attempt.work))

    def _set_status(self, worker: Worker, status: WorkerStatus) -> None:
        self.pool.set_status(worker, status)
        self.policy.set_available(worker.name, worker.threads, status is WorkerStatus.READY)

    # Handing out work

    def _hand_out(self, concerned: list[Worker]) -> None:
        """Fill free threads, fastest first; then queue one task behind each busy thread."""
        declined = []
        while not self.policy.pinned and (worker := self.pool.pop_idle()) is not None:
            if self._give(worker, ahead=False):
                self.pool.note_if_idle(worker)
                continue
            declined.append(worker)
            # What a faster worker declines a slower one would too, unless it was its own work.
            if not (self._queue.waiting or worker.running or self.policy.locality):
                break
        for worker in declined:
            self.pool.note_if_idle(worker)
        for worker in concerned if self.policy.pinned else ():
            while worker.has_free_thread and self._give(worker, ahead=False):
                pass
        for worker in concerned:
            while worker.status is WorkerStatus.READY and len(worker.queued) < worker.threads:
                if not self._give(worker, ahead=not worker.has_free_thread):
                    break

    def _give(self, worker: Worker, *, ahead: bool) -> bool:
        suits, is_own = partial(self._suits, worker, ahead), partial(self._is_own, worker)
        done_at = partial(self.pool.done_at, self._now)
        offer = Offer(worker.name, self._now, suits, ahead, is_own, done_at)
        # Shares that are cheap only here go first. Anyone who is idle later can do the rest.
        sources = (self._queue.take, self.policy.needed)[:: -1 if self.policy.locality else 1]
        if work := sources[0](offer) or sources[1](offer):
            self._assign(worker, work)
        elif work := None if ahead else self.policy.spare(offer):
            self._assign(worker, work, spare=True)
        return work is not None

    def _is_own(self, worker: Worker, work: Work) -> bool:
        """Whether a second attempt should go elsewhere, since a worker's threads fail together."""
        others = len(self.pool.responsive) > (worker.name in self.pool.responsive)
        attempts = self._by_work.get(work, {}).values()
        return others and any(one.number in worker.running for one in attempts)

    def _suits(self, worker: Worker, ahead: bool, work: Work) -> bool:
        """Whether the worker would be done with the work before the others run out of theirs."""
        if not self._queue.allows(worker, work, self._now):
            return False
        if self._is_own(worker, work) and not isinstance(work, Audit):  # which few may do
            return False
        cost, pace = self._estimate(work).total, self.pool.pace(worker)
        typical = cost * self.pool.typical_pace
        backlog = self.policy.backlog + self._queue.waiting.cost
        # On average, half of the work that is under way has yet to be done.
        horizon = self.pool.seconds_for(backlog + self._on_time.cost / 2)
        if ahead:
            free_at = min(map(self._expected_end, worker.running.values()))
            wait = max(free_at - self._now, 0)
            return wait + cost * pace < horizon
        return cost * pace <= max(horizon, _ACCEPTABLE_SLOWNESS * typical) or not self._on_time

    def _assign(self, worker: Worker, work: Work, *, spare: bool = False) -> None:
        attempt = Attempt(next(self._numbers), work, worker, self._estimate(work).total, spare)
        self._attempts[attempt.number] = self._by_work[work][attempt.number] = attempt
        self._on_time.add(attempt.number, attempt.cost)
        self._instructions.append(Start(attempt.number, worker.name, work, spare))
        if len(worker.running) < worker.threads:
            self._begin(attempt)
        else:
            worker.queued[attempt.number] = attempt

    def _begin(self, attempt: Attempt) -> None:
        attempt.started = self._now
        attempt.worker.running[attempt.number] = attempt
        if self.policy.patience is not None:
            self._set_alarm(self._deadline(attempt), attempt)
        if not attempt.spare:
            self.policy.started(attempt.work, self._expected_end(attempt))

    def _expected_end(self, attempt: Attempt) -> float:
        return attempt.started + attempt.cost * self.pool.pace(attempt.worker)

    def _deadline(self, attempt: Attempt) -> float:
        """Return when an attempt is late. Work that was late may just be slow, so gets longer."""
        patience = self.policy.patience
        assert patience is not None
        allowed = patience.allowed(attempt.cost * self.pool.pace(attempt.worker))
        return attempt.started + allowed * 1.5 ** min(self._times_late[attempt.work], 30)

    def _set_alarm(self, time: float, subject: Attempt | Worker | None) -> None:
        heapq.heappush(self._alarms, (time, next(self._alarm_order), subject))
