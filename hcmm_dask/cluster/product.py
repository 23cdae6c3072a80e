"""One product from start to finish: plan or resume, compute, commit, report."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from distributed import Client, span

from hcmm_dask.cluster.driver import Driver
from hcmm_dask.cluster.graph import Graph
from hcmm_dask.cluster.piece_index import PieceIndex
from hcmm_dask.cluster.session import Session
from hcmm_dask.cluster.surveying import SurveyResults, needs_survey
from hcmm_dask.dashboard.feed import Feed
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.estimates import Estimates
from hcmm_dask.dispatch.layers import LayeredPolicy
from hcmm_dask.dispatch.messages import Inspect
from hcmm_dask.dispatch.policy import TaskListPolicy
from hcmm_dask.dispatch.schemes import policy_for
from hcmm_dask.errors import InputError
from hcmm_dask.operands.request import Request
from hcmm_dask.output.encoding import CellFormat
from hcmm_dask.output.journal import Journal
from hcmm_dask.output.metadata import INDEX, PRODUCT, product_metadata
from hcmm_dask.output.target import Output, made_now, timestamp
from hcmm_dask.planning.plan import summarise
from hcmm_dask.release import RELEASE
from hcmm_dask.report.progress import Meter, logger
from hcmm_dask.report.recorder import layer_reports
from hcmm_dask.report.records import Progress, printable
from hcmm_dask.report.report import Report
from hcmm_dask.storage.threads import in_background
from hcmm_dask.worker.specs import JobSpec


class ProductRun:
    def __init__(self, request: Request, output: Output, session: Session, began: float) -> None:
        self._request, self._output, self._session, self._began = request, output, session, began
        self._plan = session.plan(request, remote_output=output.location.remote)
        self._fingerprint = in_background(request.fingerprint)

    def execute(self, prepare: Callable[[Client], None], meter: Meter) -> Report:
        """`prepare` stores operands that are not stored yet, once nothing is left to refuse."""
        output, client = self._output, self._session.client
        feed = Feed(client, lambda now: meter.update(now.tiles_done, now.tiles, now.workers))
        with feed, output.occupied(), span("hcmm-multiply"):
            self._plan, staged = output.resume_or_begin(self._plan, self._fingerprint.result())
            plan, name = summarise(self._plan), printable(output.location.name)
            logger.info("Planned %s\n%s", name, plan)
            self._session.await_profile(self._plan, self._request.options)
            prepare(client)
            with self._driver() as driver, output.journal() as journal:
                index = PieceIndex(self._plan.tiling, journal, staged)
                try:
                    policy = self._policy(driver, index, meter)
                    resumed, audit = policy.tiles_done, self._request.options.verify
                    if resumed:
                        logger.info("Resumed %d of %d tiles", resumed, self._plan.tiling.tiles)
                    coordinator = Coordinator(policy, Estimates(self._plan), audit=audit)
                    progress = partial(self._progress, driver, coordinator, policy)
                    driver.run(coordinator, index, partial(feed.publish_if_due, progress))
                except InputError:
                    journal.close()
                    output.abandon()
                    raise
                driver.release()
                self._commit(index, journal)
            logger.info("Committed %s after %.1f s", name, driver.now)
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
            plan=plan,
            workers=last.workers,
            layers=last.layers,
            timeline=tuple(driver.recorder.timeline),
            inputs=self._request.names,
            created=timestamp(),
            release=RELEASE,
        )
        self._session.learn(report)
        return report

    def _driver(self) -> Driver:
        job = JobSpec.of(self._plan, self._request, self._output.pieces)
        graph = Graph(
            self._session.client,
            self._session.terms,
            job,
            self._session.context,
            self._plan.encoded_bytes,
        )
        return self._session.driver(graph, self._request.options, self._began)

    def _policy(self, driver: Driver, index: PieceIndex, meter: Meter) -> LayeredPolicy:
        """For what is left, once earlier pieces are inspected and the rows surveyed."""
        estimate = Estimates(self._plan)
        if staged := index.finished_tiles():
            driver.run(Coordinator(TaskListPolicy(map(Inspect, staged)), estimate), index)
        if needs_survey(self._plan, self._request.options.verify):
            survey, done = SurveyResults(self._plan), sum(map(len, index.finished_tiles().values()))
            tell = partial(meter.update, done, self._plan.tiling.tiles)
            driver.run(Coordinator(TaskListPolicy(survey.works), estimate), survey, tell)
            index.survey = survey
            index.bytes_read += survey.bytes_read
        return policy_for(self._plan, estimate, index.finished_tiles())

    def _progress(
        self, driver: Driver, coordinator: Coordinator, policy: LayeredPolicy
    ) -> Progress:
        return Progress(
            output=self._output.location.name,
            seconds=driver.now,
            tiles=self._plan.tiling.tiles,
            tiles_done=policy.tiles_done,
            workers=driver.recorder.workers(coordinator.pool, driver.names),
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
        dtypes = {PRODUCT: request.problem.precision.result} | (
            {INDEX: np.dtype(np.int64)} if tiling.kept else {}
        )
        form = CellFormat.of(tiling, request.chunks, request.options.compress)
        objects = product_metadata(request.result, dtypes, form, attributes)
        self._output.commit(index.chunks(), objects, unchanged)
