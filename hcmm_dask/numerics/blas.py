"""Adding `a @ b.T` to an array in place, through BLAS.

`numpy.matmul` cannot accumulate, and `scipy.linalg.blas` copies strided operands and holds the
GIL. SciPy also exports its BLAS as C function pointers, and ctypes calls those without either cost.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_PREFIXES = {"float32": "s", "float64": "d", "complex64": "c", "complex128": "z"}


class _Matrix(NamedTuple):
    """An array as BLAS addresses it."""

    array: NDArray[Any]
    row_major: bool
    leading: int


def multiply_into(out: NDArray[Any], a: NDArray[Any], b: NDArray[Any], *, add: bool) -> None:
    """Set the C-ordered `out` to `a @ b.T`, or add that to it."""
    _require_match(out, a, b)
    left, right = _address(a), _address(b)
    # BLAS is column-major, so it sees the transpose of `out`, which is b @ a.T.
    _call(
        "gemm", out, add,
        (b"T" if right.row_major else b"N", b"N" if left.row_major else b"T"),
        (len(b), len(a), a.shape[1]), (right, left),
    )  # fmt: skip


def square_into(out: NDArray[Any], a: NDArray[Any], *, add: bool) -> None:
    """Do `multiply_into(out, a, a)` for half the work, by touching only the upper triangle."""
    _require_match(out, a, a)
    matrix = _address(a)
    flags = (b"L", b"T" if matrix.row_major else b"N")
    _call("syrk", out, add, flags, (len(a), a.shape[1]), (matrix,))


def load_blas() -> None:
    """Pay for the import now, and not inside a task whose time is taken as its worker's pace."""
    _routine("dgemm")


def _require_match(out: NDArray[Any], a: NDArray[Any], b: NDArray[Any]) -> None:
    # A mismatch would make BLAS write outside the array instead of raising.
    if not (
        out.flags.c_contiguous
        and out.dtype == a.dtype == b.dtype
        and out.shape == (len(a), len(b))
        and a.shape[1] == b.shape[1]
    ):
        shapes = [f"{x.dtype}{x.shape}" for x in (a, b, out)]
        raise ValueError("cannot multiply {} by {} into {}".format(*shapes))


def _address(array: NDArray[Any]) -> _Matrix:
    (rows, columns), item = array.shape, array.itemsize
    row_step, column_step = array.strides
    if column_step == item and row_step >= max(columns, 1) * item:
        return _Matrix(array, True, row_step // item)
    if row_step == item and column_step >= max(rows, 1) * item:
        return _Matrix(array, False, column_step // item)
    return _Matrix(np.ascontiguousarray(array), True, max(columns, 1))


def _call(
    name: str,
    out: NDArray[Any],
    add: bool,
    flags: tuple[bytes, ...],
    sizes: tuple[int, ...],
    matrices: tuple[_Matrix, ...],
) -> None:
    def integer(value: int) -> object:
        return ctypes.byref(ctypes.c_int(value))

    def pointer(array: NDArray[Any]) -> object:
        return ctypes.c_void_p(array.ctypes.data)

    alpha, beta = np.array(1, out.dtype), np.array(add, out.dtype)
    operands = [part for m in matrices for part in (pointer(m.array), integer(m.leading))]
    _routine(_PREFIXES[out.dtype.name] + name)(
        *flags, *map(integer, sizes), pointer(alpha), *operands,
        pointer(beta), pointer(out), integer(max(out.shape[1], 1)),
    )  # fmt: skip


@cache
def _routine(name: str) -> Callable[..., None]:
    from scipy.linalg import cython_blas

    capsule = vars(cython_blas)["__pyx_capi__"][name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None)(address)
