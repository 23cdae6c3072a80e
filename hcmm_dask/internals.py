"""Every use of another library's private names. `tests/test_internals.py` guards each.

Nothing is imported here that a worker does not need.
"""

from __future__ import annotations

import dataclasses
from contextlib import suppress
from typing import Any

from distributed import Client, threadpoolexecutor
from distributed import worker as worker_module

_TRANSPARENT = {"ImplicitToExplicitIndexingAdapter", "MemoryCachedArray", "NativeEndiannessArray"}
_NETCDF = {"H5NetCDFArrayWrapper", "NetCDF4ArrayWrapper", "ScipyArrayWrapper"}
MASKING, SCALING = "_apply_mask", "_scale_offset_decoding"
"""These name the functions by which xarray decodes lazily."""


def is_released(worker: Any, key: Any) -> bool:
    """Return whether nobody wants the result of a task that runs on this worker any more."""
    task = worker.state.tasks.get(key)
    return task is None or task.state == "cancelled"


def keys_in_flight(worker: Any, peer: str) -> list[Any]:
    """Return the keys that a worker is fetching from `peer`."""
    return list(worker.state.in_flight_workers.get(peer, ()))


async def ended(future: Any) -> None:
    """Wait until a future has finished, failed or been cancelled, without fetching its value."""
    await future._state.wait()


def occupies_a_worker_thread() -> bool:
    """Return whether this is a Dask task that has not seceded."""
    pooled = getattr(threadpoolexecutor.thread_state, "proceed", False)
    return bool(pooled) and hasattr(worker_module.thread_state, "key")


def adaptive_maximum(cluster: Any) -> float:
    """Return the most workers that a cluster would start by itself, which is 0 unless it adapts."""
    adaptive = getattr(cluster, "_adaptive", None)
    return float(getattr(adaptive, "maximum", 0))


def running_clients() -> list[Client]:
    """Return every connected Dask client of this process."""
    return [client for client in list(Client._instances) if client.status == "running"]


def add_to_menu(bokeh: Any, page: str) -> None:
    """Add a page to the menu of Dask's dashboard.

    Dask has no hook for this, so in a release that is laid out otherwise there is no link.
    """
    with suppress(AttributeError, LookupError, TypeError, ValueError):
        _, variables = bokeh.applications["/status"].application.handlers[0]._func.args
        variables["pages"] = [*variables["pages"], page]


def meta_of(dask_array: Any) -> Any:
    """Return an empty array of the kind that a dask array's blocks are."""
    return dask_array._meta


def wrapped_store(wrapper: Any) -> Any:
    """Return the store inside one of Zarr's wrapper stores."""
    return wrapper._store


def consolidated_metadata(group: Any, names: list[str]) -> bytes:
    """Return a Zarr 3 group's `zarr.json` with the metadata of these arrays consolidated in it.

    `zarr.consolidate_metadata` does the same, but gives a warning that no thread can safely hide.
    """
    from zarr.core.buffer import default_buffer_prototype
    from zarr.core.group import ConsolidatedMetadata

    members = ConsolidatedMetadata(metadata={name: group[name].metadata for name in names})
    metadata = dataclasses.replace(group.metadata, consolidated_metadata=members)
    return bytes(metadata.to_buffer_dict(default_buffer_prototype())["zarr.json"].to_bytes())


def h5py_dataset(h5netcdf_variable: Any) -> Any:
    """Return the h5py dataset behind a variable of h5netcdf."""
    return h5netcdf_variable._h5ds


def lazy_data(variable: Any) -> Any:
    """Return the wrapper through which xarray would load a variable without chunks, or None."""
    lazy = variable.chunks is None and not variable._in_memory
    return variable._data if lazy and _is_xarrays(variable._data) else None


def netcdf_variable(backend: Any) -> tuple[str, str] | None:
    """Return the file and the path in it, if xarray reads this from a read-only NetCDF file."""
    if type(backend).__name__ not in _NETCDF or backend.datastore._manager._mode != "r":
        return None
    group = getattr(backend.datastore, "_group", None) or ""
    return backend.datastore._manager._args[0], f"{group}/{backend.variable_name}".strip("/")


def zarr_array(backend: Any) -> Any:
    """Return the Zarr array that a backend of xarray's reads from, or else `backend` itself."""
    return backend._array if type(backend).__name__ == "ZarrArrayWrapper" else backend


def unwrap_lazy(lazy: Any) -> tuple[Any, list[Any]]:
    """Strip xarray's wrappers that move no value, and return the rest with their functions.

    The functions come in the order in which they are applied.
    """
    steps: list[Any] = []
    while _is_xarrays(lazy):
        kind = type(lazy).__name__
        if kind == "_ElementwiseFunctionArray":
            steps.insert(0, lazy.func)
        elif not (
            kind in _TRANSPARENT
            or (kind == "CopyOnWriteArray" and not lazy._copied)
            or (kind == "LazilyIndexedArray" and _takes_all(lazy.key.tuple, lazy.array.shape))
        ):
            break
        lazy = lazy.array
    return lazy, steps


def _takes_all(key: tuple[Any, ...], shape: tuple[int, ...]) -> bool:
    return all(
        isinstance(index, slice) and index.indices(size) == (0, size, 1)
        for index, size in zip(key, shape, strict=True)
    )


def _is_xarrays(data: object) -> bool:
    return type(data).__module__.startswith("xarray.")
