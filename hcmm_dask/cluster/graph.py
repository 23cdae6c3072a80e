"""Submitting the nodes of one attempt, pinned to its worker."""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import dask
from distributed import Client, Future

from hcmm_dask.cluster.sealed import sealed
from hcmm_dask.cluster.terms import Terms
from hcmm_dask.dispatch.messages import Add, Decode, Multiply, Ping, Survey, Unpack
from hcmm_dask.planning.axis import even_spans
from hcmm_dask.worker import nodes
from hcmm_dask.worker.specs import JobSpec, TaskSpec
from hcmm_dask.worker.workspace import Workspace


class PinnedGraph(ABC):
    """Every node depends on its worker's workspace, which the call `opening` makes."""

    _seniority = 0.0
    """Added to the priority of every node but the workspace."""

    def __init__(self, client: Client, terms: Terms, *opening: Any) -> None:
        self._client, self.terms, self._opening = client, terms, sealed(*opening)
        self._workspaces: dict[str, Future[Any]] = {}
        self._token, self._submitted = uuid.uuid4().hex, 0

    @property
    def workspace_keys(self) -> list[str]:
        return [str(future.key) for future in self._workspaces.values()]

    @abstractmethod
    def submit(self, worker: str, spec: Any) -> Future[Any]:
        """The future of the last node. Releasing it releases them all."""

    def forget(self, worker: str) -> None:
        """Release a worker's workspace. It gets a new one with its next task."""
        if (workspace := self._workspaces.pop(worker, None)) is not None:
            workspace.release()

    def close(self) -> None:
        for worker in list(self._workspaces):
            self.forget(worker)

    def _workspace(self, worker: str) -> Future[Any]:
        if worker not in self._workspaces:
            self._workspaces[worker] = self._node("workspace", worker, *self._opening)
        return self._workspaces[worker]

    def _node(
        self, name: str, worker: str, function: Callable[..., Any], *arguments: Any
    ) -> Future[Any]:
        self._submitted += 1
        with dask.annotate(allow_other_workers=False):  # the argument would not override it
            future: Future[Any] = self._client.submit(
                function,
                *arguments,
                key=f"{name}-{self._submitted}-{self._token}",
                workers=[worker],
                resources=None if name == "hold" else dict(self.terms.resources),
                priority=self.terms.priority + (name != "workspace") * self._seniority,
                fifo_timeout=0,  # run in the order submitted
            )
        return future


class Graph(PinnedGraph):
    """Of a product from storage to storage."""

    # Dask would put each node behind all that others have submitted since the job began. So only
    # the workspace waits its turn, and the nodes that depend on it then keep that place in line.
    _seniority = 1e-6

    def __init__(
        self,
        client: Client,
        terms: Terms,
        job: JobSpec,
        context: Callable[..., Any],
        encoded_bytes: int,
    ) -> None:
        super().__init__(client, terms, Workspace, job, context)
        self._job, self._encoded_bytes = job, encoded_bytes

    def submit(self, worker: str, spec: TaskSpec) -> Future[Any]:
        work, common = spec.work, (self._workspace(worker), spec)
        match work:
            case Ping():
                return self._node("ping", worker, nodes.ping, common[0])
            case Multiply() if work.share.plain:
                return self._node("multiply", worker, nodes.multiply, *common)
            case Multiply():
                return self._coded_share(worker, *common)
            case Decode():
                return self._node("decode", worker, nodes.decode, *common)
            case Add():
                return self._node("add", worker, nodes.add, *common)
            case Survey():
                return self._node("survey", worker, nodes.survey, *common)
            case Unpack():
                return self._node("unpack", worker, nodes.unpack, *common)
        return self._node("check", worker, nodes.check, *common)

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
