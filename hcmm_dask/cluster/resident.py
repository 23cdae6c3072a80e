"""A matrix that stays on the workers, and the thread that drives it for as long as it does.

One coordinator runs throughout, so that it knows the workers from one product to the next, and
loads lost shares again between products.
"""

from __future__ import annotations

import atexit
import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from hcmm_dask.cluster.resident_graph import ResidentGraph
from hcmm_dask.cluster.session import Session
from hcmm_dask.cluster.share_index import Pending, ShareIndex
from hcmm_dask.coding.thin import ThinProduct, Tiles
from hcmm_dask.dashboard.feed import Feed
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.holdings import Holdings
from hcmm_dask.dispatch.messages import Apply, Load, Work
from hcmm_dask.dispatch.resident import ResidentPolicy
from hcmm_dask.errors import ClusterError, HcmmError, InputError
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.precision import Precision
from hcmm_dask.options import Options
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.placement import Placement
from hcmm_dask.planning.problem import spare_bytes
from hcmm_dask.report.records import LayerReport, Progress
from hcmm_dask.report.report import OperatorReport
from hcmm_dask.worker.shares import ResidentJob

_TASKS_REMEMBERED = 1000
_CLOSING_SECONDS, _REPORTING_SECONDS = 30, 0.25
_running: set[ResidentRun] = set()


class ResidentRun:
    """Its public methods are for other threads. It closes `resources` when it ends."""

    def __init__(
        self,
        session: Session,
        job: ResidentJob,
        placement: Placement,
        seated: Sequence[str],
        precision: Precision,
        options: Options,
        resources: ExitStack,
    ) -> None:
        self.name = job.matrix.side.source.name
        self._session, self._job, self._placement = session, job, placement
        self._timeout, self._resources = options.timeout, resources
        self._room: dict[str, float] = {}
        self._holdings = Holdings(placement, seated, self._room_of)
        self._policy = ResidentPolicy(self._holdings)
        self._index = ShareIndex(self.name, self._holdings, precision)
        self._coordinator = Coordinator(self._policy, self._estimate)
        self._graph = ResidentGraph(session.client, session.terms, job, self._holdings.lose)
        # An idle matrix makes no progress, so time is kept here and only while somebody waits.
        patient = replace(options, timeout=math.inf)
        self._driver = session.driver(self._graph, patient, time.monotonic())
        self._loaded: Future[None] = Future()
        self._ended: Future[None] = Future()
        self._products = 0
        self._waiting_since = self._load_seconds = 0.0
        self._last_report: OperatorReport | None = None
        self._one_at_a_time = threading.Lock()
        self._thread = threading.Thread(target=self._drive, name="hcmm-resident", daemon=True)

    def load(self, observe: Callable[[OperatorReport], None], *, protected: bool) -> None:
        """Returns once the matrix is `protected` as well as it can be, or else nearly loaded."""
        self._protected = protected
        self._resources.enter_context(self._driver)
        _running.add(self)
        self._thread.start()
        either = [self._loaded, self._ended]
        while not futures.wait(either, _REPORTING_SECONDS, futures.FIRST_COMPLETED).done:
            observe(self.report())
        self._wait(self._loaded)

    @property
    def tiles(self) -> Tiles:
        stock = self._placement.stock
        return Tiles(self._placement.layers, dict(self._index.facts), (stock.rows, stock.columns))

    @cached_property
    def has_parity(self) -> bool:
        return any(not seat.share.plain for seat in self._placement.seats)

    def multiply(self, product: ThinProduct, *, count: bool = False) -> Array:
        pending = Pending(product, count)
        with self._one_at_a_time:
            try:
                self._driver.post(partial(self._begin, pending))
                self._wait(pending.done)
            except BaseException:
                self._driver.post(self._end)
                raise
        return product.result()

    def report(self) -> OperatorReport:
        answer: Future[OperatorReport] = Future()
        self._driver.post(lambda: answer.set_result(self._report()))
        self._wait_for_either(answer)
        report = answer.result() if answer.done() else self._last_report
        assert report is not None
        return report

    def close(self, *, wait: bool = True) -> None:
        """The garbage collector must not `wait`: it may run on the very threads that are needed."""
        if self._thread.ident is None:
            self._resources.close()
            return
        self._driver.post(partial(setattr, self._policy, "closed", True))
        if wait:
            self._thread.join(_CLOSING_SECONDS)

    def _wait(self, future: Future[None]) -> None:
        self._wait_for_either(future)
        (future if future.done() else self._ended).result()

    def _wait_for_either(self, future: Future[Any]) -> None:
        futures.wait([future, self._ended], return_when=futures.FIRST_COMPLETED)

    # On the driver's thread

    def _drive(self) -> None:
        ending: BaseException = InputError(f"{self.name} was closed; persist it again")
        try:
            with self._resources, Feed(self._session.client) as feed:
                self._driver.run(self._coordinator, self._index, partial(self._observe, feed))
                feed.publish(self._progress())
        except BaseException as error:
            ending = error
        self._last_report = replace(self._report(), bytes_held=0)
        self._index.pending = None
        _running.discard(self)
        self._ended.set_exception(ending)

    def _begin(self, pending: Pending) -> None:
        self._index.pending, self._waiting_since = pending, self._driver.now
        self._policy.now, product = self._driver.now, pending.product
        reading = self._estimate(Apply(self._placement.plain(0, 0), "", 0, held=False)).read
        self._policy.begin_pass(
            product.transposed,
            self._index.is_accurate if product.coded else None,
            reading * self._coordinator.pool.typical_pace,
        )

    def _end(self) -> None:
        self._policy.end_pass()
        self._graph.end_product()
        self._index.pending = None

    def _observe(self, feed: Feed) -> None:
        current, pending = self._policy.current, self._index.pending
        if current is not None and pending is not None:
            while current.steps:
                self._index.follow(current.steps.popleft())
            if not current.lacking:
                self._products += 1
                self._end()
                pending.done.set_result(None)
            elif error := self._obstacle(current.is_unreadable):
                self._end()
                pending.done.set_exception(error)
        elif not self._holdings.loaded:
            if error := self._obstacle(self._holdings.is_unreadable):
                raise error
            if self._holdings.is_settled or (
                not self._protected and self._holdings.is_nearly_loaded
            ):
                self._holdings.loaded, self._load_seconds = True, self._driver.now
                self._loaded.set_result(None)
        del self._driver.recorder.timeline[:-_TASKS_REMEMBERED]
        feed.publish_if_due(self._progress)

    def _obstacle(self, unreadable: bool) -> HcmmError | None:
        driver, pool = self._driver, self._coordinator.pool
        if unreadable:
            return driver.last_error
        if driver.now - max(driver.last_progress, self._waiting_since) <= self._timeout:
            return None
        last = f"; the last failure was: {driver.last_error}" if driver.last_error else ""
        return ClusterError(
            f"no task has finished for timeout={self._timeout:g} s, with {len(pool.present)} of "
            f"{len(pool.workers)} workers still connected{last}; mend the cluster or raise timeout"
        )

    def _estimate(self, work: Work) -> Cost:
        if not isinstance(work, Load | Apply) or (isinstance(work, Load) and work.drop):
            return Cost()
        pending = self._index.pending
        width = pending.product.width if pending and isinstance(work, Apply) else 0
        reads = isinstance(work, Load) or not work.held
        source = self._job.matrix.side.source
        return self._placement.cost(work.share, width, reads, source.seekable, self._session.rates)

    def _room_of(self, worker: str) -> float:
        """As it was before any of this matrix was loaded."""
        info = self._session.workers.get(worker) or self._driver.members[worker]
        return self._room.setdefault(worker, spare_bytes(info.memory_limit, info.memory_used))

    def _report(self) -> OperatorReport:
        index, driver = self._index, self._driver
        spare = len(self._placement.seats) > self._placement.tiles
        return OperatorReport(
            source=self.name,
            products=self._products,
            tiles=index.tiles,
            tiles_decoded=index.decoded.total(),
            tiles_read=index.tiles_read,
            error_bound=index.error_bound,
            bytes_held=self._holdings.nbytes,
            bytes_read=index.bytes_read,
            load_seconds=self._load_seconds,
            workers=driver.recorder.workers(self._coordinator.pool, driver.names),
            protection="parity" if self.has_parity else "copies" if spare else "none",
        )

    def _progress(self) -> Progress:
        report, layers = self._report(), []
        for number, tiles in enumerate(self._placement.layers):
            shares = len({share for share, _ in self._holdings.in_layer(number)})
            rows, columns = (tiles[0].start, tiles[-1].stop), (0, self._placement.stock.columns)
            decoded, held = self._index.decoded[number], shares >= len(tiles)
            layers.append(LayerReport(rows, columns, (len(tiles), 1), 0, shares, decoded, held))
        counts = "products", "tiles_decoded", "tiles_read", "bytes_held"
        return Progress(
            output=self.name,
            seconds=self._driver.now,
            tiles=report.tiles,
            tiles_done=report.tiles,
            workers=report.workers,
            layers=tuple(layers),
            resident={name: getattr(report, name) for name in counts},
        )


@atexit.register
def _close_all() -> None:
    """A local cluster or a scratch folder would otherwise outlive Python."""
    for run in list(_running):
        run.close()
