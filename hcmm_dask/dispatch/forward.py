"""The pass for `A @ x`, and for any product that is not decoded."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import cached_property

from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.messages import Apply
from hcmm_dask.dispatch.passes import Pass, Settled


class ForwardPass(Pass):
    """Any K shares of a layer will do, so a parity share stands in for whichever is late."""

    @cached_property
    def _coded(self) -> defaultdict[int, dict[Share, Apply]]:
        return defaultdict(dict)

    def _held_work(self, worker: str) -> Apply | None:
        offers = self._offers(worker)
        if not self._is_prompt(worker):  # it has time for few, so the most needed goes first
            needs = {work: self._need(work) for work in offers}
            return max(
                (work for work in offers if needs[work]), key=needs.__getitem__, default=None
            )
        for work in offers:
            layer = work.share.layer
            if self._expected(layer).get(work.share) != worker:
                continue
            begun = (one.share for one in self._begun(layer))
            if work.share.plain or self._placement.in_order or not self._suffice(layer, begun):
                return work
        return None

    def _need(self, work: Apply) -> float:
        layer, expected = work.share.layer, self._expected(work.share.layer)
        if work.share in expected or self._suffice(layer, (x.share for x in self._begun(layer))):
            return 0
        coming = {*expected, *(one.share for one in self._under_way[layer]), *self._coded[layer]}
        short = len(self.lacking[layer]) - sum(map(self._could_count, coming))
        return 2.0**short

    def _could_count(self, share: Share) -> bool:
        return not share.plain or share.index in self.lacking[share.layer]

    def _suffice(self, layer: int, shares: Iterable[Share]) -> bool:
        missing = self._unexpected(layer)
        return not missing or bool(self._decode(layer, {*shares, *self._coded[layer]}, missing))

    def _beyond_code(self, layer: int) -> set[int]:
        return set() if self._suffice(layer, self._expected(layer)) else self._unexpected(layer)

    def _is_held(self, share: Share) -> bool:
        shares = {one for one, _ in self._holdings.in_layer(share.layer)}
        missing = self._without_holder(share.layer, shares) & self.lacking[share.layer]
        shares |= self._coded[share.layer].keys()
        return share.index not in missing or self._decode(share.layer, shares, missing) is not None

    def _arrived(self, work: Apply) -> None:
        layer = work.share.layer
        lacking, coded = self.lacking[layer], self._coded[layer]
        if work.share.plain:
            lacking.discard(work.share.index)
            self.steps.append(Settled((work,)))
        else:
            coded[work.share] = work
        if decode := self._decode(layer, coded, lacking):
            self.steps.append(Settled(tuple(coded[share] for share in decode.coded), decode))
            lacking.clear()

    def _is_wanted(self, work: Apply) -> bool:
        share = work.share
        if share.plain or share.layer not in self.lacking:
            return share.index in self.lacking.get(share.layer, ())
        return self._is_accurate is not None and share not in self._coded[share.layer]

    def _replanned(self, overdue: Collection[str]) -> list[Apply]:
        """What waits behind a slow task is chosen again, once that is done."""
        works = (work for worker in overdue for work in self._of[worker][1:])
        return [work for work in works if self._under_way[work.share.layer][work] == math.inf]
