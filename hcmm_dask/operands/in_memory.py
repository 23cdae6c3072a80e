"""Turning any array-like in this process's memory into a plain or masked NumPy array."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np

from hcmm_dask.errors import InputError
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.precision import DType
from hcmm_dask.operands.kinds import is_instance, is_scipy_sparse, refusal_of
from hcmm_dask.sources.duplicates import as_csr, summed

_NUMBERS = (int, float, complex, np.generic)


def as_numpy(array: Any) -> Array:
    """Return the values of an array-like, without a copy where that is possible.

    The result is a `MaskedArray` if any entry is masked or is pandas's NA, and otherwise a plain
    `ndarray`. A SciPy sparse array is made dense, with its duplicates added up as its `@` would.
    The caller checks that the dtype is numeric.
    """
    if is_scipy_sparse(array):
        return _from_sparse(array)
    if is_instance(array, "xarray", "DataArray", "Variable"):
        array = array.data
    if is_instance(array, "pandas", "DataFrame", "Series", "Index") or is_instance(
        array, "pandas.api.extensions", "ExtensionArray"
    ):
        array = _from_pandas(array)
    foreign = type(array).__module__.startswith("sparse.") or dask.is_dask_collection(array)
    is_python = isinstance(array, list | tuple | range | int | float | complex)
    if foreign or not (is_python or hasattr(array, "__array__")):
        raise refusal_of(array)
    try:
        values = _from_list(array) if isinstance(array, list | tuple) else np.asanyarray(array)
    except InputError:
        raise
    except (RuntimeError, TypeError, ValueError) as error:
        reason = " ".join(str(error).split())
        raise InputError(
            f"An operand of type {type(array).__name__} is no array of numbers ({reason}); "
            "convert it to a NumPy array"
        ) from None
    plain = np.asarray(values)  # numpy.matrix, for one, slices in a way of its own
    if plain.dtype == object and plain.ndim == 1 and _holds_vectors(plain[:1]):
        raise InputError(
            "An operand holds a vector in each entry; "
            "make a matrix of them with numpy.stack(list(array))"
        )
    if plain.dtype.kind in "biufc" and np.ma.is_masked(values):
        return np.ma.MaskedArray(plain, np.ma.getmask(values))
    return plain


def _from_list(items: Sequence[Any]) -> Array:
    """Keep the masks at every depth of a nested list, where NumPy would look at only the first."""
    if items and isinstance(items[0], str | os.PathLike):
        raise InputError(
            f"An operand is a {type(items).__name__} of paths and other things; list only paths"
        )
    if all(issubclass(kind, _NUMBERS) for kind in set(map(type, items))):
        return np.asarray(items)
    parts = [_from_item(item) for item in items]
    values = np.asarray([np.asarray(part) for part in parts])
    if not any(isinstance(part, np.ma.MaskedArray) for part in parts):
        return values
    return np.ma.MaskedArray(values, [np.ma.getmaskarray(part) for part in parts])


def _from_item(item: Any) -> Array:
    if item is np.ma.masked or is_instance(item, "pandas.api.typing", "NAType"):
        return np.ma.MaskedArray(False, True)  # bool, so that a gap leaves integers integers
    is_array = isinstance(item, list | tuple) or hasattr(item, "__array__")
    return as_numpy(item) if is_array and not dask.is_dask_collection(item) else np.asarray(item)


def _from_sparse(matrix: Any) -> Array:
    """The dtype widens only if the matrix's own cannot hold the sum of its duplicates."""
    if matrix.ndim != 2:
        return _from_sparse(matrix.tocoo().reshape(1, -1)).reshape(matrix.shape)
    rows = as_csr(matrix)
    return np.asarray(summed(rows, rows.dtype).toarray())


def _from_pandas(table: Any) -> Any:
    """Convert the columns that NumPy would make objects of: nullable ones, and bool by numbers."""
    import pandas

    if table.ndim == 1:
        table = pandas.Series(table, copy=False)
    types = list(table.dtypes) if table.ndim == 2 else [table.dtype]
    dtypes = [_numpy_dtype(table, position, dtype) for position, dtype in enumerate(types)]
    plain = all(isinstance(dtype, np.dtype) for dtype in types)
    if not types or (plain and len({dtype.kind == "b" for dtype in dtypes}) == 1):
        return table
    dtype = np.result_type(*dtypes)
    return np.ma.MaskedArray(table.to_numpy(dtype, na_value=dtype.type()), table.isna().to_numpy())


def _holds_vectors(cells: Any) -> bool:
    return any(isinstance(cell, np.ndarray | list | tuple) for cell in cells)


def _numpy_dtype(table: Any, position: int, declared: Any) -> DType:
    dtype = getattr(declared, "numpy_dtype", getattr(declared, "subtype", declared))
    if isinstance(dtype, np.dtype) and dtype.kind in "biufc":
        return dtype
    column = table.iloc[:, position] if table.ndim == 2 else table
    if _holds_vectors(column.dropna().head(1)):
        named = f"table[{column.name!r}]" if table.ndim == 2 else "column"
        raise InputError(
            f"An operand's column {column.name!r} holds a vector in each row; "
            f"make a matrix of them with numpy.stack({named}.to_list())"
        )
    raise InputError(
        f"An operand's column {column.name!r} holds {declared}, which cannot be multiplied; "
        "convert it to a numeric dtype with astype, or leave it out with select_dtypes"
    )
