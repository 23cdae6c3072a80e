"""AnnData's layout in HDF5 and Zarr: its sparse matrices, and the names of cells and genes."""

from __future__ import annotations

import posixpath
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.errors import InputError
from hcmm_dask.sources.boxes import read_whole
from hcmm_dask.sources.coordinates import storable
from hcmm_dask.sources.formats.container import Container
from hcmm_dask.sources.source import Source
from hcmm_dask.sources.sparse import from_compressed

# The attributes with its format and shape: since AnnData 0.7, and before.
_CONVENTIONS = ("encoding-type", "shape"), ("h5sparse_format", "h5sparse_shape")
_TABLES = {
    "raw/X": ("obs", "raw/var"),
    r"raw\.X": ("obs", "raw.var"),
    "(?:X|layers/[^/]+)": ("obs", "var"),
    "obsm/[^/]+": ("obs",),
    "varm/[^/]+": ("var",),
    "obsp/[^/]+": ("obs", "obs"),
    "varp/[^/]+": ("var", "var"),
}
"""The tables that name the axes of a matrix, by the end of its path."""


def sparse_group(container: Container, path: str, file_name: str) -> Source | None:
    """Return the sparse matrix at `path`, or None if something else is there."""
    if container.variable(path) is not None:
        return None
    attributes, name = container.attributes(path), f"{file_name}#{path}".rstrip("#")
    for format_key, shape_key in _CONVENTIONS:
        layout = str(attributes.get(format_key)).removesuffix("_matrix")
        if layout not in ("csr", "csc"):
            continue
        parts = [container.variable(posixpath.join(path, x)) for x in ("data", "indices", "indptr")]
        arrays = [part.source for part in parts if part is not None]
        shape = np.ravel(attributes.get(shape_key, ()))
        if len(arrays) < 3 or shape.dtype.kind not in "iu" or arrays[0].dtype.kind not in "biufc":
            raise InputError(
                f"{name} says that it is a {layout.upper()} matrix, but lacks its shape, or "
                "numbers in data, indices and indptr; write it again"
            )
        return from_compressed(name, layout, tuple(shape.tolist()), arrays)
    return None


def has_genes(container: Container, group: str) -> bool:
    """Return whether `group` has a table `var`, as an AnnData object and its `raw` do."""
    return _index_path(container, posixpath.join(group, "var")) is not None


def axis_tables(container: Container, path: str) -> dict[int, str]:
    """Return by axis the path of the names of the rows and columns of an AnnData's matrix."""
    for pattern, tables in _TABLES.items():
        if match := re.fullmatch(f"(.*/)?{pattern}", path):
            found = (_index_path(container, (match[1] or "") + table) for table in tables)
            return {axis: index for axis, index in enumerate(found) if index}
    return {}


def read_names(container: Container, path: str) -> NDArray[Any]:
    """Read the names of cells or genes, in any of the forms in which AnnData has stored them."""

    def read(member: str) -> NDArray[Any] | None:
        variable = container.variable(posixpath.join(path, member).rstrip("/"))
        return None if variable is None else read_whole(variable.source)

    if (names := read("")) is not None:
        return storable(names[names.dtype.names[0]] if names.dtype.names else names)
    if (names := read("values")) is not None:
        return storable(names)
    if (names := read("categories")) is not None and (codes := read("codes")) is not None:
        return storable(names[codes])
    raise InputError(f"The names at {path} are in no form that AnnData writes; write them again")


def _index_path(container: Container, table: str) -> str | None:
    """Return where a table's index is. Before AnnData 0.7, the table was one array of records."""
    if variable := container.variable(table):
        return table if variable.source.dtype.names else None
    column = container.attributes(table).get("_index")
    return posixpath.join(table, column) if isinstance(column, str) else None
