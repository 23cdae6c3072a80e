"""One product over the shares that workers hold: who multiplies which, and when that is enough.

Workers take their plain shares. One that needs half as long again as the others is *behind*, and
nothing more is expected of it, though whatever it delivers counts. Its tiles come from parity or
copies, and beyond those from storage. So a healthy cluster does no work twice.
"""

from __future__ import annotations

import bisect
import math
from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.holdings import Holdings, all_have_failed
from hcmm_dask.dispatch.layers import IsAccurate
from hcmm_dask.dispatch.messages import Apply, Decode

_BEHIND_FACTOR, _BEHIND_GRACE = 1.4, 0.04


@dataclass(frozen=True)
class Settled:
    """Products that now count: plain ones as they are, or those that a decode rests on."""

    works: tuple[Apply, ...]
    decode: Decode | None = None


class Pass(ABC):
    def __init__(
        self,
        number: int,
        holdings: Holdings,
        is_accurate: IsAccurate | None,
        reading_seconds: float,
        now: float,
    ) -> None:
        """Without `is_accurate` nothing is decoded. A tile takes `reading_seconds` from storage."""
        self.number, self._holdings, self._is_accurate = number, holdings, is_accurate
        self._placement = holdings.placement
        self.lacking = {n: set(range(len(tiles))) for n, tiles in enumerate(self._placement.layers)}
        """By layer, for those that are not done."""
        self.steps: deque[Settled] = deque()
        self._under_way: defaultdict[int, dict[Apply, float]] = defaultdict(dict)
        """By layer, with the time at which each began."""
        self._of: defaultdict[str, list[Apply]] = defaultdict(list)
        self._heard: dict[str, float] = {}
        self._seconds: list[float] = []
        self._behind: set[str] = set()
        self._unread: defaultdict[Share, set[str]] = defaultdict(set)
        # Waiting for as long as a read takes before making one never costs more than twice.
        self._read_from, self._may_read = now + reading_seconds, False
        self.changed = True
        """Whether workers other than the last to answer may have new work."""

    @property
    def under_way(self) -> list[Apply]:
        return [work for works in self._under_way.values() for work in works]

    @property
    def next_review(self) -> float:
        soonest = min((self._heard[one] for one in self._on_trial()), default=math.inf)
        return min(soonest + self._allowed, math.inf if self._may_read else self._read_from)

    @property
    def is_unreadable(self) -> bool:
        """Whether a tile can come only from storage, and nobody can read it there."""
        return any(
            all_have_failed(failed, self._holdings.available) and not self._is_held(share)
            for share, failed in self._unread.items()
            if share.index in self.lacking.get(share.layer, ())
        )

    def review(self, now: float) -> list[Apply]:
        """Returns the work that is withdrawn."""
        overdue = [one for one in self._on_trial() if now >= self._heard[one] + self._allowed]
        self._behind.update(overdue)
        self.changed |= bool(overdue) or (now >= self._read_from and not self._may_read)
        self._may_read = now >= self._read_from
        return [self.forget(work) for work in self._replanned(overdue)] if self.changed else []

    def take(self, worker: str, ahead: bool, now: float) -> Apply | None:
        if ahead and worker in self._behind:
            return None
        work = self._held_work(worker) or self._stored_work(worker, ahead)
        if work is not None:
            self._heard[worker] = self._heard[worker] if self._of[worker] else now
            self._under_way[work.share.layer][work] = math.inf
            self._of[worker].append(work)
        return work

    def started(self, work: Apply, now: float) -> None:
        if work in self._under_way[work.share.layer]:
            self._under_way[work.share.layer][work] = now

    def finished(self, work: Apply, now: float) -> list[Apply]:
        """Returns the work that this makes obsolete."""
        layer, self._heard[work.worker] = work.share.layer, now
        seconds = now - self._under_way[layer][work]
        if work.held and seconds >= 0:
            if work.worker in self._behind and seconds < self._allowed:
                self._behind.discard(work.worker)
                self.changed = True
            bisect.insort(self._seconds, seconds)
        self._arrived(self.forget(work))
        if not self.lacking[layer]:
            del self.lacking[layer]
        return [
            self.forget(one) for one in list(self._under_way[layer]) if not self._is_wanted(one)
        ]

    def failed(self, work: Apply) -> None:
        if not work.held:
            self._unread[work.share].add(work.worker)

    def forget(self, work: Apply) -> Apply:
        if self._under_way[work.share.layer].pop(work, None) is not None:
            self._of[work.worker].remove(work)
        return work

    @property
    def _allowed(self) -> float:
        """Going by the quickest third, since half of the workers may be slow, but not by a few."""
        rank = max(len(self._seconds) // 3, len(self._heard) // 2 - 1)
        usual = self._seconds[rank] if rank < len(self._seconds) else math.inf
        return _BEHIND_FACTOR * usual + _BEHIND_GRACE

    def _on_trial(self) -> Iterator[str]:
        """Reading takes unlike times, so the coordinator alone says when that is late."""
        busy = (one for one, works in self._of.items() if works and works[0].held)
        return (one for one in busy if one not in self._behind)

    def _is_prompt(self, worker: str) -> bool:
        return worker in self._holdings.available and worker not in self._behind

    def _expected(self, layer: int) -> dict[Share, str]:
        """Who is counted on for each share: a prompt worker that is at it, or else holds it."""
        held = [pair for pair in self._holdings.in_layer(layer) if self._is_prompt(pair[1])]
        begun = [(work.share, work.worker) for work in self._begun(layer)]
        return dict([*reversed(held), *begun])

    def _begun(self, layer: int) -> Iterator[Apply]:
        works = (work for work in self._under_way[layer] if work.detour is None)
        return (work for work in works if self._is_prompt(work.worker))

    def _unexpected(self, layer: int) -> set[int]:
        return self.lacking[layer] - {one.index for one in self._expected(layer) if one.plain}

    def _offers(self, worker: str) -> list[Apply]:
        """A worker's shares that could still count. Workers start on different layers."""
        shares = self._holdings.of(worker)
        works = (Apply(share, worker, self.number) for share in shares)
        wanted = [one for one in works if one not in self._of[worker] and self._is_wanted(one)]
        if self._placement.in_order:
            return sorted(wanted, key=lambda work: (work.share.layer, work.share.index))
        return sorted(wanted, key=lambda work: (not work.share.plain, -work.share.index))

    def _stored_work(self, worker: str, ahead: bool) -> Apply | None:
        """A worker that is behind reads only what every prompt one has failed to read."""
        betters = set() if self._is_prompt(worker) else self._holdings.available - self._behind
        if betters and not self._unread:
            return None
        fallback = None
        for layer in self.lacking:
            begun = {work.share for work in self._under_way[layer]}
            for tile in sorted(self._beyond_code(layer)):
                share = self._placement.plain(layer, tile)
                work = Apply(share, worker, self.number, held=False)
                failed = self._unread.get(share, set())
                barred = worker in failed or betters - failed or share in self._holdings.of(worker)
                due = (self._may_read and not ahead) or not (share in begun or self._is_held(share))
                if due and not barred and work not in self._of[worker]:
                    if share not in begun:
                        return work
                    fallback = fallback or work
        return fallback

    def _is_held(self, share: Share) -> bool:
        """Whether the workers that are left could give the tile, if only they answered."""
        shares = {one for one, _ in self._holdings.in_layer(share.layer)}
        missing = self._without_holder(share.layer, shares)
        return share.index not in missing or self._decode(share.layer, shares, missing) is not None

    def _without_holder(self, layer: int, shares: Collection[Share]) -> set[int]:
        tiles = range(len(self._placement.layers[layer]))
        return set(tiles) - {share.index for share in shares if share.plain}

    def _decode(self, layer: int, shares: Iterable[Share], missing: Iterable[int]) -> Decode | None:
        """From as few of the coded `shares` as give the missing tiles accurately, if any do."""
        coded = tuple(sorted((one for one in shares if not one.plain), key=lambda one: one.index))
        missing = tuple(sorted(missing))
        for count in range(max(len(missing), 1), len(coded) + 1) if missing else ():
            if self._is_accurate and self._is_accurate(layer, coded[:count], missing):
                return Decode(layer, coded[:count], missing)
        return None

    @abstractmethod
    def _held_work(self, worker: str) -> Apply | None: ...

    @abstractmethod
    def _beyond_code(self, layer: int) -> set[int]:
        """Lacking tiles that prompt workers will not give from what they hold."""

    @abstractmethod
    def _arrived(self, work: Apply) -> None: ...

    @abstractmethod
    def _is_wanted(self, work: Apply) -> bool: ...

    @abstractmethod
    def _replanned(self, overdue: Collection[str]) -> list[Apply]: ...
