"""Putting the terms of a sum in an order in which each worker's chunks follow each other.

A part of the sum can then span several chunks and still run where they are, so that a tall matrix
times its transpose leaves a partial result for each worker, and not one for each chunk.
"""

from __future__ import annotations

import math
from collections import defaultdict

from hcmm_dask.memory.chunks import OperandChunks
from hcmm_dask.operands.contraction import Contraction
from hcmm_dask.operands.temporary.given import ArraySource
from hcmm_dask.sources.memory import MemorySource


def can_regroup(contraction: Contraction) -> bool:
    """Say whether both operands are in memory, and cut along the sum alone and in the same way."""
    return bool(_summed_axes(contraction))


def regroup(contraction: Contraction, chunks: OperandChunks) -> None:
    """Order the chunks of both operands by where the larger one's are, if `can_regroup`."""
    if not (axes := _summed_axes(contraction)):
        return
    larger = max(axes, key=lambda source: math.prod(source.shape))
    lengths, axis = larger.lengths(axes[larger]), axes[larger]
    homes = {x.position[axis]: min(chunks.workers(x), default="") for x in larger.all_chunks()}
    by_length: defaultdict[int, list[int]] = defaultdict(list)
    for place in sorted(range(len(lengths)), key=lambda place: homes.get(place, ""), reverse=True):
        by_length[lengths[place]].append(place)
    order = [by_length[length].pop() for length in lengths]
    for source, own in axes.items():
        source.reorder(own, order)


def _summed_axes(contraction: Contraction) -> dict[MemorySource, int]:
    axes: dict[MemorySource, int] = {}
    for side in (contraction.left, contraction.right):
        source = side.source.route if isinstance(side.source, ArraySource) else None
        if not isinstance(source, MemorySource) or len(side.inner) != 1:
            return {}
        is_cut_otherwise = any(source.lengths(axis)[1:] for axis in side.outer)
        if is_cut_otherwise or axes.setdefault(source, side.inner[0]) != side.inner[0]:
            return {}
    cuts = {tuple(source.lengths(axis)) for source, axis in axes.items()}
    return axes if len(cuts) == 1 else {}
