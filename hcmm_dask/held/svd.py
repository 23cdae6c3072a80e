"""The leading singular triplets of a matrix of samples, on a session's workers."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial

import numpy as np

from hcmm_dask.cluster.session import Session
from hcmm_dask.errors import InputError, warn
from hcmm_dask.held.loading import load, stock_of, working_precision
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.krylov import (
    EXTRA_COLUMNS,
    MOST_ITERATIONS,
    leading_triplets,
    with_fixed_signs,
)
from hcmm_dask.numerics.precision import widest
from hcmm_dask.options import Options
from hcmm_dask.planning.rates import Rates
from hcmm_dask.report.progress import Meter
from hcmm_dask.report.records import WorkerReport
from hcmm_dask.report.report import OperatorReport
from hcmm_dask.sources.source import Side

_USUAL_PRODUCTS = 10


class _Passes:
    """An SVD's progress. Loading takes about as long as the products that follow."""

    def __init__(self, meter: Meter) -> None:
        self._meter, self.done = meter, 0

    def loading(self, held: int, size: int, workers: Iterable[WorkerReport]) -> None:
        self._show(max(self.done, _USUAL_PRODUCTS * held // size), workers)

    def add(self, workers: Iterable[WorkerReport]) -> None:
        self._show(self.done + 1, workers)

    def _show(self, done: int, workers: Iterable[WorkerReport]) -> None:
        self.done = done
        self._meter.update(done, max(2 * _USUAL_PRODUCTS, done + 1), workers)


def triplets(
    session: Session, samples: Side, rank: int, options: Options, meter: Meter
) -> tuple[tuple[Array, Array, Array], OperatorReport]:
    swapped = Side(samples.source, samples.inner, samples.outer)
    side = min(samples, swapped, key=partial(_overhead_seconds, session.rates, rank, options))
    flipped = side is swapped
    offset = empty = None
    passes = _Passes(meter)
    passes.loading(0, 1, ())
    if options.center or options.skipna:
        means, empty = _column_means(session, side, flipped, options)
        if options.center:
            offset = means[:, None] if flipped else means[None, :]
    matrix = load(
        session,
        side,
        options,
        ExitStack(),
        offset=offset,
        residence="either",
        observe=passes.loading,
    )
    with closing(matrix.run):

        def apply(thin: Array, transposed: bool = flipped) -> Array:
            product = matrix.multiply(thin, transposed=transposed)
            if offset is not None and side.source.density is not None:
                product -= _of_offset(offset.T if transposed else offset, thin)
            if not np.isfinite(product).all():
                raise InputError(
                    f"{matrix.run.name} holds NaN or Inf, or values whose sums overflow; "
                    "pass skipna=True for NaN, or dtype='float64' for large values"
                )
            passes.add(matrix.run.report().workers)
            return product

        def adjoint(thin: Array) -> Array:
            return apply(thin.conj(), not flipped).conj()

        rows, columns = matrix.shape[::-1] if flipped else matrix.shape
        u, s, vt, settled = leading_triplets(apply, adjoint, (rows, columns), matrix.dtype, rank)
        report = matrix.run.report()
    meter.update(passes.done, passes.done, report.workers)
    if not settled:
        message = f"The singular values were still changing after {MOST_ITERATIONS} iterations"
        warn(message)
    u, vt = with_fixed_signs(u, vt)
    if empty is not None and options.skipna:
        vt[:, empty] = np.nan
    return (u, s, vt), report


def _of_offset(offset: Array, thin: Array) -> Array:
    """`offset @ thin`, for a row or a column that stands for the matrix that it broadcasts to."""
    product: Array = (
        offset @ thin if offset.shape[1] > 1 else offset * thin.sum(axis=0, dtype=offset.dtype)
    )
    return product


def _column_means(
    session: Session, side: Side, flipped: bool, options: Options
) -> tuple[Array, Array]:
    """In float64, from one pass over storage. With them, which columns are all gaps.

    Taking them off as the matrix is loaded, and not off its products, keeps float32 accurate.
    """
    wide = replace(options, dtype=widest(side.source.dtype), tolerance=None, skipna=False)
    matrix = load(session, side, wide, ExitStack(), residence="storage", observe=lambda *_: None)
    with closing(matrix.run):
        sums, counts = matrix.sums_and_counts(transposed=not flipped)
    return sums / np.maximum(counts, 1), counts == 0


def _overhead_seconds(rates: Rates, rank: int, options: Options, side: Side) -> float:
    """For each share that is held this way round: its chunks, and its thin matrices' journeys."""
    stock = stock_of(side, working_precision(side.source.dtype, options))
    reading = min(stock.chunk_rows, stock.rows) * stock.columns * stock.plain_itemsize
    if side.source.density is not None and side.outer != (0,):  # each tile needs a pass over all
        reading = stock.nbytes
    sending = _USUAL_PRODUCTS * stock.columns * (rank + EXTRA_COLUMNS) * stock.coded_itemsize
    return 3 * reading / rates.decompress + sending / rates.network
