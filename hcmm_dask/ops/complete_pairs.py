"""Covariance and correlation over the positions at which neither row has a gap, as pandas has them.

With A and B zero in their gaps, and M and N one where they are present, six products give every
pair's count, sums and sums of squares: M·N, A·N, M·B, A²·N, M·B² and A·B. The rows come centred on
their own means and with a norm of one, so little cancels and nothing overflows. The pairs for which
much does cancel are added up again by themselves, from the stored values.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.moments import Moments, safe_exponents, times_norms
from hcmm_dask.numerics.precision import DType, Precision
from hcmm_dask.ops.batched import as_stack, stack_product
from hcmm_dask.ops.dot import Dot
from hcmm_dask.ops.measures import Measure
from hcmm_dask.ops.operation import ChoosePrecision, Operation
from hcmm_dask.ops.panels import Panels, Slab
from hcmm_dask.planning import memory
from hcmm_dask.planning.operation import Extent, Traits
from hcmm_dask.planning.problem import Problem

_ENTRY_BYTES = 16 * 8  # six sums, and the steps from those to the result
_VANISHING = 1e-100  # a sum of squares below this may have lost terms to underflow
_GATHERED_ENTRIES = 2**19
_Where = tuple[Array, ...]
"""The matrix of the stack, the row and the column of each of some pairs."""


class PairSums(NamedTuple):
    """For each pair of rows: sums over the positions that both have."""

    pairs: Array
    a: Array
    b: Array
    aa: Array
    bb: Array
    ab: Array

    def centred(self) -> tuple[Array, Array, Array]:
        """Return `aa`, `bb` and `ab` about each pair's own means."""
        pairs, a, b = self.pairs, self.a, self.b
        return self.aa - a * a / pairs, self.bb - b * b / pairs, self.ab - a * b / pairs


@dataclass(frozen=True)
class CompletePairs(Measure):
    """A measure over each pair's common positions. Subclasses say how its sums become an entry."""

    product: Operation = field(default_factory=Dot, init=False)

    least_kept: ClassVar[float]
    """The part of a sum of squares that must be left once the pair's own mean is taken off."""

    def finished(self, sums: PairSums) -> Array:
        """Return the entries of rows that have these sums."""
        raise NotImplementedError

    def rescaled(self, values: Array, left: Moments, right: Moments, count: int) -> Array:
        """Turn the entries of rows with norms of one into those of rows with these norms."""
        return values

    def in_units(self, values: Array, left: Array, right: Array) -> Array:
        """Turn some entries into those of rows that are 2**left and 2**right times as large."""
        return values

    @property
    def traits(self) -> Traits:
        return Traits(commutative=True, surveyed=True)

    def precision(self, a: DType, b: DType, choose: ChoosePrecision) -> Precision:
        double = np.dtype(np.float64)
        return replace(super().precision(a, b, choose), slab=double, coded=double)

    def seconds(self, problem: Problem, block: Extent) -> float:
        return len(PairSums._fields) * super().seconds(problem, block)

    def memory(self, problem: Problem, block: Extent) -> float:
        stacked = block.stack > 1
        slabs = (5 + stacked) * memory.slab_bytes(problem, block)
        return block.entries * (_ENTRY_BYTES + 16 * stacked) + slabs

    def survey(self, slab: Slab) -> Moments:
        return Moments.of(slab, centred=True, skipna=True)

    def tile(self, panels: Panels) -> Array:
        sums, count, (left, right) = _pair_sums(panels), panels.stack, panels.moments()
        with np.errstate(all="ignore"):
            values = self.finished(sums).reshape(panels.region.shape)
            values = self.rescaled(values, left, right, count)
            aa, bb, _ = sums.centred()
            doubtful = aa < self.least_kept * sums.aa + _VANISHING
            doubtful |= bb < self.least_kept * sums.bb + _VANISHING
            doubtful &= sums.pairs > 1
            doubtful &= (left.norm > 0).reshape(count, -1, 1)
            doubtful &= (right.norm > 0).reshape(count, 1, -1)
            if doubtful.any():
                own, exponents = _by_themselves(panels, np.nonzero(doubtful))
                values[doubtful.reshape(values.shape)] = self.in_units(
                    self.finished(own), *exponents
                )
        return values


@dataclass(frozen=True)
class PairwiseCovariance(CompletePairs):
    """The covariance as `DataFrame.cov` has it."""

    name = "covariance"
    unit_range = False
    least_kept = 1e-4

    def divisors(self, moments: Moments, *, right: bool) -> Array:
        return np.where(moments.norm == 0, 1, moments.norm)

    def finished(self, sums: PairSums) -> Array:
        return np.where(sums.pairs > 1, sums.centred()[2] / (sums.pairs - 1), np.nan)

    def rescaled(self, values: Array, left: Moments, right: Moments, count: int) -> Array:
        return times_norms(values, left, right, count)

    def in_units(self, values: Array, left: Array, right: Array) -> Array:
        scaled: Array = np.ldexp(values, left + right)
        return scaled

    def error_bound(self, panels: Panels, tolerance: float) -> Array:
        return times_norms(tolerance, *panels.moments(), panels.stack)


@dataclass(frozen=True)
class PairwiseCorrelation(CompletePairs):
    """The correlation as `DataFrame.corr` has it, which is NaN where either row is constant."""

    name = "correlation"
    least_kept = 1e-2

    def divisors(self, moments: Moments, *, right: bool) -> Array:
        return np.where(moments.norm == 0, np.nan, moments.norm)

    def finished(self, sums: PairSums) -> Array:
        aa, bb, ab = sums.centred()
        varies = (aa > 0) & (bb > 0) & (sums.pairs > 1)
        return np.where(varies, ab / np.sqrt(aa) / np.sqrt(bb), np.nan)


def _pair_sums(panels: Panels) -> PairSums:
    count, (height, width) = panels.stack, panels.region.shape
    sums = PairSums(*np.zeros((6, count, height // count, width)))
    for a, b in panels.slabs():
        (a, in_a), (b, in_b) = (_filled(as_stack(slab, count)) for slab in (a, b))
        for total, values in zip((sums.pairs, sums.a, sums.aa), (in_a, a, a * a), strict=True):
            total += _where_present(values, in_b)
        for total, values in zip((sums.b, sums.bb), (b, b * b), strict=True):
            total += _where_present(values, in_a).mT
        np.add(sums.ab, stack_product(a, b), out=sums.ab)
    return sums


def _filled(stack: Array) -> tuple[Array, Array]:
    """Return a stack with 0 in its gaps, and where it has none."""
    present = ~np.isnan(stack)
    return (stack if present.all() else np.where(present, stack, 0)), present


def _where_present(values: Array, present: Array) -> Array:
    """Sum each row of `values` over the positions that each row of `present` has."""
    # Rows that are all there or all gaps, as under a land mask, need no product.
    if (present == present[..., :1]).all():
        totals: Array = values.sum(axis=2, keepdims=True) * present[..., :1].mT
        return totals
    return stack_product(values.astype(np.float64, copy=False), present.astype(np.float64))


def _by_themselves(panels: Panels, where: _Where) -> tuple[PairSums, Array]:
    """Add up some pairs about their own means, and return the exponents of their units too."""
    count = len(where[0])
    low, high = np.full((2, count), np.inf), np.full((2, count), -np.inf)
    means, sizes = np.zeros((2, count)), np.zeros(count)
    for own, values, present in _gathered(panels, where):
        low[:, own] = np.minimum(low[:, own], values.min(2, where=present, initial=np.inf))
        high[:, own] = np.maximum(high[:, own], values.max(2, where=present, initial=-np.inf))
        means[:, own] += (values / len(panels.span)).sum(2, where=present)
        sizes[own] += present.sum(1)
    exponents = safe_exponents(np.maximum(-low, high))
    # The clip leaves exactly nothing of a constant.
    means = np.ldexp(np.clip(means * (len(panels.span) / sizes), low, high), -exponents)
    sums = np.zeros((6, count))
    for own, values, present in _gathered(panels, where):
        if exponents.any():
            values = np.ldexp(values, -exponents[:, own, None])
        a, b = np.where(present, values - means[:, own, None], 0)
        sums[:, own] += [terms.sum(axis=1) for terms in (present, a, b, a * a, b * b, a * b)]
    return PairSums(*sums), exponents


def _gathered(panels: Panels, where: _Where) -> Iterator[tuple[slice, Array, Array]]:
    """Stream a few pairs at a time: which, both rows of each, and where neither has a gap."""
    matrices, rows, columns = where
    for pair in panels.stored_slabs():
        left, right = (as_stack(slab, panels.stack) for slab in pair)
        step = max(1, _GATHERED_ENTRIES // left.shape[2])
        for own in (slice(start, start + step) for start in range(0, len(rows), step)):
            values = np.stack([left[matrices[own], rows[own]], right[matrices[own], columns[own]]])
            yield own, values, ~np.isnan(values).any(axis=0)
