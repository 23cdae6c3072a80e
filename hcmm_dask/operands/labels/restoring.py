"""Giving a result its labels back, as an xarray DataArray."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas
import xarray
from xarray.indexes import PandasMultiIndex

from hcmm_dask.operands.operand import values_of
from hcmm_dask.output.metadata import PRODUCT, Labelled
from hcmm_dask.sources.coordinates import Coordinate


def labelled(values: Any, labels: Labelled, title: str = PRODUCT) -> xarray.DataArray:
    """Wrap a result's values in a DataArray with its dimensions and decoded coordinates."""
    coordinates = labels.coordinates
    variables = {name: _variable(name, coordinate) for name, coordinate in coordinates.items()}
    stacked = [found for name in labels.dims if (found := _stacked(name, coordinates))]
    plain = {name: one for name, one in variables.items() if not any(name in s for s in stacked)}
    # The constructor would copy the labels deeply, which crashes NumPy 2.1 if they are StringDType.
    product = xarray.DataArray(xarray.Variable(labels.dims, values), name=title)
    product = product.assign_coords(plain)
    for index in stacked:
        product = product.assign_coords(index)
        for name in index:
            product[name].attrs.update(variables[str(name)].attrs)
    for name in plain.keys() - product.xindexes.keys():
        if coordinates[name].indexed and len(coordinates[name].dims) == 1:
            product = product.set_xindex(name)
    return product


def _variable(name: str, coordinate: Coordinate) -> Any:
    if (original := coordinate.original) is not None:
        indexed = original.dims == (original.name,) and not _is_stacked(original)
        text = original.dtype.kind in "SUT"  # an index would hold it as objects
        values = original.to_index() if indexed and not text else values_of(original)
        return xarray.Variable(coordinate.dims, values, original.attrs, original.encoding)
    stored = xarray.Variable(coordinate.dims, coordinate.values, coordinate.attributes)
    return xarray.decode_cf(xarray.Dataset({name: stored}))[name].variable


def _is_stacked(labels: xarray.DataArray) -> bool:
    return isinstance(labels.indexes.get(labels.name), pandas.MultiIndex)


def _stacked(dim: str, coordinates: Mapping[str, Coordinate]) -> xarray.Coordinates | None:
    """Return a dimension's MultiIndex, if any, with its levels named as in the product."""
    original = coordinates[dim].original if dim in coordinates else None
    if original is None or not _is_stacked(original):
        return None
    names = {
        coordinate.original.name: name
        for name, coordinate in coordinates.items()
        if coordinate.dims == (dim,) and coordinate.original is not None
    }
    index = original.indexes[original.name]
    dtypes = {names[level]: values_of(original[level]).dtype for level in index.names}
    renamed = index.set_names(list(dtypes))
    return xarray.Coordinates.from_xindex(PandasMultiIndex(renamed, dim, dtypes))
