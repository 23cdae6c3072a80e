"""Loading an opened operand into the workers' memory."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from hcmm_dask.errors import InputError, option, warn
from hcmm_dask.memory.delivery import Delivery
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.precision import DType, Precision, choose_precision
from hcmm_dask.options import Options
from hcmm_dask.persisted.matrix import Multiplier
from hcmm_dask.persisted.room import Residence, find_room
from hcmm_dask.persisted.run import PersistedRun
from hcmm_dask.planning.axis import Axis
from hcmm_dask.planning.placement import MatrixSize
from hcmm_dask.planning.plan import format_size
from hcmm_dask.planning.planner import Strategy
from hcmm_dask.report.progress import logger
from hcmm_dask.report.records import WorkerReport, printable
from hcmm_dask.sources.matrix import Matrix
from hcmm_dask.sources.source import Side, Source
from hcmm_dask.sources.sparse import sparse_bytes
from hcmm_dask.worker.shares import PersistedSpec, source_changed


def working_precision(stored: DType, options: Options) -> Precision:
    """Choose the dtypes in which a matrix with this stored dtype is multiplied and coded."""
    decoded = options.code != "khatri-rao" and options.scheme != "uncoded"
    return choose_precision(
        stored, stored, dtype=options.dtype, tolerance=options.tolerance, always_decoded=decoded
    )


def size_of(side: Side, precision: Precision, *, shifted: bool = False) -> MatrixSize:
    """Measure a matrix for placing. It is `shifted` if an offset is taken off as it is read."""
    shape = side.source.shape
    long = [axis for axis in side.outer if shape[axis] > 1]
    chunk_rows = 1
    if long and not side.source.seekable:
        chunk_rows = side.source.chunks[long[0]] * math.prod(shape[axis] for axis in long[1:])
    rows, columns = (math.prod(shape[axis] for axis in axes) for axes in (side.outer, side.inner))
    plain = _plain_dtype(side, precision, shifted)
    if (density := side.source.density) is not None:
        return MatrixSize(
            rows, columns, sparse_bytes(density, plain), precision.coded.itemsize, density=density
        )
    return MatrixSize(rows, columns, plain.itemsize, precision.coded.itemsize, max(1, chunk_rows))


def load(
    delivery: Delivery,
    side: Side,
    options: Options,
    resources: ExitStack,
    *,
    offset: Array | None = None,
    residence: Residence = "memory",
    observe: Callable[[int, int, Iterable[WorkerReport]], None],
) -> Multiplier:
    """Load a matrix onto the workers, and return the object that multiplies by it.

    `resources` are closed with the matrix, and `offset` is taken off its values as they are read.
    An array object is delivered once it is known to fit. `observe` is told how many bytes are
    loaded, and of how many.
    """
    with resources:
        options = options if side.source.density is None else _with_copies(options)
        source, precision = side.source, working_precision(side.source.dtype, options)
        size, session = size_of(side, precision, shifted=offset is not None), delivery.session
        room = find_room(session, size, options, residence)
        delivery.deliver(kept=room.placement.loads.total())
        spec = spec_for(side, precision, options, offset)
        before = source.fingerprint()
        run = PersistedRun(
            session, spec, delivery.chunks, room, precision, options, resources.pop_all()
        )
    try:
        total = max(1, round(size.nbytes * (1 + options.redundancy)))
        run.load(
            lambda now: observe(min(now.bytes_held, total - 1), total, now.workers),
            protected=residence == "memory",
        )
        if source.fingerprint() != before:
            raise source_changed(source.name)
        observe(total, total, (report := run.report()).workers)
        if room.workers:
            logger.info("Holding %s of %s", format_size(report.bytes_held), printable(source.name))
    except BaseException:
        run.close()
        raise
    return Multiplier(run, source.dtype, precision, options)


def _with_copies(options: Options) -> Options:
    """Protect a sparse matrix by copies, since parity would have the entries of all its tiles."""
    if Strategy(options.scheme, options.code).always_decoded:
        warn(
            "A sparse matrix is protected by copies, and not by a code; "
            f"leave out {option('scheme', ...)} and {option('code', ...)}"
        )
    return replace(options, scheme="uncoded", code="khatri-rao")


def spec_for(
    side: Side, precision: Precision, options: Options, offset: Array | None
) -> PersistedSpec:
    """Describe a matrix for the workers that will read it."""
    shapes = (tuple(side.source.shape[axis] for axis in axes) for axes in (side.outer, side.inner))
    rows, inner = (Axis(shape, shape) for shape in shapes)
    return PersistedSpec(
        token=uuid.uuid4().hex,
        matrix=Matrix(side, rows, inner, options.skipna, side.source.density is not None),
        plain=_plain_dtype(side, precision, offset is not None),
        coded=precision.coded,
        chunk_rows=size_of(side, precision).chunk_rows,
        offset=offset,
    )


def _plain_dtype(side: Side, precision: Precision, shifted: bool) -> DType:
    """Choose the dtype of plain shares: narrow values stay so, and are widened slab by slab."""
    stored, coded = side.source.dtype, precision.coded
    narrow = stored.itemsize < coded.itemsize and np.can_cast(stored, coded)
    narrow &= side.source.density is None  # indices take the room, and SciPy would widen each time
    return stored if (precision.exact or narrow) and not shifted else coded


def require_entries(source: Source) -> None:
    if not source.shape or 0 in source.shape:
        raise InputError(
            f"{source.name} has shape {source.shape}; give an array with at least one dimension, "
            "and none of length 0"
        )
