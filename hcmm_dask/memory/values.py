"""The values that a call keeps in the cluster's memory, and replacing those that are stranded."""

from __future__ import annotations

import itertools
import math
import operator
import pickle
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from dask.task_spec import List, Task, TaskRef
from dask.typing import Key
from dask.utils import key_split
from distributed import Client, Future, KilledWorker

from hcmm_dask.cluster.annotations import Annotations, unannotated
from hcmm_dask.cluster.probes import await_release
from hcmm_dask.cluster.roster import Roster
from hcmm_dask.cluster.wrapping import wrapped_call
from hcmm_dask.errors import ClusterError, HcmmError, InputError
from hcmm_dask.memory.lineage import Redo, Trouble, find_trouble
from hcmm_dask.storage.credentials import redact
from hcmm_dask.worker import rescue

_SECONDS_IN_TROUBLE, _SECONDS_AT_PEACE = 0.5, 2.0  # between two reviews, at least
_IDLE_FACTOR = 10  # reviews leave the scheduler alone for so many times as long as they take


@dataclass(eq=False)
class Value:
    """A chunk of an operand or what a task has made. Its future changes if it is replaced."""

    future: Future[Any]
    operand: str | None = None
    """The name of the operand, if Dask computed this from the user's own graph."""
    workers: set[str] = field(default_factory=set)
    """The workers that probably have it."""
    is_replaced: bool = False

    def raise_if_failed(self) -> None:
        """Raise if this value will never be there."""
        name = self.operand or "a part of the product"
        if self.future.status == "cancelled":
            raise ClusterError(
                f"{name} was cancelled, or needs data that only a lost worker had and that cannot "
                "be computed again; make it anew, and replicate what you scatter"
            )
        error = self.future.exception() if self.future.status == "error" else None
        if isinstance(error, KilledWorker):
            raise ClusterError(f"workers died while they computed {name}; give it smaller chunks")
        if isinstance(error, HcmmError):
            raise error
        if error is not None:
            reason = redact(f"{type(error).__name__}: {error}")
            raise InputError(f"{name} could not be computed ({reason}); mend it") from error


class Values:
    """Watches over values for as long as somebody refers to them."""

    def __init__(self, client: Client, annotations: Annotations, timeout: float) -> None:
        self.client, self.annotations, self.timeout = client, annotations, timeout
        self.token = uuid.uuid4().hex
        """The keys of all our tasks for these values end with this."""
        self.trouble = Trouble({}, {}, 0)
        """What the latest review found."""
        self.silent: set[str] = set()
        self.changes = 0
        """How often a worker has fallen silent or left, or values have been replaced."""
        self.trusted: Collection[str] = ()
        """The workers that are known to do our tasks well."""
        self.distrusted: Collection[str] = ()
        self._trials: dict[str, Future[Any]] = {}
        self.checks: dict[str, Value] = {}
        """For each operand, the task that shows that computing it again gives the same."""
        self._values: weakref.WeakSet[Value] = weakref.WeakSet()
        self._hanging_up: dict[str, Future[Any]] = {}
        self._roster, self._numbers, self._lock = Roster(), itertools.count(1), threading.Lock()
        self._patience, self._began = 0.0, time.monotonic()
        self._next_review = self._began + _SECONDS_AT_PEACE

    def watch(self, value: Value) -> Value:
        self._values.add(value)
        return value

    def close(self) -> None:
        """Release every value, also those that an error's traceback still refers to."""
        futures = [*(value.future for value in self._values), *self._hanging_up.values()]
        futures += self._trials.values()
        self._values.clear()
        for future in futures:
            future.release()
        ours = (str(future.key) for future in futures)
        await_release(self.client, [key for key in ours if key.endswith(self.token)])

    def give_away(self, values: Iterable[Value]) -> None:
        """Stop watching over values that are now the user's."""
        self._values.difference_update(values)

    def key(self, name: str) -> str:
        """Return a new key, which Dask's dashboard shows under `name`."""
        return f"{name}-{next(self._numbers)}-{self.token}"

    def submit(
        self, name: str, workers: Collection[str], *call: Any, **settings: Any
    ) -> Future[Any]:
        """Submit a function and its arguments to any one of some workers."""
        with unannotated():
            future: Future[Any] = self.client.submit(
                *call,
                key=self.key(name),
                workers=list(workers),
                priority=self.annotations.priority + 1,  # all other work waits for these
                **settings,
            )
        return future

    def on_scheduler(self, function: Callable[..., Any], **arguments: Any) -> Any:
        limit = self.timeout if self.timeout < math.inf else None
        try:
            return self.client.run_on_scheduler(function, **arguments, callback_timeout=limit)
        except (OSError, RuntimeError):
            raise ClusterError(
                "the Dask scheduler does not answer; check that it runs and connect again"
            ) from None

    def review(self, roster: Roster) -> None:
        """Take in the latest roster, and give a new future to each value that is stranded."""
        with self._lock:
            has_changed, began = self._see(roster), time.monotonic()
            self.changes += has_changed
            if not (self._values and (has_changed or began >= self._next_review)):
                return
            values = {value: value.future.key for value in self._values}
            found = self.on_scheduler(find_trouble, keys=list(values.values()), silent=self.silent)
            self.trouble, now = pickle.loads(found), time.monotonic()
            at_peace = min(max(_SECONDS_AT_PEACE, (now - self._began) / 10), self.timeout / 4)
            pause = _SECONDS_IN_TROUBLE if self.silent or has_changed else at_peace
            self._next_review = now + max(pause, _IDLE_FACTOR * (now - began))
            stranded = [x for x, key in values.items() if key in self.trouble.replacements]
            if stranded and (workers := self._able_workers()):
                self._replace(stranded, workers)
            elif stranded:
                self._next_review = now
            else:
                # Dask may have dropped a silent worker's replica while another was fetching it.
                self.hang_up([at for at, one in roster.running.items() if one.is_fetching])

    def hang_up(self, workers: Iterable[str] | None = None) -> None:
        """Have some workers, or all, give up their fetches from the silent ones."""
        if self.silent:
            call = wrapped_call(rescue.hang_up, sorted(self.silent))
            sound = set(self._roster.running if workers is None else workers) - self.silent
            for worker in sound:
                if worker not in self._hanging_up or self._hanging_up[worker].done():
                    self._hanging_up[worker] = self.submit("hang_up", [worker], *call)

    def _able_workers(self) -> list[str]:
        """List the workers for replacements. Those that may lack this package get a trial first."""
        answering = self._roster.running.keys() - self.silent - set(self.distrusted)
        for worker in answering - self._trials.keys() - set(self.trusted):
            self._trials[worker] = self.submit("probe", [worker], *wrapped_call(int))
        passed = {worker for worker, trial in self._trials.items() if trial.status == "finished"}
        return sorted(answering & {*self.trusted, *passed})

    def _see(self, roster: Roster) -> bool:
        """Note who is silent, and say whether any worker has ceased to be sound.

        A worker is also silent while a task holds the GIL. Replacing such tasks would only silence
        others, for ever. So we wait for longer than any silence that a worker has come back from.
        """
        before, self._roster = self._roster, roster
        for address in self.silent & roster.running.keys() - roster.silences.keys():
            longest = max(self._patience, 1.5 * before.silences[address])
            self._patience = min(longest, self.timeout / 4)
        sound_before = before.running.keys() - self.silent
        silent = {at for at, seconds in roster.silences.items() if seconds > self._patience}
        is_new, self.silent = bool(silent - self.silent), silent
        return is_new or bool(sound_before - roster.running.keys())

    def _replace(self, values: Collection[Value], workers: list[str]) -> None:
        replacements = self.trouble.replacements
        futures = self._run_again(replacements, workers)
        for value in values:
            old = value.future
            is_computed = isinstance(replacements[old.key], Redo)
            if value.operand and is_computed and value.operand not in self.checks:
                self._check(value.operand, old.key, futures[old.key], workers)
            value.future, value.workers = Future(futures[old.key].key, self.client), set()
            value.is_replaced = True
            old.release()
        self.changes += 1
        self.hang_up()

    def _check(self, operand: str, key: Key, replacement: Future[Any], workers: list[str]) -> None:
        """Compute one chunk a second time, to find out whether its graph is deterministic."""
        replacements, below = self.trouble.replacements, {key}
        for one, step in reversed(list(replacements.items())):
            if one in below and isinstance(step, Redo):
                below.update(step.dependencies)
        again = {one: step for one, step in replacements.items() if one in below}
        twin = self._run_again(again, workers)[key]
        check = self.submit("compare", workers, rescue.require_same, operand, replacement, twin)
        self.checks[operand] = self.watch(Value(check))

    def _run_again(
        self, replacements: Mapping[Key, Redo | str], workers: list[str]
    ) -> dict[Key, Future[Any]]:
        futures: dict[Key, Future[Any]] = {}
        for key, step in replacements.items():
            if isinstance(step, str):
                futures[key] = self.submit(
                    key_split(key), [step], operator.getitem, [TaskRef(key)], 0
                )
            else:
                call, name = _call(step.pickled, step.dependencies, futures), key_split(key)
                futures[key] = self.submit(name, workers, *call, resources=step.resources)
        return futures


def _call(
    pickled: bytes, dependencies: Iterable[Key], replaced: Mapping[Key, Future[Any]]
) -> tuple[Any, ...]:
    """Return the call of a pickled task, which takes its dependencies under their old keys."""
    pairs = (List(x, TaskRef(replaced[x].key if x in replaced else x)) for x in dependencies)
    return operator.call, Task(None, pickle.loads, pickled), Task(None, dict, List(*pairs))
