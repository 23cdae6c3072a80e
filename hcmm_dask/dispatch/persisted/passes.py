"""One product over the shares that workers hold: who multiplies which, and when that is enough.

Workers take their plain shares. One that needs half as long again as the others is *behind*, and
nothing more is expected of it, though whatever it delivers counts. Its tiles come from parity or
copies, and beyond those from storage. So a healthy cluster does no work twice.
"""

from __future__ import annotations

import bisect
import math
from abc import ABC, abstractmethod
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.layer_state import IsAccurate, LayerState
from hcmm_dask.dispatch.messages import Decode
from hcmm_dask.dispatch.persisted.holdings import Holdings, all_have_failed
from hcmm_dask.dispatch.persisted.work import Apply
from hcmm_dask.dispatch.policy import Deadline

_BEHIND = Deadline(factor=1.4, grace=0.04)


@dataclass(frozen=True)
class Settled:
    """Products of shares that now count: plain ones as they are, or the inputs of a decode."""

    works: tuple[Apply, ...]
    decode: Decode | None = None


class Pass(ABC):
    """What the products `A @ x` and `A.T @ y` have in common."""

    def __init__(
        self,
        number: int,
        holdings: Holdings,
        is_accurate: IsAccurate | None,
        reading_seconds: float,
        now: float,
    ) -> None:
        """Without `is_accurate` nothing is decoded. A tile takes `reading_seconds` from storage."""
        self.number, self._holdings, self._placement = number, holdings, holdings.placement
        self.layers = {
            index: LayerState(index, layer.grid, is_accurate)
            for index, layer in enumerate(self._placement.layers)
        }
        """The layers that are not done, by number."""
        self.steps: deque[Settled] = deque()
        """What the client has yet to put into the result."""
        self.failures: Counter[str] = Counter()
        """How many tasks of this product have failed on each worker."""
        self.changed = True
        """Whether workers other than the last to answer may have new work."""
        self._started: defaultdict[int, dict[Apply, float]] = defaultdict(dict)
        """The work under way in each layer, with its start. That is infinite while it waits."""
        self._tasks_of: defaultdict[str, list[Apply]] = defaultdict(list)
        self._last_heard: dict[str, float] = {}
        self._durations: list[float] = []
        self._behind: set[str] = set()
        self._failed_to_read: defaultdict[Share, set[str]] = defaultdict(set)
        self._failed_in_memory: set[tuple[Share, str]] = set()
        # Waiting for as long as a read takes before making one never costs more than twice.
        self._read_from, self._may_read = now + reading_seconds, False

    @property
    def done(self) -> bool:
        return not self.layers

    @property
    def under_way(self) -> list[Apply]:
        return [work for works in self._started.values() for work in works]

    @property
    def next_review(self) -> float:
        soonest = min((self._last_heard[one] for one in self._timed_workers()), default=math.inf)
        return min(soonest + self._allowed, math.inf if self._may_read else self._read_from)

    @property
    def is_hopeless(self) -> bool:
        """Whether a tile cannot come from memory, and every worker has failed at it in storage."""
        return any(
            all_have_failed(failed, self._holdings.available) and not self._is_in_memory(share)
            for share, failed in self._failed_to_read.items()
            if share.layer in self.layers and share.index in self.layers[share.layer].lacking
        )

    def review(self, now: float) -> list[Apply]:
        """Note which workers have fallen behind, and return the work that is withdrawn for it."""
        overdue = [
            one for one in self._timed_workers() if now >= self._last_heard[one] + self._allowed
        ]
        self._behind.update(overdue)
        self.changed |= bool(overdue) or (now >= self._read_from and not self._may_read)
        self._may_read = now >= self._read_from
        return [self.forget(work) for work in self._replan(overdue)] if self.changed else []

    def take(self, worker: str, ahead: bool, now: float) -> Apply | None:
        """Choose a worker's next task. If `ahead`, it would wait behind the one that runs."""
        if ahead and worker in self._behind:
            return None
        work = self._work_in_memory(worker) or self._work_from_storage(worker, ahead)
        if work is not None:
            if not self._tasks_of[worker]:
                self._last_heard[worker] = now
            self._started[work.share.layer][work] = math.inf
            self._tasks_of[worker].append(work)
        return work

    def started(self, work: Apply, now: float) -> None:
        if work in self._started[work.share.layer]:
            self._started[work.share.layer][work] = now

    def finished(self, work: Apply, now: float) -> list[Apply]:
        """Count a result, and return the work that it makes obsolete."""
        layer, self._last_heard[work.worker] = work.share.layer, now
        seconds = now - self._started[layer][work]
        if work.in_memory and seconds >= 0:
            if work.worker in self._behind and seconds < self._allowed:
                self._behind.discard(work.worker)
                self.changed = True
            bisect.insort(self._durations, seconds)
        self._arrived(self.forget(work))
        if not self.layers[layer].lacking:
            del self.layers[layer]
        return [self.forget(one) for one in list(self._started[layer]) if not self._is_wanted(one)]

    def failed(self, work: Apply) -> None:
        """Do not ask this worker for this share again. It keeps the share for the next product."""
        self.failures[work.worker] += 1
        if work.in_memory:
            self._failed_in_memory.add((work.share, work.worker))
        else:
            self._failed_to_read[work.share].add(work.worker)

    def forget(self, work: Apply) -> Apply:
        """Stop expecting some work, and return it."""
        if self._started[work.share.layer].pop(work, None) is not None:
            self._tasks_of[work.worker].remove(work)
        return work

    @property
    def _allowed(self) -> float:
        """The seconds after which a worker is behind.

        They go by the quickest third of the tasks, since half of the workers may be slow.
        """
        rank = max(len(self._durations) // 3, len(self._last_heard) // 2 - 1)
        return _BEHIND.allowed(self._durations[rank] if rank < len(self._durations) else math.inf)

    def _timed_workers(self) -> Iterator[str]:
        """List those who may fall behind. Reads vary in time, so the coordinator judges those."""
        busy = (one for one, works in self._tasks_of.items() if works and works[0].in_memory)
        return (one for one in busy if one not in self._behind)

    def _is_prompt(self, worker: str) -> bool:
        return worker in self._holdings.available and worker not in self._behind

    def _holders(self, layer: int) -> Iterator[tuple[Share, str]]:
        """List each share of a layer with a worker that holds it and has not failed at it."""
        holders, failed = self._holdings.in_layer(layer), self._failed_in_memory
        return (one for one in holders if one not in failed) if failed else holders

    def _holds(self, worker: str, share: Share) -> bool:
        return share in self._holdings.of(worker) and (share, worker) not in self._failed_in_memory

    def _expected(self, layer: int) -> dict[Share, str]:
        """Return who is counted on for each share: a prompt worker that is at it, or holds it."""
        holding = [pair for pair in self._holders(layer) if self._is_prompt(pair[1])]
        begun = [(work.share, work.worker) for work in self._begun(layer)]
        return dict([*reversed(holding), *begun])

    def _begun(self, layer: int) -> Iterator[Apply]:
        """List the shares of a layer that prompt workers are multiplying on their own account."""
        works = (work for work in self._started[layer] if work.substitution is None)
        return (work for work in works if self._is_prompt(work.worker))

    def _unexpected(self, layer: int) -> set[int]:
        """Return the lacking tiles of a layer that no prompt worker is going to deliver."""
        coming = {share.index for share in self._expected(layer) if share.plain}
        return self.layers[layer].lacking - coming

    def _offers(self, worker: str) -> list[Apply]:
        """List a worker's shares that could still count, in the order in which to take them."""
        shares = (share for share in self._holdings.of(worker) if self._holds(worker, share))
        works = (Apply(share, worker, self.number) for share in shares)
        wanted = [x for x in works if x not in self._tasks_of[worker] and self._is_wanted(x)]
        if self._placement.in_order:
            return sorted(wanted, key=lambda work: (work.share.layer, work.share.index))
        # By position, so that workers start on different layers.
        return sorted(wanted, key=lambda work: (not work.share.plain, -work.share.index))

    def _work_from_storage(self, worker: str, ahead: bool) -> Apply | None:
        """Choose a tile to read. A worker that is behind gets only what prompt ones cannot read."""
        betters = set() if self._is_prompt(worker) else self._holdings.available - self._behind
        if betters and not self._failed_to_read:
            return None
        fallback = None
        for layer in self.layers:
            begun = {work.share for work in self._started[layer]}
            for tile in sorted(self._beyond_code(layer)):
                share = self._placement.plain(layer, tile)
                work = Apply(share, worker, self.number, in_memory=False)
                failed = self._failed_to_read.get(share, set())
                barred = worker in failed or betters - failed or self._holds(worker, share)
                has_no_other_way = share not in begun and not self._is_in_memory(share)
                due = (self._may_read and not ahead) or has_no_other_way
                if due and not barred and work not in self._tasks_of[worker]:
                    if share not in begun:
                        return work
                    fallback = fallback or work
        return fallback

    def _is_in_memory(self, share: Share) -> bool:
        """Whether the workers that are left could give a tile, if only they answered."""
        state, shares = self.layers[share.layer], {one for one, _ in self._holders(share.layer)}
        missing = self._to_decode(state, shares)
        decode = state.decode_from(shares.union(state.coded), missing)
        return share.index not in missing or decode is not None

    @abstractmethod
    def _to_decode(self, state: LayerState, shares: Collection[Share]) -> set[int]:
        """Return the tiles that a decode would have to solve for, if only `shares` answered."""

    @abstractmethod
    def _work_in_memory(self, worker: str) -> Apply | None:
        """Choose the next of a worker's own shares to multiply, if any is needed."""

    @abstractmethod
    def _beyond_code(self, layer: int) -> set[int]:
        """Return the lacking tiles that prompt workers cannot give from what they hold."""

    @abstractmethod
    def _arrived(self, work: Apply) -> None:
        """Take in a result, and add to `steps` whatever it settles."""

    @abstractmethod
    def _is_wanted(self, work: Apply) -> bool:
        """Whether the result of this work could still count."""

    @abstractmethod
    def _replan(self, overdue: Collection[str]) -> list[Apply]:
        """Work round the workers that have just fallen behind, and return the work to withdraw."""
