"""Measure a product's error in the way that the tolerance is defined."""

from __future__ import annotations

import numpy as np

from hcmm_dask.numerics.buffers import Array


def largest_error(product: Array, a: Array, b: Array) -> float:
    """Return the largest difference from NumPy's `a @ b`, in units of ‖aᵢ‖·‖bⱼ‖."""
    norms = np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=0))
    return float((abs(product - a @ b) / norms).max())
