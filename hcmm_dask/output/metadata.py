"""Everything in a result's Zarr group apart from the chunks that workers write."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import zarr
from zarr.codecs import BytesCodec, Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from hcmm_dask import internals
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.ops.top_k import INDEX
from hcmm_dask.output.encoding import ZSTD_LEVEL, CellFormat
from hcmm_dask.planning.axis import fit_block
from hcmm_dask.sources.coordinates import Coordinate

PRODUCT = "product"
"""The name of the product's variable, which no dimension or coordinate may take."""
FACTORS = "u", "s", "vt"
VARIABLES = PRODUCT, INDEX, *FACTORS
"""The names of the variables that a result may have, beside its coordinates."""
_CHUNK_ENTRIES = 2**22


class Labelled(Protocol):
    """Anything that has named dimensions, a shape and coordinates."""

    @property
    def dims(self) -> tuple[str, ...]: ...
    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def coordinates(self) -> Mapping[str, Coordinate]: ...


@dataclass(frozen=True)
class Labels:
    """A result's dimensions and coordinates, which may lie along dimensions its variables lack."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: Mapping[str, Coordinate]

    @property
    def of_variable(self) -> Labels:
        own = {name: one for name, one in self.coordinates.items() if {*one.dims} <= {*self.dims}}
        return Labels(self.dims, self.shape, own)


@dataclass(frozen=True)
class LabelledArray:
    """An array in memory with its dimensions and coordinates."""

    values: Array
    dims: tuple[str, ...]
    coordinates: Mapping[str, Coordinate]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape


def group_objects(
    arrays: Mapping[str, LabelledArray], attributes: Mapping[str, Any]
) -> dict[str, bytes]:
    """Return by key all objects of a Zarr 3 group that holds these arrays."""
    objects: dict[str, Any] = {}
    group = zarr.create_group(MemoryStore(objects), zarr_format=3, attributes=_plain(attributes))
    coordinates: dict[str, Coordinate] = {}
    for name, array in arrays.items():
        chunks = fit_block(array.shape, array.shape, _CHUNK_ENTRIES)
        _create(group, name, array, array.values.dtype, CellFormat(chunks, chunks))[...] = (
            array.values
        )
        coordinates |= array.coordinates
    return _completed(group, objects, list(arrays), coordinates)


def product_metadata(
    product: Labels,
    dtypes: Mapping[str, np.dtype[Any]],
    form: CellFormat,
    attributes: Mapping[str, Any],
) -> dict[str, bytes]:
    """Return by key the objects of a product's group, which opens once "zarr.json" is written."""
    objects: dict[str, Any] = {}
    own = product.of_variable
    beside = [
        name
        for name, one in product.coordinates.items()
        if name not in own.coordinates and one.dims != (name,)
    ]
    attributes = {**attributes, "coordinates": " ".join(beside)} if beside else attributes
    group = zarr.create_group(MemoryStore(objects), zarr_format=3, attributes=_plain(attributes))
    for name, dtype in dtypes.items():
        _create(group, name, own, dtype, form)
    return _completed(group, objects, list(dtypes), product.coordinates)


def _create(
    group: zarr.Group, name: str, product: Labelled, dtype: np.dtype[Any], form: CellFormat
) -> zarr.Array[Any]:
    others = [one for one in product.coordinates if one not in product.dims]
    shards: Any = {"shape": form.shape, "index_location": "start"} if form.sharded else None
    return group.create_array(
        name,
        shape=product.shape,
        dtype=dtype,
        chunks=tuple(max(1, length) for length in form.chunks),
        shards=shards,
        filters=None,
        serializer=BytesCodec(endian="little"),
        compressors=[*[ZstdCodec(level=ZSTD_LEVEL)] * form.compressed, Crc32cCodec()],
        fill_value=_fill_value(dtype),
        dimension_names=product.dims,
        attributes={"coordinates": " ".join(others)} if others else None,
    )


def _completed(
    group: zarr.Group,
    objects: Mapping[str, Any],
    names: list[str],
    coordinates: Mapping[str, Coordinate],
) -> dict[str, bytes]:
    for name, coordinate in coordinates.items():
        _write_coordinate(group, name, coordinate)
    stored = {key: buffer.to_bytes() for key, buffer in objects.items()}
    stored["zarr.json"] = internals.consolidated_metadata(group, [*names, *coordinates])
    return stored


def labels_digest(product: Labelled) -> str:
    """Return a digest that differs whenever the product's dimensions or coordinates do."""
    total = hashlib.sha256(json.dumps(product.dims).encode())
    for name, coordinate in sorted(product.coordinates.items()):
        values = coordinate.values
        described = [name, coordinate.dims, values.dtype.str, _plain(coordinate.attributes)]
        total.update(json.dumps(described, sort_keys=True).encode())
        is_text = values.dtype == object
        total.update(json.dumps(values.tolist()).encode() if is_text else values.tobytes())
    return total.hexdigest()


def _write_coordinate(group: zarr.Group, name: str, coordinate: Coordinate) -> None:
    values = coordinate.values
    array = group.create_array(
        name,
        shape=values.shape,
        dtype=str if values.dtype == object else values.dtype,
        chunks=tuple(max(1, length) for length in values.shape),
        dimension_names=coordinate.dims,
        attributes=_plain(coordinate.attributes),
    )
    array[...] = values


def _fill_value(dtype: np.dtype[Any]) -> Any:
    return dtype.type(np.nan if dtype.kind in "fc" else 0)


def _plain(value: Any) -> Any:
    """Return `value` in the types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.astype(str).tolist() if value.dtype.kind in "mM" else value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value if value is None or isinstance(value, str | int | float) else str(value)
