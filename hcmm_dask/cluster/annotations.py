"""What the caller's `dask.annotate` asks of a job: its workers, resources and priority."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from typing import Any

import dask
from distributed.comm import get_address_host, resolve_address

from hcmm_dask.errors import InputError

# Dask's own keys are text or tuples, and a user's function of the key may expect either.
_SAMPLE_KEYS = "multiply", ("multiply", 0, 0), ("multiply", 0, 0, 0)
_NEUTRAL: dict[str, Any] = {
    "workers": [],
    "allow_other_workers": False,
    "resources": {},
    "priority": 0,
    "retries": 0,
}


@dataclass(frozen=True)
class Annotations:
    """The limits that the caller has put on all tasks of a job."""

    workers: frozenset[str] = frozenset()
    """Names, addresses or hosts of the workers to use. An empty set stands for all."""
    allow_other_workers: bool = False
    resources: Mapping[str, float] = field(default_factory=dict)
    priority: float = 0

    @classmethod
    def current(cls) -> Annotations:
        """Read the annotations in force. A function of the key is asked once, for all tasks."""
        return cls(
            _annotation("workers", _spellings) or frozenset(),
            bool(_annotation("allow_other_workers", bool)),
            _annotation("resources", dict) or {},
            _annotation("priority", _number) or 0,
        )

    def threads(self, workers: Mapping[str, Mapping[str, Any]]) -> dict[str, int]:
        """Return how many of our tasks each worker may run at once, if it may run any."""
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


def unannotated() -> AbstractContextManager[None]:
    """Suspend the caller's annotations, whose functions may not suit the keys of our tasks."""
    # Only those that are set, since the scheduler spends time on each annotation of each task.
    return dask.annotate(
        **{name: _NEUTRAL[name] for name in dask.get_annotations().keys() & _NEUTRAL}
    )


def _annotation(name: str, parse: Callable[[Any], Any]) -> Any:
    given = dask.get_annotations().get(name)
    failure = None
    for key in _SAMPLE_KEYS if callable(given) else _SAMPLE_KEYS[:1]:
        try:
            value = given(key) if callable(given) else given
            return None if value is None else parse(value)
        except Exception as error:  # the function is the user's, and may raise anything
            failure = error
    raise InputError(
        f"dask.annotate({name}=…) gives no value for a task with the key {key!r} ({failure!r}); "
        "annotate this call with a plain value"
    ) from failure


def _number(value: Any) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{value!r} is not a number")
    return float(value)


def _spellings(workers: Any) -> frozenset[str]:
    """Return each worker as it was given, and with its host resolved as the scheduler does it."""
    given = {str(one) for one in ([workers] if isinstance(workers, str | int) else workers)}
    resolved = set()
    for text in given:
        # A bare word is most likely a worker's name, which no name server should be asked about.
        if ":" in text or "." in text or text == "localhost":
            with suppress(OSError, ValueError):
                has_port = text.rpartition(":")[2].isdigit()
                address = resolve_address(text if has_port else f"{text}:0")
                resolved.add(address if has_port else get_address_host(address))
    return frozenset(given | resolved)
