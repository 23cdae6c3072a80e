"""The CSR and CSC groups of an AnnData file or store."""

from __future__ import annotations

import posixpath

import numpy as np

from hcmm_dask.errors import InputError
from hcmm_dask.sources.formats.container import Container
from hcmm_dask.sources.source import Source
from hcmm_dask.sources.sparse import from_compressed

# The attributes with its format and shape: since AnnData 0.7, and before.
_CONVENTIONS = ("encoding-type", "shape"), ("h5sparse_format", "h5sparse_shape")


def sparse_group(container: Container, path: str, file_name: str) -> Source | None:
    """The sparse matrix at `path`, if there is one."""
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
