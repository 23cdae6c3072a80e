"""Submitting the nodes of one attempt, pinned to its worker."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

from distributed import Future

from hcmm_dask.cluster.annotations import unannotated
from hcmm_dask.cluster.wrapping import wrapped_call
from hcmm_dask.memory.values import Value, Values
from hcmm_dask.worker.specs import Failure


class Submission(NamedTuple):
    """The nodes of one attempt, as the driver keeps track of them."""

    future: Future[Any]
    """The last node, whose release releases them all."""
    uses: Sequence[Value] = ()
    """The values in the cluster's memory that the nodes wait for."""
    peers: Collection[str] = ()
    """The other workers that they wait for."""
    stays: bool = False
    """Whether the last node's value stays on its worker. Otherwise it answers the driver."""


class Graph(ABC):
    """Submits each task to one chosen worker, where it depends on that worker's workspace.

    A workspace is what a worker keeps between the tasks of a job. `opening` is the function that
    makes one, followed by its arguments.
    """

    _seniority = 0.0
    """This is added to the priority of every node but the workspace."""

    def __init__(self, values: Values, *opening: Any) -> None:
        self.values, self.annotations = values, values.annotations
        self._opening = wrapped_call(*opening)
        self._workspaces: dict[str, Future[Any]] = {}
        self._opened: set[str] = set()

    @property
    def workspace_keys(self) -> list[str]:
        return [str(future.key) for future in self._workspaces.values()]

    @abstractmethod
    def submit(self, worker: str, spec: Any) -> Submission:
        """Submit the nodes of an attempt."""

    def failure_of(self, uses: Iterable[Value]) -> Failure | None:
        """Explain a failed task by a value that it needed. By default that ends the job."""
        for value in uses:
            value.raise_if_failed()
        return None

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
        with unannotated():
            future: Future[Any] = self.values.client.submit(
                function,
                *arguments,
                key=self.values.key(name),
                workers=[worker],
                resources=None if name == "hold" else dict(self.annotations.resources),
                priority=self.annotations.priority + (name != "workspace") * self._seniority,
                fifo_timeout=0,  # run in the order submitted
            )
        return future
