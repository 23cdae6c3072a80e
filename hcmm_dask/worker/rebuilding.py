"""The nodes that make a share of a persisted matrix from shares that other workers hold.

    send ──► encode ──► encode ──► encode        or decode, for a tile that is lost
               send ──────┘  send ───┘

Each node adds one share to a running sum, so that its worker fetches only one at a time.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dask.sizeof import sizeof

from hcmm_dask.coding.codes import Share
from hcmm_dask.coding.scaling import ZERO, add_scaled
from hcmm_dask.coding.tiles import TileFacts, normalised, powers, shifted
from hcmm_dask.dispatch.persisted.work import Load
from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.convert import converted
from hcmm_dask.numerics.precision import DType, widest
from hcmm_dask.worker.shares import ShareResult, ShareSpec, ShareStore, StoredShare, require_room
from hcmm_dask.worker.specs import Failure
from hcmm_dask.worker.task import RunningTask, guarded

_SLAB_ENTRIES = 2**19


@dataclass
class Sent:
    """A share on its way to another worker."""

    share: StoredShare

    def __sizeof__(self) -> int:
        return int(sum(map(sizeof, self.share.blocks)))


@dataclass
class RunningSum:
    """What the nodes of one load hand on to each other."""

    values: Array
    terms: int = 0
    result: ShareResult = field(default_factory=ShareResult)

    def __sizeof__(self) -> int:
        return self.values.nbytes


def send(store: ShareStore, share: Share) -> Sent | Failure:
    return guarded(lambda: Sent(store.held(share)))


def add_share(
    store: ShareStore, spec: ShareSpec, sent: Sent | Failure, earlier: RunningSum | Failure | None
) -> RunningSum | ShareResult | Failure:
    """Take in the next input of a load, and after the last keep the share that they make."""
    if isinstance(earlier, Failure):
        return earlier
    if isinstance(sent, Failure):
        return sent
    task, work = RunningTask(), spec.work
    assert isinstance(work, Load)

    def copy() -> ShareResult:
        require_room(0)
        store.shares[work.share] = sent.share
        return ShareResult(spent=task.stopwatch.spent)

    def add() -> RunningSum | ShareResult:
        total = earlier or _empty_sum(store, spec, work, sent.share.blocks[0])
        _add(total.values, sent.share, spec.weights[total.terms], task)
        total.terms += 1
        if is_last := total.terms == len(work.inputs):
            store.shares[work.share] = _finished(store, spec, total.values)
        total.result.spent += task.stopwatch.spent
        return total.result if is_last else total

    return guarded(copy if work.inputs[0][0] == work.share else add)


def _empty_sum(store: ShareStore, spec: ShareSpec, work: Load, like: Array) -> RunningSum:
    """Start a sum as high as the layer's tiles. A decode is done in double precision."""
    job, is_decode = store.job, not all(share.plain for share, _ in work.inputs)
    shape = max(len(tile.rows) for tile in spec.tiles.values()), job.matrix.inner.size
    dtype = widest(job.coded) if is_decode else job.coded
    require_room(shape[0] * shape[1] * dtype.itemsize)
    return RunningSum(np.zeros(shape, dtype, "F" if like.strides[0] < like.strides[1] else "C"))


def _add(total: Array, share: StoredShare, weight: float, task: RunningTask) -> None:
    """Add a share as it enters the code, which for a tile is with its rows scaled."""
    start, step, buffers = 0, max(1, _SLAB_ENTRIES // total.shape[1]), Buffers()
    for block in share.blocks:
        for first in range(0, len(block), step):
            task.checkpoint()
            slab = converted(block[first : first + step], total.dtype, buffers)
            rows = slice(start, start := start + len(slab))
            exponents = np.zeros(len(slab), np.int16)
            if share.facts is not None and share.facts.is_ordinary:
                exponents = share.facts.exponents[rows]
            elif share.facts is not None:
                slab = normalised(slab, share.facts.exponents[rows])
            add_scaled(total[rows], slab, exponents, weight)


def _finished(store: ShareStore, spec: ShareSpec, total: Array) -> StoredShare:
    share = spec.work.share
    if not share.plain:
        return StoredShare([total.astype(store.job.coded, copy=False)], None)
    facts = spec.tiles[share.index].facts
    assert facts is not None
    return StoredShare([_restored(total[: len(facts.exponents)], facts, store.job.plain)], facts)


def _restored(scaled: Array, facts: TileFacts, dtype: DType) -> Array:
    """Undo a tile's scaling, and put back its Inf. Where its NaN were, only `facts` knows."""
    tile = np.empty_like(scaled, dtype)
    step = max(1, _SLAB_ENTRIES // scaled.shape[1])
    for rows in (slice(first, first + step) for first in range(0, len(tile), step)):
        values: Any = shifted(scaled[rows], powers(facts.exponents[rows])[:, None])
        values[facts.exponents[rows] == ZERO] = 0
        if dtype.kind in "iu":
            values = np.rint(values).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
        elif dtype.kind == "f":  # rounding must not take the largest numbers beyond their type
            values = values.clip(np.finfo(dtype).min, np.finfo(dtype).max)
        tile[rows] = values > 0.5 if dtype.kind == "b" else values
    assert facts.infinities is not None
    tile[facts.infinities[:2]] = facts.infinities[2]
    return tile
