"""The leading singular triplets of a matrix that is known only by its products with thin ones.

A block Krylov iteration: the left basis grows by A times the best right vectors so far, and the
triplets are those of A within that basis. AᵀA is never formed, so small values keep their accuracy
beside a large one.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.precision import DType, epsilon, widest

EXTRA_COLUMNS = 10
_SETTLED = 2e-4
"""Of a singular value: its last change, or all changes to come if they shrink as they have."""
_NOISE = 20  # times eps and the largest value: what rounding in the products moves any value by
_MOST_BLOCKS, _BASIS_BYTES = 12, 2**30
MOST_ITERATIONS = 300


class Triplets(NamedTuple):
    u: Array
    s: Array
    vt: Array
    settled: bool


def leading_triplets(
    apply: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    shape: tuple[int, int],
    dtype: DType,
    rank: int,
) -> Triplets:
    """`apply` multiplies by the matrix, and `adjoint` by its conjugate transpose."""
    if shape[0] < shape[1]:  # only the short side has to be decomposed in every iteration
        u, s, vt, settled = leading_triplets(adjoint, apply, shape[::-1], dtype, rank)
        return Triplets(vt.conj().T, s, u.conj().T, settled)
    (rows, columns), random = shape, np.random.default_rng(0)
    width = min(rank + EXTRA_COLUMNS, columns)
    most = width * min(_MOST_BLOCKS, max(3, _BASIS_BYTES // (rows * width * dtype.itemsize)))
    basis, images = np.empty((rows, 0), dtype), np.empty((columns, 0), widest(dtype))
    right, progress = random.standard_normal((columns, width)), _Progress(rank, epsilon(dtype))
    for _ in range(MOST_ITERATIONS):
        block = apply(right[:, : min(width, rows - basis.shape[1])].astype(dtype))
        block = _orthonormal(block, basis, random)
        basis, images = np.hstack([basis, block]), np.hstack([images, adjoint(block)])
        right, values, mixture = scipy.linalg.svd(images, full_matrices=False)
        if settled := progress.has_settled(values) or basis.shape[1] == rows:
            break
        if basis.shape[1] + width > most:
            kept = mixture[: most // 2].conj().T
            basis, images = basis @ kept.astype(dtype), images @ kept
    else:
        right, values, mixture = scipy.linalg.svd(images, full_matrices=False)
    u, vt = basis @ mixture[:rank].conj().T.astype(dtype), right[:, :rank].conj().T
    return Triplets(u, values[:rank].astype(u.real.dtype), vt.astype(dtype), settled)


def with_fixed_signs(u: Array, vt: Array) -> tuple[Array, Array]:
    """Each row of `vt` is positive at its first entry that is nearly the largest.

    Nearly, since a symmetric pattern has two largest entries that only rounding tells apart.
    """
    sizes = abs(vt)
    first = np.argmax(sizes >= 0.9 * sizes.max(axis=1, keepdims=True), axis=1)
    phases = np.sign(vt[np.arange(len(vt)), first])
    return u * phases, vt * phases.conj()[:, None]


class _Progress:
    def __init__(self, rank: int, eps: float) -> None:
        self._rank, self._eps = rank, eps
        self._values: Array | None = None
        self._change = math.inf

    def has_settled(self, values: Array) -> bool:
        earlier, self._values = self._values, values[: self._rank]
        if earlier is None:
            return False
        moved = np.maximum(abs(self._values - earlier) - _NOISE * self._eps * values[0], 0)
        change = float(np.divide(moved, self._values, out=moved, where=self._values > 0).max())
        ratio, self._change = min(change / max(self._change, 1e-300), 0.95), change
        return change * max(1, ratio / (1 - ratio)) < _SETTLED


def _orthonormal(block: Array, basis: Array, random: np.random.Generator) -> Array:
    """As many columns, orthogonal to `basis`. Random ones stand in where the block has no more."""
    for attempt in itertools.count():
        block = block - basis @ (basis.conj().T @ block)
        block, triangle = scipy.linalg.qr(block, mode="economic", check_finite=False)
        weak = abs(np.diagonal(triangle)) < 0.5
        if attempt and not weak.any():
            break
        if attempt > 1:
            block[:, weak] = random.standard_normal((len(block), weak.sum())) / math.sqrt(
                len(block)
            )
    return block
