"""Which worker holds which share, and the loading that keeps every share on one that answers."""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.persisted.origins import Origins
from hcmm_dask.dispatch.persisted.work import Load
from hcmm_dask.planning.placement import Placement

ABSENT_SECONDS, ABSENT_AT_FIRST_SECONDS = 5.0, 1.0
"""A worker that is late for this long has its shares loaded elsewhere too. The time is shorter
during the first loading, for which somebody is waiting."""
RETRY_SECONDS = 10.0
MOST_WITNESSES = 8
"""Storage is taken to be at fault once so many workers, or all, have failed to read a tile."""


@dataclass(eq=False)
class _Slot:
    """One planned share and its whereabouts. The two copies of a tile are two slots."""

    share: Share
    holders: list[str] = field(default_factory=list)
    target: str | None = None
    """The worker that is to load it."""
    failed: set[str] = field(default_factory=set)

    @property
    def claimants(self) -> list[str]:
        """The workers that hold it or are about to."""
        return self.holders if self.target is None else [*self.holders, self.target]


class Holdings:
    """The shares of a persisted matrix, as workers come and go.

    Lost shares are loaded again, and shares move to a newcomer where that leaves each worker with
    fewer of one layer. Spare shares that too few workers could not use are loaded once more arrive.
    """

    def __init__(
        self,
        placement: Placement,
        workers: Sequence[str],
        room: Callable[[str], float],
        origins: Origins | None = None,
    ) -> None:
        """`workers` names the placement's workers, and `room` gives the bytes that one may hold."""
        self.placement, self._room, self.origins = placement, room, origins or Origins()
        self.present: set[str] = set()
        self.available: set[str] = set()
        """The workers that are present and not late."""
        self.under_way: set[Load] = set()
        self.next_review = 0.0
        self.loaded = False
        """Whether the first loading is over. From then on one worker loads at a time."""
        self._late_since: dict[str, float] = {}
        self._layers: list[list[_Slot]] = [[] for _ in placement.layers]
        self._postponed: list[Share] = []
        for share, worker in placement.assignments:
            if worker is None:
                self._postponed.append(share)
            else:
                self._layers[share.layer].append(_Slot(share, target=workers[worker]))
        self._slots = sorted(itertools.chain(*self._layers), key=lambda slot: not slot.share.plain)
        self._is_protected = not self._postponed
        self._of: defaultdict[str, dict[Share, None]] = defaultdict(dict)
        self._wanted: defaultdict[str, list[Load]] = defaultdict(list)
        self._retry_at = math.inf

    def of(self, worker: str) -> Collection[Share]:
        """Return the shares that a worker holds."""
        return self._of[worker]

    def in_layer(self, layer: int) -> Iterator[tuple[Share, str]]:
        """List each share of a layer with each worker that holds it."""
        return ((slot.share, one) for slot in self._layers[layer] for one in slot.holders)

    @property
    def nbytes(self) -> int:
        return sum(self.placement.nbytes(slot.share) * len(slot.holders) for slot in self._slots)

    @property
    def has_code(self) -> bool:
        """Whether coded shares are in use, so that a product may have to be decoded."""
        return bool(self._slots) and not self._slots[-1].share.plain

    @property
    def protection(self) -> Literal["parity", "copies", "none"]:
        """The kind of spare shares. Postponed ones count once they are loaded and spread out."""
        if not self._is_protected or len(self._slots) <= self.placement.tiles:
            return "none"
        return "parity" if self.has_code else "copies"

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
        """Note that a worker no longer holds this share, or any share."""
        for slot in self._slots if share is None else self._layers[share.layer]:
            if worker in slot.holders and share in (None, slot.share):
                slot.holders.remove(worker)
                self._of[worker].pop(slot.share, None)
        self.next_review = 0.0

    def left(self, worker: str) -> None:
        self.present.discard(worker)
        self.lose(worker)

    def next_load(self, worker: str) -> Load | None:
        """Hand out the next share that a worker should load or drop, if it may do so now."""
        others_load = self.loaded and any(load.worker in self.available for load in self.under_way)
        waiting = (load for load in self._wanted[worker] if load not in self.under_way)
        if (
            others_load
            or (load := next(filter(None, map(self._with_inputs, waiting)), None)) is None
        ):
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
        if not (load.drop or load.inputs):
            self.origins.was_read()
        if self.loaded or self.origins.uses_shares or any(slot.holders[1:] for slot in slots):
            self.next_review = 0.0

    def failed(self, load: Load, now: float) -> None:
        for slot in self._layers[load.share.layer]:
            if slot.share == load.share and slot.target == load.worker:
                slot.failed.add(load.worker)
                slot.target = None
        has_read = self.loaded and not load.inputs
        if has_read and self.origins.failed_to_read(load.worker, len(self.available)):
            for slot in self._slots:  # the workers were not at fault
                slot.failed.clear()
        self.next_review, self._retry_at = 0.0, min(self._retry_at, now + RETRY_SECONDS)

    def review(self, now: float) -> Collection[str]:
        """Find a worker for each share that needs one, and return those who have work to do."""
        if now < self.next_review:
            return ()
        if now >= self._retry_at:
            self._retry_at = math.inf
            for slot in self._slots:
                slot.failed.clear()
        if self._postponed and len(self.available) >= self.placement.protected_from:
            self._add_postponed()
        patience = ABSENT_SECONDS if self.loaded else ABSENT_AT_FIRST_SECONDS
        ends = {one: self._late_since[one] + patience for one in self.present - self.available}
        counted_on = self.available | {one for one, end in ends.items() if end > now}
        self.next_review = min([self._retry_at, *(end for end in ends.values() if end > now)])
        for slot in self._slots:
            slot.target = slot.target if slot.target in counted_on else None
        loads: Counter[str] = Counter()
        for slot in self._slots:
            loads.update(dict.fromkeys(slot.claimants, self.placement.nbytes(slot.share)))
        self._wanted.clear()
        for slot in self._slots:
            self._review(slot, counted_on, loads)
        if not (self._is_protected or self._postponed or self._wanted):
            self._is_protected = all(slot.holders for slot in self._slots)
        return self._wanted.keys() & self.available

    def _with_inputs(self, load: Load) -> Load | None:
        """Say what a share is to be made from, or return None if that has yet to be loaded."""
        if load.drop:
            return load
        layer = load.share.layer
        pairs = [pair for pair in self.in_layer(layer) if pair[1] in self.available]
        held = dict(sorted(pairs, key=lambda pair: pair[1] == load.worker))
        coming = any(slot.share.plain and slot.target for slot in self._layers[layer])
        tiles = self.placement.layers[layer].grid.tiles
        inputs = self.origins.inputs(load.share, tiles, held, tiles_are_coming=coming)
        return None if inputs is None else replace(load, inputs=inputs)

    def _add_postponed(self) -> None:
        added = [_Slot(share) for share in self._postponed]
        for slot in added:
            self._layers[slot.share.layer].append(slot)
        self._slots, self._postponed = self._slots + added, []

    def _review(self, slot: _Slot, counted_on: set[str], loads: Counter[str]) -> None:
        """Drop a surplus copy of a share, or find it a worker if it has none or a crowded one."""
        layer = self._layers[slot.share.layer]
        crowds = Counter(one for other in layer for one in other.claimants)
        holders = sorted(counted_on.intersection(slot.holders), key=lambda one: (crowds[one], one))
        if len(holders) > 1 and holders[0] in self.available:
            self._wanted[holders[1]].append(Load(slot.share, holders[1], drop=True))
        elif slot.target is None and (not holders or crowds[holders[0]] > 1):
            size = self.placement.nbytes(slot.share)
            twins = {one for x in layer if x.share == slot.share for one in x.claimants}
            able = (
                one
                for one in self.available - slot.failed - twins
                if loads[one] + size <= self._room(one)
            )
            best = min(able, key=lambda one: (crowds[one], loads[one], one), default=None)
            if best is not None and (not holders or crowds[best] + 1 < crowds[holders[0]]):
                another_moves = any(one.target and one.holders for one in layer)
                if not (holders and another_moves):
                    slot.target = best
                    loads[best] += size
        if slot.target is not None:
            self._wanted[slot.target].append(Load(slot.share, slot.target))

    def _survives_a_loss(self, layer: int) -> bool:
        held = [(share, one) for share, one in self.in_layer(layer) if one in self.available]
        tiles = self.placement.layers[layer].grid.tiles
        return bool(held) and all(
            len({share for share, one in held if one != lost}) >= tiles for _, lost in held
        )


def all_have_failed(failed: Collection[str], available: set[str]) -> bool:
    """Whether enough workers have `failed` at something to show that it is not their fault."""
    return len(failed) >= MOST_WITNESSES or (bool(available) and available.issubset(failed))
