"""The leading eigenvectors of AᴴA, from its products with thin matrices.

The method is block Lanczos with full reorthogonalisation and thick restarts. Its basis is only as
long as a row of A, and is kept in double precision whatever the products are computed in.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.precision import epsilon

_BASIS_BYTES = 2**29
_FEWEST_BLOCKS, _USUAL_BLOCKS = 3, 8
_CHEAP_COLUMNS = 320  # an eigenproblem of this size takes about as long as the smallest product
_EIGH_ROUNDING = 16  # times eps and the largest eigenvalue
_NOISE_MARGIN = 2


class RitzPairs(NamedTuple):
    """The best approximations to the leading eigenpairs that the basis holds so far."""

    values: Array
    """The eigenvalues in descending order, which are the squares of A's singular values."""
    residuals: Array
    """The estimates of ‖AᴴAv − θv‖. They assume exact products, so they can be too hopeful."""
    noise: Array
    """The size below which each residual says nothing, because rounding dominates it."""
    vectors: Callable[[], Array]
    """Forms the eigenvectors as columns. It is valid until the next step."""


def lanczos_steps(
    normal: Callable[[Array], Array],
    locked: Array,
    start: Array,
    count: int,
    random: np.random.Generator,
) -> Iterator[RitzPairs]:
    """Yield the leading `count` eigenpairs after each call of `normal`, which multiplies by AᴴA.

    The search begins with the columns of `start`, and stays orthogonal to the orthonormal columns
    of `locked`. The caller decides when to stop, unless the basis comes to span the whole space.
    """
    dimension = len(start) - locked.shape[1]
    width = min(start.shape[1], dimension)
    capacity = min(_capacity(len(start) * start.itemsize, width), dimension)
    storage = np.empty((len(start), locked.shape[1] + capacity + width), start.dtype, order="F")
    storage[:, : locked.shape[1]] = locked
    basis = storage[:, locked.shape[1] :]
    basis[:, :width] = _orthonormal(start[:, :width], locked, random)
    # AᴴA @ basis[:, :size] is basis[:, :end] @ projected[:end, :size].
    projected = np.zeros((capacity + width, capacity), start.dtype)
    size, end = 0, width
    while end > size:
        image = _outside(_outside(normal(_outside(basis[:, size:end], locked)), locked), locked)
        known = storage[:, : locked.shape[1] + end]
        block = _orthonormal(image[:, : dimension - end], known, random)
        grown = end + block.shape[1]
        basis[:, end:grown] = block
        projected[:grown, size:end] = _inner(basis[:, :grown], image)
        size, end = end, grown

        square, coupling = projected[:size, :size], projected[size:end, :size]
        values, mixture = scipy.linalg.eigh((square + square.conj().T) / 2, driver="evd")
        values, mixture = values[::-1], np.asfortranarray(mixture[:, ::-1])
        wanted, spanned = mixture[:, :count], basis[:, :size]
        yield RitzPairs(
            values[:count],
            np.linalg.norm(coupling @ wanted, axis=0),
            _noise(square, values, mixture, count),
            lambda spanned=spanned, wanted=wanted: _outside(spanned @ wanted, locked),  # type: ignore[misc]
        )

        if end > capacity:
            kept = mixture[:, : max(width, (capacity - width) // 2)]
            restarted = np.vstack([_inner(kept, square @ kept), coupling @ kept])
            size, end = kept.shape[1], len(restarted)
            basis[:, :size], basis[:, size:end] = spanned @ kept, block
            projected[...] = 0
            projected[:end, :size] = restarted


def _capacity(column_bytes: int, width: int) -> int:
    """Return the number of columns at which the basis is cut back to its better half."""
    affordable = min(max(_USUAL_BLOCKS * width, _CHEAP_COLUMNS), _BASIS_BYTES // column_bytes)
    return max(_FEWEST_BLOCKS * width, affordable)


def _noise(square: Array, values: Array, mixture: Array, count: int) -> Array:
    """Measure the rounding in the products by how far the projection of AᴴA is from Hermitian.

    Error along the eigenvectors of larger values is left out, since it barely turns a vector.
    """
    asymmetry = _inner(mixture, (square - square.conj().T) @ mixture[:, :count])
    measured = _NOISE_MARGIN * np.linalg.norm(np.tril(asymmetry), axis=0)
    return np.asarray(measured + _EIGH_ROUNDING * epsilon(values.dtype) * abs(values).max())


def _inner(basis: Array, block: Array) -> Array:
    """Return `basisᴴ @ block` without making a conjugated copy of the basis."""
    return np.asarray((block.conj().T @ basis).conj().T)


def _outside(block: Array, basis: Array) -> Array:
    """Return the part of `block` that is orthogonal to the orthonormal columns of `basis`."""
    return np.asarray(block - basis @ _inner(basis, block)) if basis.size else block


def _orthonormal(block: Array, basis: Array, random: np.random.Generator) -> Array:
    """Return orthonormal columns that span the part of `block` outside `basis`.

    Random directions make up the number where that part has fewer dimensions than columns.
    """
    for attempt in itertools.count() if block.size else ():
        block, triangle = scipy.linalg.qr(_outside(block, basis), mode="economic")
        weak = abs(np.diagonal(triangle)) < 0.5
        if attempt and not weak.any():
            break
        # A random column may also have little outside the basis, so it gets two attempts as well.
        if attempt and attempt % 2 == 0:
            noise = random.standard_normal((len(block), weak.sum()))
            block[:, weak] = noise / math.sqrt(len(block))
    return block
