"""Telling what kind of object an operand is, and explaining why some kinds are refused.

No library is imported to recognise its objects, so a call pays only for those that it uses.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from typing import Any, TypeGuard

import numpy as np

from hcmm_dask.errors import InputError
from hcmm_dask.sources.formats.detection import SUPPORTED
from hcmm_dask.storage.locations import path_text

NOT_NUMBERS = {
    "M": "dates",
    "m": "durations",
    "O": "strings or Python objects",
    "S": "strings",
    "U": "strings",
    "V": "records",
}
"""What messages call the contents of an array that cannot be multiplied, by its dtype's kind."""


def is_instance(value: object, module: str, *names: str) -> bool:
    """Test for a library's classes without importing it: unless it is loaded, it has no objects."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, one) for one in names))


def is_scipy_sparse(value: object) -> bool:
    return is_instance(value, "scipy.sparse", "sparray", "spmatrix")


def is_path_list(value: object) -> TypeGuard[Sequence[str | os.PathLike[str]]]:
    listed = value if isinstance(value, list | tuple) else ()
    return bool(listed) and all(isinstance(one, str | os.PathLike) for one in listed)


def paths_of(operand: object) -> list[str]:
    """Return the paths, URLs or patterns that an operand consists of. An array object has none."""
    if isinstance(operand, str | os.PathLike):
        return [path_text(operand)]
    return list(map(path_text, operand)) if is_path_list(operand) else []


def require_numbers(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biufc":
        raise InputError(
            f"An operand ({name}) holds {NOT_NUMBERS.get(dtype.kind, dtype)}, which cannot be "
            "multiplied; convert it to a numeric dtype with astype"
        )


def refusal_of(operand: object) -> InputError:
    """Return the error for an object that cannot be an operand, with advice for its kind."""
    kind = type(operand)
    if is_instance(operand, "scipy.sparse.linalg", "LinearOperator"):
        return InputError(
            f"An operand is a LinearOperator ({kind.__name__}), which has no entries to read; "
            "multiply with op @ x, decompose it with scipy.sparse.linalg.svds(op, rank), or pass "
            "the matrix behind it, which is op @ numpy.eye(op.shape[1])"
        )
    if kind.__module__.startswith(("scipy.sparse", "sparse.")):
        return InputError(
            f"An operand holds sparse arrays of type {kind.__name__}; pass one two-dimensional "
            "SciPy sparse array, such as its tocsr()"
        )
    if is_instance(operand, "anndata", "AnnData"):
        return InputError("An operand is an AnnData object; pass its X, or the path of its file")
    if kind.__module__.startswith(("dask.dataframe", "dask_expr")):
        return InputError(
            f"An operand is a Dask {kind.__name__}; pass its to_dask_array(lengths=True)"
        )
    return InputError(
        f"An operand cannot be a {kind.__name__}; pass an array, or the path of a {SUPPORTED} array"
    )
