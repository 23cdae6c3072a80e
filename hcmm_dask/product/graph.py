"""Submitting the nodes of a product that goes from storage to storage."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from distributed import Client, Future

from hcmm_dask.cluster.annotations import Annotations
from hcmm_dask.dispatch.messages import Multiply
from hcmm_dask.engine.graph import Graph
from hcmm_dask.planning.axis import even_spans
from hcmm_dask.worker import nodes
from hcmm_dask.worker.specs import JobSpec, TaskSpec
from hcmm_dask.worker.workspace import Workspace


class ProductGraph(Graph):
    """Each task is one node, but for a coded share, which is a chain of them."""

    # Dask would put each node behind all that others have submitted since the job began. So only
    # the workspace waits its turn, and the nodes that depend on it then keep that place in line.
    _seniority = 1e-6

    def __init__(
        self,
        client: Client,
        annotations: Annotations,
        job: JobSpec,
        context: Callable[..., Any],
        encoded_bytes: int,
    ) -> None:
        super().__init__(client, annotations, Workspace, job, context)
        self._job, self._encoded_bytes = job, encoded_bytes

    def submit(self, worker: str, spec: TaskSpec) -> Future[Any]:
        workspace = self._workspace(worker)
        if isinstance(spec.work, Multiply) and not spec.work.share.plain:
            return self._coded_share(worker, workspace, spec)
        name, function = nodes.node_for(spec)
        return self._node(name, worker, function, workspace, spec)

    def _coded_share(self, worker: str, workspace: Future[Any], spec: TaskSpec) -> Future[Any]:
        """Each encode waits for the multiply before it, so one stretch is in memory at a time."""
        assert spec.layer is not None
        inner, span = self._job.tiling.inner, self._job.tiling.parts[spec.layer.part]
        size = sum(spec.layer.share_shape) * len(span) * self._job.precision.coded.itemsize
        slabs = inner.blocks(span)
        stretches = even_spans(slabs, max(1, min(len(slabs), -(-size // self._encoded_bytes))))
        last: Future[Any] | None = None
        for stretch in stretches:
            own = inner.span(stretch.start, stretch.stop)
            encoded = self._node("encode", worker, nodes.encode, workspace, spec, own, last)
            final = stretch is stretches[-1]
            last = self._node(
                "multiply", worker, nodes.multiply_encoded, workspace, spec, encoded, final
            )
        assert last is not None
        return last
