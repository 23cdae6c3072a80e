"""The nodes for a persisted matrix.

    hold       keeps a worker's shares for as long as its future lives
    encode     reads a layer's tiles and mixes them into a parity share
    load       reads a plain share, or drops one
    multiply   a share by a thin matrix

Shares are no task's result, so Dask never spills or moves them. A `hold` that has left the thread
pool owns them: Dask retires no worker that runs one, and releases it when the client goes.
"""

from __future__ import annotations

import math
import time
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
import psutil
from distributed import Status, get_worker, secede

from hcmm_dask import internals
from hcmm_dask.coding.codes import Share, Vector
from hcmm_dask.coding.scaling import add_scaled
from hcmm_dask.coding.tiles import TileFacts, normalised
from hcmm_dask.dispatch.persisted.work import Apply, Load
from hcmm_dask.errors import CorruptDataError, StorageError
from hcmm_dask.numerics.blas import load_blas
from hcmm_dask.numerics.buffers import Array, Buffers, Slices
from hcmm_dask.numerics.convert import converted
from hcmm_dask.numerics.precision import DType
from hcmm_dask.numerics.thin_sum import ThinSum
from hcmm_dask.planning.plan import format_size
from hcmm_dask.sources.matrix import Matrix
from hcmm_dask.sources.memory import lending
from hcmm_dask.sources.source import Chunk
from hcmm_dask.worker.specs import Failure, TaskResult
from hcmm_dask.worker.task import RunningTask, guarded

_SLAB_BYTES = 4 * 2**20  # stays in cache from one pass over it to the next
_SLABS_A_BLOCK = 4  # a task looks at least this often whether it is still wanted
_HOLD_POLL_SECONDS = 0.2
_FULLEST = 0.75  # of a worker's limit; Dask pauses it at 0.8


@dataclass(frozen=True, repr=False)
class PersistedSpec:
    """What every task of a persisted matrix needs. It is sent to each worker once."""

    token: str
    matrix: Matrix
    plain: DType
    """The dtype in which plain shares are kept."""
    coded: DType
    chunk_rows: int
    offset: Array | None = None
    """This is broadcast against the matrix and taken off its values as they are read. A sparse
    matrix would fill in, so it only has its gaps replaced, and the caller corrects the products."""


@dataclass(frozen=True, repr=False)
class TileSpec:
    """What a task that reads a tile needs to know of it."""

    rows: range
    checksum: int | None
    """The checksum of its values when they were first read, if they have been."""
    facts: TileFacts | None


@dataclass(frozen=True, repr=False)
class ShareSpec:
    """One task of a persisted matrix, as it is sent to its worker."""

    work: Load | Apply
    tiles: Mapping[int, TileSpec]
    """The tiles that the share covers, if it has to be read."""
    coefficients: Vector | None = None
    thin: Array | None = None
    transposed: bool = False
    normalised: bool = False
    """Whether a plain share is multiplied as it enters the code, and not as it is held."""
    dtype: DType | None = None
    """The dtype to compute in. An integer type is exact."""
    count: bool = False
    """Whether to take NaN as 0, and append columns that count the entries other than NaN."""
    chunks: tuple[Chunk, ...] = ()
    """The chunks in the cluster's memory that it reads, and is given by Dask."""
    weights: Sequence[float] = ()
    """For a share that is made from others, the weight of each of those."""


@dataclass
class ShareResult(TaskResult):
    """A share's product, and what was learnt of each tile that had to be read."""

    values: Array | None = None
    checksums: dict[int, int] = field(default_factory=dict)
    facts: dict[int, TileFacts] = field(default_factory=dict)


class StoredShare(NamedTuple):
    """A share in a worker's memory."""

    blocks: list[Array]
    """Blocks of whole rows, one after another."""
    facts: TileFacts | None
    """A parity share has none."""


class ShareStore:
    """The shares of one matrix that one worker holds."""

    def __init__(self, job: PersistedSpec) -> None:
        load_blas()
        self.job = job
        self.shares: dict[Share, StoredShare] = {}
        weakref.finalize(self, job.matrix.side.source.close)

    def held(self, share: Share) -> StoredShare:
        if share not in self.shares:
            raise CorruptDataError(f"worker {get_worker().name} has lost a share that it held")
        return self.shares[share]

    def __reduce__(self) -> tuple[Any, ...]:
        return open_store, (self.job,)


_stores: weakref.WeakValueDictionary[tuple[str, str], ShareStore] = weakref.WeakValueDictionary()


def open_store(job: PersistedSpec) -> ShareStore:
    """Return this worker's store for a matrix, the same one even if Dask has spilled it."""
    try:
        key = get_worker().id, job.token
    except ValueError:  # a copy on its way to another worker
        return ShareStore(job)
    return _stores.setdefault(key, ShareStore(job))


def hold(store: ShareStore) -> None:
    """Keep a store alive until this task is released, without taking up a thread of the pool."""
    worker = get_worker()
    key = worker.get_current_task()
    secede()
    while worker.status not in _ENDED and not internals.is_released(worker, key):
        time.sleep(_HOLD_POLL_SECONDS)


_ENDED = Status.closing, Status.closed, Status.failed


def run(store: ShareStore, spec: ShareSpec, *values: Any) -> ShareResult | Failure:
    """Load, drop or multiply a share.

    `values` are the `spec.chunks`, and then the pieces of a thin operand that is large.
    """
    pieces = values[len(spec.chunks) :]
    task = _ShareTask(store, spec)

    def work() -> ShareResult:
        if isinstance(spec.work, Apply):
            task.multiply(np.concatenate(pieces) if spec.thin is None else spec.thin)
        elif spec.work.drop:
            store.shares.pop(spec.work.share, None)
        else:
            task.load()
        task.result.spent = task.stopwatch.spent
        return task.result

    with lending(dict(zip(spec.chunks, values, strict=False))):
        return guarded(work)


class _ShareTask(RunningTask):
    """One running node that loads a share or multiplies by one."""

    def __init__(self, store: ShareStore, spec: ShareSpec) -> None:
        self._store, self._job, self._spec, self._share = store, store.job, spec, spec.work.share
        super().__init__()
        self._buffers = Buffers()
        self.result = ShareResult()

    def load(self) -> None:
        self._store.shares.pop(self._share, None)
        height, job = max(len(tile.rows) for tile in self._spec.tiles.values()), self._job
        shape = height, job.matrix.inner.size
        require_room(
            round(
                math.prod(shape)
                * job.matrix.bytes_an_element(job.plain if self._share.plain else job.coded)
            )
        )
        if job.matrix.sparse:
            facts = self.result.facts[self._share.index] = TileFacts.uncoded(height)
            held = StoredShare([self._read_sparse(self._share.index)], facts)
        elif self._share.plain:
            blocks: list[Array] = []
            for _ in self._surveyed(self._share.index, blocks):
                pass
            held = StoredShare(blocks, self.result.facts[self._share.index])
        else:
            held = StoredShare([self._encoded(shape)], None)
        self.checkpoint()
        self._store.shares[self._share] = held

    def multiply(self, thin: Array) -> None:
        spec = self._spec
        assert spec.dtype is not None
        blocks, facts = self._blocks()
        as_it_is = not spec.normalised and self._job.plain == spec.dtype
        total = ThinSum(thin, spec.dtype, spec.transposed, spec.count)
        for rows, slab in self._slabs(blocks, _SLABS_A_BLOCK if as_it_is else 1):
            if spec.normalised:
                assert facts is not None
                slab = normalised(self._as(self._job.coded, slab), facts.exponents[rows])
            total.add(rows, slab)
        self.result.values = values = total.values()
        if facts is not None and facts.nan_rows.size and not (spec.normalised or spec.count):
            # A tile that was rebuilt from parity has zeros where its NaN were.
            values[facts.nan_columns if spec.transposed else facts.nan_rows] = np.nan

    def _blocks(self) -> tuple[Iterable[Array], TileFacts | None]:
        assert isinstance(self._spec.work, Apply)
        if not self._spec.work.in_memory and self._job.matrix.sparse:
            return [self._read_sparse(self._share.index)], None
        if not self._spec.work.in_memory:
            return self._read(self._share.index), self._spec.tiles[self._share.index].facts
        return self._store.held(self._share)

    def _encoded(self, shape: tuple[int, int]) -> Array:
        assert self._spec.coefficients is not None
        by_columns = self._job.matrix.side.fastest_axis in self._job.matrix.side.outer
        encoded = np.zeros(shape, self._job.coded, "F" if by_columns else "C")
        for tile in self._spec.tiles:
            for rows, block, facts in self._surveyed(tile, None):
                weight, exponents = self._spec.coefficients[tile], facts.exponents
                if not facts.is_ordinary:
                    block, exponents = normalised(block, exponents), np.zeros_like(exponents)
                add_scaled(encoded[rows], block, exponents, weight)
        return encoded

    def _surveyed(
        self, tile: int, kept: list[Array] | None
    ) -> Iterator[tuple[slice, Array, TileFacts]]:
        """Yield a tile's slabs in the code's dtype, with facts found while each is in cache."""
        known, parts = self._spec.tiles[tile].facts, []
        for rows, slab in self._slabs(self._read(tile, kept)):
            slab = self._as(self._job.coded, slab)
            parts.append(TileFacts.of(slab))
            if known is not None:  # another processor may have rounded a norm the other way
                parts[-1] = replace(parts[-1], exponents=known.exponents[rows])
            yield rows, slab, parts[-1]
        self.result.facts[tile] = TileFacts.joined(parts)

    def _read(self, tile: int, kept: list[Array] | None = None) -> Iterator[Array]:
        """Yield a tile in blocks of whole chunks. Unless `kept`, each replaces the last."""
        spec, job, checksum = self._spec.tiles[tile], self._job, 0
        matrix, columns = job.matrix, range(job.matrix.inner.size)
        size = len(spec.rows) * len(columns) * job.plain.itemsize
        buffers = self._buffers if kept is None else Slices(size)
        step = job.chunk_rows * -(-_SLABS_A_BLOCK * self._slab_rows // job.chunk_rows)
        for start in range(spec.rows.start - spec.rows.start % step, spec.rows.stop, step):
            self.checkpoint()
            rows = range(max(start, spec.rows.start), min(start + step, spec.rows.stop))
            block = None if kept is not None else matrix.view(rows, columns, job.plain)
            if block is None or not block.flags.forc or job.offset is not None:
                block = self._read_block(rows, buffers)
            checksum = google_crc32c.extend(checksum, block.ravel("K").view(np.uint8))
            self.result.bytes_read += block.size * matrix.side.source.dtype.itemsize
            if kept is not None:
                kept.append(block)
            yield block
        self._require_unchanged(tile, checksum)

    def _read_sparse(self, tile: int) -> Any:
        rows, (matrix, offset) = self._spec.tiles[tile].rows, (self._job.matrix, self._job.offset)
        matrix = matrix if offset is None else replace(matrix, skipna=False)
        block: Any = matrix.read(rows, range(matrix.inner.size), self._job.plain, self._buffers, "")
        block = block.tocsr()
        if offset is not None and self._job.matrix.skipna:
            gaps = np.flatnonzero(np.isnan(block.data))
            places = (
                rows.start + np.searchsorted(block.indptr, gaps, "right") - 1,
                block.indices[gaps],
            )
            block.data[gaps] = np.broadcast_to(offset, (matrix.outer.size, matrix.inner.size))[
                places
            ]
        arrays = [array.view(np.uint8) for array in (block.data, block.indices, block.indptr)]
        self.result.bytes_read += sum(map(len, arrays))
        self._require_unchanged(tile, reduce(google_crc32c.extend, arrays, 0))
        return block

    def _require_unchanged(self, tile: int, checksum: int) -> None:
        if self._spec.tiles[tile].checksum not in (None, checksum):
            raise source_changed(self._job.matrix.side.source.name)
        self.result.checksums[tile] = checksum

    def _read_block(self, rows: range, buffers: Buffers) -> Array:
        matrix, offset = self._job.matrix, self._job.offset
        columns = range(matrix.inner.size)
        if offset is None:
            return matrix.read(rows, columns, self._job.plain, buffers, "block")
        # In the stored precision, and before gaps become 0.
        plain = self._job.plain
        exact = np.result_type(matrix.side.source.dtype, plain)
        stored = replace(matrix, skipna=False).read(rows, columns, exact, self._buffers, "stored")
        block = buffers.take_like("block", (len(rows), len(columns)), stored, plain)
        np.subtract(
            stored, offset if len(offset) == 1 else offset[rows.start : rows.stop], out=block
        )
        if matrix.skipna:
            np.copyto(block, 0, where=np.isnan(block))
        return block

    @property
    def _slab_rows(self) -> int:
        matrix = self._job.matrix
        return max(
            1, int(_SLAB_BYTES / (matrix.inner.size * matrix.bytes_an_element(self._job.coded)))
        )

    def _slabs(self, blocks: Iterable[Array], at_once: int = 1) -> Iterator[tuple[slice, Array]]:
        start, step = 0, at_once * self._slab_rows
        for block in blocks:
            for first in range(0, block.shape[0], step):
                self.checkpoint()
                slab = block[first : first + step] if step < block.shape[0] else block
                yield slice(start, start + slab.shape[0]), slab
                start += slab.shape[0]

    def _as(self, dtype: DType, slab: Array) -> Array:
        return converted(slab, dtype, self._buffers)


def require_room(size: int) -> None:
    """Refuse to take on a share that would have Dask pause this worker."""
    worker = get_worker()
    limit = worker.memory_manager.memory_limit
    if limit and (used := psutil.Process().memory_info().rss) + size > _FULLEST * limit:
        raise StorageError(
            f"worker {worker.name} uses {format_size(used)} of {format_size(limit)}, "
            f"and has no room for a share of {format_size(size)}; free some memory"
        )


def source_changed(name: str) -> StorageError:
    return StorageError(f"{name} has changed since it was first read; load it again")
