"""The policy for a persisted matrix: products first, and loading in between."""

from __future__ import annotations

import itertools
import math

from hcmm_dask.dispatch.layer_state import IsAccurate
from hcmm_dask.dispatch.messages import Multiply, Work
from hcmm_dask.dispatch.persisted.forward import ForwardPass
from hcmm_dask.dispatch.persisted.holdings import Holdings
from hcmm_dask.dispatch.persisted.passes import Pass
from hcmm_dask.dispatch.persisted.transposed import TransposedPass
from hcmm_dask.dispatch.persisted.work import Apply, Load
from hcmm_dask.dispatch.policy import Deadline, FollowUp, Offer, Policy, Review


class PersistedPolicy(Policy):
    """Runs one pass over the shares for each product, until the matrix is closed."""

    patience = Deadline(factor=3)  # a pass works round slow workers long before that
    pinned = True

    def __init__(self, holdings: Holdings, threads_wanted: int = 0) -> None:
        self.holdings, self.threads_wanted = holdings, threads_wanted
        self.current: Pass | None = None
        self.closed = False
        self._numbers = itertools.count()
        self._withdrawn: list[Work] = []

    @property
    def done(self) -> bool:
        return self.closed

    @property
    def next_review(self) -> float:
        return min(
            self.holdings.next_review, self.current.next_review if self.current else math.inf
        )

    def begin_pass(
        self, transposed: bool, is_accurate: IsAccurate | None, reading_seconds: float
    ) -> Pass:
        """Start a product. Without `is_accurate` it is not decoded, and both ways are alike."""
        kind = TransposedPass if transposed and is_accurate else ForwardPass
        self.current = kind(
            next(self._numbers), self.holdings, is_accurate, reading_seconds, self.now
        )
        return self.current

    def end_pass(self) -> None:
        """End the current product, whether it is complete or not, and withdraw its work."""
        self._withdrawn += self.current.under_way if self.current else ()
        self.current, self.holdings.next_review = None, 0.0

    def review(self) -> Review:
        withdrawn, self._withdrawn = self._withdrawn, []
        workers = self.holdings.review(self.now)
        if self.current is not None:
            withdrawn += self.current.review(self.now)
            if self.current.changed:
                workers, self.current.changed = self.holdings.available, False
        return Review(withdrawn, sorted(workers))

    def needed(self, offer: Offer) -> Multiply | None:
        if self.current is not None:
            return self.current.take(offer.worker, offer.ahead, self.now)
        return None if offer.ahead else self.holdings.next_load(offer.worker)

    def started(self, work: Work, expected_end: float) -> None:
        if self.current is not None and isinstance(work, Apply):
            self.current.started(work, self.now)

    def finished(self, work: Work) -> FollowUp:
        if isinstance(work, Load):
            self.holdings.finished(work)
            self._changed()
        elif isinstance(work, Apply) and self._is_current(work):
            assert self.current is not None
            return FollowUp(obsolete=list(self.current.finished(work, self.now)))
        return FollowUp()

    def failed(self, work: Multiply, blames_data: bool) -> None:
        if isinstance(work, Load):
            self.holdings.failed(work, self.now)
        elif isinstance(work, Apply) and work.in_memory and blames_data:
            self.holdings.lose(work.worker, work.share)
        elif isinstance(work, Apply) and self.current and self._is_current(work):
            self.current.failed(work)

    def lost(self, work: Multiply) -> None:
        if isinstance(work, Load):
            self.holdings.under_way.discard(work)
        elif isinstance(work, Apply) and self.current:
            self.current.forget(work)
        self._changed()

    def set_available(self, worker: str, threads: int, available: bool) -> None:
        self.holdings.set_available(worker, available, self.now)
        self._changed()

    def left(self, worker: str) -> None:
        self.holdings.left(worker)
        self._changed()

    def _is_current(self, work: Apply) -> bool:
        return self.current is not None and work.product == self.current.number

    def _changed(self) -> None:
        if self.current is not None:
            self.current.changed = True
