"""The rounds of a product's job, which are the same wherever its result goes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import starmap

from hcmm_dask.dashboard.feed import Feed
from hcmm_dask.dispatch.messages import Inspect, Unpack
from hcmm_dask.dispatch.schemes import policy_for
from hcmm_dask.engine.job import Job
from hcmm_dask.planning import unpacking
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.product.job import Findings
from hcmm_dask.product.piece_index import PieceIndex
from hcmm_dask.product.surveying import merged_moments, survey_tasks
from hcmm_dask.report.progress import logger
from hcmm_dask.report.recorder import layer_reports
from hcmm_dask.report.records import Progress


class Rounds:
    """Inspects what an earlier run left, unpacks, surveys, and then computes the tiles."""

    def __init__(self, job: Job, plan: ExecutionPlan, index: PieceIndex, title: str) -> None:
        """`title` names the product wherever its progress is shown."""
        self._job, self._plan, self._index, self._title = job, plan, index, title
        job.run_all(map(Inspect, index.finished_tiles()), index)
        self.policy = policy_for(plan, job.estimate, index.finished_tiles(), job.locality)
        self.tiles_resumed = self.policy.tiles_done

    def run(self, feed: Feed, *, audit: bool) -> None:
        if self.tiles_resumed:
            logger.info("Resumed %d of %d tiles", self.tiles_resumed, self._plan.tiling.tiles)
        observe = partial(feed.publish_if_due, self.progress)
        self._unpack_and_survey(observe, audit)
        self._job.run(self.policy, self._index, observe, audit=audit)

    def progress(self) -> Progress:
        return Progress(
            output=self._title,
            seconds=self._job.driver.now,
            tiles=self._plan.tiling.tiles,
            tiles_done=self.policy.tiles_done,
            workers=self._job.worker_reports(),
            layers=layer_reports(self.policy),
        )

    def _unpack_and_survey(self, observe: Callable[[], None], audit: bool) -> None:
        """Run the rounds that no tile can start without."""
        job, plan, index = self._job, self._plan, self._index
        copying = unpacking.tasks(plan.problem, plan.resources.lanes)
        job.run_all(starmap(Unpack, copying), index, observe)
        surveys, findings = survey_tasks(plan, audit), Findings()
        job.run_all(surveys, findings, observe)
        index.moments = merged_moments(surveys, findings.results)
        index.bytes_read += sum(result.bytes_read for result in findings.results.values())
