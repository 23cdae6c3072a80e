"""Deciding when a job that makes no progress has waited long enough."""

from __future__ import annotations

from hcmm_dask.cluster.roster import MEMORY_SECONDS, Roster, out_of_memory
from hcmm_dask.dispatch.workers import Pool
from hcmm_dask.errors import HcmmError, option
from hcmm_dask.planning.plan import counted


class Watchdog:
    """Keeps the time since a task last finished, and how much of it all workers were paused."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._roster, self._roster_time = Roster(), 0.0
        self._progress_time = self._paused_seconds = 0.0

    def reset(self, now: float) -> None:
        """Start the clock again, because a task has finished or somebody has begun to wait."""
        self._progress_time, self._paused_seconds = now, 0.0

    def see(self, roster: Roster, now: float) -> None:
        """Take in the latest roster.

        Pauses add up, since a worker may resume when our task is withdrawn, and pause at the next.
        """
        if roster.is_paused:
            self._paused_seconds += now - max(self._roster_time, self._progress_time)
        self._roster, self._roster_time = roster, now

    def complaint(self, now: float, pool: Pool, last_error: HcmmError | None) -> str | None:
        """Say what is wrong and how to mend it, or return None while waiting still makes sense."""
        roster, overdue = self._roster, now - self._progress_time > self._timeout
        if roster.is_paused and (overdue or self._paused_seconds > MEMORY_SECONDS):
            return out_of_memory(roster.paused.values())
        if not overdue:
            return None
        state = f"{len(pool.present)} of {len(pool.workers)} workers still at work"
        if roster.paused:
            state += f" and {counted(len(roster.paused), 'worker')} paused for lack of memory"
        if last_error:
            state += f"; the last failure was: {last_error}"
        return (
            f"no task has finished for {option('timeout', self._timeout)} s, with {state}; "
            f"mend the cluster or raise {option('timeout')}"
        )
