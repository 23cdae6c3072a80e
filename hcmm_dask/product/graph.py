"""Submitting the nodes of a product."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from distributed import Future

from hcmm_dask.dispatch.messages import Multiply
from hcmm_dask.engine.graph import Graph, Submission
from hcmm_dask.memory.chunks import OperandChunks
from hcmm_dask.memory.values import Value
from hcmm_dask.planning.axis import even_spans
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.product.chunk_map import ChunkMap
from hcmm_dask.sources.boxes import is_in_memory
from hcmm_dask.worker import nodes
from hcmm_dask.worker.specs import JobSpec, TaskSpec
from hcmm_dask.worker.workspace import Workspace


class SpecWithValues(NamedTuple):
    """A task that reads pieces from the cluster's memory, and the values that hold them."""

    spec: TaskSpec
    values: Sequence[Value]


class ProductGraph(Graph):
    """Each task is one node, but for a coded share, which is a chain of them."""

    # Dask would put each node behind all that others have submitted since the job began. So only
    # the workspace waits its turn, and the nodes that depend on it then keep that place in line.
    _seniority = 1e-6

    def __init__(
        self, plan: ExecutionPlan, job: JobSpec, context: Callable[..., Any], chunks: OperandChunks
    ) -> None:
        super().__init__(chunks.values, Workspace, job, context)
        self._job, self._encoded_bytes, self._chunks = job, plan.encoded_bytes, chunks
        stored = (is_in_memory(matrix.side.source) for matrix in job.stored)
        reads_memory = plan.problem.reads_memory or any(stored)
        self.chunk_map = ChunkMap(plan, job, chunks) if reads_memory else None

    def submit(self, worker: str, spec: TaskSpec | SpecWithValues) -> Submission:
        spec, uses = spec if isinstance(spec, SpecWithValues) else (spec, ())
        if self.chunk_map is not None:
            spec = replace(spec, chunks=self.chunk_map.needed_by(spec))
            uses = [*self._chunks.for_task(spec.chunks, worker), *uses]
        self.failure_of(uses)
        workspace, stays = self._workspace(worker), nodes.stays_in_memory(self._job, spec)
        futures = [value.future for value in uses]

        def node(name: str, function: Callable[..., Any], *more: Any) -> Future[Any]:
            call = (nodes.with_values, function, futures) if uses or stays else (function,)
            return self._node(name, worker, *call, workspace, spec, *more)

        if isinstance(spec.work, Multiply) and not spec.work.share.plain:
            return Submission(self._coded_share(node, spec), uses, stays=stays)
        return Submission(node(*nodes.node_for(spec)), uses, stays=stays)

    def _coded_share(self, node: Callable[..., Future[Any]], spec: TaskSpec) -> Future[Any]:
        """Each encode waits for the multiply before it, so one stretch is in memory at a time."""
        assert spec.layer is not None
        inner, span = self._job.tiling.inner, self._job.tiling.parts[spec.layer.part]
        size = sum(spec.layer.share_shape) * len(span) * self._job.precision.coded.itemsize
        slabs = inner.blocks(span)
        stretches = even_spans(slabs, max(1, min(len(slabs), -(-size // self._encoded_bytes))))
        last: Future[Any] | None = None
        for stretch in stretches:
            own = inner.span(stretch.start, stretch.stop)
            encoded = node("encode", nodes.encode, own, last)
            last = node("multiply", nodes.multiply_encoded, encoded, stretch is stretches[-1])
        assert last is not None
        return last
