"""Waiting for values, or fetching them, without waiting for any particular worker."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Coroutine, Iterable
from concurrent import futures
from typing import Any

from distributed import Future

from hcmm_dask import internals
from hcmm_dask.cluster.roster import current_roster, scheduler_of
from hcmm_dask.errors import ClusterError, InputError, option
from hcmm_dask.memory import lineage
from hcmm_dask.memory.values import Value, Values

_POLL_SECONDS, _LONGEST_ROLL_CALL = 0.25, 2.0
_FETCHES_AT_ONCE = 8  # each passes through the scheduler's memory


def wait_for(values: Values, wanted: Iterable[Value]) -> None:
    """Return once all these values are in memory."""
    unfinished = [value for value in wanted if value.future.status != "finished"]
    _Wait(values).run(unfinished, lambda value: _finished(value.future))


def fetch(values: Values, wanted: Iterable[Value], take: Callable[[Value, Any], None]) -> None:
    """Bring values to the client, and `take` each once, on the client's event loop."""
    turns, taken = asyncio.Semaphore(_FETCHES_AT_ONCE), set()

    async def fetch_one(value: Value) -> bool:
        future = value.future
        while value not in taken and await _finished(future):
            async with turns:
                # `Client.gather` batches its requests, so one frozen worker would hold up all.
                reply = await scheduler_of(values.client).gather(keys=[future.key])
            if reply["status"] == "OK":
                take(value, reply["data"][future.key])
                taken.add(value)
            else:
                await asyncio.sleep(_POLL_SECONDS)
        return value in taken

    _Wait(values).run(wanted, fetch_one)


def hand_over(values: Values, result: list[Value]) -> None:
    """Return once these values are on workers that answer, and Dask could compute them again."""
    wait, seconds = _Wait(values), _POLL_SECONDS
    while True:
        wait_for(values, result)
        keys, workers = [value.future.key for value in result], set(values.trusted)
        if values.on_scheduler(
            lineage.hand_over, keys=keys, token=values.token, workers=workers, seconds=seconds
        ):
            return
        time.sleep(_POLL_SECONDS / 5)
        wait.look()
        seconds = min(1.5 * seconds, _LONGEST_ROLL_CALL)


def require_repeatable(values: Values) -> None:
    """Raise if an operand had to be computed again, and does not give the same values each time."""
    checks = list(values.checks.values())
    _Wait(values).run(checks, _ended)
    for check in checks:
        error = check.future.exception() if check.future.status == "error" else None
        if isinstance(error, InputError):
            raise error


def complaint_of_lost_data(values: Values) -> str | None:
    """Say which silent worker has data that nothing can replace, if one does."""
    if not (workers := sorted(set(values.trouble.irreplaceable.values()))):
        return None
    return (
        f"the worker at {workers[0]} has not answered for {option('timeout', values.timeout)} s, "
        "and it alone has data of an operand that cannot be computed again, such as scattered or "
        "shuffled chunks; wake it, or make the operand anew"
    )


async def _finished(future: Future[Any]) -> bool:
    while future.status not in ("finished", "error", "cancelled"):
        await internals.ended(future)
    return future.status == "finished"


async def _ended(value: Value) -> bool:
    await _finished(value.future)
    return True


class _Wait:
    """Runs a step for each of some values, and starts it again whenever it may be stuck."""

    def __init__(self, values: Values) -> None:
        self._values, self._progress_time = values, time.monotonic()

    def run(
        self, wanted: Iterable[Value], step: Callable[[Value], Coroutine[Any, Any, bool]]
    ) -> None:
        """`step` runs on the client's event loop, and gives False if its value has failed."""
        loop: Any = self._values.client.loop

        def start(value: Value) -> futures.Future[bool]:
            return asyncio.run_coroutine_threadsafe(step(value), loop.asyncio_loop)

        changes = self._values.changes
        running = {value: start(value) for value in wanted}
        try:
            while running:
                futures.wait(running.values(), _POLL_SECONDS)
                for value in [value for value, one in running.items() if one.done()]:
                    self._progress_time = time.monotonic()
                    if running.pop(value).result():
                        continue
                    value.raise_if_failed()
                    running[value] = start(value)  # it was its old future that failed
                if running:
                    self.look()
                for value in running if changes != self._values.changes else ():
                    running[value].cancel()
                    running[value] = start(value)
                changes = self._values.changes
        finally:
            for one in running.values():
                one.cancel()

    def look(self) -> None:
        """Have the values that are stranded replaced, or raise if time is up."""
        values, before = self._values, self._values.trouble.unfinished
        values.review(current_roster(values.client, values.timeout, values.annotations))
        if values.trouble.unfinished != before:
            self._progress_time = time.monotonic()
        if time.monotonic() - self._progress_time > values.timeout:
            raise ClusterError(
                complaint_of_lost_data(values)
                or f"no task has finished for {option('timeout', values.timeout)} s, while Dask "
                f"computed an array; mend the cluster or raise {option('timeout')}"
            )
