"""Every use of another library's private names. `tests/test_internals.py` guards each.

Nothing is imported here that a worker does not need.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from distributed import Client, threadpoolexecutor
from distributed import worker as worker_module

_TRANSPARENT = {"ImplicitToExplicitIndexingAdapter", "MemoryCachedArray", "NativeEndiannessArray"}
_NETCDF = {"H5NetCDFArrayWrapper", "NetCDF4ArrayWrapper", "ScipyArrayWrapper"}
MASKING, UNPACKING = "_apply_mask", "_scale_offset_decoding"
"""The functions by which xarray decodes lazily."""


def is_released(worker: Any, key: Any) -> bool:
    """Whether nobody wants the result of a task that runs on this worker any more."""
    task = worker.state.tasks.get(key)
    return task is None or task.state == "cancelled"


def occupies_a_worker_thread() -> bool:
    """Whether this is a Dask task that has not seceded."""
    pooled = getattr(threadpoolexecutor.thread_state, "proceed", False)
    return bool(pooled) and hasattr(worker_module.thread_state, "key")


def adaptive_maximum(cluster: Any) -> float:
    """The most workers that a cluster would start by itself, which is 0 unless it adapts."""
    adaptive = getattr(cluster, "_adaptive", None)
    return float(getattr(adaptive, "maximum", 0))


def running_clients() -> list[Client]:
    return [client for client in list(Client._instances) if client.status == "running"]


def add_to_menu(bokeh: Any, page: str) -> None:
    """Dask has no hook for this, so in a release that is laid out otherwise there is no link."""
    with suppress(AttributeError, LookupError, TypeError, ValueError):
        _, variables = bokeh.applications["/status"].application.handlers[0]._func.args
        variables["pages"] = [*variables["pages"], page]


def meta_of(dask_array: Any) -> Any:
    """An empty array of the kind that its blocks are."""
    return dask_array._meta


def wrapped_store(wrapper: Any) -> Any:
    return wrapper._store


def h5py_dataset(h5netcdf_variable: Any) -> Any:
    return h5netcdf_variable._h5ds


def lazy_data(variable: Any) -> Any:
    """The wrapper through which xarray would load a variable without chunks, or None."""
    lazy = variable.chunks is None and not variable._in_memory
    return variable._data if lazy and _is_xarrays(variable._data) else None


def netcdf_variable(backend: Any) -> tuple[str, str] | None:
    """The file and the path in it, if xarray reads this from a NetCDF file that it cannot write."""
    if type(backend).__name__ not in _NETCDF or backend.datastore._manager._mode != "r":
        return None
    group = getattr(backend.datastore, "_group", None) or ""
    return backend.datastore._manager._args[0], f"{group}/{backend.variable_name}".strip("/")


def zarr_array(backend: Any) -> Any:
    """What xarray reads from, if that is a Zarr array, or else `backend` itself."""
    return backend._array if type(backend).__name__ == "ZarrArrayWrapper" else backend


def peeled(lazy: Any) -> tuple[Any, list[Any]]:
    """What lies under the wrappers that change no position, and their functions, inmost first."""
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
