"""Submitting the nodes for a persisted matrix."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from distributed import Future

from hcmm_dask.dispatch.persisted.work import Load
from hcmm_dask.engine.graph import Graph, Submission
from hcmm_dask.errors import HcmmError, StorageError
from hcmm_dask.memory.chunks import OperandChunks
from hcmm_dask.memory.values import Value
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.sources.boxes import is_in_memory
from hcmm_dask.worker import nodes, rebuilding, shares
from hcmm_dask.worker.shares import PersistedSpec, ShareSpec
from hcmm_dask.worker.specs import Failure

_INLINE_BYTES = 2**20  # up to this, sending it with every task costs less than one more task
_PIECE_BYTES = 8 * 2**20  # Dask warns of a larger graph than 10 MB


class PersistedGraph(Graph):
    """The nodes of a persisted matrix. A worker's workspace is its store of shares."""

    def __init__(
        self, matrix_spec: PersistedSpec, chunks: OperandChunks, on_loss: Callable[[str], None]
    ) -> None:
        """`on_loss` is told of each worker whose shares are given up."""
        super().__init__(chunks.values, shares.open_store, matrix_spec)
        self._matrix, self._chunks = matrix_spec.matrix, chunks
        self._reads_memory = is_in_memory(self._matrix.side.source)
        self._on_loss = on_loss
        self._holds: dict[str, Future[Any]] = {}
        self._sent: dict[str, tuple[Array, list[Future[Any]]]] = {}

    @property
    def workspace_keys(self) -> list[str]:
        return [*super().workspace_keys, *(str(hold.key) for hold in self._holds.values())]

    def submit(self, worker: str, spec: ShareSpec | None) -> Submission:
        store = self._workspace(worker)
        if spec is None:
            return Submission(self._node("ping", worker, nodes.ping, store))
        work, name, pieces = spec.work, "multiply", []
        if isinstance(work, Load):
            if worker not in self._holds:
                self._holds[worker] = self._node("hold", worker, shares.hold, store)
            if work.inputs:
                return self._from_shares(work, spec)
            name = "load" if work.share.plain else "encode"
        elif spec.thin is not None and spec.thin.nbytes > _INLINE_BYTES:
            pieces, spec = self._pieces(worker, spec.thin), replace(spec, thin=None)
        if self._reads_memory and not (isinstance(work, Load) and work.drop):
            columns = range(self._matrix.inner.size)
            each = (self._matrix.chunks_in_memory(x.rows, columns) for x in spec.tiles.values())
            spec = replace(spec, chunks=tuple(dict.fromkeys(itertools.chain(*each))))
        uses = self._chunks.for_task(spec.chunks, worker)
        given = [*(value.future for value in uses), *pieces]
        return Submission(self._node(name, worker, shares.run, store, spec, *given), uses)

    def failure_of(self, uses: Iterable[Value]) -> Failure | None:
        """Once the matrix is loaded, a chunk that cannot be made again is like a deleted file."""
        try:
            return super().failure_of(uses)
        except HcmmError as error:
            if self._chunks.is_kept:
                raise
            return Failure(StorageError(str(error)))

    def _from_shares(self, work: Load, spec: ShareSpec) -> Submission:
        is_copy, store, last = work.inputs[0][0] == work.share, self._workspace(work.worker), None
        name = "load" if is_copy else "decode" if work.share.plain else "encode"
        for share, holder in work.inputs:
            sent = self._node("send", holder, rebuilding.send, self._workspace(holder), share)
            last = self._node(name, work.worker, rebuilding.add_share, store, spec, sent, last)
        assert last is not None
        return Submission(last, peers={holder for _, holder in work.inputs})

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
