"""The thread that drives a persisted matrix for as long as it stays on the workers.

It is one job of one round, so that its coordinator knows the workers from one product to the
next, and loads lost shares again between products.
"""

from __future__ import annotations

import atexit
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from hcmm_dask.cluster.session import Session
from hcmm_dask.coding.thin import ThinProduct, Tiles
from hcmm_dask.dashboard.feed import Feed
from hcmm_dask.dispatch.messages import Work
from hcmm_dask.dispatch.persisted.holdings import Holdings
from hcmm_dask.dispatch.persisted.origins import Origins
from hcmm_dask.dispatch.persisted.passes import Pass
from hcmm_dask.dispatch.persisted.policy import PersistedPolicy
from hcmm_dask.dispatch.persisted.work import Apply, Load
from hcmm_dask.engine.job import Job
from hcmm_dask.errors import ClusterError, InputError
from hcmm_dask.memory.chunks import OperandChunks
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.precision import Precision
from hcmm_dask.options import Options
from hcmm_dask.persisted.graph import PersistedGraph
from hcmm_dask.persisted.room import Room
from hcmm_dask.persisted.share_index import Pending, ShareIndex
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.problem import spare_bytes
from hcmm_dask.report.records import LayerReport, Progress
from hcmm_dask.report.report import OperatorReport
from hcmm_dask.sources.boxes import is_in_memory
from hcmm_dask.worker.shares import PersistedSpec

_TASKS_REMEMBERED = 1000
_CLOSING_SECONDS, _REPORTING_SECONDS = 30, 0.25
_running: set[PersistedRun] = set()


class PersistedRun:
    """A persisted matrix's driver, on a thread of its own.

    The public methods are for other threads. `resources` are closed when the run ends.
    """

    def __init__(
        self,
        session: Session,
        spec: PersistedSpec,
        chunks: OperandChunks,
        room: Room,
        precision: Precision,
        options: Options,
        resources: ExitStack,
    ) -> None:
        self.name = spec.matrix.side.source.name
        self._session, self._spec, self._resources = session, spec, resources
        self._placement, self._task_bytes = room.placement, room.task_bytes
        self._chunks, self._reads_memory = chunks, is_in_memory(spec.matrix.side.source)
        # A worker would fetch a whole layer's chunks at once, and it fetches shares one by one.
        origins = Origins(prefers_shares=self._reads_memory)
        self._holdings = Holdings(room.placement, room.workers, self._bytes_free_on, origins)
        self._policy = PersistedPolicy(self._holdings, room.threads_wanted)
        self._index = ShareIndex(self.name, self._holdings, precision)
        origins.can_rebuild = self._index.can_rebuild
        self._graph = PersistedGraph(spec, chunks, self._holdings.lose)
        self._job = Job(session, self._graph, self._estimate, options, time.monotonic())
        self._driver = self._job.driver
        self._loaded: Future[None] = Future()
        self._ended: Future[None] = Future()
        self._products, self._load_seconds = 0, 0.0
        self._last_report: OperatorReport | None = None
        self._one_at_a_time = threading.Lock()
        self._thread = threading.Thread(target=self._drive, name="hcmm-persisted", daemon=True)

    def load(self, observe: Callable[[OperatorReport], None], *, protected: bool) -> None:
        """Start the run, and wait until the matrix is nearly loaded or, if asked, `protected`."""
        self._protected = protected
        self._resources.enter_context(self._job)
        _running.add(self)
        self._thread.start()
        either = [self._loaded, self._ended]
        while not futures.wait(either, _REPORTING_SECONDS, futures.FIRST_COMPLETED).done:
            observe(self.report())
        self._wait(self._loaded)

    @property
    def tiles(self) -> Tiles:
        return self._index.tiles

    @property
    def has_code(self) -> bool:
        return self._holdings.has_code

    @property
    def is_rounded(self) -> bool:
        """Whether a tile was rebuilt from parity, so that its zeros may no longer be exact."""
        return any(list(self._index.drift.values()))

    def widest_block(self, itemsize: int) -> int:
        """Return how many columns of a thin operand, and of its result, fit in one task."""
        size, layers = self._placement.size, self._placement.layers
        height = max(layer.share_shape[0] for layer in layers)
        return max(1, self._task_bytes // ((height + size.columns) * itemsize))

    def multiply(self, blocks: Iterable[ThinProduct], *, count: bool = False) -> Iterator[Array]:
        """Yield the result of each block of one product's columns."""
        for block in blocks:
            pending = Pending(block, count)
            with self._one_at_a_time:
                try:
                    self._driver.post(partial(self._begin, pending))
                    self._wait(pending.done)
                except BaseException:
                    self._driver.post(self._end)
                    raise
            yield block.result()
        with self._one_at_a_time:
            self._products += 1

    def report(self) -> OperatorReport:
        answer: Future[OperatorReport] = Future()
        self._driver.post(lambda: answer.set_result(self._report()))
        self._wait_for_either(answer)
        report = answer.result() if answer.done() else self._last_report
        assert report is not None
        return report

    def close(self, *, wait: bool = True) -> None:
        """Free the workers. The garbage collector must not `wait`, as it may run on any thread."""
        if self._thread.ident is None:
            self._resources.close()
            return
        self._driver.post(partial(setattr, self._policy, "closed", True))
        if wait:
            self._thread.join(_CLOSING_SECONDS)

    def _wait(self, future: Future[None]) -> None:
        """Wait for a future, and raise its error or else the one that ended the run."""
        self._wait_for_either(future)
        (future if future.done() else self._ended).result()

    def _wait_for_either(self, future: Future[Any]) -> None:
        futures.wait([future, self._ended], return_when=futures.FIRST_COMPLETED)

    # On the driver's thread

    def _drive(self) -> None:
        ending: BaseException = InputError(f"{self.name} was closed; persist it again")
        try:
            with self._resources, Feed(self._session.client) as feed:
                observe = partial(self._observe, feed)
                self._job.run(self._policy, self._index, observe, on_stall=self._stalled)
                feed.publish(self._progress())
        except BaseException as error:
            ending = error
        self._last_report = replace(self._report(), bytes_held=0)
        self._index.pending = None
        _running.discard(self)
        self._ended.set_exception(ending)

    def _begin(self, pending: Pending) -> None:
        self._index.pending, self._policy.now = pending, self._driver.now
        self._driver.watchdog.reset(self._driver.now)
        reading = self._estimate(Apply(self._placement.plain(0, 0), "", 0, in_memory=False)).read
        computing = 0.0 if self._chunks.is_kept else self._chunks.computing_seconds
        self._policy.begin_pass(
            pending.product.transposed,
            self._index.is_accurate if pending.product.coded else None,
            reading * self._job.coordinator.pool.typical_pace + computing,
        )

    def _end(self, error: BaseException | None = None) -> None:
        """End the current product, if there is one, and wake its caller."""
        pending, self._index.pending = self._index.pending, None
        self._policy.end_pass()
        self._graph.end_product()
        if pending is not None and error is not None:
            pending.done.set_exception(error)
        elif pending is not None:
            pending.done.set_result(None)

    def _stalled(self, complaint: str) -> None:
        """Fail whoever is waiting. A matrix that is idle makes no progress, and needs none."""
        if not self._holdings.loaded:
            raise ClusterError(complaint)
        if self._index.pending is not None:
            self._end(ClusterError(complaint))

    def _observe(self, feed: Feed) -> None:
        if self._policy.current is not None:
            self._advance_product(self._policy.current)
        elif not self._holdings.loaded:
            self._advance_loading()
        del self._driver.recorder.timeline[:-_TASKS_REMEMBERED]
        feed.publish_if_due(self._progress)

    def _advance_product(self, current: Pass) -> None:
        try:
            while current.steps:
                self._index.settle(current.steps.popleft())
        except MemoryError as error:
            self._end(error)
            return
        if current.done:
            self._end()
        elif current.is_hopeless and (failure := self._driver.last_error):
            self._job.coordinator.pool.pardon(current.failures)
            self._end(failure)

    def _advance_loading(self) -> None:
        holdings = self._holdings
        if holdings.is_unreadable and (failure := self._driver.last_error):
            raise failure
        if holdings.is_settled or (not self._protected and holdings.is_nearly_loaded):
            holdings.loaded, self._load_seconds = True, self._driver.now
            self._loaded.set_result(None)

    def _estimate(self, work: Work) -> Cost:
        if not isinstance(work, Load | Apply) or (isinstance(work, Load) and work.drop):
            return Cost()
        pending = self._index.pending
        width = pending.product.width if pending and isinstance(work, Apply) else 0
        reads = isinstance(work, Load) or not work.in_memory
        source = self._spec.matrix.side.source
        rates, inputs = self._session.rates, work.inputs if isinstance(work, Load) else ()
        cost = self._placement.cost(
            work.share, width, reads, source.seekable or bool(inputs), rates
        )
        fetched = len(inputs) or len(work.share.rows) * (reads and self._reads_memory)
        return cost + Cost(
            fetched * (self._placement.nbytes(work.share) / rates.moving + rates.task)
        )

    def _bytes_free_on(self, worker: str) -> float:
        """Return the room that a worker had before any of this matrix was loaded."""
        info = self._driver.joined[worker]
        return spare_bytes(info.memory_limit, info.memory_used)

    def _report(self) -> OperatorReport:
        index = self._index
        return OperatorReport(
            source=self.name,
            products=self._products,
            tiles=index.tiles_multiplied,
            tiles_decoded=index.decoded.total(),
            tiles_read=index.tiles_read,
            error_bound=index.error_bound,
            bytes_held=self._holdings.nbytes,
            bytes_read=index.bytes_read,
            load_seconds=self._load_seconds,
            workers=self._job.worker_reports(),
            protection=self._holdings.protection,
        )

    def _progress(self) -> Progress:
        report, layers = self._report(), []
        for number, layer in enumerate(self._placement.layers):
            shares = len({share for share, _ in self._holdings.in_layer(number)})
            rows, columns = ((span.start, span.stop) for span in layer.region)
            decoded, whole = self._index.decoded[number], shares >= layer.grid.tiles
            layers.append(LayerReport(rows, columns, layer.grid, 0, shares, decoded, whole))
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
    """Close every matrix, since a local cluster or a scratch folder would outlive Python."""
    for run in list(_running):
        run.close()
