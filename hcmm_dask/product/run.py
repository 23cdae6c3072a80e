"""One stored product from start to finish: plan or resume, compute, commit, report."""

from __future__ import annotations

from hcmm_dask.cluster.session import Session
from hcmm_dask.dashboard.feed import Feed
from hcmm_dask.errors import InputError
from hcmm_dask.memory.delivery import Delivery
from hcmm_dask.memory.waiting import require_repeatable
from hcmm_dask.operands.request import Request
from hcmm_dask.output.encoding import CellFormat
from hcmm_dask.output.journal import Journal
from hcmm_dask.output.metadata import product_metadata
from hcmm_dask.output.pieces import DiskFullError, Slot
from hcmm_dask.output.target import Output, made_now, timestamp
from hcmm_dask.planning import unpacking
from hcmm_dask.planning.plan import summarise
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.planning.problem import Destination
from hcmm_dask.product.job import product_job
from hcmm_dask.product.piece_index import PieceIndex
from hcmm_dask.product.rounds import Rounds
from hcmm_dask.release import RELEASE
from hcmm_dask.report.progress import logger
from hcmm_dask.report.records import printable
from hcmm_dask.report.report import Report
from hcmm_dask.storage.threads import in_background
from hcmm_dask.worker.specs import JobSpec


class ProductRun:
    """Takes a request through a session's workers to a committed output."""

    def __init__(
        self, request: Request, plan: ExecutionPlan, output: Output, session: Session, began: float
    ) -> None:
        self._request, self._output, self._session, self._began = request, output, session, began
        self._plan, self._fingerprint = plan, in_background(request.fingerprint)
        self._name = printable(output.location.name)

    def execute(self, delivery: Delivery, feed: Feed) -> Report:
        """Run the product. Array operands are delivered once nothing is left to refuse."""
        self._delivery = delivery
        with self._output.occupied():
            staged = self._begin()
            self._session.await_profile(self._plan, self._request.options)
            delivery.deliver()
            if unpacking.copies(self._plan.problem):
                try:
                    with self._output.folder_for_copies() as folder:
                        request = self._request.unpacked(self._plan.problem, folder)
                        return self._compute(request, staged, feed)
                except DiskFullError:  # a quota does not show in a disk's free space
                    logger.info("No room for a copy of the operands, so reading them in place")
                    self._plan = self._session.plan(
                        self._request.as_routed(), Destination(spare_disk=0)
                    )
                    staged = self._begin()
            return self._compute(self._request, staged, feed)

    def _begin(self) -> dict[Slot, str]:
        """Settle on this plan or an earlier run's, and return the pieces that that run left."""
        self._plan, staged = self._output.resume_or_begin(self._plan, self._fingerprint.result())
        logger.info("Planned %s\n%s", self._name, summarise(self._plan))
        return staged

    def _compute(self, request: Request, staged: dict[Slot, str], feed: Feed) -> Report:
        """Do what is left to do, and commit. The workers read the sources of `request`."""
        spec = JobSpec.of(self._plan, request, self._output.pieces)
        job = product_job(
            self._session, self._plan, spec, self._delivery.chunks, request.options, self._began
        )
        driver = job.driver
        with job, self._output.journal() as journal:
            index = PieceIndex(self._plan.tiling, list(request.dtypes), journal, staged)
            try:
                rounds = Rounds(job, self._plan, index, self._output.location.name)
                rounds.run(feed, audit=request.options.verify)
                require_repeatable(self._delivery.values)
            except InputError:
                journal.close()
                self._output.abandon()
                raise
            driver.release()
            self._commit(index, journal)
        logger.info("Committed %s after %.1f s", self._name, driver.now)
        feed.publish(last := rounds.progress())
        report = Report(
            output=last.output,
            seconds=driver.now,
            tiles=last.tiles,
            tiles_decoded=rounds.policy.tiles_decoded,
            tiles_resumed=rounds.tiles_resumed,
            error_bound=index.error_bound,
            bytes_read=index.bytes_read,
            bytes_written=index.bytes_written,
            plan=summarise(self._plan),
            workers=last.workers,
            layers=last.layers,
            timeline=tuple(driver.recorder.timeline),
            inputs=self._request.names,
            created=timestamp(),
            release=RELEASE,
        )
        self._session.learn(report)
        return report

    def _commit(self, index: PieceIndex, journal: Journal) -> None:
        request, tiling = self._request, self._plan.tiling
        last_look, last_page = in_background(request.fingerprint), in_background(journal.close)

        def unchanged() -> bool:
            last_page.result()
            return last_look.result() == self._fingerprint.result()

        attributes = made_now(
            **dict(zip("ab", request.names, strict=True)),
            options=request.settings,
            fingerprint=self._fingerprint.result(),
        )
        form = CellFormat.of(tiling, request.chunks, request.options.compress)
        objects = product_metadata(request.result, request.dtypes, form, attributes)
        self._output.commit(index.chunks(), objects, unchanged)
