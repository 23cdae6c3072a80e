"""The paper's schemes: who computes which share is settled before the run.

Each worker thread takes a seat, and seat n computes share n of every layer in order. That is
`hierarchical`; `polynomial` has one layer, and `sum-rate` one layer with several shares a seat.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from hcmm_dask.coding.codes import Code
from hcmm_dask.dispatch.layer_state import IsAccurate
from hcmm_dask.dispatch.layers import LayeredPolicy
from hcmm_dask.dispatch.messages import Multiply, Work
from hcmm_dask.dispatch.policy import Deadline, FollowUp, Offer
from hcmm_dask.planning.tiling import Tiling


@dataclass
class _Seats:
    """One worker's seats, and how many of their shares it has been given."""

    numbers: range
    position: int = 0
    available: bool = False


class FixedPolicy(LayeredPolicy):
    """Gives each thread the shares of its seat, and then those that a lost worker left undone."""

    # The profile already allows for slow workers, so only the very late are replaced.
    patience: Deadline | None = Deadline(factor=4)

    def __init__(
        self,
        tiling: Tiling,
        code: Code,
        is_accurate: IsAccurate,
        resumed: Mapping[int, Collection[int]],
        *,
        seats: int,
        shares_per_seat: int = 1,
    ) -> None:
        super().__init__(tiling, code, is_accurate, resumed)
        self._planned_seats, self._shares_per_seat = seats, shares_per_seat
        self._seats: dict[str, _Seats] = {}
        self._next_seat = 0
        self._promised = [0] * len(self.layers)
        """For each layer, how many shares are under way or ahead of an available worker."""
        self._under_way: set[Multiply] = set()
        self._issued: list[set[int]] = [set() for _ in self.layers]
        self._arrived: list[set[int]] = [set() for _ in self.layers]
        self._short = dict.fromkeys(range(len(self.layers)))

    def set_available(self, worker: str, threads: int, available: bool) -> None:
        if worker not in self._seats:
            self._seats[worker] = _Seats(range(self._next_seat, self._next_seat + threads))
            self._next_seat += threads
        seats = self._seats[worker]
        if seats.available != available:
            seats.available = available
            ahead = Counter(self._step(seats, step)[0] for step in self._steps_ahead(seats))
            for layer, count in ahead.items():
                self._promise(layer, count if available else -count)

    def needed(self, offer: Offer) -> Multiply | None:
        if offer.ahead:
            return None
        seats = self._seats[offer.worker]
        for step in self._steps_ahead(seats):
            seats.position = step + 1
            layer, index = self._step(seats, step)
            self._promise(layer, -1)
            if self.layers[layer].open and index not in self._issued[layer]:
                return self._hand_out(layer, index)
        return self._take_over()

    def finished(self, work: Work) -> FollowUp:
        follow_up = super().finished(work)
        if isinstance(work, Multiply):
            self._arrived[work.share.layer].add(work.share.index)
            self.lost(work)
        return follow_up

    def lost(self, work: Multiply) -> None:
        self._promise(work.share.layer, -(work in self._under_way))
        self._under_way.discard(work)

    def _steps_ahead(self, seats: _Seats) -> range:
        return range(seats.position, len(self.layers) * self._shares_per_seat * len(seats.numbers))

    def _step(self, seats: _Seats, step: int) -> tuple[int, int]:
        """Return the layer and share index at a step of a worker's itinerary."""
        turn, thread = divmod(step, len(seats.numbers))
        layer, repeat = divmod(turn, self._shares_per_seat)
        seat = seats.numbers[thread]
        if seat < self._planned_seats:
            return layer, repeat * self._planned_seats + seat
        return layer, seat * self._shares_per_seat + repeat

    def _promise(self, layer: int, change: int) -> None:
        self._promised[layer] += change
        if self._promised[layer] < self.layers[layer].shortfall:
            self._short[layer] = None

    def _take_over(self) -> Multiply | None:
        """Hand out a share that a layer needs beyond what the available workers will bring."""
        while self._short:
            layer = next(iter(self._short))
            if self._promised[layer] < self.layers[layer].shortfall:
                return self._hand_out(layer, self._orphaned_index(layer))
            del self._short[layer]
        return None

    def _orphaned_index(self, layer: int) -> int:
        grid = self.layers[layer].grid
        return next(
            index
            for index in itertools.count()
            if index not in self._arrived[layer]
            and Multiply(self.code.share(layer, index, grid)) not in self._under_way
        )

    def _hand_out(self, layer: int, index: int) -> Multiply:
        work = self.issue(self.code.share(layer, index, self.layers[layer].grid))
        self._issued[layer].add(index)
        self._under_way.add(work)
        self._promise(layer, +1)
        return work
