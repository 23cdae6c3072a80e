"""Work that any worker may do, except those that have a reason to stay away from it."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from hcmm_dask.dispatch.messages import Audit, Failed, Work
from hcmm_dask.dispatch.policy import Estimate, Locality, Offer
from hcmm_dask.dispatch.tally import Tally
from hcmm_dask.dispatch.workers import Attempt, Pool, Worker

WAIT_FOR_AN_AUDITOR = 10.0
"""The seconds for which all others must be silent before a worker audits its own results."""
_WITNESSES = 3  # workers whose failure at the same work shows that the work is at fault
_LOOKING_AHEAD = 256  # so far down the queue a worker looks for work whose data it has
_CHANCES = 2  # for each worker, since a fault may pass


@dataclass
class _Failures:
    times: dict[Worker, float] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)
    blaming_data: set[Worker] = field(default_factory=set)


@dataclass
class PendingAudit:
    """A finished attempt that waits for its audit."""

    attempt: Attempt
    objector: Worker | None = None


class SharedQueue:
    """The work that waits for any worker, and who has failed at each piece of it."""

    def __init__(self, pool: Pool, estimate: Estimate, locality: Locality | None = None) -> None:
        self._pool, self._estimate, self._locality = pool, estimate, locality
        self.waiting: Tally[Work] = Tally()
        self._failures: defaultdict[Work, _Failures] = defaultdict(_Failures)
        self.audits: dict[int, PendingAudit] = {}

    def add(self, work: Work) -> None:
        self.waiting.add(work, self._estimate(work).total)

    def settle(self, work: Work) -> None:
        """Forget work that is done, or no longer needed."""
        self.waiting.discard(work)
        self._failures.pop(work, None)

    def take(self, offer: Offer) -> Work | None:
        worker = self._pool.workers[offer.worker]
        allowed = (one for one in self.waiting if self.allows(worker, one, offer.now))
        if (locality := self._locality) is not None:
            first = itertools.islice(allowed, _LOOKING_AHEAD)
            work = min(first, key=lambda one: locality.home(one) != offer.worker, default=None)
        else:
            work = next(allowed, None)
        if work is None or not offer.suits(work):
            return None
        self.waiting.discard(work)
        return work

    def allows(self, worker: Worker, work: Work, now: float) -> bool:
        """Whether a worker may take some work: its own failure only once others failed as often."""
        counts = self._failures[work].counts if work in self._failures else Counter()
        barred = self._barred(work, counts, now) if isinstance(work, Audit) else ()
        if worker.name in barred:
            return False
        return not counts or all(
            counts[other] >= counts[worker.name] or other in barred
            for other in self._pool.responsive
        )

    def has_failed(self, work: Work) -> bool:
        return work in self._failures

    def record_failure(self, attempt: Attempt, event: Failed, now: float) -> bool:
        """Note a failure, and say whether the work itself is at fault and not its workers."""
        failures, worker = self._failures[attempt.work], attempt.worker
        failures.times[worker] = now
        failures.counts[worker.name] += 1
        if event.blames_data:
            failures.blaming_data.add(worker)
        shown_healthy = [one for one, time in failures.times.items() if one.last_success > time]
        return (
            max(len(failures.blaming_data), len(shown_healthy)) >= _WITNESSES
            or all(failures.counts[name] >= _CHANCES for name in self._pool.present)
            or all(self._pool.workers[n].failures_in_a_row > _CHANCES for n in self._pool.present)
        )

    def _barred(self, audit: Audit, failures: Counter[str], now: float) -> set[str]:
        """Name those who may not audit a result. Its maker may only if nobody else is left."""
        pool, pending = self._pool, self.audits[audit.attempt]
        maker = pending.attempt.worker.name
        if pending.objector is not None:
            parties = {maker, pending.objector.name}
            return parties - {maker} if pool.present <= parties else parties
        unfit = {maker, *(name for name, count in failures.items() if count >= _CHANCES)}
        waited = now >= pool.last_gone_silent + WAIT_FOR_AN_AUDITOR
        return set() if (pool.responsive if waited else pool.present) <= unfit else {maker}
