"""The pass for `A.T @ y`.

Here the shares that will answer have to be known beforehand, since that settles what each is
multiplied by. So a late tile costs a *substitution*: one more product from each of K other shares.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.layer_state import LayerState
from hcmm_dask.dispatch.persisted.passes import Pass, Settled
from hcmm_dask.dispatch.persisted.work import Apply, Substitution


@dataclass
class _Progress:
    """How far the substitution in one layer has got."""

    substitution: Substitution
    terms: dict[Apply, bool]
    """The products that add up to its tiles, and whether each has arrived."""
    overtaking: dict[int, Apply] = field(default_factory=dict)
    """Plain products of its tiles that came in after all."""


class TransposedPass(Pass):
    """Each layer's tiles come as plain products, or together by one substitution."""

    @cached_property
    def _substituting(self) -> dict[int, _Progress]:
        return {}

    @cached_property
    def _numbers(self) -> Iterator[int]:
        return itertools.count()

    def _work_in_memory(self, worker: str) -> Apply | None:
        prompt = self._is_prompt(worker)
        for work in self._offers(worker):
            layer, tile = work.share.layer, work.share.index
            if (
                prompt
                and self._expected(layer)[work.share] == worker
                and tile not in self._substituted(layer)
            ):
                return work
            if not prompt and tile in self._beyond_code(layer):
                return work
        terms = (term for progress in self._substituting.values() for term in progress.terms)
        own = (x for x in terms if x.worker == worker and x not in self._tasks_of[worker])
        return next(filter(self._is_wanted, own), None)

    def _substituted(self, layer: int) -> Collection[int]:
        """Return the tiles of a layer's substitution, if it waits for prompt workers only."""
        if (progress := self._substituting.get(layer)) is None:
            return ()
        waiting = (term.worker for term, arrived in progress.terms.items() if not arrived)
        return progress.substitution.tiles if all(map(self._is_prompt, waiting)) else ()

    def _beyond_code(self, layer: int) -> set[int]:
        progress = self._substituting.get(layer)
        return self._unexpected(layer).difference(
            self._substituted(layer), progress.overtaking if progress else ()
        )

    def _to_decode(self, state: LayerState, shares: Collection[Share]) -> set[int]:
        # A tile whose own product has arrived is no help, since its term is another product.
        return set(range(state.grid.tiles)) - {share.index for share in shares if share.plain}

    def _arrived(self, work: Apply) -> None:
        layer = work.share.layer
        progress = self._substituting.get(layer)
        if progress and work.substitution:
            progress.terms[work] = True
            if all(progress.terms.values()):
                self.steps.append(Settled(tuple(progress.terms), progress.substitution.decode))
                self.layers[layer].lacking -= self._substituting.pop(layer).substitution.tiles
        elif progress and work.share.index in progress.substitution.tiles:
            progress.overtaking[work.share.index] = work
            if progress.overtaking.keys() == progress.substitution.tiles:
                self._abandon(layer)
        else:
            self._count(work)

    def _count(self, work: Apply) -> None:
        self.layers[work.share.layer].lacking.discard(work.share.index)
        self.steps.append(Settled((work,)))

    def _abandon(self, layer: int) -> None:
        """Give up a layer's substitution, so that the plain products of its tiles count."""
        for work in self._substituting.pop(layer).overtaking.values():
            self._count(work)

    def _is_wanted(self, work: Apply) -> bool:
        share, progress = work.share, self._substituting.get(work.share.layer)
        if work.substitution:
            return progress is not None and progress.terms.get(work) is False
        if share.layer not in self.layers or (progress and share.index in progress.overtaking):
            return False
        return share.plain and share.index in self.layers[share.layer].lacking

    def _replan(self, overdue: Collection[str]) -> list[Apply]:
        available = self._holdings.available
        for layer in self.layers:
            if layer in self._substituting and not self._can_finish(layer, self._holdings.present):
                self._abandon(layer)
            if not self._plan(layer, available - self._behind):
                self._plan(layer, available)
        return [work for work in self.under_way if not self._is_wanted(work)]

    def _can_finish(self, layer: int, usable: Collection[str]) -> bool:
        """Whether the `usable` workers can deliver the rest of a layer's substitution."""
        return all(
            arrived or (term.worker in usable and self._holds(term.worker, term.share))
            for term, arrived in self._substituting[layer].terms.items()
        )

    def _plan(self, layer: int, usable: Collection[str]) -> bool:
        """Arrange for the `usable` workers to finish a layer, and say whether they can."""
        state, progress = self.layers[layer], self._substituting.get(layer)
        holders = {share: one for share, one in self._holders(layer) if one in usable}
        missing = self._to_decode(state, holders)
        begun = {work.share.index for work in self._begun(layer)}
        tiles = state.lacking.difference(begun, progress.overtaking if progress else ())
        covered = progress is not None and missing & tiles <= progress.substitution.tiles
        if covered and self._can_finish(layer, usable):
            return True
        decode = state.decode_from(holders, missing) if missing & tiles else None
        if missing & tiles and decode is None:
            return False
        if progress:
            self._abandon(layer)
        if decode:
            substitution = Substitution(next(self._numbers), frozenset(tiles), decode)
            shares = [share for share in holders if share.plain or share in decode.coded]
            terms = (Apply(x, holders[x], self.number, substitution=substitution) for x in shares)
            self._substituting[layer] = _Progress(substitution, dict.fromkeys(terms, False))
        return True
