"""The throttle holds processes to shares of a core, by stopping and continuing them, on Linux.

It works from outside, so it slows all that a worker does, and every contender alike. Each line on
its standard input is a new `Orders`. When that input closes, it lets everything run and ends.
"""

from __future__ import annotations

import ctypes
import json
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Self

from hcmm_dask.errors import ClusterError
from hcmm_dask.lab.bench.cases import Phase

_TURN_SECONDS = 0.005
_SAVED_SECONDS = 0.025  # an idle worker may save up its share for this long, to answer promptly


class Orders(NamedTuple):
    """The processes to throttle, and their speeds over time. By default there are none."""

    pids: Sequence[int] = ()
    """Their parent must not reap them while the orders hold, or a pid could be used again."""
    share: float = 1.0
    """A process of speed 1 gets this fraction of a core."""
    phases: Sequence[Phase] = (Phase(0, ()),)


class Throttle:
    """Runs the throttling process for the length of a block."""

    def __enter__(self) -> Self:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,  # Ctrl-C must not end it while workers are stopped
        )
        return self

    def __exit__(self, *error: object) -> None:
        self._process.communicate()

    def order(self, orders: Orders) -> None:
        """Replace the last orders, and return once the new ones are in force."""
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        with suppress(BrokenPipeError):
            self._process.stdin.write(f"{json.dumps(orders)}\n".encode())
        if not self._process.stdout.readline():
            raise ClusterError("the process that throttles the workers ended; run the bench again")


class _Account:
    """An account of the processor time that one process may still use."""

    def __init__(self, pid: int) -> None:
        clock = ctypes.c_int()
        if failure := ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
            raise OSError(failure, os.strerror(failure))
        self._pid, self._clock = pid, clock.value
        self._used, self._balance = time.clock_gettime(self._clock), 0.0
        self._last_signal = signal.SIGCONT

    def settle(self, share: float | None, seconds: float) -> None:
        """Credit the share of these seconds, and stop the process if it has used more."""
        if share is None:
            self.send(signal.SIGKILL)
            return
        before, self._used = self._used, time.clock_gettime(self._clock)
        balance = self._balance + share * seconds - (self._used - before)
        self._balance = min(balance, share * _SAVED_SECONDS)
        self.send(signal.SIGCONT if self._balance > 0 else signal.SIGSTOP)

    def send(self, number: signal.Signals) -> None:
        if self._last_signal not in (number, signal.SIGKILL):
            self._last_signal = number
            with suppress(ProcessLookupError):
                os.kill(self._pid, number)


def _enforce(orders: Orders) -> None:
    """Enforce these orders until the next line, or the end, of standard input."""
    accounts = [_Account(pid) for pid in orders.pids]
    phases = [Phase(*phase) for phase in reversed(orders.phases)]
    began = last = time.monotonic()
    print(flush=True)
    try:
        while not select.select([sys.stdin], [], [], _TURN_SECONDS if accounts else None)[0]:
            now = time.monotonic()
            while len(phases) > 1 and phases[-2].start <= now - began:
                phases.pop()
            for account, speed in zip(accounts, phases[-1].speeds, strict=True):
                with suppress(OSError):  # it has ended by itself
                    account.settle(None if speed is None else speed * orders.share, now - last)
            last = now
    finally:
        for account in accounts:
            account.send(signal.SIGCONT)


if __name__ == "__main__":
    for line in sys.stdin:
        _enforce(Orders(*json.loads(line)))
