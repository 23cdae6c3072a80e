"""Submitting the nodes of one attempt, pinned to its worker."""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from distributed import Client, Future

from hcmm_dask.cluster.annotations import Annotations, unannotated
from hcmm_dask.cluster.wrapping import wrapped_call


class Graph(ABC):
    """Submits each task to one chosen worker, where it depends on that worker's workspace.

    A workspace is what a worker keeps between the tasks of a job. `opening` is the function that
    makes one, followed by its arguments.
    """

    _seniority = 0.0
    """This is added to the priority of every node but the workspace."""

    def __init__(self, client: Client, annotations: Annotations, *opening: Any) -> None:
        self._client, self.annotations, self._opening = client, annotations, wrapped_call(*opening)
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
