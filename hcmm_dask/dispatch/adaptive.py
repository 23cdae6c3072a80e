"""The schemes that settle who computes what while they run: `adaptive` and `uncoded`.

A free thread takes the next share, so each worker contributes in proportion to its speed. Once
none is left, it backs up a share that is under way: with a copy, or with a parity share that
stands in for whichever tile of the layer comes last. `uncoded` only ever copies.
"""

from __future__ import annotations

import heapq
import itertools
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterator, Mapping

from hcmm_dask.coding.codes import Code, Share
from hcmm_dask.dispatch.homes import Homes
from hcmm_dask.dispatch.layer_state import IsAccurate
from hcmm_dask.dispatch.layers import LayeredPolicy
from hcmm_dask.dispatch.messages import Decode, Multiply, Work
from hcmm_dask.dispatch.policy import Estimate, FollowUp, Locality, Offer
from hcmm_dask.dispatch.tally import Tally
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.tiling import Tiling

PanelKey = tuple[int, range]


class _Waiting:
    """The shares that nobody has. Large ones go first, then those of a worker's panel or part."""

    def __init__(self, tiling: Tiling, estimate: Estimate, homes: Homes | None) -> None:
        self._tiling, self._estimate, self._homes = tiling, estimate, homes
        self.shares: Tally[Multiply] = Tally()
        self._ranks = sorted({layer.rank for layer in tiling.layers})
        self._in_order: defaultdict[int, deque[Multiply]] = defaultdict(deque)
        self._by_panel: defaultdict[tuple[int, PanelKey], deque[Multiply]] = defaultdict(deque)
        self._by_part: defaultdict[tuple[int, int], deque[Multiply]] = defaultdict(deque)
        self._held: dict[str, PanelKey] = {}

    def add(self, work: Multiply, *, again: bool) -> None:
        """A share that is added `again` goes last in its rank: its late worker may yet deliver."""
        rank = self._tiling.layers[work.share.layer].rank
        self.shares.add(work, self._estimate(work).total)
        if self._homes:
            self._homes.add(work, again=again)
            return
        self._in_order[rank].append(work)
        if not again and not self._tiling.gathered:
            panel = self._panel(work)
            self._by_panel[rank, panel].append(work)
            self._by_part[rank, panel[0]].append(work)

    def discard(self, work: Multiply) -> None:
        self.shares.discard(work)
        if self._homes:
            self._homes.discard(work)

    def take(self, offer: Offer) -> Multiply | None:
        work = self._homes.take(offer) if self._homes else self._next(offer)
        if work is not None:
            self.discard(work)
            self._held[offer.worker] = self._panel(work)
        return work

    def _next(self, offer: Offer) -> Multiply | None:
        for queue in self._queues(offer.worker):
            while queue and queue[0] not in self.shares:
                queue.popleft()
            if queue and offer.suits(queue[0]):
                return queue.popleft()
            if queue and offer.ahead:  # the small shares are for evening out the end
                break
        return None

    def _queues(self, worker: str) -> Iterator[deque[Multiply]]:
        for rank in self._ranks:
            if worker in self._held:
                yield self._by_panel[rank, self._held[worker]]
                if len(self._tiling.parts) > 1:
                    yield self._by_part[rank, self._held[worker][0]]
            yield self._in_order[rank]

    def _panel(self, work: Multiply) -> PanelKey:
        share = work.share
        layer = self._tiling.layers[share.layer]
        if self._tiling.holds_rows:
            return layer.part, layer.rows[share.rows[0]]
        return layer.part, layer.columns[share.columns[0]]


class _WithoutBackup:
    """The running shares without a backup. Overdue ones go first, then those that end last."""

    def __init__(self) -> None:
        self._ends: dict[Multiply, float] = {}
        self._earliest: list[tuple[float, int, Multiply]] = []
        self._latest: list[tuple[float, int, Multiply]] = []
        self._order = itertools.count()

    def __len__(self) -> int:
        return len(self._ends)

    def add(self, work: Multiply, expected_end: float) -> None:
        self._ends[work] = expected_end
        heapq.heappush(self._earliest, (expected_end, next(self._order), work))
        heapq.heappush(self._latest, (-expected_end, next(self._order), work))

    def discard(self, work: Multiply) -> None:
        self._ends.pop(work, None)

    def expected_end(self, work: Multiply) -> float:
        return self._ends[work]

    def most_urgent(self, offer: Offer) -> Multiply | None:
        earliest = self._first(self._earliest, offer)
        if earliest is None or self._ends[earliest] < offer.now:
            return earliest
        return self._first(self._latest, offer)

    def _first(self, heap: list[tuple[float, int, Multiply]], offer: Offer) -> Multiply | None:
        own = []
        while heap:
            end, _, work = heap[0]
            running = self._ends.get(work) == abs(end)
            if running and not offer.is_own(work):
                break
            entry = heapq.heappop(heap)
            own += [entry] if running else []
        first = heap[0][2] if heap else None
        for entry in own:
            heapq.heappush(heap, entry)
        return first


class AdaptivePolicy(LayeredPolicy):
    """Hands out shares as threads come free, with at most `parity_limit` parity shares a layer."""

    def __init__(
        self,
        tiling: Tiling,
        code: Code,
        is_accurate: IsAccurate,
        resumed: Mapping[int, Collection[int]],
        *,
        estimate: Estimate,
        parity_limit: int,
        locality: Locality | None = None,
    ) -> None:
        super().__init__(tiling, code, is_accurate, resumed)
        self._estimate, self._parity_limit = estimate, parity_limit
        self.locality, self._homes = locality, Homes(locality, estimate) if locality else None
        self._waiting = _Waiting(tiling, estimate, self._homes)
        self._without_backup = _WithoutBackup()
        self._backed_up: set[Multiply] = set()
        self._extra_shares: Counter[int] = Counter()
        self._lanes: dict[str, int] = {}
        self._available_lanes = 0
        self._spent = self._estimated = Cost()
        by_part: defaultdict[int, list[Multiply]] = defaultdict(list)
        for number, state in enumerate(self.layers):
            shares = (code.share(number, index, state.grid) for index in sorted(state.lacking))
            by_part[0 if tiling.gathered else tiling.layers[number].part] += map(self.issue, shares)
        # The parts take turns, so that workers begin in different ones and read different chunks.
        for work in filter(None, itertools.chain(*itertools.zip_longest(*by_part.values()))):
            self._waiting.add(work, again=False)

    @property
    def backlog(self) -> float:
        return self._waiting.shares.cost

    def set_available(self, worker: str, threads: int, available: bool) -> None:
        self._available_lanes += threads * available - self._lanes.get(worker, 0)
        self._lanes[worker] = threads * available

    def needed(self, offer: Offer) -> Multiply | None:
        # A coded share is a chain of nodes, and a task queued behind one would cut in.
        if offer.ahead and self.tiling.gathered:
            return None
        return self._waiting.take(offer)

    def started(self, work: Work, expected_end: float) -> None:
        # A queued share begins for a moment when the one before it is stopped, even if obsolete.
        if isinstance(work, Multiply) and work in self.layers[work.share.layer].outstanding:
            self._without_backup.add(work, expected_end)

    def measured(self, work: Work, spent: Cost) -> None:
        self._spent += spent
        self._estimated += self._estimate(work)

    def spare(self, offer: Offer) -> Multiply | None:
        work = None if self._waiting.shares else self._without_backup.most_urgent(offer)
        if work is None or not offer.suits(work) or not self._is_worth_moving(work, offer):
            return None
        coded = self.tiling.gathered or self._parity_pays(work)
        self._without_backup.discard(work)
        self._backed_up.add(work)
        return self._extra_share(work.share.layer) if coded else work

    def finished(self, work: Work) -> FollowUp:
        follow_up = super().finished(work)
        for settled in (work, *follow_up.obsolete):
            if isinstance(settled, Multiply):
                self._waiting.discard(settled)
                self._without_backup.discard(settled)
                self._backed_up.discard(settled)
        if isinstance(work, Multiply) and self.tiling.gathered:
            state = self.layers[work.share.layer]
            if len(state.outstanding) < state.shortfall:
                self._waiting.add(self._extra_share(work.share.layer), again=False)
        return follow_up

    def lost(self, work: Multiply) -> None:
        self._without_backup.discard(work)
        if work.share.plain or self.tiling.gathered:
            self._waiting.add(work, again=True)

    def _is_worth_moving(self, work: Multiply, offer: Offer) -> bool:
        """Say whether a backup should fetch operands, which takes time from whoever sends them.

        It should if it is expected to win, or once the share is overdue by as long as it takes.
        """
        if self._homes is None:
            return True
        seconds = self._homes.done_away_from_home(offer, work) - offer.now
        return abs(self._without_backup.expected_end(work) - offer.now) > seconds

    def _parity_pays(self, copy: Multiply) -> bool:
        """Say whether a parity share is expected to complete the layer sooner than a copy.

        A copy is cheaper, but with too few idle threads to copy every exposed share it may be
        the wrong one, and then the layer waits for another.
        """
        layer = copy.share.layer
        lacking = tuple(sorted(self.layers[layer].lacking))
        if len(lacking) < 2 or self._extra_shares[layer] >= min(self._parity_limit, len(lacking)):
            return False
        parity = self._over_lacking(layer)
        decode = Decode(layer, (parity,), lacking[:1])
        idle = max(1, self._available_lanes - len(self._without_backup) - 2 * len(self._backed_up))
        wrong_guess = max(0.0, 1 - idle / len(self._without_backup))
        by_parity = self._expected(Multiply(parity)) + self._expected(decode)
        return by_parity < self._expected(copy) * (1 + wrong_guess)

    def _expected(self, work: Work) -> float:
        """Estimate some work's seconds at the reading and computing speeds measured so far."""
        cost, spent, estimated = self._estimate(work), self._spent, self._estimated
        reading = spent.read / estimated.read if estimated.read else 1.0
        computing = spent.compute / estimated.compute if estimated.compute else 1.0
        return (cost.read + cost.write) * reading + cost.compute * computing

    def _extra_share(self, layer: int) -> Multiply:
        work = self.issue(self._over_lacking(layer))
        self._extra_shares[layer] += 1
        return work

    def _over_lacking(self, layer: int) -> Share:
        """Make a fresh coded share over the smallest rectangle that holds the lacking tiles."""
        state = self.layers[layer]
        rows = sorted({tile // state.grid.columns for tile in state.lacking})
        columns = sorted({tile % state.grid.columns for tile in state.lacking})
        index = state.grid.tiles + self._extra_shares[layer]
        return Share(layer, index, tuple(rows), tuple(columns), plain=False)
