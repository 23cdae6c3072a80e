"""The leading singular triplets of a matrix of samples, computed on the workers."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from hcmm_dask.errors import InputError, option, warn
from hcmm_dask.memory.delivery import Delivery
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.precision import DType, widest
from hcmm_dask.numerics.tall_matrix import NotFiniteError, TallMatrix
from hcmm_dask.numerics.triplets import RTOL, block_width, leading_triplets, with_fixed_signs
from hcmm_dask.options import Options
from hcmm_dask.persisted.loading import load, size_of, working_precision
from hcmm_dask.persisted.matrix import Multiplier
from hcmm_dask.persisted.room import Residence
from hcmm_dask.planning.axis import Box
from hcmm_dask.planning.rates import Rates
from hcmm_dask.report.progress import Meter
from hcmm_dask.report.records import WorkerReport
from hcmm_dask.report.report import OperatorReport
from hcmm_dask.sources.derived import DerivedSource
from hcmm_dask.sources.source import Side, Source

_USUAL_PRODUCTS = 10
_REPORTED_TOTALS = "products", "tiles", "tiles_decoded", "tiles_read", "bytes_read", "load_seconds"


def triplets(
    delivery: Delivery, samples: Side, rank: int, options: Options, meter: Meter
) -> tuple[tuple[Array, Array, Array], OperatorReport]:
    """Return `u, s, vt` for the matrix whose rows are `samples`, and a report of the work."""
    name, dtype = samples.source.name, working_precision(samples.source.dtype, options).result
    progress = _Progress(meter)
    matrix = _SampleMatrix(delivery, samples, rank, options, progress)
    try:
        with closing(matrix.versions()) as versions:
            u, s, vt, converged = leading_triplets(versions, rank)
    except NotFiniteError:
        raise InputError(
            f"{name} holds NaN or Inf, or values whose sums overflow; pass "
            f"{option('skipna', True)} for NaN, or {_remedy_for_overflow(dtype)}"
        ) from None
    _check_range(s[0], samples.source, dtype)
    if not converged:
        warn(
            f"The SVD of {name} stopped after {progress.products:,} products with residuals above "
            f"{RTOL:g} of their singular values, so its last triplets may be inaccurate; "
            "try another rank, or bring the columns to a like scale"
        )
    u, vt = with_fixed_signs(u, vt)
    if options.skipna:
        matrix.mark_gaps(u, s, vt)
    report = matrix.report()
    progress.finish(report.workers)
    u, vt = u.astype(dtype, copy=False), vt.astype(dtype, copy=False)
    return (u, s.astype(u.real.dtype), vt), report


def _check_range(largest: float, source: Source, dtype: DType) -> None:
    """Refuse singular values that are too large for `dtype`, and warn if they are too small."""
    limits = np.finfo(dtype)
    if largest > float(limits.max):
        raise InputError(
            f"the largest singular value of {source.name} overflows {dtype}, whose limit is "
            f"{limits.max:.1e}; {_remedy_for_overflow(dtype)}"
        )
    if 0 < largest < float(limits.tiny) and not np.can_cast(source.dtype, dtype):
        warn(
            f"The singular values of {source.name}, from {largest:.1e} down, underflow {dtype}, "
            f"whose limit is {limits.tiny:.1e}; leave out {option('dtype', ...)}"
        )


def _remedy_for_overflow(dtype: DType) -> str:
    if dtype == widest(dtype):
        return "scale large values down"
    return f"pass {option('dtype', str(widest(dtype)))} for large values"


class _Progress:
    """The progress of an SVD. Loading counts for as much as the usual number of products."""

    def __init__(self, meter: Meter) -> None:
        self._meter, self._done, self.products = meter, 0, 0
        self._show(0, ())

    def loading(self, loaded: int, size: int, workers: Iterable[WorkerReport]) -> None:
        self._show(max(self._done, _USUAL_PRODUCTS * loaded // size), workers)

    def add_product(self, workers: Iterable[WorkerReport]) -> None:
        self.products += 1
        self._show(self._done + 1, workers)

    def finish(self, workers: Iterable[WorkerReport]) -> None:
        self._meter.update(self._done, self._done, workers)

    def _show(self, done: int, workers: Iterable[WorkerReport]) -> None:
        self._done = done
        self._meter.update(done, max(2 * _USUAL_PRODUCTS, done + 1), workers)


class _SampleMatrix:
    """The matrix of samples as the options define it, with its gaps filled and its means removed.

    The workers keep either it or its transpose, whichever is cheaper to read and to multiply.
    """

    def __init__(
        self, delivery: Delivery, samples: Side, rank: int, options: Options, progress: _Progress
    ) -> None:
        self._delivery, self._options, self._progress = delivery, options, progress
        swapped = Side(samples.source, samples.inner, samples.outer)
        self._side = min(
            samples, swapped, key=partial(_overhead, delivery.session.rates, rank, options)
        )
        self._flipped = self._side is swapped
        self._shape = _shape(samples)
        self._reports: list[OperatorReport] = []

    def versions(self) -> Generator[TallMatrix]:
        """Load the matrix for ever more accurate products. Each version frees the one before."""
        for side, options in self._ways_to_load():
            sparse, offset = side.source.density is not None, None
            # A sparse matrix is centred through its products, and needs the means only for gaps.
            if options.center and (options.skipna or not sparse):
                means, _ = self._means_and_counts
                offset = means[:, None] if self._flipped else means[None, :]
            with self._loaded(side, options, "either", offset) as matrix:
                multiply = partial(self._multiply, matrix)
                try:
                    yield TallMatrix(
                        multiply, self._shape, matrix.dtype, center=options.center and sparse
                    )
                finally:
                    self._reports.append(matrix.run.report())

    def report(self) -> OperatorReport:
        """Return the report on the last version, with the work on all of them added up."""
        reports = self._reports
        totals: dict[str, Any] = {
            name: sum(getattr(one, name) for one in reports) for name in _REPORTED_TOTALS
        }
        return replace(reports[-1], **totals)

    def mark_gaps(self, u: Array, s: Array, vt: Array) -> None:
        """Put NaN in `u` for each row that is all gaps, and in `vt` for each such column."""
        if self._side.source.dtype.kind not in "fc":
            return
        _, counts = self._means_and_counts
        vt[:, counts == 0] = np.nan
        # Such a row leaves a gap in every column and has no score, so most data needs no new pass.
        if counts.max() < len(u) and (abs(u) * s <= RTOL * s + 1e-12 * s[0]).all(axis=1).any():
            with self._streamed(skipna=False) as matrix:
                _, counts = matrix.sums_and_counts(transposed=self._flipped)
            u[counts == 0] = np.nan

    def _ways_to_load(self) -> Iterator[tuple[Side, Options]]:
        """Yield what to load and how, from what the caller asked for to the most accurate."""
        side, source = self._side, self._side.source
        precision = working_precision(source.dtype, self._options)
        yield side, replace(self._options, dtype=precision.coded, tolerance=precision.tolerance)
        double = replace(self._options, dtype=widest(precision.coded), tolerance=None)
        if precision.coded != double.dtype:
            yield side, double
        # What error is left comes from decoding, or from means that dwarf a sparse matrix's spread.
        if source.density is not None and double.center:
            side = replace(side, source=_DenseSource(source, "dense"))
        yield side, replace(double, scheme="uncoded", code="khatri-rao")

    @cached_property
    def _means_and_counts(self) -> tuple[Array, Array]:
        """The mean of each column in double precision, and how many of its entries are not gaps.

        Taking the means off as the matrix is loaded, and not off its products, keeps float32
        accurate. It costs this pass over storage.
        """
        transposed, rows = not self._flipped, self._shape[0]
        with self._streamed(skipna=False) as matrix, np.errstate(over="ignore", invalid="ignore"):
            sums, counts = matrix.sums_and_counts(transposed=transposed)
        weight = 1.0
        if not np.isfinite(sums).all():  # a sum can overflow where its mean does not
            weight = 0.5 ** rows.bit_length()
            with self._streamed(skipna=True) as matrix:
                sums = matrix.multiply(np.full((rows, 1), weight), transposed=transposed)[:, 0]
        if not np.isfinite(sums).all():
            raise NotFiniteError
        return sums / (weight * np.maximum(counts, 1)), counts

    def _multiply(self, matrix: Multiplier, thin: Array, transposed: bool) -> Array:
        product = matrix.multiply(thin, transposed=transposed != self._flipped)
        self._progress.add_product(matrix.run.report().workers)
        return product

    @contextmanager
    def _streamed(self, *, skipna: bool) -> Iterator[Multiplier]:
        """Open the stored values for products in double precision that read them from storage."""
        dtype = widest(self._side.source.dtype)
        options = replace(self._options, dtype=dtype, tolerance=None, skipna=skipna)
        with self._loaded(self._side, options, "storage", None) as matrix:
            yield matrix

    @contextmanager
    def _loaded(
        self,
        side: Side,
        options: Options,
        residence: Residence,
        offset: Array | None,
    ) -> Iterator[Multiplier]:
        matrix = load(
            self._delivery,
            side,
            options,
            ExitStack(),
            offset=offset,
            residence=residence,
            observe=self._progress.loading if residence == "either" else lambda *_: None,
        )
        with closing(matrix.run):
            yield matrix


class _DenseSource(DerivedSource):
    """A sparse matrix that is read with its zeros, so that its values can be centred."""

    def read_into(self, box: Box, out: Array) -> None:
        self._stored.read_into(box, out)


def _shape(side: Side) -> tuple[int, int]:
    shape = side.source.shape
    rows, columns = (math.prod(shape[axis] for axis in axes) for axes in (side.outer, side.inner))
    return rows, columns


def _overhead(rates: Rates, rank: int, options: Options, side: Side) -> float:
    """Estimate the seconds that one share of `side` spends on reading and on its thin operands."""
    size = size_of(side, working_precision(side.source.dtype, options))
    reading = min(size.chunk_rows, size.rows) * size.columns * size.plain_itemsize
    if side.source.density is not None and side.outer != (0,):  # each tile needs a pass over all
        reading = size.nbytes
    width = block_width(_shape(side), rank)
    sending = _USUAL_PRODUCTS * size.columns * width * size.coded_itemsize
    return 3 * reading / rates.decompress + sending / rates.network
