"""A set of things that have a cost."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator
from typing import TypeVar

T = TypeVar("T", bound=Hashable)


class Tally(Collection[T]):
    """Keeps its members in the order added, and their total cost up to date."""

    def __init__(self) -> None:
        self._costs: dict[T, float] = {}
        self.cost = 0.0

    def add(self, member: T, cost: float) -> None:
        self.cost += cost - self._costs.get(member, 0.0)
        self._costs[member] = cost

    def discard(self, member: T) -> None:
        self.cost -= self._costs.pop(member, 0.0)

    def __contains__(self, member: object) -> bool:
        return member in self._costs

    def __iter__(self) -> Iterator[T]:
        return iter(self._costs)

    def __reversed__(self) -> Iterator[T]:
        return reversed(self._costs)

    def __len__(self) -> int:
        return len(self._costs)
