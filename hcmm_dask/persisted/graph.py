"""Submitting the nodes for a persisted matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from distributed import Client, Future

from hcmm_dask.cluster.annotations import Annotations
from hcmm_dask.dispatch.persisted.work import Load
from hcmm_dask.engine.graph import Graph
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.worker import nodes, shares
from hcmm_dask.worker.shares import PersistedSpec, ShareSpec

_INLINE_BYTES = 2**20  # up to this, sending it with every task costs less than one more task
_PIECE_BYTES = 8 * 2**20  # Dask warns of a larger graph than 10 MB


class PersistedGraph(Graph):
    """The nodes of a persisted matrix. A worker's workspace is its store of shares."""

    def __init__(
        self,
        client: Client,
        annotations: Annotations,
        matrix_spec: PersistedSpec,
        on_loss: Callable[[str], None],
    ) -> None:
        """`on_loss` is told of each worker whose shares are given up."""
        super().__init__(client, annotations, shares.open_store, matrix_spec)
        self._on_loss = on_loss
        self._holds: dict[str, Future[Any]] = {}
        self._sent: dict[str, tuple[Array, list[Future[Any]]]] = {}

    @property
    def workspace_keys(self) -> list[str]:
        return [*super().workspace_keys, *(str(hold.key) for hold in self._holds.values())]

    def submit(self, worker: str, spec: ShareSpec | None) -> Future[Any]:
        store = self._workspace(worker)
        if spec is None:
            return self._node("ping", worker, nodes.ping, store)
        if isinstance(spec.work, Load):
            if worker not in self._holds:
                self._holds[worker] = self._node("hold", worker, shares.hold, store)
            name = "load" if spec.work.share.plain else "encode"
            return self._node(name, worker, shares.run, store, spec)
        assert spec.thin is not None
        if spec.thin.nbytes <= _INLINE_BYTES:
            return self._node("multiply", worker, shares.run, store, spec)
        pieces = self._pieces(worker, spec.thin)
        return self._node("multiply", worker, shares.run, store, replace(spec, thin=None), *pieces)

    def end_product(self) -> None:
        self._sent.clear()

    def forget(self, worker: str) -> None:
        self._sent.pop(worker, None)
        if (hold := self._holds.pop(worker, None)) is not None:
            hold.release()
        super().forget(worker)
        self._on_loss(worker)

    def _pieces(self, worker: str, thin: Array) -> list[Future[Any]]:
        """Send a large thin operand in pieces, once for all of a worker's shares that need it."""
        if worker not in self._sent or self._sent[worker][0] is not thin:
            pieces = np.array_split(thin, min(len(thin), -(-thin.nbytes // _PIECE_BYTES)))
            sent = [self._node("operand", worker, np.asarray, piece) for piece in pieces]
            self._sent[worker] = thin, sent
        return self._sent[worker][1]
