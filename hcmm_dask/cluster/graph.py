"""Submitting the nodes of one attempt, pinned to its worker."""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from distributed import Client, Future

from hcmm_dask.cluster.annotations import Annotations, unannotated
from hcmm_dask.cluster.sealed import sealed
from hcmm_dask.dispatch.messages import Multiply
from hcmm_dask.planning.axis import even_spans
from hcmm_dask.worker import nodes
from hcmm_dask.worker.specs import JobSpec, TaskSpec
from hcmm_dask.worker.workspace import Workspace


class PinnedGraph(ABC):
    """Submits each task to one chosen worker, where it depends on that worker's workspace.

    A workspace is what a worker keeps between the tasks of a job. `opening` is the function that
    makes one, followed by its arguments.
    """

    _seniority = 0.0
    """This is added to the priority of every node but the workspace."""

    def __init__(self, client: Client, annotations: Annotations, *opening: Any) -> None:
        self._client, self.annotations, self._opening = client, annotations, sealed(*opening)
        self._workspaces: dict[str, Future[Any]] = {}
        self._opened: set[str] = set()
        self._token, self._submitted = uuid.uuid4().hex, 0

    @property
    def workspace_keys(self) -> list[str]:
        return [str(future.key) for future in self._workspaces.values()]

    @abstractmethod
    def submit(self, worker: str, spec: Any) -> Future[Any]:
        """Submit an attempt's nodes and return the last, whose release releases them all."""

    def has_opened(self, worker: str) -> bool:
        """Whether a worker has ever got as far as making its workspace."""
        if worker in self._workspaces and self._workspaces[worker].status == "finished":
            self._opened.add(worker)
        return worker in self._opened

    def forget_if_broken(self, worker: str) -> None:
        """Release a worker's workspace if it has failed itself, and not just a task on it."""
        workspace = self._workspaces.get(worker)
        if workspace is not None and workspace.status not in ("pending", "finished"):
            self.forget(worker)

    def forget(self, worker: str) -> None:
        """Release a worker's workspace. It gets a new one with its next task."""
        self.has_opened(worker)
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
        with unannotated():
            future: Future[Any] = self._client.submit(
                function,
                *arguments,
                key=f"{name}-{self._submitted}-{self._token}",
                workers=[worker],
                resources=None if name == "hold" else dict(self.annotations.resources),
                priority=self.annotations.priority + (name != "workspace") * self._seniority,
                fifo_timeout=0,  # run in the order submitted
            )
        return future


class Graph(PinnedGraph):
    """The nodes of a product that goes from storage to storage."""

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
