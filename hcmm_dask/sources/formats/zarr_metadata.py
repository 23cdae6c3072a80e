"""Turning the metadata of one Zarr array into a source and its attributes.

zarr-python parses and checks the metadata. What is left here is what it does not know: which chunks
our own reader can take, and the conventions of xarray and NCZarr for names and gaps.
"""

from __future__ import annotations

import base64
import logging
import posixpath
import struct
from typing import Any

import numpy as np
import zarr
from zarr.storage import MemoryStore, StorePath

from hcmm_dask.errors import InputError
from hcmm_dask.sources.formats.codecs import (
    Json,
    direct_codec,
    require_codecs,
    version_2_codec,
    version_3_codec,
)
from hcmm_dask.sources.formats.container import NETCDF_FILL, Variable
from hcmm_dask.sources.formats.zarr_source import Keys, Sharding, ZarrSource
from hcmm_dask.sources.source import Source
from hcmm_dask.storage.locations import Location

logger = logging.getLogger(__name__)

_NCZARR_DIGITS = 1e-5  # it writes a fill value with six


def parse_array(name: str, node: Json) -> zarr.Array[Any]:
    """Have zarr-python parse an array's metadata, after mending spellings that it refuses."""
    require_codecs(name, node)
    if node["zarr_format"] == 2:
        node = {key: value for key, value in node.items() if key != "node_type"}
        node["dimension_separator"] = node.get("dimension_separator") or "."  # it may be null
        if node["dtype"] in ("<i1", "<u1", "<b1", ">i1", ">u1", ">S1", "<S1"):  # as NCZarr has it
            node["dtype"] = f"|{node['dtype'][1:]}"
    return zarr.Array.from_dict(StorePath(MemoryStore()), dict(node))


def describe(source: Source, node: Json, fill: Any, *, by_netcdf: bool) -> Variable:
    """Give a source its dimension names and attributes. Its fill value `fill` may be None."""
    attributes = {
        key: value
        for key, value in node["attributes"].items()
        if key != "_ARRAY_DIMENSIONS" and not key.lower().startswith("_nc")
    }
    if "_FillValue" in attributes:
        attributes["_FillValue"] = _decoded_fill(attributes["_FillValue"])
    if node["zarr_format"] == 2 and fill is not None and source.dtype.kind in "iufc":
        attributes |= _missing_by_fill(source, node, source.dtype.type(fill), by_netcdf)
    return Variable(source, _dims(node, source), attributes)


def stored_source(location: Location, node: Json) -> ZarrSource:
    """Return the source that reads the chunks of the array that `node` describes."""
    chunks, array = _stored_chunks(location, node), parse_array(location.name, node)
    dtype = np.dtype(object) if array.dtype.kind in "OT" else array.dtype.newbyteorder("=")
    fill = np.zeros((), dtype)
    if array.fill_value is not None:
        fill[()] = array.fill_value
    # Zarr fills in the settings that the stored metadata leave to their defaults.
    metadata: Any = array.metadata
    if node["zarr_format"] == 2:
        keys = Keys(".zarray", (), metadata.dimension_separator)
        codec = version_2_codec(node, dtype)
        return ZarrSource(location, array.shape, chunks, fill, keys, codec, None)
    encoding = metadata.chunk_key_encoding.to_dict()
    prefix = {"default": ("c",), "v2": ()}[encoding["name"]]
    keys = Keys("zarr.json", prefix, encoding["configuration"]["separator"])
    codecs = [codec.to_dict() for codec in metadata.codecs]
    if sharding := _sharding(chunks, codecs):
        chunks, codecs = array.chunks, codecs[0]["configuration"]["codecs"]
    codec = version_3_codec(node, dtype, chunks, codecs)
    return ZarrSource(location, array.shape, chunks, fill, keys, codec, sharding)


def _stored_chunks(location: Location, node: Json) -> tuple[int, ...]:
    """Return the chunks' shape, refusing a size of 0, which newer releases of Zarr take for 1."""
    if node["zarr_format"] == 2:
        sizes = node["chunks"]
    elif (grid := node["chunk_grid"])["name"] == "regular":
        sizes = grid["configuration"]["chunk_shape"]
    else:
        raise InputError(
            f"{location.name} has a {grid['name']} chunk grid, and only a regular one is read; "
            "write it again with chunks of one size"
        )
    if any(size < 1 for size, length in zip(sizes, node["shape"], strict=True) if length):
        raise ValueError(f"its chunks have the shape {sizes}")
    return tuple(map(int, sizes))


def _sharding(shard: tuple[int, ...], codecs: list[Json]) -> Sharding | None:
    """Return how to find a chunk in a shard, or None if there are none or they are read whole."""
    if [codec["name"] for codec in codecs] != ["sharding_indexed"]:
        return None
    settings = codecs[0]["configuration"]
    grid = tuple(map(int.__floordiv__, shard, settings["chunk_shape"]))
    index = direct_codec(np.dtype(np.uint64), (*grid, 2), settings["index_codecs"])
    return index and Sharding(index, settings["index_location"] == "start")


def _dims(node: Json, source: Source) -> tuple[str | None, ...]:
    attributes = node["attributes"]
    nczarr = attributes.get("_nczarr_array") or node.get("_NCZARR_ARRAY") or {}
    references = nczarr.get("dimension_references") or nczarr.get("dimrefs") or ()
    names = (
        node.get("dimension_names")
        or attributes.get("_ARRAY_DIMENSIONS")
        or [posixpath.basename(reference) for reference in references]
        or [None] * len(source.shape)
    )
    if not isinstance(names, list | tuple) or len(names) != len(source.shape):
        raise InputError(
            f"{source.name} has shape {source.shape} but the dimension names {names}; "
            "mend its metadata"
        )
    return tuple(str(name) if name else None for name in names)


def _decoded_fill(fill: object) -> object:
    """Decode a `_FillValue`, which xarray writes to Zarr 3 in base 64, and a complex one in two."""
    if isinstance(fill, str) and len(fill) == 12 and fill.endswith("="):
        return struct.unpack("<d", base64.standard_b64decode(fill))[0]
    if isinstance(fill, list) and len(fill) == 2 and all(isinstance(part, str) for part in fill):
        return np.array([_decoded_fill(part) for part in fill], float).view(complex)[0]
    return fill


def _missing_by_fill(source: Source, node: Json, fill: Any, by_netcdf: bool) -> dict[str, Any]:
    """Return the `_FillValue` attribute that a Zarr 2 array's fill value stands for, if any.

    xarray and NetCDF keep `_FillValue` there, but Zarr's own default is 0, which marks nothing.
    """
    attributes = node["attributes"]
    by_netcdf = by_netcdf or "_nczarr_array" in attributes or "_NCZARR_ARRAY" in node
    unwritten = source.dtype.kind == "f" and _is_close(fill, NETCDF_FILL)
    if not (by_netcdf or unwritten or "_ARRAY_DIMENSIONS" in attributes):
        return {}
    stated = _decoded_fill(attributes.get("_FillValue", fill))
    if stated is None or (fill == 0 and "_FillValue" in attributes):
        return {}
    if fill == 0:
        return {"_FillValue": fill} if _zero_means_missing(source, attributes) else {}
    if not _is_close(fill, stated):
        raise InputError(
            f"{source.name} has the fill value {fill} and the attribute _FillValue {stated}, of "
            "which xarray masks the first and NetCDF the second; remove the attribute, or rename "
            "it to missing_value to mask both"
        )
    others = [NETCDF_FILL] * unwritten + [stated] * ("_FillValue" in attributes)
    return {"_FillValue": [fill.item(), *others] if others else fill}


def _is_close(fill: Any, stated: Any) -> bool:
    try:
        number = complex(np.ravel(stated)[0])
    except (IndexError, TypeError, ValueError):
        return True  # what is no number marks nothing
    if fill.dtype.kind in "iu":  # with `_Unsigned`, either may have the other's sign
        return not (number - int(fill)).real % 256**fill.itemsize
    return bool(np.isclose(complex(fill), number, _NCZARR_DIGITS, 0, equal_nan=True))


def _zero_means_missing(source: Source, attributes: Json) -> bool:
    scaled = "scale_factor" in attributes or "add_offset" in attributes
    if attributes.get("_ARRAY_DIMENSIONS") not in ([], [posixpath.basename(source.name)]):
        logger.warning(
            "%s has the fill value 0, which Zarr 2 uses both for zero and for missing; it is read "
            "as %s. Set the attribute _FillValue to 0 for missing, or to null for zero.",
            source.name,
            "missing, as the array is scaled" if scaled else "zero",
        )
    return scaled
