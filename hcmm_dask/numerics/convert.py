"""Casting stored values into the buffers that BLAS reads."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.numerics.buffers import Buffers

_HALF_EXPONENT = 0x7C00
_SIGN_AND_HALF_BITS = np.int32(-0x70002000)  # 0x8FFFE000
_EXPONENT_BIAS_GAP = np.float32(2.0**112)


def copy_values(out: NDArray[Any], values: NDArray[Any]) -> None:
    """Copy `values` into `out`, casting as needed."""
    if values.dtype == np.float16 and out.dtype == np.float32 and _all_finite(values):
        _widen_halves(out, values)
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            np.copyto(out, values, casting="unsafe")


def _all_finite(halves: NDArray[Any]) -> bool:
    # Seen as integers, Inf and NaN are the largest patterns of either sign.
    return bool(
        halves.view(np.int16).max(initial=0) < _HALF_EXPONENT
        and halves.view(np.uint16).max(initial=0) < 0x8000 + _HALF_EXPONENT
    )


def _widen_halves(out: NDArray[Any], halves: NDArray[Any]) -> None:
    """Widen float16 exactly by moving its bits, since NumPy converts one value at a time."""
    bits = out.view(np.int32)
    np.copyto(bits, halves.view(np.int16))
    bits <<= 13
    bits &= _SIGN_AND_HALF_BITS
    out *= _EXPONENT_BIAS_GAP


def converted(values: NDArray[Any], dtype: np.dtype[Any], buffers: Buffers) -> NDArray[Any]:
    """Return a matrix in `dtype`, valid until the next conversion."""
    if values.dtype == dtype:
        return values
    if not isinstance(values, np.ndarray):
        return values.astype(dtype)  # a sparse one
    copy_values(out := buffers.take_like("converted", values.shape, values, dtype), values)
    return out
