"""The chunks of a call's operands, as values in the cluster's memory."""

from __future__ import annotations

import operator
import pickle
import time
import weakref
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np
from distributed import Future, futures_of

from hcmm_dask import internals
from hcmm_dask.cluster.roster import scheduler_of
from hcmm_dask.memory.values import Value, Values
from hcmm_dask.memory.waiting import fetch, wait_for
from hcmm_dask.sources.memory import MemorySource
from hcmm_dask.sources.source import Chunk
from hcmm_dask.sources.sparse import sparse_bytes

if TYPE_CHECKING:
    import dask.array

    from hcmm_dask.operands.temporary.given import GivenArray


class OperandChunks:
    """Has Dask compute the chunks of dask arrays, and sends the client's own as tasks need them."""

    def __init__(self, values: Values) -> None:
        self.values = values
        self._arrays: dict[str, tuple[GivenArray, MemorySource]] = {}
        self._chunks: weakref.WeakValueDictionary[Chunk, Value] = weakref.WeakValueDictionary()
        self._kept: list[Value] | None = []
        self.computing_seconds = 0.0
        """How long Dask took to compute the arrays, which a freed chunk may take again."""

    def bring(self, arrays: Iterable[GivenArray]) -> None:
        """Return once those arrays that go in memory can be read from there."""
        self._arrays = {x.in_memory.token: (x, x.in_memory) for x in arrays if x.in_memory}
        chunked = [(array, source) for array, source in self._arrays.values() if array.is_dask]
        began, computed = time.monotonic(), _computed(self.values, [x.values for x, _ in chunked])
        for (_, source), blocks in zip(chunked, computed, strict=True):
            for chunk in source.all_chunks():
                self._add(chunk, Value(blocks[chunk.position], source.name))
        if self._chunks:
            wait_for(self.values, self._chunks.values())
            self._locate()
        self.computing_seconds = time.monotonic() - began
        for array, source in chunked:
            if source.density is not None:
                self._measure(array, source)

    def for_task(self, chunks: Sequence[Chunk], worker: str) -> list[Value]:
        """Return the values of some chunks, for a task that is about to be sent to `worker`."""
        found = [self._chunks.get(x) or self._add(x, self._made(x, worker)) for x in chunks]
        for value in found:
            value.workers.add(worker)
        return found

    def workers(self, chunk: Chunk) -> set[str]:
        """Return the workers that probably have a chunk."""
        value = self._chunks.get(chunk)
        return value.workers if value else set()

    def nbytes(self, chunk: Chunk) -> int:
        array, source = self._arrays[chunk.array]
        return array.bytes_of(source.box_of(chunk))

    @property
    def is_kept(self) -> bool:
        return self._kept is not None

    def let_go(self) -> None:
        """Free the chunks, and any of the user's futures that they were computed from.

        A chunk that is needed after this is made again, if it still can be.
        """
        self._kept = None
        for array, _ in self._arrays.values():
            if array.is_dask and futures_of(array.values):
                # A future that is unpickled belongs to no client, and only names its key.
                array.values, array.copies = pickle.loads(cloudpickle.dumps(array.values)), ()

    def _add(self, chunk: Chunk, value: Value) -> Value:
        self._chunks[chunk] = self.values.watch(value)
        if self._kept is not None:
            self._kept.append(value)
        return value

    def _made(self, chunk: Chunk, worker: str) -> Value:
        array, source = self._arrays[chunk.array]
        if array.is_dask:
            (blocks,) = _computed(self.values, [array.values.blocks[chunk.position]])
            return Value(blocks.popitem()[1], source.name)
        block = array.cut_out(source.box_of(chunk))
        return Value(self.values.submit("operand", [worker], operator.getitem, [block], 0))

    def _locate(self) -> None:
        client, keys = self.values.client, [value.future.key for value in self._chunks.values()]
        holders = client.sync(scheduler_of(client).who_has, keys=keys)
        for value in self._chunks.values():
            value.workers = set(holders.get(value.future.key, ()))

    def _measure(self, array: GivenArray, source: MemorySource) -> None:
        """Find the density of sparse chunks from their size, which the scheduler knows."""
        keys = [self._chunks[chunk].future.key for chunk in source.all_chunks()]
        size = sum(self.values.client.nbytes(keys, summary=False).values()) if keys else 0
        dense = max(1, int(np.prod(source.shape))) * sparse_bytes(1, source.dtype)
        source.density = min(1.0, size / dense)
        array.source.read_through(source)


def is_persisted(array: dask.array.Array) -> bool:
    """Say whether a dask array is persisted, so that every chunk is a future."""
    graph: Any = array.dask
    is_flat = len(graph.layers) == 1 and len(graph) == array.npartitions
    return is_flat and all(isinstance(task, Future) and task.client for task in graph.values())


def with_chunk_sizes(values: Values, array: dask.array.Array) -> dask.array.Array:
    """Compute an array whose chunk sizes are unknown, and return it persisted, with its sizes."""
    import dask.array

    (blocks,) = _computed(values, [array])
    chunks = {at: values.watch(Value(future, "a dask array")) for at, future in blocks.items()}
    wait_for(values, chunks.values())
    lengths = [[0] * count for count in array.numblocks]
    asking = {
        values.watch(Value(values.submit("shape", (), np.shape, chunk.future))): position
        for position, chunk in chunks.items()
    }

    def note(answer: Value, shape: tuple[int, ...]) -> None:
        for own, place, length in zip(lengths, asking[answer], shape, strict=True):
            own[place] = length

    fetch(values, asking, note)
    wait_for(values, chunks.values())
    name, meta = values.key("sized"), internals.meta_of(array)
    graph = {(name, *position): chunk.future for position, chunk in chunks.items()}
    values.give_away(chunks.values())
    return dask.array.Array(graph, name, tuple(map(tuple, lengths)), meta=meta)


def _computed(
    values: Values, arrays: Sequence[dask.array.Array]
) -> list[dict[tuple[int, ...], Future[Any]]]:
    """Start computing arrays in one graph, and return new futures of their chunks by position."""
    lazy = [array for array in arrays if not is_persisted(array)]
    persisted = iter(values.client.persist(lazy) if lazy else ())
    ready = [next(persisted) if any(array is one for one in lazy) else array for array in arrays]
    return [
        {
            at: Future(array.dask[(array.name, *at)].key, values.client)
            for at in np.ndindex(array.numblocks)
        }
        for array in ready
    ]
