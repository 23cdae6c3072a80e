"""One product from start to finish: plan or resume, compute, commit, report."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import starmap

from distributed import Client, span

from hcmm_dask.cluster.session import Session
from hcmm_dask.dashboard.feed import Feed
from hcmm_dask.dispatch.layers import LayeredPolicy
from hcmm_dask.dispatch.messages import Inspect, Unpack
from hcmm_dask.dispatch.schemes import policy_for
from hcmm_dask.engine.job import Job
from hcmm_dask.errors import InputError
from hcmm_dask.operands.request import Request
from hcmm_dask.output.encoding import CellFormat
from hcmm_dask.output.journal import Journal
from hcmm_dask.output.metadata import product_metadata
from hcmm_dask.output.pieces import DiskFullError, Slot
from hcmm_dask.output.target import Output, destination_of, made_now, timestamp
from hcmm_dask.planning import unpacking
from hcmm_dask.planning.plan import summarise
from hcmm_dask.planning.problem import Destination
from hcmm_dask.product.job import Findings, product_job
from hcmm_dask.product.piece_index import PieceIndex
from hcmm_dask.product.surveying import merged_moments, survey_tasks
from hcmm_dask.release import RELEASE
from hcmm_dask.report.progress import Meter, logger
from hcmm_dask.report.recorder import layer_reports
from hcmm_dask.report.records import Progress, printable
from hcmm_dask.report.report import Report
from hcmm_dask.storage.threads import in_background
from hcmm_dask.worker.specs import JobSpec


class ProductRun:
    """Takes a request through a session's workers to a committed output."""

    def __init__(self, request: Request, output: Output, session: Session, began: float) -> None:
        self._request, self._output, self._session, self._began = request, output, session, began
        self._plan = session.plan(request, destination_of(output.location))
        self._fingerprint = in_background(request.fingerprint)
        self._name = printable(output.location.name)

    def execute(self, prepare: Callable[[Client], None], meter: Meter) -> Report:
        """Run the product. `prepare` stores array operands, once nothing is left to refuse."""
        client = self._session.client
        feed = Feed(client, lambda now: meter.update(now.tiles_done, now.tiles, now.workers))
        with feed, self._output.occupied(), span("hcmm-multiply"):
            staged = self._begin()
            self._session.await_profile(self._plan, self._request.options)
            prepare(client)
            if unpacking.copies(self._plan.problem):
                try:
                    with self._output.folder_for_copies() as folder:
                        request = self._request.unpacked(self._plan.problem, folder)
                        return self._compute(request, staged, feed)
                except DiskFullError:  # a quota does not show in a disk's free space
                    logger.info("No room for a copy of the operands, so reading them in place")
                    self._plan = self._session.plan(self._request, Destination(spare_disk=0))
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
        job = product_job(self._session, self._plan, spec, request.options, self._began)
        driver = job.driver
        with job, self._output.journal() as journal:
            index = PieceIndex(self._plan.tiling, list(request.dtypes), journal, staged)
            try:
                job.run_all(map(Inspect, index.finished_tiles()), index)
                policy = policy_for(self._plan, job.estimate, index.finished_tiles())
                if resumed := policy.tiles_done:
                    logger.info("Resumed %d of %d tiles", resumed, self._plan.tiling.tiles)
                progress = partial(self._progress, job, policy)
                observe = partial(feed.publish_if_due, progress)
                self._unpack_and_survey(job, index, observe)
                job.run(policy, index, observe, audit=request.options.verify)
            except InputError:
                journal.close()
                self._output.abandon()
                raise
            driver.release()
            self._commit(index, journal)
        logger.info("Committed %s after %.1f s", self._name, driver.now)
        feed.publish(last := progress())
        report = Report(
            output=last.output,
            seconds=driver.now,
            tiles=last.tiles,
            tiles_decoded=policy.tiles_decoded,
            tiles_resumed=resumed,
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

    def _unpack_and_survey(self, job: Job, index: PieceIndex, observe: Callable[[], None]) -> None:
        """Run the rounds that no tile can start without."""
        copying = unpacking.tasks(self._plan.problem, self._plan.resources.lanes)
        job.run_all(starmap(Unpack, copying), index, observe)
        surveys, findings = survey_tasks(self._plan, self._request.options.verify), Findings()
        job.run_all(surveys, findings, observe)
        index.moments = merged_moments(surveys, findings.results)
        index.bytes_read += sum(result.bytes_read for result in findings.results.values())

    def _progress(self, job: Job, policy: LayeredPolicy) -> Progress:
        return Progress(
            output=self._output.location.name,
            seconds=job.driver.now,
            tiles=self._plan.tiling.tiles,
            tiles_done=policy.tiles_done,
            workers=job.worker_reports(),
            layers=layer_reports(policy),
        )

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
