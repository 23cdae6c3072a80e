"""One product into the cluster's memory, and from there into the arrays that `matmul` returns."""

from __future__ import annotations

import operator
from collections import defaultdict
from typing import Any

import dask.array
import numpy as np
from dask.task_spec import Task, TaskRef

from hcmm_dask.cluster.session import Session
from hcmm_dask.dashboard.feed import Feed
from hcmm_dask.dispatch.messages import Verify
from hcmm_dask.engine.job import Job
from hcmm_dask.memory.delivery import Delivery
from hcmm_dask.memory.values import Value
from hcmm_dask.memory.waiting import fetch, hand_over, require_repeatable
from hcmm_dask.operands.request import Request
from hcmm_dask.output.cells import array_and_cell, name_in_memory
from hcmm_dask.output.pieces import Slot
from hcmm_dask.planning.axis import Box
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.product.job import product_job
from hcmm_dask.product.regrouping import regroup
from hcmm_dask.product.rounds import Rounds
from hcmm_dask.product.value_index import ValueIndex
from hcmm_dask.worker.specs import JobSpec


class MemoryRun:
    """Takes a request through a session's workers to dask arrays, or to NumPy arrays here."""

    def __init__(
        self, request: Request, plan: ExecutionPlan, session: Session, delivery: Delivery
    ) -> None:
        self._request, self._plan, self._session = request, plan, session
        self._delivery, self._values = delivery, delivery.values
        self._index = ValueIndex(plan.tiling, list(request.dtypes))

    def execute(self, feed: Feed, began: float, *, stays: bool) -> list[Any]:
        """Return each array of the result: a dask array if it `stays`, and else a NumPy array."""
        request, plan, options = self._request, self._plan, self._request.options
        self._session.await_profile(plan, options)
        self._delivery.deliver()
        regroup(request.contraction, self._delivery.chunks)
        spec, chunks = JobSpec.of(plan, request, None), self._delivery.chunks
        with product_job(self._session, plan, spec, chunks, options, began) as job:
            rounds = Rounds(job, plan, self._index, " @ ".join(request.names))
            rounds.run(feed, audit=options.verify)
            feed.publish(rounds.progress())
            if not options.verify:
                job.driver.release()
            arrays = self._take(stays)
            while options.verify and self._has_checked_replacements(job):
                arrays = self._take(stays)
            require_repeatable(self._values)
        if stays:
            self._values.give_away(self._index.finished_cells().values())
        return arrays

    def _take(self, stays: bool) -> list[Any]:
        cells = self._index.finished_cells()
        return self._dask_arrays(cells) if stays else self._numpy_arrays(cells)

    def _has_checked_replacements(self, job: Job) -> bool:
        """Check the cells that were computed again after their audit, and say if there were any."""
        tiling, cells = self._plan.tiling, self._index.finished_cells()
        unchecked = {
            array_and_cell(tiling, x)[1] for x, value in cells.items() if value.is_replaced
        }
        for value in cells.values():
            value.is_replaced = False
        job.run_all((Verify(tiling.result.region(cell)) for cell in unchecked), self._index)
        return bool(unchecked)

    def _numpy_arrays(self, cells: dict[Slot, Value]) -> list[Any]:
        shape, by_value = self._request.result.shape, defaultdict(list)
        arrays = [np.empty(shape, dtype) for dtype in self._request.dtypes.values()]
        for slot, value in cells.items():
            by_value[value].append(slot)

        def put(value: Value, pieces: dict[str, Any]) -> None:
            for slot in by_value[value]:
                number, box = self._box(slot)
                arrays[number][box] = pieces[name_in_memory(slot)]

        fetch(self._values, by_value, put)
        return arrays

    def _dask_arrays(self, cells: dict[Slot, Value]) -> list[Any]:
        held = list(dict.fromkeys(cells.values()))
        hand_over(self._values, held)
        rows, columns = self._plan.tiling.rows, self._plan.tiling.result.columns
        names = [self._values.key(name) for name in self._request.dtypes]
        graphs: list[dict[Any, Any]] = [{} for _ in names]
        for slot, value in cells.items():
            number, cell = array_and_cell(self._plan.tiling, slot)
            key = names[number], *rows.coordinates(cell.row), *columns.coordinates(cell.column)
            piece = operator.itemgetter(name_in_memory(slot))
            graphs[number][value.future.key] = value.future
            graphs[number][key] = Task(key, piece, TaskRef(value.future.key))
        shape, chosen = self._request.result.shape, self._request.chunks
        arrays = [
            dask.array.Array(graph, name, rows.block + columns.block, dtype, shape=shape)
            for graph, name, dtype in zip(graphs, names, self._request.dtypes.values(), strict=True)
        ]
        return [array.rechunk(chosen, method="tasks") if chosen else array for array in arrays]

    def _box(self, slot: Slot) -> tuple[int, Box]:
        """Return which array of the result a slot belongs to, and its place there."""
        tiling = self._plan.tiling
        number, cell = array_and_cell(tiling, slot)
        return number, tiling.rows.box(cell.row) + tiling.result.columns.box(cell.column)
