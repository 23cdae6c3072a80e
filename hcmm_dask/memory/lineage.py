"""The functions that run on the scheduler, which alone knows how every value was computed.

Dask waits for minutes on a frozen worker that has a value or is computing one, since each key can
be in only one state. So we find the tasks that lead to such a value, to run them under new keys.
"""

from __future__ import annotations

import asyncio
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import cloudpickle
from dask.typing import Key
from distributed import Scheduler, Status
from distributed.scheduler import TaskState

_SHUFFLE_BARRIER = "shuffle-barrier-"


class Redo(NamedTuple):
    """A task to run again, on the values of its dependencies or of their replacements."""

    pickled: bytes
    dependencies: list[Key]
    resources: dict[str, float]


class Trouble(NamedTuple):
    """What stands between some keys and values that any worker can fetch."""

    replacements: dict[Key, Redo | str]
    """In an order in which to submit them. An address is that of a sound worker with a replica."""
    irreplaceable: dict[Key, str]
    """The silent worker behind each value that cannot be computed again."""
    unfinished: int
    """How many tasks are still to run."""


def find_trouble(dask_scheduler: Scheduler, keys: list[Key], silent: set[str]) -> bytes:
    """Return the pickled `Trouble` of some keys, given the addresses of the silent workers."""
    roots = [task for key in keys if (task := dask_scheduler.tasks.get(key)) is not None]
    running = {worker.address for worker in dask_scheduler.running} - silent
    stranded: dict[TaskState, None] = {}
    irreplaceable, unfinished = {}, 0
    for task in _dependencies_first(roots, silent):
        unfinished += task.state not in ("memory", "released", "erred")
        if not _is_stranded(task, stranded, silent, running):
            continue
        if _sound_holder(task, silent) or _can_run_again(task):
            stranded[task] = None
        elif culprits := silent & _whereabouts(task):
            irreplaceable[task.key] = min(culprits)
    needed = _needed([task for task in roots if task in stranded], stranded, silent)
    replacements = {task.key: _replacement(task, silent) for task in stranded if task in needed}
    pickled: bytes = cloudpickle.dumps(Trouble(replacements, irreplaceable, unfinished))
    return pickled


async def hand_over(
    dask_scheduler: Scheduler, keys: list[Key], token: str, workers: set[str], seconds: float
) -> bool:
    """Make some values a result, if all their workers answer within so many seconds.

    The tasks behind them whose keys end in `token` are then unpinned, so that Dask can run them
    again on any worker. It will prefer the given `workers`.
    """
    if not all(key in dask_scheduler.tasks for key in keys):
        return False
    tasks = [dask_scheduler.tasks[key] for key in keys]
    holders = {address for task in tasks for address in _whereabouts(task)}
    pings = (dask_scheduler.rpc(address).ping() for address in holders)
    answers = asyncio.gather(*pings, return_exceptions=True)
    done, _ = await asyncio.wait([answers], timeout=seconds)
    if not done or any(isinstance(answer, BaseException) for answer in answers.result()):
        return False
    if not all(task.state == "memory" and _whereabouts(task) <= holders for task in tasks):
        return False
    seen = set()
    while tasks:
        if (task := tasks.pop()) not in seen and str(task.key).endswith(token):
            seen.add(task)
            task.worker_restrictions, task.loose_restrictions = set(workers), True
            tasks += task.dependencies
    return True


def _dependencies_first(roots: Iterable[TaskState], silent: set[str]) -> Iterator[TaskState]:
    """Walk the graph below some tasks, as far as values that a sound worker has."""
    waiting, seen = [(task, False) for task in roots], set()
    while waiting:
        task, is_expanded = waiting.pop()
        if is_expanded:
            yield task
        elif task not in seen:
            seen.add(task)
            waiting.append((task, True))
            if not _sound_holder(task, silent):
                waiting += [(dependency, False) for dependency in task.dependencies]


def _is_stranded(
    task: TaskState, stranded: Collection[TaskState], silent: set[str], running: set[str]
) -> bool:
    """Say whether a task that depends on this one might wait for a particular worker."""
    if task.state == "memory":
        # A worker picks any of the replicas to fetch, so one on a silent worker spoils them all.
        return not silent.isdisjoint(_whereabouts(task))
    if task.state == "released":  # Dask would favour a frozen worker for it, as the least busy
        return True
    if (worker := task.processing_on) is not None:
        is_stopped = worker.status != Status.running and task not in worker.executing
        lacking = (one for one in task.dependencies if worker not in (one.who_has or ()))
        return worker.address in silent or is_stopped or any(one in stranded for one in lacking)
    pins = () if task.loose_restrictions else task.worker_restrictions or ()
    if pins and running.isdisjoint(pins) and all("://" in str(pin) for pin in pins):
        return task.state != "erred"
    return task.state != "erred" and any(one in stranded for one in task.dependencies)


def _needed(
    roots: list[TaskState], stranded: Collection[TaskState], silent: set[str]
) -> set[TaskState]:
    needed, waiting = set(), list(roots)
    while waiting:
        if (task := waiting.pop()) not in needed:
            needed.add(task)
            if not _sound_holder(task, silent):
                waiting += [one for one in task.dependencies if one in stranded]
    return needed


def _can_run_again(task: TaskState) -> bool:
    """Scattered data has no task, and a task of a peer-to-peer shuffle is bound to its worker."""
    keys = (str(one.key) for one in (task, *task.dependencies))
    is_shuffle = any(key.startswith(_SHUFFLE_BARRIER) for key in keys)
    return task.run_spec is not None and not (
        task.actor or task.has_lost_dependencies or is_shuffle
    )


def _replacement(task: TaskState, silent: set[str]) -> Redo | str:
    return _sound_holder(task, silent) or Redo(
        cloudpickle.dumps(task.run_spec),
        [dependency.key for dependency in task.dependencies],
        dict(task.resource_restrictions or {}),
    )


def _sound_holder(task: TaskState, silent: set[str]) -> str | None:
    return min({worker.address for worker in task.who_has or ()} - silent, default=None)


def _whereabouts(task: TaskState) -> set[str]:
    """Return the workers that have a task's value, or the one that is to compute it."""
    workers: Iterable[Any] = task.who_has or [task.processing_on]
    return {worker.address for worker in workers if worker is not None}
