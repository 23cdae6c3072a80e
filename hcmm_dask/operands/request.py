"""A product as a user asked for it: opened, checked, and ready to be planned."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hcmm_dask.numerics.precision import Precision, choose_precision
from hcmm_dask.operands.contraction import Contraction, contract
from hcmm_dask.operands.opening import open_operands
from hcmm_dask.options import Options
from hcmm_dask.output.metadata import labels_digest
from hcmm_dask.planning.planner import Strategy
from hcmm_dask.planning.problem import Problem, StoredLayout
from hcmm_dask.sources.raw import GAP_BYTES
from hcmm_dask.sources.source import Side
from hcmm_dask.storage.threads import thread_map


@dataclass(frozen=True)
class Request:
    contraction: Contraction
    problem: Problem
    strategy: Strategy
    options: Options
    locations: tuple[str | None, str | None]

    @classmethod
    def open(cls, a: object, b: object, options: Options) -> Request:
        """Reads metadata and nothing else."""
        left, right = open_operands(a, b, options.storage_options)
        contraction = contract(
            left,
            right,
            dim=options.dim,
            transpose_a=options.transpose_a,
            transpose_b=options.transpose_b,
        )
        strategy = Strategy(
            options.scheme, options.code, options.profile, options.losses, options.history.model
        )
        precision = choose_precision(
            left.source.dtype,
            right.source.dtype,
            dtype=options.dtype,
            tolerance=options.tolerance,
            always_decoded=strategy.always_decoded,
        )
        inner = tuple(contraction.left.source.shape[axis] for axis in contraction.left.inner)
        problem = Problem(
            _stored(contraction.left, precision, options),
            _stored(contraction.right, precision, options),
            inner,
            precision,
            contraction.symmetric,
            same_array=contraction.left.source is contraction.right.source,
        )
        return cls(contraction, problem, strategy, options, (left.location, right.location))

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The options that can change what is stored."""
        options, precision = self.options, self.problem.precision
        names = "scheme", "code", "profile", "transpose_a", "transpose_b", "dim", "skipna", "verify"
        settings = {name: getattr(options, name) for name in names}
        return settings | {"dtype": precision.result.name, "tolerance": precision.tolerance}

    def fingerprint(self) -> str:
        """Differs whenever an input or a setting does. It looks at storage anew each time."""
        sides = self.contraction.left, self.contraction.right
        sources = {side.source: None for side in sides}
        each = thread_map if all(source.remote for source in sources) else map
        stored = list(each(lambda source: [source.name, source.fingerprint()], sources))
        axes = [[side.outer, side.inner] for side in sides]
        labels = labels_digest(self.contraction)
        text = json.dumps([stored, axes, labels, self.settings], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    def close(self) -> None:
        for side in (self.contraction.left, self.contraction.right):
            side.source.close()


def _stored(side: Side, precision: Precision, options: Options) -> StoredLayout:
    source = side.source
    chunks = [
        max(1, min(chunk, size)) for chunk, size in zip(source.chunks, source.shape, strict=True)
    ]
    grain = [1] * len(chunks) if source.seekable else chunks
    if source.seekable and side.fastest_axis is not None:
        shortest = GAP_BYTES // source.dtype.itemsize
        grain[side.fastest_axis] = min(chunks[side.fastest_axis], shortest)
    return StoredLayout(
        outer=tuple(source.shape[axis] for axis in side.outer),
        outer_chunks=tuple(chunks[axis] for axis in side.outer),
        inner_chunks=tuple(chunks[axis] for axis in side.inner),
        outer_grain=tuple(grain[axis] for axis in side.outer),
        inner_grain=tuple(grain[axis] for axis in side.inner),
        itemsize=source.dtype.itemsize,
        seekable=source.seekable,
        remote=source.remote,
        mappable=side.maps_as(precision.slab, skipna=options.skipna),
    )
