"""Freivalds' check that C = A @ B.T: compare C @ x with A @ (B.T @ x) for a random x."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from hcmm_dask.coding.scaling import HAS_NAN, IRREGULAR, ZERO, Exponents, RowNorms, widest_exponent
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.moments import Moments, times_norms
from hcmm_dask.numerics.precision import DType, Precision, epsilon, widest

Slabs = Callable[[DType], Iterator[tuple[Array, Array]]]
"""Streams matching slabs of A and B in the given dtype."""

GROUP = 32
"""How many columns share a probe. The check costs 1/GROUP of the product's flops. Its threshold is
what GROUP honest entries could add up to, so an honest product never fails it."""
_OWN_ROUNDING = 64
_INTEGER_PROBES = 2


def is_product(
    values: Array, slabs: Slabs, precision: Precision, random: np.random.Generator
) -> bool:
    """Check whether `values` can be the product of the slabs, as accurately as was promised."""
    with np.errstate(all="ignore"):
        if values.dtype.kind == "b":
            return _is_boolean_product(values, slabs)
        if values.dtype.kind in "fc":
            return _is_float_product(values, slabs, precision, random)
        return _is_integer_product(values, slabs, random)


def _is_boolean_product(values: Array, slabs: Slabs) -> bool:
    """Compute the product again, since no probe sees through `or`."""
    counts = sum((a @ b.T for a, b in slabs(np.dtype(np.float64))), np.zeros(values.shape))
    return np.array_equal(counts != 0, values)


def _is_integer_product(values: Array, slabs: Slabs, random: np.random.Generator) -> bool:
    """Probe modulo 2**64, where arithmetic is exact and an odd multiplier hides no single error."""
    words = np.dtype(np.uint64)
    probes = random.integers(2**64, size=(_INTEGER_PROBES, values.shape[1]), dtype=words) | 1
    wrapped = (values % 2**64 if values.dtype == object else values).astype(words)
    difference = np.einsum("ij,pj->ip", wrapped, probes)
    for a, b in slabs(words):
        difference -= np.einsum("ik,pk->ip", a, np.einsum("jk,pj->pk", b, probes))
    return not difference.any()


def _is_float_product(
    values: Array, slabs: Slabs, precision: Precision, random: np.random.Generator
) -> bool:
    dtype = widest(values.dtype)
    tolerance = precision.tolerance + _OWN_ROUNDING * epsilon(dtype)
    row_norms, column_norms = RowNorms(values.shape[0]), RowNorms(values.shape[1])
    for a, b in slabs(dtype):
        row_norms.add(a)
        column_norms.add(b)
    rows, columns = (n.exponents(widest_exponent(precision)) for n in (row_norms, column_norms))

    # Dividing by the norms lets a small column count as much as a large one.
    signs = random.uniform(0.5, 1, len(columns)) * random.choice([-1, 1], len(columns))
    probe = np.where(columns < ZERO, signs / column_norms.norms, 0)
    difference = _probed(values.T, probe).T
    for a, b in slabs(dtype):
        difference -= a @ _probed(b, probe).T
    underflow = np.finfo(values.dtype).smallest_subnormal * abs(probe).max(initial=0)
    limit = GROUP * (tolerance * row_norms.norms[:, None] + underflow)
    overflowed = np.outer(row_norms.norms, _grouped(column_norms.norms * (probe != 0)).max(axis=1))
    excused = (rows >= ZERO)[:, None] | (overflowed > np.finfo(values.dtype).max)
    return (
        bool(((abs(difference) <= limit) | excused).all())
        and _zeros_and_nans_hold(values, rows, columns)
        and _zeros_and_nans_hold(values.T, columns, rows)
        and _irregular_rows_hold(values, rows, lambda: slabs(dtype), tolerance)
        and _irregular_rows_hold(
            values.T, columns, lambda: (p[::-1] for p in slabs(dtype)), tolerance
        )
    )


def _grouped(rows: Array) -> Array:
    if padding := -len(rows) % GROUP:
        rows = np.concatenate([rows, np.zeros((padding, *rows.shape[1:]), rows.dtype)])
    return rows.reshape(len(rows) // GROUP, GROUP, *rows.shape[1:])


def _probed(rows: Array, probe: Array) -> Array:
    """Sum each group of rows with the probe's weights. A weight of zero also drops NaN."""
    if not probe.all():
        rows = np.where(probe[:, None] != 0, rows, 0)
    sums: Array = np.einsum("gj,gjk->gk", _grouped(probe), _grouped(rows))
    return sums


def _zeros_and_nans_hold(values: Array, rows: Exponents, columns: Exponents) -> bool:
    zeros = values[rows == ZERO][:, columns <= ZERO]
    return not zeros.any() and bool(np.isnan(values[rows == HAS_NAN]).all())


def _irregular_rows_hold(
    values: Array,
    rows: Exponents,
    slabs: Callable[[], Iterator[tuple[Array, ...]]],
    tolerance: float,
) -> bool:
    """Check the rows that no probe can mix with others by computing them again."""
    claimed = values[rows == IRREGULAR]
    if not claimed.size:
        return True
    direct = np.zeros(claimed.shape, widest(values.dtype))
    (left, right), terms = map(Moments.empty, claimed.shape), 0
    special = np.zeros(claimed.shape, bool)
    for a, b in slabs():
        pair = a[rows == IRREGULAR], b
        direct += pair[0] @ b.T
        finite = [np.isfinite(slab) for slab in pair]
        special |= np.logical_or.outer(~finite[0].all(axis=1), ~finite[1].all(axis=1))
        left, right = left + Moments.of_finite(pair[0]), right + Moments.of_finite(b)
        terms += a.shape[1]
    limits, allowed = np.finfo(values.dtype), times_norms(tolerance, left, right)
    close = abs(claimed - direct) <= allowed + terms * float(limits.smallest_subnormal)
    same = (claimed == direct) | (np.isnan(claimed) & np.isnan(direct))
    # What overflows depends on the order of the terms, and BLAS libraries differ on complex Inf.
    may_overflow = allowed > tolerance * float(limits.max)
    alike = (may_overflow | (values.dtype.kind == "c")) & ~np.isfinite(claimed)
    overflowed = may_overflow & ~np.isfinite(claimed + direct)
    return bool(np.where(special, same | alike, close | overflowed).all())
