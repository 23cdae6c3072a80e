"""The leading singular triplets of a matrix that is known only by its products with thin ones.

The work goes in rounds. Each finds right vectors by iterating with AᴴA on the short side, forms
the long factor from them, and measures the true residuals with fresh products. One round is
usually enough. But AᴴA squares the condition number, so values far below the largest may fail the
test. The next round then looks for them with the larger ones projected out, which restores the
accuracy of A itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.krylov import RitzPairs, lanczos_steps
from hcmm_dask.numerics.precision import epsilon, widest
from hcmm_dask.numerics.tall_matrix import TallMatrix, times_power_of_two

RTOL = 1e-4
"""Every triplet has ‖Av − su‖ and ‖Aᴴu − sv‖ within this fraction of its own value s."""
MOST_ITERATIONS = 1000

_EXTRA_COLUMNS = 10
_WIDEST_FREE_BLOCK, _FREE_TERMS = 64, 2**28  # so few terms take less time than sending a product
_RESIDUAL_SHARE = 0.7  # of the tolerance; the rest is left for rounding
_MOST_STALLS = 2
_DOUBLE_EPS = epsilon(np.dtype(np.float64))
# In units of eps times the largest value: LAPACK's residuals, and the most that plain products add.
_LAPACK_ROUNDING, _PLAIN_ROUNDING = 64, 512
_LEAST_SINGLE_EXPONENT = -100  # below this, entries come near the subnormals of float32


class Triplets(NamedTuple):
    """A truncated SVD in double precision, and whether it passed the test."""

    u: Array
    s: Array
    vt: Array
    converged: bool


class _Measured(NamedTuple):
    """Triplets of a tall matrix, with what fresh products say about them."""

    u: Array
    s: Array
    v: Array
    images: Array
    """Aᴴu, which is sv for an exact triplet."""
    noise: float
    """The error of one product with a unit vector. It also bounds ‖Av − su‖."""

    @property
    def residuals(self) -> Array:
        return np.asarray(np.linalg.norm(self.images - self.v * self.s, axis=0))

    @property
    def is_precise(self) -> bool:
        """Whether the products were as accurate as double precision can make them."""
        return bool(self.noise <= _PLAIN_ROUNDING * _DOUBLE_EPS * self.s[0])


def block_width(shape: tuple[int, int], rank: int) -> int:
    """Return how many columns each product of the iteration has. More make for fewer passes."""
    free = min(_WIDEST_FREE_BLOCK, _FREE_TERMS // math.prod(shape))
    return min(max(rank + _EXTRA_COLUMNS, free), *shape)


def leading_triplets(versions: Iterable[TallMatrix], rank: int, rtol: float = RTOL) -> Triplets:
    """Return the `rank` leading triplets, each with residuals within `rtol` of its own value.

    A value too small for double precision to give that has residuals at the level of rounding.
    `versions` are the same matrix with ever more accurate products, and end in double precision.
    The next is taken only if the products of the last were too coarse.
    """
    search = _Search(rank, rtol)
    for matrix in versions:
        if converged := search.run(matrix):
            break
        if not search.iterations_left and search.found is not None:
            break
    assert search.found is not None
    u, s, v = search.found[:3]
    u, v = (v, u) if matrix.was_wide else (u, v)
    return Triplets(u, times_power_of_two(s, matrix.exponent), v.conj().T, converged)


def with_fixed_signs(u: Array, vt: Array) -> tuple[Array, Array]:
    """Turn each pair of vectors so that `vt` is positive at its first nearly largest entry.

    The very largest would not do: a symmetric pattern has two that only rounding tells apart.
    """
    sizes = abs(vt)
    first = np.argmax(sizes >= 0.9 * sizes.max(axis=1, keepdims=True), axis=1)
    phases = np.sign(vt[np.arange(len(vt)), first])
    return u * phases, vt * phases.conj()[:, None]


class _Search:
    """The state that carries over from one round, and one version of the matrix, to the next."""

    def __init__(self, rank: int, rtol: float) -> None:
        self._rank, self._rtol = rank, rtol
        self._random = np.random.default_rng(0)
        self._guess: Array | None = None
        self.found: _Measured | None = None
        self.iterations_left = MOST_ITERATIONS

    def run(self, matrix: TallMatrix) -> bool:
        """Go through rounds until every triplet passes, and return whether that happened."""
        locked = np.empty((matrix.shape[1], 0), widest(matrix.dtype))
        target, stalls = _RESIDUAL_SHARE * self._rtol, 0
        while stalls <= _MOST_STALLS:
            self.found = None  # or two long factors would be in memory at once
            pairs = self._iterate(matrix, locked, target)
            self._guess = np.hstack([locked, pairs.vectors()])
            if self._needs_double(matrix, pairs):
                return False
            self.found = _measure(matrix, self._guess, self._random)
            self._guess = self.found.v
            passed = self._count_passed(self.found, locked.shape[1] + _count_found(pairs, target))
            if passed == self._rank:
                return True
            if not self.iterations_left or self._is_too_noisy(self.found):
                return False
            if passed <= locked.shape[1]:
                target, stalls = target / 4, stalls + 1
            # Aᴴu has far less of the small values' directions in it than v has.
            locked = np.linalg.qr(self.found.images[:, :passed]).Q
        return False

    def _iterate(self, matrix: TallMatrix, locked: Array, target: float) -> RitzPairs:
        """Iterate until each estimated residual is within `target` or is lost in rounding."""
        count = self._rank - locked.shape[1]
        shape = matrix.shape[1], block_width(matrix.shape, count)
        start = self._random.standard_normal(shape).astype(locked.dtype, copy=False)
        if self._guess is not None:
            start[:, :count] = self._guess[:, locked.shape[1] :]
        steps = lanczos_steps(matrix.normal, locked, start, count, self._random)
        for step, pairs in enumerate(steps, 1):
            self.iterations_left = max(self.iterations_left - 1, 0)
            allowed = target * pairs.values
            # Within a tight cluster any vector has a small residual at once. A value that stands
            # just above the cluster needs a few steps to show itself.
            fewest = 3 if (pairs.noise < allowed).all() else 2
            if step >= fewest and (pairs.residuals <= np.maximum(allowed, pairs.noise)).all():
                break
            if not self.iterations_left or (step > 1 and self._needs_double(matrix, pairs)):
                break
        return pairs

    def _needs_double(self, matrix: TallMatrix, pairs: RitzPairs) -> bool:
        """Tell early whether single precision cannot resolve the smallest wanted value."""
        if matrix.dtype == widest(matrix.dtype):
            return False
        least_ratio = epsilon(matrix.dtype) / ((1 - _RESIDUAL_SHARE) * self._rtol)
        too_steep = pairs.values[-1] <= least_ratio**2 * pairs.values[0]
        return bool(too_steep or matrix.exponent < _LEAST_SINGLE_EXPONENT)

    def _is_too_noisy(self, found: _Measured) -> bool:
        return not found.is_precise and bool(found.noise > self._rtol * found.s[-1] / 2)

    def _count_passed(self, found: _Measured, searched: int) -> int:
        """Count the leading triplets that pass the test.

        Only the first `searched` may pass by having residuals at the level of rounding. For the
        others a further round may still do better, as it does if a few columns dwarf the rest.
        """
        residuals = found.residuals
        passes = residuals + found.noise <= self._rtol * found.s
        if found.is_precise:
            rounding = 4 * found.noise + _LAPACK_ROUNDING * _DOUBLE_EPS * found.s[0]
            passes[:searched] |= residuals[:searched] <= rounding
        return _count_leading(passes)


def _count_found(pairs: RitzPairs, target: float) -> int:
    """Count the leading pairs that projecting out larger ones would not improve."""
    above_noise = pairs.noise < target * pairs.values
    return _count_leading(above_noise) or len(above_noise)


def _count_leading(flags: Array) -> int:
    return int(np.logical_and.accumulate(flags).sum())


def _measure(matrix: TallMatrix, v: Array, random: np.random.Generator) -> _Measured:
    """Form the best triplets within the span of `v` from A @ v, and multiply them back."""
    product, forward_noise = _with_noise(matrix.apply, v, random)
    u, triangle = scipy.linalg.qr(product, overwrite_a=True, mode="economic", check_finite=False)
    left, s, right = scipy.linalg.svd(triangle)
    u = u @ left
    del product
    images, adjoint_noise = _with_noise(matrix.adjoint, u, random)
    # The second term is for rounding the matrix itself, which no test of linearity can see.
    noise = 2 * max(forward_noise, adjoint_noise) + epsilon(matrix.dtype) * s[0]
    return _Measured(u, s, v @ right.conj().T, images, float(noise))


def _with_noise(
    multiply: Callable[[Array], Array], thin: Array, random: np.random.Generator
) -> tuple[Array, float]:
    """Return a product in double precision, and the size of the error in one of its columns.

    One more column is multiplied, which is a mixture of the others. Its product differs from the
    same mixture of theirs by whatever rounding and decoding did to them.
    """
    length = 0.7  # with a power of two, a lone column and its multiple would round alike
    weights = random.choice([-length, length], thin.shape[1]) / math.sqrt(thin.shape[1])
    both = multiply(np.column_stack([thin, thin @ weights]))
    product = np.asfortranarray(both[:, :-1], thin.dtype)
    return product, float(np.linalg.norm(both[:, -1] - product @ weights)) / length
