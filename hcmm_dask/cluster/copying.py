"""Writing the copies of array objects that the workers will read."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

import dask.array
import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task
from distributed import Client, KilledWorker

from hcmm_dask import internals
from hcmm_dask.cluster.probes import workers_with_package
from hcmm_dask.cluster.sharing import require_seen
from hcmm_dask.errors import ClusterError, HcmmError, InputError
from hcmm_dask.operands.arrays import Inputs
from hcmm_dask.operands.temporary.copies import CHUNK_BYTES, Copy
from hcmm_dask.operands.temporary.scratch import put
from hcmm_dask.sources import raw
from hcmm_dask.storage.credentials import redact
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.threads import thread_map

_GRAPH_BYTES = 2**20  # a tenth of the size at which Dask warns of a large graph


def store_copies(inputs: Inputs, client: Client, timeout: float) -> None:
    """Write the copies of the arrays that go through scratch, if it has room and workers see it."""
    scratch = inputs.scratch
    copies = [copy for array in inputs.arrays if not array.in_memory for copy in array.copies]
    if copies:
        scratch.create()
        scratch.require_space(sum(copy.nbytes for copy, _ in copies))
        require_seen(scratch, client, timeout)
    for copy, values in copies:
        copy.create()
        if isinstance(values, dask.array.Array):
            _compute_into(copy, values, client, timeout)
        else:
            copy.fill_from(values)


def _compute_into(copy: Copy, array: dask.array.Array, client: Client, timeout: float) -> None:
    """Have Dask compute an array into its copy. Unlike a product, that waits for stragglers."""
    if not array.size:
        return
    blocks = _without_data(array, copy.location).rechunk(copy.chunks)
    target: Any = copy
    stores = dask.array.store(blocks, target, lock=False, compute=False)
    future = client.compute(stores, workers=workers_with_package(client, timeout))
    try:
        future.result()
    except HcmmError:
        raise
    except KilledWorker:
        raise ClusterError(
            f"workers died while they computed {copy.name}; give it smaller chunks"
        ) from None
    except Exception as error:
        reason = redact(copy.location.explain(error))
        raise InputError(f"{copy.name} could not be computed ({reason}); mend it") from error
    finally:
        future.release()


def _without_data(array: dask.array.Array, folder: Location) -> dask.array.Array:
    """Return the array with the blocks that `from_array` put into its graph moved to storage."""
    graph = array.__dask_graph__()
    assert isinstance(graph, HighLevelGraph)
    embedded = {name: found for name, layer in graph.layers.items() if (found := _blocks_in(layer))}
    if sum(block.nbytes for own in embedded.values() for block in own.values()) <= _GRAPH_BYTES:
        return array
    needed = set(graph.cull(set(flatten(array.__dask_keys__()))))
    layers = dict(graph.layers)
    files: dict[str, np.ndarray[Any, Any] | None] = {}
    for name, blocks in embedded.items():
        tasks = dict(layers[name])
        for key, block in blocks.items():
            file = f"block-{len(files)}.npy"
            tasks[key] = Task(key, _load, folder, file)
            files[file] = block if key in needed else None
        layers[name] = MaterializedLayer(tasks, layers[name].annotations)
    wanted = [(file, block) for file, block in files.items() if block is not None]
    thread_map(lambda entry: _save(folder, *entry), wanted, CHUNK_BYTES * 2)
    lean = HighLevelGraph(layers, graph.dependencies)
    return dask.array.Array(lean, array.name, array.chunks, meta=internals.meta_of(array))


def _blocks_in(layer: Mapping[Any, Any]) -> dict[Any, np.ndarray[Any, Any]]:
    if not isinstance(layer, MaterializedLayer):
        return {}
    values = {key: one.value if isinstance(one, DataNode) else one for key, one in layer.items()}
    return {
        key: value
        for key, value in values.items()
        if type(value) in (np.ndarray, np.ma.MaskedArray) and not value.dtype.hasobject
    }


def _save(folder: Location, file: str, block: np.ndarray[Any, Any]) -> None:
    buffer = io.BytesIO()
    np.save(buffer, np.asarray(block))
    if isinstance(block, np.ma.MaskedArray):
        np.save(buffer, np.ma.getmaskarray(block))
    put(folder, file, buffer.getbuffer())


def _load(folder: Location, file: str) -> Any:
    if (data := folder.read(file)) is None:
        raise raw.unseen(folder.name)
    buffer = io.BytesIO(data)
    block = np.load(buffer)
    return np.ma.MaskedArray(block, np.load(buffer)) if buffer.tell() < len(data) else block
