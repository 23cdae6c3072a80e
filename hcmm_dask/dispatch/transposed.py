"""The pass for `A.T @ y`.

Here the shares that will answer have to be known beforehand, since that settles what each is
multiplied by. So a late tile costs a *detour*: one more product from each of K other shares.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from hcmm_dask.dispatch.messages import Apply, Detour
from hcmm_dask.dispatch.passes import Pass, Settled


@dataclass
class _Route:
    detour: Detour
    terms: dict[Apply, bool]
    """Whether each has arrived."""
    overtaking: dict[int, Apply] = field(default_factory=dict)
    """Plain products of its tiles that came in after all."""


class TransposedPass(Pass):
    @cached_property
    def _routes(self) -> dict[int, _Route]:
        return {}

    @cached_property
    def _numbers(self) -> Iterator[int]:
        return itertools.count()

    def _held_work(self, worker: str) -> Apply | None:
        terms = (term for route in self._routes.values() for term in route.terms)
        own = (term for term in terms if term.worker == worker and term not in self._of[worker])
        prompt = self._is_prompt(worker)
        for work in self._offers(worker):
            layer, tile = work.share.layer, work.share.index
            if (
                prompt
                and self._expected(layer)[work.share] == worker
                and tile not in self._routed(layer)
            ):
                return work
            if not prompt and tile in self._beyond_code(layer):
                return work
        return next(filter(self._is_wanted, own), None)

    def _routed(self, layer: int) -> Collection[int]:
        """The tiles of a detour on which everybody is prompt."""
        route = self._routes.get(layer)
        waiting = (term.worker for term, done in route.terms.items() if not done) if route else ()
        return route.detour.tiles if route and all(map(self._is_prompt, waiting)) else ()

    def _beyond_code(self, layer: int) -> set[int]:
        route = self._routes.get(layer)
        return self._unexpected(layer).difference(
            self._routed(layer), route.overtaking if route else ()
        )

    def _arrived(self, work: Apply) -> None:
        layer = work.share.layer
        route = self._routes.get(layer)
        if route and work.detour:
            route.terms[work] = True
            if all(route.terms.values()):
                self.steps.append(Settled(tuple(route.terms), route.detour.decode))
                self.lacking[layer] -= self._routes.pop(layer).detour.tiles
        elif route and work.share.index in route.detour.tiles:
            route.overtaking[work.share.index] = work
            if route.overtaking.keys() == route.detour.tiles:
                self._abandon(layer)
        else:
            self._count(work)

    def _count(self, work: Apply) -> None:
        self.lacking[work.share.layer].discard(work.share.index)
        self.steps.append(Settled((work,)))

    def _abandon(self, layer: int) -> None:
        for work in self._routes.pop(layer).overtaking.values():
            self._count(work)

    def _is_wanted(self, work: Apply) -> bool:
        share, route = work.share, self._routes.get(work.share.layer)
        if work.detour:
            return route is not None and route.terms.get(work) is False
        waits = route is not None and share.index in route.overtaking
        return share.plain and share.index in self.lacking.get(share.layer, ()) and not waits

    def _replanned(self, overdue: Collection[str]) -> list[Apply]:
        """By way of prompt workers if that can be done, and else of any that answer."""
        for layer in self.lacking:
            if layer in self._routes and not self._is_passable(layer, self._holdings.present):
                self._abandon(layer)
            for usable in (self._holdings.available - self._behind, self._holdings.available):
                if self._plan(layer, usable):
                    break
        return [work for work in self.under_way if not self._is_wanted(work)]

    def _is_passable(self, layer: int, usable: Collection[str]) -> bool:
        return all(
            done or (term.worker in usable and term.share in self._holdings.of(term.worker))
            for term, done in self._routes[layer].terms.items()
        )

    def _plan(self, layer: int, usable: Collection[str]) -> bool:
        """Whether the `usable` workers can finish the layer, with a new detour if need be."""
        holders = {share: one for share, one in self._holdings.in_layer(layer) if one in usable}
        missing, route = self._without_holder(layer, holders), self._routes.get(layer)
        begun = {work.share.index for work in self._begun(layer)}
        tiles = self.lacking[layer].difference(begun, route.overtaking if route else ())
        if route and self._is_passable(layer, usable) and missing & tiles <= route.detour.tiles:
            return True
        decode = self._decode(layer, holders, missing) if missing & tiles else None
        if missing & tiles and decode is None:
            return False
        if route:
            self._abandon(layer)
        if decode:
            detour = Detour(next(self._numbers), frozenset(tiles), decode)
            shares = [share for share in holders if share.plain or share in decode.coded]
            terms = (Apply(share, holders[share], self.number, detour=detour) for share in shares)
            self._routes[layer] = _Route(detour, dict.fromkeys(terms, False))
        return True
