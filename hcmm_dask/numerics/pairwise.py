"""Covariance and correlation over the positions at which neither row has a gap, as pandas has them.

With A and B zero in their gaps, and M and N one where they are present, six products give every
pair's count, sums and sums of squares: M·N, A·N, M·B, A²·N, M·B² and A·B. The rows come centred on
their own means, so little cancels. The pairs for which much does are added up again by themselves.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.stacks import as_stack, stack_product

_Slabs = Callable[[], Iterator[tuple[Array, Array]]]

_LEAST_KEPT = 1e-2  # of a sum of squares, once the pair's own mean is taken off
_GATHERED_ENTRIES = 2**19


class _Sums(NamedTuple):
    pairs: Array
    a: Array
    b: Array
    aa: Array
    bb: Array
    ab: Array

    def centred(self) -> tuple[Array, Array, Array]:
        """`aa`, `bb` and `ab` about each pair's own means."""
        pairs, a, b = self.pairs, self.a, self.b
        return self.aa - a * a / pairs, self.bb - b * b / pairs, self.ab - a * b / pairs

    def finished(self, correlation: bool) -> Array:
        aa, bb, ab = self.centred()
        if not correlation:
            return np.where(self.pairs > 1, ab / (self.pairs - 1), np.nan)
        # What is left of a constant is the rounding of its mean, and all but cancels.
        varies = (aa > 1e-6 * self.aa) & (bb > 1e-6 * self.bb)
        return np.where(varies & (self.pairs > 1), ab / np.sqrt(aa) / np.sqrt(bb), np.nan)


def pairwise_tile(slabs: _Slabs, shape: tuple[int, int], count: int, correlation: bool) -> Array:
    """Of `count` pairs of matrices, from float64 slabs with NaN in their gaps."""
    sums = _Sums(*np.zeros((6, count, shape[0] // count, shape[1])))
    for a, b in slabs():
        (a, in_a), (b, in_b) = (_filled(as_stack(slab, count)) for slab in (a, b))
        for total, values in zip((sums.pairs, sums.a, sums.aa), (in_a, a, a * a), strict=True):
            total += _where_present(values, in_b)
        for total, values in zip((sums.b, sums.bb), (b, b * b), strict=True):
            total += _where_present(values, in_a).mT
        np.add(sums.ab, stack_product(a, b), out=sums.ab)
    with np.errstate(all="ignore"):
        values, (aa, bb, _) = sums.finished(correlation), sums.centred()
        doubtful = (sums.pairs > 1) & ((aa < _LEAST_KEPT * sums.aa) | (bb < _LEAST_KEPT * sums.bb))
        if correlation and doubtful.any():
            values[doubtful] = _by_themselves(slabs, sums, np.nonzero(doubtful)).finished(True)
    return values.reshape(shape)


def _filled(stack: Array) -> tuple[Array, Array]:
    present = ~np.isnan(stack)
    return (stack if present.all() else np.where(present, stack, 0)), present


def _where_present(values: Array, present: Array) -> Array:
    """Rows that are all there or all gaps, as under a land mask, need no product."""
    if (present == present[..., :1]).all():
        totals: Array = values.sum(axis=2, keepdims=True) * present[..., :1].mT
        return totals
    return stack_product(values.astype(np.float64, copy=False), present.astype(np.float64))


def _by_themselves(slabs: _Slabs, rough: _Sums, where: tuple[Array, ...]) -> _Sums:
    matrices, rows, columns = where
    means = [(total[where] / rough.pairs[where])[:, None] for total in (rough.a, rough.b)]
    sums = np.zeros((6, len(rows)))
    for pair in slabs():
        left, right = (as_stack(slab, len(rough.pairs)) for slab in pair)
        step = max(1, _GATHERED_ENTRIES // left.shape[2])
        for own in (slice(start, start + step) for start in range(0, len(rows), step)):
            a = left[matrices[own], rows[own]] - means[0][own]
            b = right[matrices[own], columns[own]] - means[1][own]
            gaps = np.isnan(a + b)
            a[gaps] = b[gaps] = 0
            sums[:, own] += [terms.sum(axis=1) for terms in (~gaps, a, b, a * a, b * b, a * b)]
    return _Sums(*sums)
