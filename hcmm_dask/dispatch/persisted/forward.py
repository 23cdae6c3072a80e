"""The pass for `A @ x`, and for any product that is not decoded."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from functools import cached_property

from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.layer_state import LayerState
from hcmm_dask.dispatch.persisted.passes import Pass, Settled
from hcmm_dask.dispatch.persisted.work import Apply


class ForwardPass(Pass):
    """Any K shares of a layer will do, so a parity share stands in for whichever is late."""

    @cached_property
    def _coded_work(self) -> dict[Share, Apply]:
        """The work that delivered each coded share."""
        return {}

    def _work_in_memory(self, worker: str) -> Apply | None:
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
        """Rate a slow worker's share: 0 if its layer can do without, and more the shorter it is."""
        layer, expected = work.share.layer, self._expected(work.share.layer)
        if work.share in expected or self._suffice(layer, (x.share for x in self._begun(layer))):
            return 0
        state = self.layers[layer]
        coming = {*expected, *(one.share for one in self._started[layer]), *state.coded}
        useful = sum(not share.plain or share.index in state.lacking for share in coming)
        return 2.0 ** (len(state.lacking) - useful)

    def _suffice(self, layer: int, shares: Iterable[Share]) -> bool:
        """Whether these shares make up for all tiles that no prompt worker will deliver."""
        state, missing = self.layers[layer], self._unexpected(layer)
        return not missing or state.decode_from({*shares, *state.coded}, missing) is not None

    def _beyond_code(self, layer: int) -> set[int]:
        return set() if self._suffice(layer, self._expected(layer)) else self._unexpected(layer)

    def _to_decode(self, state: LayerState, shares: Collection[Share]) -> set[int]:
        return state.lacking - {share.index for share in shares if share.plain}

    def _arrived(self, work: Apply) -> None:
        state = self.layers[work.share.layer]
        if work.share.plain:
            state.lacking.discard(work.share.index)
            self.steps.append(Settled((work,)))
        else:
            state.coded.append(work.share)
            self._coded_work[work.share] = work
        if decode := state.decode_from(state.coded, state.lacking):
            self.steps.append(Settled(tuple(self._coded_work[x] for x in decode.coded), decode))
            state.lacking.clear()

    def _is_wanted(self, work: Apply) -> bool:
        share, state = work.share, self.layers.get(work.share.layer)
        if state is None:
            return False
        if share.plain:
            return share.index in state.lacking
        return state.is_accurate is not None and share not in state.coded

    def _replan(self, overdue: Collection[str]) -> list[Apply]:
        # What waits behind a slow task is chosen again, once that task is done.
        works = (work for worker in overdue for work in self._tasks_of[worker][1:])
        return [work for work in works if self._started[work.share.layer][work] == math.inf]
