"""One pass over the operands ahead of the tiles, for an operation that needs each row's moments."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce

from hcmm_dask.dispatch.messages import Survey, Work
from hcmm_dask.numerics.moments import Moments
from hcmm_dask.planning.axis import Axis, even_spans
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.planning.problem import StoredLayout
from hcmm_dask.worker.specs import TaskResult

_TASKS_A_THREAD = 2
_ELEMENTS_A_TASK = 2**20, 2**28  # the fewest that are worth a task, and the most


def survey_tasks(plan: ExecutionPlan, audited: bool) -> list[Survey]:
    """List the tasks of a survey, or none if workers are to survey their own panels.

    Doing so is cheap where one slab holds whole rows, keeps the tasks of a sweep small, and under
    an audit leaves no one worker's word to be taken for all.
    """
    tiling, problem = plan.tiling, plan.problem
    worth_it = tiling.inner.count > 1 and tiling.tiles > 1 and not tiling.sweeps
    if not problem.traits.surveyed or not worth_it or audited:
        return []
    tasks = list(_of_side(plan, False, tiling.rows, problem.left))
    return (
        tasks if tiling.symmetric else [*tasks, *_of_side(plan, True, tiling.right, problem.right)]
    )


def merged_moments(tasks: Sequence[Survey], results: Mapping[Work, TaskResult]) -> list[Moments]:
    """Return the moments of all rows of each surveyed operand, which take 26 bytes a row.

    They are merged in a fixed order, so that a run which resumes finds the same.
    """

    def found(task: Survey) -> Moments:
        moments = results[task].moments
        assert moments is not None
        return moments

    return [
        Moments.concatenated(
            reduce(operator.add, map(found, band))
            for _, band in itertools.groupby(side, lambda task: task.rows)
        )
        for _, side in itertools.groupby(tasks, lambda task: task.right)
    ]


def _of_side(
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
