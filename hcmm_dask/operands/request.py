"""A product as a user asked for it: opened, checked, and ready to be planned."""

from __future__ import annotations

import hashlib
import json
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask
import numpy as np

from hcmm_dask.errors import InputError, warn
from hcmm_dask.numerics.kernels import Kernel, PairwiseKernel, SparseKernel
from hcmm_dask.numerics.moments import Measure
from hcmm_dask.numerics.precision import DType, Precision, choose_precision
from hcmm_dask.operands.contraction import Contraction, contract
from hcmm_dask.operands.opening import open_operands
from hcmm_dask.operands.unpacked import Unpacked
from hcmm_dask.options import Chunks, Options
from hcmm_dask.output.metadata import INDEX, PRODUCT, Labels, labels_digest
from hcmm_dask.planning.axis import Shape
from hcmm_dask.planning.grid import LARGEST_TILE
from hcmm_dask.planning.planner import Strategy
from hcmm_dask.planning.problem import Problem, StoredLayout
from hcmm_dask.sources.raw import GAP_BYTES
from hcmm_dask.sources.source import Side
from hcmm_dask.sources.sparse import sparse_bytes
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.threads import thread_map

RANK = "rank"
"""The last dimension of a result of `top_k`."""
_SOME_FOLDER = Location("/")  # a copy's layout is the same in any


@dataclass(frozen=True)
class Request:
    contraction: Contraction
    problem: Problem
    strategy: Strategy
    options: Options
    places: tuple[str, ...]
    """The files and stores that it reads."""
    result: Labels
    chunks: Shape | None
    """Of the result, if the user chose them."""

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
            batch=options.batch,
            reserved=(PRODUCT, INDEX, RANK) if options.top_k else (PRODUCT,),
        )
        _require_sense(contraction, options)
        result = _result(contraction, options.top_k)
        chunks = _output_chunks(result, options.chunks)
        strategy = Strategy(
            options.scheme, options.code, options.profile, options.losses, options.history.model
        )
        problem = _problem(contraction, options, chunks, strategy.always_decoded)
        if not problem.codable and (strategy.always_decoded or strategy.profile):
            warn(_NO_CODE)
            strategy = Strategy("uncoded", speeds=strategy.speeds)
            problem = _problem(contraction, options, chunks, always_decoded=False)
        return cls(
            contraction, problem, strategy, options, left.places + right.places, result, chunks
        )

    @property
    def names(self) -> tuple[str, str]:
        return self.contraction.left.source.name, self.contraction.right.source.name

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The options that can change what is stored."""
        options, precision = self.options, self.problem.precision
        names = "scheme", "code", "profile", "transpose_a", "transpose_b", "dim", "skipna", "verify"
        settings = {name: getattr(options, name) for name in names}
        # Only where they are given, so that what a release without them stored is up to date.
        for name in ("batch", "measure", "top_k", "chunks", "compress"):
            if (value := getattr(options, name)) != getattr(Options, name):
                settings[name] = self.chunks if name == "chunks" else value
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

    def unpacked(self, problem: Problem, folder: Location) -> Request:
        """Reading the copies that a plan's `problem` counts on, which are yet to be written."""
        left, right = self.contraction.left, self.contraction.right
        if problem.left.packed:
            left = replace(left, source=Unpacked(left.source, folder, "a"))
        if problem.right.packed:
            copy = left.source if problem.one_source else Unpacked(right.source, folder, "b")
            right = replace(right, source=copy)
        return replace(self, contraction=replace(self.contraction, left=left, right=right))

    def close(self) -> None:
        for side in (self.contraction.left, self.contraction.right):
            side.source.close()


_NO_CODE = (
    "A code cannot protect top_k, a sparse operand, a covariance or correlation with skipna, or "
    "chunks that span a batch, so copies do; leave out scheme=, code= and profile="
)


def _require_sense(contraction: Contraction, options: Options) -> None:
    left, right = contraction.left, contraction.right
    dtypes = [left.source.dtype, right.source.dtype, options.dtype or left.source.dtype]
    asked = (
        "top_k" if options.top_k else options.measure != "dot" and f"measure={options.measure!r}"
    )
    if asked and any(dtype.kind == "c" for dtype in dtypes):
        raise InputError(
            f"{asked} needs real numbers, and these are complex; take their magnitudes"
        )
    if options.measure_of.centred and 0 in _lengths(left, left.inner):
        raise InputError(
            f"measure={options.measure!r} needs a mean, and the summed length is 0; give data"
        )
    candidates = math.prod(_lengths(right, right.outer[contraction.batch :]))
    if options.top_k and len(right.outer) == contraction.batch:
        raise InputError(
            "top_k chooses among B's columns, and B has no dimension left for them; swap A and B"
        )
    if options.top_k and options.top_k > candidates:
        raise InputError(
            f"top_k is {options.top_k:,}, but each row has only {candidates:,} entries; lower it"
        )


def _result(contraction: Contraction, top_k: int | None) -> Labels:
    """With `top_k`, B's coordinates stay beside the result, for its index to look up."""
    if not top_k:
        return Labels(contraction.dims, contraction.shape, contraction.coordinates)
    rows = len(contraction.left.outer)
    dims, shape = (*contraction.dims[:rows], RANK), (*contraction.shape[:rows], top_k)
    return Labels(dims, shape, contraction.coordinates)


def _output_chunks(result: Labels, given: Chunks | None) -> Shape | None:
    if given is None or not result.shape:
        return None
    if isinstance(given, dict):
        if unknown := given.keys() - set(result.dims):
            raise InputError(
                f"chunks names {min(unknown)!r}; choose from the product's dimensions {result.dims}"
            )
        given = tuple(given.get(dim, -1) for dim in result.dims)
    lengths = (given,) * len(result.shape) if isinstance(given, int) else given
    if len(lengths) != len(result.shape):
        raise InputError(
            f"chunks is {given}, but the product has shape {result.shape}; give a length for "
            "each dimension"
        )
    return tuple(
        max(1, size if length < 0 else min(length, size))
        for length, size in zip(lengths, result.shape, strict=True)
    )


def _problem(
    contraction: Contraction, options: Options, chunks: Shape | None, always_decoded: bool
) -> Problem:
    left, right, measure = contraction.left, contraction.right, options.measure_of
    precision = _precision(left.source.dtype, right.source.dtype, options, always_decoded)
    kernel = Kernel()
    if measure.pairwise:
        kernel = PairwiseKernel(measure.name == "correlation")
    elif left.source.density is not None or right.source.density is not None:
        kernel = SparseKernel()
    # An audit takes no worker's word, and a copy would be one.
    may_unpack = dask.config.get("hcmm.unpack", True) and not options.verify

    def layout(side: Side) -> StoredLayout:
        stored = _stored(side, precision, kernel, measure)
        if not (may_unpack and stored.cacheable):
            return stored
        copy = replace(side, source=Unpacked(side.source, _SOME_FOLDER))
        return replace(stored, plain=_stored(copy, precision, kernel, measure))

    rows, columns = layout(left), layout(right)
    if chunks is not None:
        split = len(left.outer)
        own = (1,) * (len(right.outer) - contraction.batch) if options.top_k else chunks[split:]
        rows, columns = (
            replace(rows, unit=chunks[:split]),
            replace(columns, unit=chunks[: contraction.batch] + own),
        )
    symmetric = contraction.symmetric
    if symmetric and rows.unit and columns.unit:  # a mirrored cell must hold whole chunks too
        unit = tuple(map(math.lcm, rows.unit, columns.unit))
        if symmetric := math.prod(map(min, unit, rows.outer)) ** 2 <= LARGEST_TILE:
            rows = columns = replace(rows, unit=unit)
    return Problem(
        rows,
        columns,
        _lengths(left, left.inner),
        precision,
        symmetric,
        kernel=kernel,
        same_array=left.source is right.source,
        batch=contraction.batch,
        kept=options.top_k or 0,
        compressed=options.compress,
        measure=measure,
    )


def _precision(a: DType, b: DType, options: Options, always_decoded: bool) -> Precision:
    measure, double = options.measure_of, np.dtype(np.float64)
    if measure.name != "dot" and a.kind in "biu" and b.kind in "biu":
        a = b = double
    precision = choose_precision(
        a, b, dtype=options.dtype, tolerance=options.tolerance, always_decoded=always_decoded
    )
    if measure.pairwise:
        precision = replace(precision, slab=double, coded=double)
    return replace(precision, unit_range=measure.name in ("correlation", "cosine"))


def _lengths(side: Side, axes: tuple[int, ...]) -> Shape:
    return tuple(side.source.shape[axis] for axis in axes)


def _stored(side: Side, precision: Precision, kernel: Kernel, measure: Measure) -> StoredLayout:
    source = side.source
    chunks = [
        max(1, min(chunk, size)) for chunk, size in zip(source.chunks, source.shape, strict=True)
    ]
    grain = [1] * len(chunks) if source.seekable else chunks
    if source.seekable and side.fastest_axis is not None:
        shortest = GAP_BYTES // source.dtype.itemsize
        grain[side.fastest_axis] = min(chunks[side.fastest_axis], shortest)
    density = source.density if kernel.sparse else None
    return StoredLayout(
        outer=_lengths(side, side.outer),
        outer_chunks=tuple(chunks[axis] for axis in side.outer),
        inner_chunks=tuple(chunks[axis] for axis in side.inner),
        outer_grain=tuple(grain[axis] for axis in side.outer),
        inner_grain=tuple(grain[axis] for axis in side.inner),
        itemsize=source.dtype.itemsize if density is None else sparse_bytes(density, source.dtype),
        seekable=source.seekable,
        remote=source.remote,
        mappable=side.maps_as(precision.slab, skipna=measure.fills_gaps),
        density=density,
    )
