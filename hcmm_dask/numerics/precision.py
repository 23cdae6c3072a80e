"""Which dtype each stage works in, and how much error the product may have."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.errors import InputError, option
from hcmm_dask.numerics.pairing import Bounds

DType = np.dtype[Any]

_DEFAULT_TOLERANCES = {16: 2e-3, 32: 1e-4, 64: 1e-12}
# Rounding in a plain product, in units of eps·‖a‖·‖b‖: typical, and on the worst data.
_TYPICAL_ROUNDING = 16
WORST_ROUNDING = 256
# A layer that is always decoded must leave its code this much room before float32 will do.
_ROOM_FOR_DECODING = 100


@dataclass(frozen=True)
class Precision:
    """The dtypes of one product's stages, and the error that its entries may have."""

    result: DType
    slab: DType
    """The dtype that operands are read in for a plain share."""
    coded: DType
    """The dtype that coded shares are computed in."""
    tolerance: float
    exact: bool
    """Whether the arithmetic is on integers. `tolerance` then only governs decoding."""
    unit_range: bool = False
    """Whether every entry lies from −1 to 1, so that rounding must not take one beyond."""

    @property
    def partial(self) -> DType:
        """The dtype that a share or a partial sum is kept in until it is decoded or added."""
        return np.dtype(np.int64) if self.exact else self.slab

    def slab_of(self, stored: DType) -> DType:
        return stored if self.slab == np.int64 and stored == np.uint64 else self.slab

    def finish(self, values: NDArray[Any]) -> NDArray[Any]:
        """Cast finished entries to the product's dtype, refusing to wrap an integer."""
        if self.exact and self.result.kind != "b" and self.result != values.dtype:
            limits = np.iinfo(self.result)
            for extreme in Bounds.of(values):
                if not limits.min <= extreme <= limits.max:
                    raise InputError(
                        f"integer overflow: the product holds {extreme}, but {self.result} only "
                        f"spans {limits.min} to {limits.max}; pass "
                        f"{option('dtype', 'float64')} for a rounded result"
                    )
        if self.unit_range:
            values = np.clip(values, -1, 1, out=values if values.flags.writeable else None)
        with np.errstate(over="ignore"):
            return values.astype(self.result, copy=False)


def epsilon(dtype: DType) -> float:
    return float(np.finfo(dtype).eps)


def widest(dtype: DType) -> DType:
    """Return complex128 for complex values and float64 for all others."""
    return np.dtype(np.complex128 if dtype.kind == "c" else np.float64)


def choose_precision(
    a: DType, b: DType, *, dtype: DType | None, tolerance: float | None, always_decoded: bool
) -> Precision:
    """Choose the narrowest dtypes in which a product of `a` and `b` keeps its tolerance."""
    result = _result_dtype(a, b, dtype)
    if result.kind in "biu":
        coded = np.dtype(np.float64)
        tolerance = _checked_tolerance(tolerance, coded)
        return Precision(result, _exact_slab_dtype(a, b), coded, tolerance, exact=True)
    tolerance = _checked_tolerance(tolerance, result)
    single = np.dtype(np.complex64 if result.kind == "c" else np.float32)
    needed = WORST_ROUNDING * epsilon(single) * (_ROOM_FOR_DECODING if always_decoded else 1)
    working = (
        single if result.itemsize <= single.itemsize and tolerance >= needed else widest(result)
    )
    return Precision(result, working, working, tolerance, exact=False)


def _result_dtype(a: DType, b: DType, asked: DType | None) -> DType:
    for dtype in (a, b, *([] if asked is None else [asked])):
        if dtype.kind not in "biufc" or dtype.itemsize > (16 if dtype.kind == "c" else 8):
            raise InputError(
                f"dtype {dtype} is not supported; use bool, an integer, float16 to float64, "
                "complex64 or complex128"
            )
    if a.kind == b.kind == "b":
        natural = a
    elif a.kind in "biu" and b.kind in "biu":
        natural = np.dtype(np.int64)
    else:
        natural = np.result_type(a, b, np.float32)
    if asked is None:
        return natural
    if natural.kind in "fc" and not np.can_cast(natural, asked, "same_kind"):
        raise InputError(
            f"{option('dtype', asked.name)} would discard part of a product of {a} and {b}; "
            f"leave {option('dtype')} out to get {natural}"
        )
    return asked.newbyteorder("=")


def _exact_slab_dtype(a: DType, b: DType) -> DType:
    """Return the narrowest dtype that holds every value of both operands exactly."""
    size = max(a.itemsize, b.itemsize)
    return np.dtype(np.float32 if size == 1 else np.float64 if size < 8 else np.int64)


def _checked_tolerance(tolerance: float | None, dtype: DType) -> float:
    bits = np.finfo(dtype).bits
    if tolerance is None:
        return _DEFAULT_TOLERANCES[bits]
    # Narrower results can be computed in float64, and then suffer only their final rounding.
    least = epsilon(dtype) * (_TYPICAL_ROUNDING if bits == 64 else 1)
    if tolerance < least:
        wider = "" if bits == 64 else f", or pass {option('dtype', widest(dtype).name)}"
        raise InputError(
            f"{option('tolerance', tolerance)} is below {least:.1e}, {dtype}'s limit; "
            f"raise it{wider}"
        )
    return tolerance
