"""A job: an operation on a source, run under a scheme, into a sink.

`multiply`, `verify`, `persist` and `svd` differ only in what they pass here. The operation and the
source go to the workers in the job's graph, and stay the same throughout. A job then runs one or
more rounds, such as a survey and then the tiles, and each round has its own scheme and sink.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NoReturn, Self

from hcmm_dask.cluster.session import Session
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.messages import Work
from hcmm_dask.dispatch.policy import Estimate, Locality, Policy, TaskListPolicy
from hcmm_dask.engine.driver import Driver, Sink
from hcmm_dask.engine.graph import Graph
from hcmm_dask.errors import ClusterError, same_call
from hcmm_dask.options import Options
from hcmm_dask.report.records import WorkerReport

_STARTING_SECONDS = 60.0  # the longest that importing this package may excuse a worker


def _give_up(complaint: str) -> NoReturn:
    raise ClusterError(f"{complaint}, and run {same_call()} again to resume")


class Job:
    """Runs rounds of tasks on a session's workers, and frees the workers when it is left."""

    def __init__(
        self,
        session: Session,
        graph: Graph,
        estimate: Estimate,
        options: Options,
        began: float,
        locality: Locality | None = None,
    ) -> None:
        """`estimate` prices each kind of work, and `began` is when the user's call did."""
        self._graph, self.estimate, self.locality = graph, estimate, locality
        self.driver = Driver(
            session.client,
            graph,
            session.workers,
            timeout=options.timeout,
            slowness=session.slowness | dict(options.history.slowness),
            began=began,
        )
        self.coordinator = Coordinator(TaskListPolicy(()), estimate)
        """The coordinator of the latest round."""

    def __enter__(self) -> Self:
        self.driver.open()
        return self

    def __exit__(self, *error: object) -> None:
        self.driver.close()

    def run(
        self,
        scheme: Policy,
        sink: Sink,
        observe: Callable[[], None] = lambda: None,
        *,
        audit: bool = False,
        on_stall: Callable[[str], None] = _give_up,
    ) -> None:
        """Run a round until its scheme is done. With `audit`, a second worker checks each result.

        `observe` is called after every piece of news. `on_stall` is told what is wrong, for as long
        as the round has been without progress for too long.
        """
        self.coordinator = Coordinator(scheme, self.estimate, audit=audit)
        self.driver.run(self.coordinator, sink, observe, on_stall)

    def run_all(
        self, works: Iterable[Work], sink: Sink, observe: Callable[[], None] = lambda: None
    ) -> None:
        """Run a round of independent tasks, if there are any."""
        if not (scheme := TaskListPolicy(works, self.locality)).done:
            self.run(scheme, sink, observe)

    def worker_reports(self) -> tuple[WorkerReport, ...]:
        """Describe each worker's part in the job so far, without blaming one that is starting."""
        names = {address: worker.name for address, worker in self.driver.joined.items()}
        reports = self.driver.recorder.workers(self.coordinator.pool, names)
        return tuple(replace(x, trouble=None) if self._is_starting(x) else x for x in reports)

    def _is_starting(self, report: WorkerReport) -> bool:
        """Tell a worker that is still importing from a frozen one, by its heartbeats."""
        latest, first = self.driver.running.get(report.address), self.driver.joined[report.address]
        if report.trouble != "unresponsive" or report.shares or latest is None or latest.silent:
            return False
        if self.driver.now > self.driver.joined_at[report.address] + _STARTING_SECONDS:
            return False
        if self.coordinator.policy.pinned:  # it lasts long enough for missed heartbeats to show
            return True
        has_beaten = latest.last_heartbeat > first.last_heartbeat
        return has_beaten and not self._graph.has_opened(report.address)
