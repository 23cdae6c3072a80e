"""What the caller's `dask.annotate` asks of a job: its workers, resources and priority."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import dask
from distributed.comm import get_address_host


@dataclass(frozen=True)
class Terms:
    workers: frozenset[str] = frozenset()
    """Names, addresses or hosts. None stands for all."""
    allow_other_workers: bool = False
    resources: Mapping[str, float] = field(default_factory=dict)
    priority: float = 0

    @classmethod
    def current(cls) -> Terms:
        """An annotation that is a function of the key is asked once, for all nodes."""
        annotations = dask.get_annotations()

        def given(name: str) -> Any:
            value = annotations.get(name)
            return value("multiply") if callable(value) else value

        workers = given("workers")
        workers = [workers] if isinstance(workers, str | int) else workers or ()
        return cls(
            frozenset(map(str, workers)),
            bool(given("allow_other_workers")),
            dict(given("resources") or {}),
            given("priority") or 0,
        )

    def threads(self, workers: Mapping[str, Mapping[str, Any]]) -> dict[str, int]:
        """How many tasks each worker may run at once, of those that may run any."""
        able = {address: self._capacity(worker) for address, worker in workers.items()}
        able = {address: count for address, count in able.items() if count}
        named = {at: count for at, count in able.items() if self._names(at, workers[at]["name"])}
        return named or (able if self.allow_other_workers else {})

    def __str__(self) -> str:
        asked = {"workers": sorted(self.workers), "resources": self.resources}
        return ", ".join(f"{name}={value}" for name, value in asked.items() if value)

    def _capacity(self, worker: Mapping[str, Any]) -> int:
        own = worker["resources"] or {}
        fits = (own.get(name, 0) / need for name, need in self.resources.items() if need)
        return int(min([worker["nthreads"], *fits]))

    def _names(self, address: str, name: object) -> bool:
        return not self.workers or not self.workers.isdisjoint(
            (str(name), address, address.rpartition("://")[2], get_address_host(address))
        )
