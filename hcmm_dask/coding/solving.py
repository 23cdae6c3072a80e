"""Whether some shares determine a layer's missing tiles accurately, and with what weights."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.coding.codes import Code, Grid, Share

# Measured decoding errors stay below this many eps·‖row of the inverse‖·‖aᵢ‖·‖bⱼ‖.
ERROR_FACTOR = 25


@dataclass(frozen=True)
class Recipe:
    """A decode: the missing tiles are `weights` times the coded shares and then the known tiles."""

    missing: tuple[int, ...]
    coded: tuple[Share, ...]
    known: tuple[int, ...]
    weights: NDArray[np.float64]
    amplification: float
    """How many times rounding errors in the inputs grow."""
    residual: float
    """How far the weights are from an exact inverse."""
    condition: float

    def error_bound(self, eps: float) -> float:
        """Bound the error in units of ‖aᵢ‖·‖bⱼ‖, for inputs with the machine epsilon `eps`."""
        return ERROR_FACTOR * eps * self.amplification + self.residual


def solve(code: Code, grid: Grid, coded: Sequence[Share], missing: Collection[int]) -> Recipe:
    """Find the least-squares recipe for the `missing` tiles from `coded` and all others."""
    pairs = [code.coefficients(share, grid) for share in coded]
    generator = np.array([np.outer(a, b).ravel() for a, b in pairs])
    unknown = sorted(missing)
    known = sorted(set(np.flatnonzero(generator.any(axis=0)).tolist()) - set(unknown))
    system = generator[:, unknown]
    left, singular, right = np.linalg.svd(system, full_matrices=False)
    inverse = (right.T / np.maximum(singular, 1e-100)) @ left.T
    weights = np.hstack([inverse, -inverse @ generator[:, known]])

    # Where all blocks are alike, a share and its rounding grow with the sums of its coefficients.
    growth = [max(1, abs(a.sum())) * max(1, abs(b.sum())) for a, b in pairs] + [1] * len(known)
    return Recipe(
        missing=tuple(unknown),
        coded=tuple(coded),
        known=tuple(known),
        weights=weights,
        amplification=float(np.linalg.norm(weights * growth, axis=1).max()),
        residual=float(np.linalg.norm(inverse @ system - np.eye(len(unknown)), axis=1).max()),
        condition=float(singular[0]) / float(singular[-1]) if singular[-1] > 1e-100 else math.inf,
    )
