"""Which worker holds which share, and the loading that keeps every share on one that answers."""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field

from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.messages import Load
from hcmm_dask.planning.placement import Placement

ABSENT_SECONDS, ABSENT_AT_FIRST_SECONDS = 5.0, 1.0
"""A worker that is late for this long has its shares loaded elsewhere too. During the first
loading somebody waits for that."""
RETRY_SECONDS = 10.0
MOST_WITNESSES = 8
"""Storage is taken to be at fault once so many workers, or all, have failed to read a tile."""


@dataclass(eq=False)
class _Slot:
    """A planned share. The two copies of a tile are two slots."""

    share: Share
    holders: list[str] = field(default_factory=list)
    target: str | None = None
    """Who is to load it."""
    failed: set[str] = field(default_factory=set)


class Holdings:
    def __init__(
        self, placement: Placement, seated: Sequence[str], room: Callable[[str], float]
    ) -> None:
        """`seated` names the placement's workers, and `room` gives the bytes that one may hold."""
        self.placement, self._room = placement, room
        self.present: set[str] = set()
        self.available: set[str] = set()
        self._late_since: dict[str, float] = {}
        self._layers: list[list[_Slot]] = [[] for _ in placement.layers]
        for share, worker in placement.seats:
            self._layers[share.layer].append(_Slot(share, target=seated[worker]))
        self._slots = sorted(itertools.chain(*self._layers), key=lambda slot: not slot.share.plain)
        self._of: defaultdict[str, dict[Share, None]] = defaultdict(dict)
        self._wanted: defaultdict[str, list[Load]] = defaultdict(list)
        self.under_way: set[Load] = set()
        self.next_review = 0.0
        self._retry_at = math.inf
        self.loaded = False
        """Once the first loading is over. From then on one worker loads at a time."""

    def of(self, worker: str) -> Collection[Share]:
        return self._of[worker]

    def in_layer(self, layer: int) -> Iterator[tuple[Share, str]]:
        return ((slot.share, one) for slot in self._layers[layer] for one in slot.holders)

    @property
    def nbytes(self) -> int:
        return sum(self.placement.nbytes(slot.share) * len(slot.holders) for slot in self._slots)

    @property
    def is_settled(self) -> bool:
        """Whether only late workers have more to load, and every layer can spare one more."""
        waiting = [slot for slot in self._slots if slot.target is not None]
        if not self.available or any(slot.target in self.available for slot in waiting):
            return False
        return all(map(self._survives_a_loss, {slot.share.layer for slot in waiting}))

    @property
    def is_nearly_loaded(self) -> bool:
        """Whether three workers in four have all their shares."""
        loading = {slot.target for slot in self._slots} - {None}
        return bool(self.available) and 4 * len(loading) <= len(self.present)

    @property
    def is_unreadable(self) -> bool:
        return any(all_have_failed(slot.failed, self.available) for slot in self._slots)

    def set_available(self, worker: str, available: bool, now: float) -> None:
        self.present.add(worker)
        if available != (worker in self.available):
            (self.available.add if available else self.available.discard)(worker)
            self._late_since[worker], self.next_review = now, 0.0

    def lose(self, worker: str, share: Share | None = None) -> None:
        """A worker no longer holds this share, or any."""
        for slot in self._slots if share is None else self._layers[share.layer]:
            if worker in slot.holders and share in (None, slot.share):
                slot.holders.remove(worker)
                self._of[worker].pop(slot.share, None)
        self.next_review = 0.0

    def left(self, worker: str) -> None:
        self.present.discard(worker)
        self.lose(worker)

    def next_load(self, worker: str) -> Load | None:
        others_load = self.loaded and any(load.worker in self.available for load in self.under_way)
        waiting = (load for load in self._wanted[worker] if load not in self.under_way)
        if others_load or (load := next(waiting, None)) is None:
            return None
        self.under_way.add(load)
        if load.drop:
            self.lose(worker, load.share)
        return load

    def finished(self, load: Load) -> None:
        self.under_way.discard(load)
        self._wanted[load.worker] = [one for one in self._wanted[load.worker] if one != load]
        slots = [slot for slot in self._layers[load.share.layer] if slot.share == load.share]
        if not load.drop and load.share not in self._of[load.worker]:
            slot = min(slots, key=lambda slot: (slot.target != load.worker, len(slot.holders)))
            slot.holders.append(load.worker)
            slot.target, self._of[load.worker][load.share] = None, None
        if self.loaded or any(len(slot.holders) > 1 for slot in slots):
            self.next_review = 0.0

    def failed(self, load: Load, now: float) -> None:
        for slot in self._layers[load.share.layer]:
            if slot.share == load.share and slot.target == load.worker:
                slot.failed.add(load.worker)
                slot.target = None
        self.next_review, self._retry_at = 0.0, min(self._retry_at, now + RETRY_SECONDS)

    def review(self, now: float) -> Collection[str]:
        """Find a worker for each share that needs one. Returns those who have something to do."""
        if now < self.next_review:
            return ()
        if now >= self._retry_at:
            self._retry_at = math.inf
            for slot in self._slots:
                slot.failed.clear()
        patience = ABSENT_SECONDS if self.loaded else ABSENT_AT_FIRST_SECONDS
        ends = {one: self._late_since[one] + patience for one in self.present - self.available}
        counted_on = self.available | {one for one, end in ends.items() if end > now}
        self.next_review = min([self._retry_at, *(end for end in ends.values() if end > now)])
        for slot in self._slots:
            slot.target = slot.target if slot.target in counted_on else None
        loads: Counter[str] = Counter()
        for slot in self._slots:
            loads.update(dict.fromkeys(_claims(slot), self.placement.nbytes(slot.share)))
        self._wanted.clear()
        for slot in self._slots:
            self._review(slot, counted_on, loads)
        return self._wanted.keys() & self.available

    def _review(self, slot: _Slot, counted_on: set[str], loads: Counter[str]) -> None:
        crowds = Counter(one for other in self._layers[slot.share.layer] for one in _claims(other))
        holders = sorted(counted_on.intersection(slot.holders), key=lambda one: (crowds[one], one))
        if len(holders) > 1 and holders[0] in self.available:
            self._wanted[holders[1]].append(Load(slot.share, holders[1], drop=True))
        elif slot.target is None and (not holders or crowds[holders[0]] > 1):
            size = self.placement.nbytes(slot.share)
            twins = {
                one
                for other in self._layers[slot.share.layer]
                for one in (_claims(other) if other.share == slot.share else ())
            }
            able = (
                one
                for one in self.available - slot.failed - twins
                if loads[one] + size <= self._room(one)
            )
            best = min(able, key=lambda one: (crowds[one], loads[one], one), default=None)
            if best is not None and (not holders or crowds[best] + 1 < crowds[holders[0]]):
                moving = any(one.target and one.holders for one in self._layers[slot.share.layer])
                if not (holders and moving):
                    slot.target = best
                    loads[best] += size
        if slot.target is not None:
            self._wanted[slot.target].append(Load(slot.share, slot.target))

    def _survives_a_loss(self, layer: int) -> bool:
        held = [(share, one) for share, one in self.in_layer(layer) if one in self.available]
        tiles = len(self.placement.layers[layer])
        return bool(held) and all(
            len({share for share, one in held if one != lost}) >= tiles for _, lost in held
        )


def all_have_failed(failed: Collection[str], available: set[str]) -> bool:
    return len(failed) >= MOST_WITNESSES or (bool(available) and available.issubset(failed))


def _claims(slot: _Slot) -> list[str]:
    return slot.holders if slot.target is None else [*slot.holders, slot.target]
