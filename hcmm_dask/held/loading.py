"""From an operand to a matrix in the workers' memory."""

from __future__ import annotations

import math
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from distributed import Client

from hcmm_dask.cluster.resident import ResidentRun
from hcmm_dask.cluster.session import HEARTBEAT_SECONDS, Session
from hcmm_dask.errors import InputError, NoRoomError, warn
from hcmm_dask.held.matrix import HeldMatrix
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.precision import DType, Precision, choose_precision
from hcmm_dask.options import Options
from hcmm_dask.planning.axis import Axis
from hcmm_dask.planning.placement import Placement, Stock, place, streamed
from hcmm_dask.planning.plan import format_size
from hcmm_dask.planning.planner import Strategy
from hcmm_dask.planning.problem import IDLE_WORKER_BYTES, spare_bytes
from hcmm_dask.report.progress import logger
from hcmm_dask.report.records import WorkerReport, printable
from hcmm_dask.sources.matrix import Matrix
from hcmm_dask.sources.source import Side, Source
from hcmm_dask.sources.sparse import sparse_bytes
from hcmm_dask.worker.shares import ResidentJob, source_changed


def working_precision(stored: DType, options: Options) -> Precision:
    decoded = options.code != "khatri-rao" and options.scheme != "uncoded"
    return choose_precision(
        stored, stored, dtype=options.dtype, tolerance=options.tolerance, always_decoded=decoded
    )


def stock_of(side: Side, precision: Precision, *, shifted: bool = False) -> Stock:
    shape = side.source.shape
    long = [axis for axis in side.outer if shape[axis] > 1]
    chunk_rows = 1
    if long and not side.source.seekable:
        chunk_rows = side.source.chunks[long[0]] * math.prod(shape[axis] for axis in long[1:])
    rows, columns = (math.prod(shape[axis] for axis in axes) for axes in (side.outer, side.inner))
    plain = _plain_dtype(side, precision, shifted)
    if (density := side.source.density) is not None:
        return Stock(
            rows, columns, sparse_bytes(density, plain), precision.coded.itemsize, fullness=density
        )
    return Stock(rows, columns, plain.itemsize, precision.coded.itemsize, max(1, chunk_rows))


def load(
    session: Session,
    side: Side,
    options: Options,
    resources: ExitStack,
    *,
    offset: Array | None = None,
    residence: Literal["memory", "storage", "either"] = "memory",
    prepare: Callable[[Client], None] = lambda client: None,
    observe: Callable[[int, int, Iterable[WorkerReport]], None],
) -> HeldMatrix:
    """`resources` are closed with the matrix. `offset` is taken off its values as they are read.

    `prepare` stores an operand that is not stored yet, once it is known to fit. `observe` hears
    how many of its bytes are held.
    """
    with resources:
        options = options if side.source.density is None else _with_copies(options)
        source, precision = side.source, working_precision(side.source.dtype, options)
        stock = stock_of(side, precision, shifted=offset is not None)
        placement, seated = _placed(session, stock, options, residence)
        prepare(session.client)
        job = job_for(side, precision, options, offset)
        before = source.fingerprint()
        run = ResidentRun(session, job, placement, seated, precision, options, resources.pop_all())
    try:
        size = max(1, round(stock.nbytes * (1 + options.redundancy)))
        run.load(
            lambda now: observe(min(now.bytes_held, size - 1), size, now.workers),
            protected=residence == "memory",
        )
        if source.fingerprint() != before:
            raise source_changed(source.name)
        observe(size, size, (report := run.report()).workers)
        if seated:
            logger.info("Holding %s of %s", format_size(report.bytes_held), printable(source.name))
    except BaseException:
        run.close()
        raise
    return HeldMatrix(run, source.dtype, precision, options)


def _with_copies(options: Options) -> Options:
    """Parity would have the entries of all the tiles that it mixes."""
    if Strategy(options.scheme, options.code).always_decoded:
        message = (
            "A sparse matrix is protected by copies, and not by a code; leave out scheme= and code="
        )
        warn(message)
    return replace(options, scheme="uncoded", code="khatri-rao")


def job_for(
    side: Side, precision: Precision, options: Options, offset: Array | None
) -> ResidentJob:
    shapes = (tuple(side.source.shape[axis] for axis in axes) for axes in (side.outer, side.inner))
    rows, inner = (Axis(shape, shape) for shape in shapes)
    return ResidentJob(
        token=uuid.uuid4().hex,
        matrix=Matrix(side, rows, inner, options.skipna, side.source.density is not None),
        plain=_plain_dtype(side, precision, offset is not None),
        coded=precision.coded,
        chunk_rows=stock_of(side, precision).chunk_rows,
        offset=offset,
    )


def _plain_dtype(side: Side, precision: Precision, shifted: bool) -> DType:
    """Narrow values are held as they are stored, and widened a slab at a time."""
    stored, coded = side.source.dtype, precision.coded
    narrow = stored.itemsize < coded.itemsize and np.can_cast(stored, coded)
    narrow &= side.source.density is None  # indices take the room, and SciPy would widen each time
    return stored if (precision.exact or narrow) and not shifted else coded


def _placed(
    session: Session, stock: Stock, options: Options, residence: str
) -> tuple[Placement, list[str]]:
    code = "khatri-rao" if options.scheme == "uncoded" else options.code
    strategy = Strategy(options.scheme, code, speeds=options.history.model)
    deadline = time.monotonic() + HEARTBEAT_SECONDS
    while True:
        resources = session.resources(options.timeout)
        workers = session.workers
        free = {at: spare_bytes(one.memory_limit, one.memory_used) for at, one in workers.items()}
        seated = sorted(workers, key=lambda at: (len(workers[at].name), workers[at].name))
        try:
            if residence != "storage":
                placing = partial(place, stock, resources.threads, strategy, options.redundancy)
                return placing({address: free[address] for address in seated})
        except NoRoomError:
            idle = sum(spare_bytes(one.memory_limit, IDLE_WORKER_BYTES) for one in workers.values())
            if idle >= stock.nbytes * (1 + options.redundancy) and time.monotonic() < deadline:
                time.sleep(0.25)
                continue
            if residence == "memory":
                raise
        return streamed(stock, resources.lanes, resources.memory_per_lane), []


def require_entries(source: Source) -> None:
    if not source.shape or 0 in source.shape:
        raise InputError(
            f"{source.name} has shape {source.shape}; give an array with at least one dimension, "
            "and none of length 0"
        )
