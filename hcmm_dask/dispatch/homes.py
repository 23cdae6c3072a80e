"""Shares that should run on the worker that has their operands, unless it is too slow for them."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from functools import partial

from hcmm_dask.dispatch.messages import Multiply
from hcmm_dask.dispatch.policy import Estimate, Locality, Offer
from hcmm_dask.dispatch.tally import Tally

_COMPARED = 48  # of the shares without a home, for the one with least to fetch


class Homes:
    """The waiting shares of each worker. It takes them from the front, and others from the back."""

    def __init__(self, locality: Locality, estimate: Estimate) -> None:
        self._locality, self._estimate = locality, estimate
        self._waiting: defaultdict[str | None, Tally[Multiply]] = defaultdict(Tally)
        self._home_of: dict[Multiply, str | None] = {}

    def add(self, work: Multiply, *, again: bool) -> None:
        """Queue a share. One that is added `again` has no home, since that has let it down."""
        home = None if again else self._locality.home(work)
        self.discard(work)
        self._waiting[home].add(work, self._estimate(work).total)
        self._home_of[work] = home

    def discard(self, work: Multiply) -> None:
        if work in self._home_of:
            self._waiting[home := self._home_of.pop(work)].discard(work)
            if not self._waiting[home]:
                del self._waiting[home]

    def take(self, offer: Offer) -> Multiply | None:
        """Choose a thread's next share: its worker's own, or else the one that moves least."""
        return self._own(offer) or self._without_home(offer) or self._taken_over(offer)

    def _own(self, offer: Offer) -> Multiply | None:
        # Near the end none is queued, so that others can still take it.
        work = next(iter(self._waiting.get(offer.worker, ())), None)
        return None if work is None or (offer.ahead and not offer.suits(work)) else work

    def _without_home(self, offer: Offer) -> Multiply | None:
        first = itertools.islice(self._waiting.get(None, ()), _COMPARED)
        work = min(first, key=partial(self._locality.moving, offer.worker), default=None)
        return work if work is not None and offer.suits(work) else None

    def _taken_over(self, offer: Offer) -> Multiply | None:
        """Choose the share that would be done last, if moving it gets it done sooner."""
        ends = [(offer.done_at(at, own.cost), at) for at, own in self._waiting.items() if at]
        if not ends or offer.worker in self._waiting:
            return None
        end, home = max(ends)
        work = next(reversed(self._waiting[home]))
        is_sooner = end == math.inf or self.done_away_from_home(offer, work) < end
        return work if is_sooner and offer.suits(work) else None

    def done_away_from_home(self, offer: Offer, work: Multiply) -> float:
        """Return when the offering worker would have fetched a share's operands and computed it."""
        cost = self._estimate(work).total + self._locality.moving(offer.worker, work)
        return offer.done_at(offer.worker, cost)
