"""The labels of a result, and where the `@` of xarray or pandas would disagree with ours."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import pandas
import xarray
from xarray.indexes import PandasMultiIndex

from hcmm_dask.operands.operand import values_of
from hcmm_dask.options import Options
from hcmm_dask.output.metadata import PRODUCT, Labelled
from hcmm_dask.sources.coordinates import Coordinate

_Table = pandas.DataFrame | pandas.Series


def disagreement(a: object, b: object, options: Options) -> str | None:
    """Why `a @ b`, which goes by names and labels, is not this product by position."""
    if options.dim is not None:
        return None
    if isinstance(a, xarray.DataArray) and isinstance(b, xarray.DataArray):
        return _with_xarray(a, b, options)
    if isinstance(a, _Table) and isinstance(b, _Table):
        summed = a.axes[0 if options.transpose_a else -1]
        if not summed.equals(b.axes[-1 if options.transpose_b else 0]):
            return (
                "The labels along the summed axis differ, and are ignored, where pandas's @ would "
                "align them; reindex B first, or pass its to_numpy() to go by position"
            )
    return None


def _with_xarray(a: xarray.DataArray, b: xarray.DataArray, options: Options) -> str | None:
    if not a.dims or not b.dims:
        return None
    last = a.dims[-2 if options.transpose_a and a.ndim > 1 else -1]
    first = b.dims[-1 if options.transpose_b or b.ndim == 1 else -2]
    shared = [name for name in a.dims if name in b.dims]
    if last == first and _differ(*(_indexes_along(one, last) for one in (a, b))):
        return (
            f"The labels of {last!r} differ, and without dim= they are ignored, where "
            f"xarray's @ would align them; pass dim={last!r} to align them"
        )
    if options.transpose_a or options.transpose_b or shared == [last] == [first]:
        return None
    advice = f"dim={last!r}" if last == first else "dim= once the summed dimensions share a name"
    advice += ", and batch=," if b.ndim > 2 else ""
    return (
        f"Without dim=, A's {last!r} is summed with B's {first!r} by position, where xarray's @ "
        f"would sum over {shared or 'nothing'}; pass {advice} to say what you mean"
    )


def _indexes_along(array: xarray.DataArray, dim: Hashable) -> dict[Hashable, pandas.Index]:
    along = [name for name in array.xindexes if array[name].dims == (dim,)]
    return {name: array[name].to_index() for name in along}


def _differ(a: Mapping[Hashable, pandas.Index], b: Mapping[Hashable, pandas.Index]) -> bool:
    return any(not a[name].equals(b[name]) for name in a.keys() & b.keys())


def labelled(values: Any, labels: Labelled, title: str = PRODUCT) -> xarray.DataArray:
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
    """The MultiIndex of a dimension, with its levels under their names in the product."""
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
