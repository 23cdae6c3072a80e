"""One pass over the operands of a measure, for the mean and the norm of every row."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np

from hcmm_dask.dispatch.messages import Survey, Work
from hcmm_dask.numerics.moments import Moments
from hcmm_dask.planning.axis import Axis, even_spans
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.planning.problem import StoredLayout
from hcmm_dask.planning.tiling import Region
from hcmm_dask.worker.specs import TaskResult, TaskSpec

_TASKS_A_THREAD = 2
_ELEMENTS_A_TASK = 2**20, 2**28  # the fewest that are worth a task, and the most


class SurveyResults:
    """The driver keeps 24 bytes a row, and sends each task those of its own rows."""

    def __init__(self, plan: ExecutionPlan) -> None:
        self._tiling, problem = plan.tiling, plan.problem
        self._one_side = plan.tiling.symmetric
        sides = [(False, plan.tiling.rows, problem.left), (True, plan.tiling.right, problem.right)]
        self.works = [
            work for side in sides[: 2 - self._one_side] for work in _surveys(plan, *side)
        ]
        self._found: dict[Work, Moments] = {}
        self.bytes_read = 0

    def spec(self, work: Work, audited: TaskResult | None) -> TaskSpec:
        return TaskSpec(work)

    def keep(self, work: Work, result: TaskResult) -> None:
        if result.moments is not None:
            self._found[work] = result.moments
            self.bytes_read += result.bytes_read

    def of(self, region: Region) -> tuple[tuple[range, Moments], ...]:
        """Of a region's rows of A and of B."""
        spans = region.rows, self._tiling.right_rows(region)
        sides = self._sides[0], self._sides[-1]
        return tuple(
            (rows, side.of_rows(slice(rows.start, rows.stop)))
            for rows, side in zip(spans, sides, strict=True)
        )

    @cached_property
    def _sides(self) -> list[Moments]:
        """Merged in a fixed order, so that a run which resumes finds the same."""
        sides = []
        for _, of_side in itertools.groupby(self.works, lambda work: work.right):
            bands = [
                reduce(operator.add, map(self._found.pop, works))
                for _, works in itertools.groupby(of_side, lambda work: work.rows)
            ]
            sides.append(Moments(*map(np.concatenate, zip(*bands, strict=True))))
        return sides


def needs_survey(plan: ExecutionPlan, audited: bool) -> bool:
    """Otherwise workers survey their own panels: that is cheap where one slab holds whole rows,
    keeps a sweep's tasks small, and leaves no one worker's word to be taken for all."""
    tiling = plan.tiling
    worth_it = tiling.inner.count > 1 and tiling.tiles > 1 and not tiling.kept
    return plan.problem.measure.name != "dot" and worth_it and not audited


def _surveys(
    plan: ExecutionPlan, right: bool, outer: Axis, stored: StoredLayout
) -> Iterator[Survey]:
    inner, (fewest, most) = plan.tiling.inner, _ELEMENTS_A_TASK
    size = outer.size * inner.size
    wanted = max(1, min(_TASKS_A_THREAD * plan.resources.lanes, size // fewest), -(-size // most))
    # Chunks that are wider than a block of rows would be read by several tasks.
    bands = min(wanted, outer.count, -(-outer.size // math.prod(stored.outer_grain)))
    stretches = even_spans(range(inner.count), min(inner.count, -(-wanted // bands)))
    for band, stretch in itertools.product(even_spans(range(outer.count), bands), stretches):
        yield Survey(
            right, outer.span(band.start, band.stop), inner.span(stretch.start, stretch.stop)
        )
