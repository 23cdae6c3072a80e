"""Proving that a lazy array is no more than a view of a stored one.

This looks inside Dask's graphs and xarray's wrappers. Anything that it does not know step by step
is no proof, and then the array is computed or copied: slower, and as right.
"""

from __future__ import annotations

from contextlib import closing, suppress
from typing import Any, NamedTuple

import dask.array
import numpy as np
import zarr
from dask.array.core import getter, getter_inline, getter_nofancy
from dask.highlevelgraph import HighLevelGraph

from hcmm_dask import internals
from hcmm_dask.errors import HcmmError
from hcmm_dask.internals import MASKING, SCALING
from hcmm_dask.sources.conventions import DecodedSource, Encoding
from hcmm_dask.sources.formats.detection import open_container
from hcmm_dask.sources.formats.zarr_handle import in_place
from hcmm_dask.sources.formats.zarr_store import ZarrStore
from hcmm_dask.sources.source import Source
from hcmm_dask.storage.locations import Location, parse_location

_UNKNOWN = (AttributeError, LookupError, TypeError, ValueError, HcmmError)


class StoredView(NamedTuple):
    """The values of a lazy array as a source that workers can read, and the file that has them."""

    source: Source
    location: Location


def untransposed(array: dask.array.Array) -> tuple[dask.array.Array, tuple[int, ...]] | None:
    """Return the array and axes of which `array` is the transpose, if Dask's names prove that."""
    with suppress(*_UNKNOWN):
        graph: Any = array.dask
        if array.name.startswith("transpose-"):
            top = graph.layers[array.name]
            ((name, indices),) = top.indices
            axes = tuple(map(indices.index, top.output_indices))
            back = np.argsort(axes).tolist()
            below = HighLevelGraph(
                {key: layer for key, layer in graph.layers.items() if key != array.name},
                {key: own for key, own in graph.dependencies.items() if key != array.name},
            )
            chunks = tuple(array.chunks[axis] for axis in back)
            original = dask.array.Array(below, name, chunks, meta=internals.meta_of(array))
            if original.transpose(axes).name == array.name:
                return original, axes
    return None


def wrapped(array: dask.array.Array) -> Any:
    """Return the object of which `array` only takes slices, as `from_array` does, or else None."""
    with suppress(*_UNKNOWN):
        graph: Any = array.dask
        key, top = f"original-{array.name}", graph.layers[array.name]
        slices = top.task.func in (getter, getter_inline, getter_nofancy)
        if slices and set(graph.layers) == {key, array.name}:
            original = graph.layers[key][key]
            if original.shape == array.shape and original.dtype == array.dtype:
                return original
    return None


def stored_behind(lazy: Any) -> StoredView | None:
    """Return the stored array behind a Zarr array or xarray's lazy array, decoded as that would."""
    with suppress(*_UNKNOWN):
        backend, steps = internals.unwrap_lazy(lazy)
        if (stored := _opened(backend)) is not None:
            source = _decoded(stored.source, steps, np.dtype(lazy.dtype).newbyteorder("="))
            if source is not None and source.shape == lazy.shape:
                return StoredView(source, stored.location)
    return None


def _opened(backend: Any) -> StoredView | None:
    """Open the stored numbers behind one of xarray's backends, with no convention applied."""
    if found := internals.netcdf_variable(backend):
        location = parse_location(found[0])
        with closing(open_container(location)[0]) as container:
            variable = container.variable(found[1])
        return StoredView(variable.source, location) if variable else None
    array = internals.zarr_array(backend)
    if isinstance(array, zarr.Array) and (place := in_place(array)):
        variable = ZarrStore(place).variable("")
        return StoredView(variable.source, place) if variable else None
    return None


def _decoded(source: Source, steps: list[Any], dtype: np.dtype[Any]) -> Source | None:
    """Decode a source as xarray was told to, which need not be what the file's attributes say."""
    settings = {step.func.__name__: step.keywords for step in steps}
    if not steps:
        return source if source.dtype == dtype else None
    known = list(settings) in ([MASKING], [SCALING], [MASKING, SCALING])
    if not known or len(settings) < len(steps) or dtype.kind != "f":
        return None
    missing: tuple[Any, ...] = ()
    if masking := settings.get(MASKING):
        # xarray compares after it has converted, which is the same only if nothing is rounded.
        if not np.isnan(masking["decoded_fill_value"]) or not _holds(masking["dtype"], source):
            return None
        missing = tuple(sorted(masking["encoded_fill_values"]))
    scaling = settings.get(SCALING, {})
    scale, offset = scaling.get("scale_factor"), scaling.get("add_offset")
    encoding = Encoding(source.dtype, missing, scale, offset, dtype)
    idle = not missing and not encoding.scaled and dtype == source.dtype
    return source if idle else DecodedSource(source, encoding)


def _holds(dtype: Any, source: Source) -> bool:
    exact = source.dtype.kind == "f" or source.dtype.itemsize < 8
    return exact and bool(np.can_cast(source.dtype, dtype))
