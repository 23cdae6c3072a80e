"""A product as a user asked for it: opened, checked, and ready to be planned."""

from __future__ import annotations

import hashlib
import json
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask

from hcmm_dask.errors import InputError, option, warn
from hcmm_dask.numerics.precision import DType, Precision, choose_precision
from hcmm_dask.operands.contraction import Contraction, contract
from hcmm_dask.operands.layout import lengths, stored_layout
from hcmm_dask.operands.opening import open_operands
from hcmm_dask.operands.temporary.unpacked import Unpacked
from hcmm_dask.ops.choice import choose_operation
from hcmm_dask.ops.operation import Operands, Operation
from hcmm_dask.options import Chunks, Options
from hcmm_dask.output.metadata import PRODUCT, Labels, labels_digest
from hcmm_dask.planning.axis import Shape
from hcmm_dask.planning.candidate import LARGEST_BLOCK
from hcmm_dask.planning.operation import Traits
from hcmm_dask.planning.planner import Strategy
from hcmm_dask.planning.problem import Problem, StoredLayout
from hcmm_dask.sources.source import Side
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.threads import thread_map

_SOME_FOLDER = Location("/")  # a copy's layout is the same in any


@dataclass(frozen=True)
class Request:
    """The operands, the operation and the result of one call, and its problem for the planner."""

    contraction: Contraction
    operation: Operation
    problem: Problem
    strategy: Strategy
    options: Options
    places: tuple[str, ...]
    """The files and stores that it reads."""
    result: Labels
    chunks: Shape | None
    """The chunks of the result, if the user chose them."""

    @classmethod
    def open(cls, a: object, b: object, options: Options) -> Request:
        """Open the operands and check the options. This reads metadata and nothing else."""
        left, right = open_operands(a, b, options.storage_options)
        contraction = contract(
            left,
            right,
            dim=options.dim,
            transpose_a=options.transpose_a,
            transpose_b=options.transpose_b,
            batch=options.batch,
            reserved=_reserved_names(choose_operation(options).traits),
        )
        operation = _operation(contraction, options)
        result = _result(contraction, operation.traits)
        chunks = _output_chunks(result, options.chunks)
        strategy = Strategy(
            options.scheme, options.code, options.profile, options.losses, options.history.model
        )
        problem = _problem(contraction, operation, options, chunks, strategy.always_decoded)
        if not problem.codable and (strategy.always_decoded or strategy.profile):
            _warn_of_no_code()
            strategy = Strategy("uncoded", speeds=strategy.speeds)
            problem = _problem(contraction, operation, options, chunks, always_decoded=False)
        places = left.places + right.places
        return cls(contraction, operation, problem, strategy, options, places, result, chunks)

    @property
    def dtypes(self) -> dict[str, DType]:
        """The name and dtype of each array of the result."""
        return {PRODUCT: self.problem.precision.result, **dict(self.operation.traits.extras)}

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
        for name in ("batch", "chunks", "compress"):
            if (value := getattr(options, name)) != getattr(Options, name):
                settings[name] = self.chunks if name == "chunks" else value
        settings |= self.operation.settings
        return settings | {"dtype": precision.result.name, "tolerance": precision.tolerance}

    def fingerprint(self) -> str:
        """Return a hash that changes with any input or setting. It looks at storage each time."""
        sides = self.contraction.left, self.contraction.right
        sources = {side.source: None for side in sides}
        each = thread_map if all(source.remote for source in sources) else map
        stored = list(each(lambda source: [source.name, source.fingerprint()], sources))
        axes = [[side.outer, side.inner] for side in sides]
        labels = labels_digest(self.contraction)
        text = json.dumps([stored, axes, labels, self.settings], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    def as_routed(self) -> Request:
        """Describe the operands to the planner again, now that arrays have their routes."""
        decoded = self.strategy.always_decoded
        problem = _problem(self.contraction, self.operation, self.options, self.chunks, decoded)
        return replace(self, problem=problem)

    def unpacked(self, problem: Problem, folder: Location) -> Request:
        """Return the request that reads the copies, yet to be written, of a plan's `problem`."""
        left, right = self.contraction.left, self.contraction.right
        if problem.left.original:
            left = replace(left, source=Unpacked(left.source, folder, "a"))
        if problem.right.original:
            copy = left.source if problem.one_source else Unpacked(right.source, folder, "b")
            right = replace(right, source=copy)
        return replace(self, contraction=replace(self.contraction, left=left, right=right))

    def close(self) -> None:
        for side in (self.contraction.left, self.contraction.right):
            side.source.close()


def _warn_of_no_code() -> None:
    warn(
        f"A code cannot protect {option('top_k')}, a sparse operand, a covariance or correlation "
        f"with {option('skipna')}, or chunks that span a batch, so copies do; leave out "
        f"{option('scheme', ...)}, {option('code', ...)} and {option('profile', ...)}"
    )


def _reserved_names(traits: Traits) -> tuple[str, ...]:
    """List the names that the result uses, so that no dimension or coordinate may."""
    names = PRODUCT, *(name for name, _ in traits.extras)
    return (*names, traits.reduction.name) if traits.reduction else names


def _operation(contraction: Contraction, options: Options) -> Operation:
    left, right = contraction.left, contraction.right
    sparse = left.source.density is not None or right.source.density is not None
    operation = choose_operation(options, sparse=sparse, batched=contraction.batch > 0)
    dtypes = left.source.dtype, right.source.dtype, options.dtype or left.source.dtype
    columns = lengths(right, right.outer[contraction.batch :])
    operation.require_valid(Operands(dtypes, lengths(left, left.inner), columns))
    return operation


def _result(contraction: Contraction, traits: Traits) -> Labels:
    """Label the result. Where rows are reduced, B's coordinates stay beside it to be looked up."""
    dims, shape, rows = contraction.dims, contraction.shape, len(contraction.left.outer)
    if reduction := traits.reduction:
        dims, shape = (*dims[:rows], reduction.name), (*shape[:rows], reduction.length)
    return Labels(dims, shape, contraction.coordinates)


def _output_chunks(result: Labels, given: Chunks | None) -> Shape | None:
    if given is None or not result.shape:
        return None
    if isinstance(given, dict):
        if unknown := given.keys() - set(result.dims):
            raise InputError(
                f"{option('chunks')} names {min(unknown)!r}; choose from the product's dimensions "
                f"{result.dims}"
            )
        given = tuple(given.get(dim, -1) for dim in result.dims)
    steps = (given,) * len(result.shape) if isinstance(given, int) else given
    if len(steps) != len(result.shape):
        raise InputError(
            f"{option('chunks')} is {given}, but the product has shape {result.shape}; give a "
            "length for each dimension"
        )
    return tuple(
        max(1, size if length < 0 else min(length, size))
        for length, size in zip(steps, result.shape, strict=True)
    )


def _problem(
    contraction: Contraction,
    operation: Operation,
    options: Options,
    chunks: Shape | None,
    always_decoded: bool,
) -> Problem:
    def choose(a: DType, b: DType) -> Precision:
        return choose_precision(
            a, b, dtype=options.dtype, tolerance=options.tolerance, always_decoded=always_decoded
        )

    left, right, traits = contraction.left, contraction.right, operation.traits
    precision = operation.precision(left.source.dtype, right.source.dtype, choose)
    # An audit takes no worker's word, and a copy would be one.
    may_unpack = dask.config.get("hcmm.unpack", True) and not options.verify

    def layout(side: Side) -> StoredLayout:
        stored = stored_layout(side, traits, precision.slab)
        if not (may_unpack and stored.cacheable):
            return stored
        copy = replace(side, source=Unpacked(side.source, _SOME_FOLDER))
        return replace(stored, plain=stored_layout(copy, traits, precision.slab))

    rows, columns = layout(left), layout(right)
    if chunks is not None:
        split = len(left.outer)
        own = (1,) * (len(right.outer) - contraction.batch) if traits.reduction else chunks[split:]
        rows, columns = (
            replace(rows, unit=chunks[:split]),
            replace(columns, unit=chunks[: contraction.batch] + own),
        )
    symmetric = contraction.symmetric and traits.commutative
    if symmetric and rows.unit and columns.unit:  # a mirrored cell must hold whole chunks too
        unit = tuple(map(math.lcm, rows.unit, columns.unit))
        if symmetric := math.prod(map(min, unit, rows.outer)) ** 2 <= LARGEST_BLOCK:
            rows = columns = replace(rows, unit=unit)
    return Problem(
        rows,
        columns,
        lengths(left, left.inner),
        precision,
        symmetric,
        operation=operation,
        same_array=left.source is right.source,
        batch=contraction.batch,
        compressed=options.compress,
    )
