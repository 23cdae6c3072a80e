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
_SETTLED = 1e-3
"""The estimated error of a singular value before the last iteration, which lowers it again."""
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
    right, values, settled = random.standard_normal((columns, width)), np.empty(0), False
    for _ in range(MOST_ITERATIONS):
        block = _outside(apply(right[:, :width].astype(dtype)), basis)
        if values.size:
            residuals = np.linalg.norm(block.astype(widest(dtype)), axis=0)
            settled = _are_settled(residuals, values[:width], rank, epsilon(dtype))
        block = _orthonormal(block[:, : rows - basis.shape[1]], basis, random)
        basis, images = np.hstack([basis, block]), np.hstack([images, adjoint(block)])
        right, values, mixture = scipy.linalg.svd(images, full_matrices=False)
        if settled := settled or basis.shape[1] == rows:
            break
        if basis.shape[1] + width > most:
            kept = mixture[: most // 2].conj().T
            basis, images = basis @ kept.astype(dtype), images @ kept
            mixture = np.eye(kept.shape[1])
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


def _are_settled(residuals: Array, values: Array, rank: int, eps: float) -> bool:
    """A value is off by no more than its residual, and by far less if a gap parts it from the
    values that the iteration does not follow."""
    wanted = values[:rank]
    residuals = np.maximum(residuals[:rank] - _NOISE * eps * values[0], 0)
    gaps = np.maximum(wanted - values[-1], residuals)
    return bool((residuals**2 <= _SETTLED * wanted * gaps).all())


def _outside(block: Array, basis: Array) -> Array:
    return np.asarray(block - basis @ (basis.conj().T @ block))


def _orthonormal(block: Array, basis: Array, random: np.random.Generator) -> Array:
    """As many columns, still outside `basis`. Random ones stand in where the block has no more."""
    for attempt in itertools.count():
        block, triangle = scipy.linalg.qr(block, mode="economic", check_finite=False)
        weak = abs(np.diagonal(triangle)) < 0.5
        if not basis.size or (attempt and not weak.any()):
            break
        if attempt > 1:
            noise = random.standard_normal((len(block), weak.sum()))
            block[:, weak] = noise / math.sqrt(len(block))
        block = _outside(block, basis)
    return block
