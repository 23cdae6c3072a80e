"""Deciding which axes of two operands are summed, and what the product's axes are called."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hcmm_dask.errors import InputError, option
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.operands.labels.alignment import label_order
from hcmm_dask.operands.labels.disagreement import warn_of_ignored_labels
from hcmm_dask.operands.labels.naming import product_labels
from hcmm_dask.operands.operand import Operand
from hcmm_dask.output.metadata import PRODUCT
from hcmm_dask.sources.coordinates import Coordinate
from hcmm_dask.sources.derived import BroadcastSource, as_stored
from hcmm_dask.sources.reordered import reordered
from hcmm_dask.sources.source import Side


@dataclass(frozen=True, eq=False)
class Contraction:
    """A product seen as one of matrices. Its axes are the batch, A's own and then B's own."""

    left: Side
    right: Side
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: Mapping[str, Coordinate]
    symmetric: bool
    """Whether it is an array times its own transpose; then `right.source is left.source`."""
    batch: int = 0
    """The number of leading outer axes that both sides share, and that are matched, not crossed."""


def contract(
    a: Operand,
    b: Operand,
    *,
    dim: tuple[str, ...] | None,
    transpose_a: bool,
    transpose_b: bool,
    batch: tuple[str, ...] | None = None,
    reserved: Collection[str] = (PRODUCT,),
) -> Contraction:
    """Sum over the dimensions named in `dim`, aligned by label, or else by position as `@` does.

    No dimension or coordinate of the product takes a `reserved` name.
    """
    if a.same_array(b):
        b = replace(b, source=a.source)
    if dim is None and batch:
        raise InputError(
            f"{option('batch', ...)} matches dimensions by name; "
            f"name the summed ones with {option('dim', ...)} too"
        )
    if dim is None:
        _require_equal_sums(a, b, transpose_a, transpose_b)
        matched = max(len(a.dims), len(b.dims)) - 2 if len(b.dims) > 2 else 0
        vector = len(a.dims) == 1
        summed = _summed_axis(a, last=not transpose_a), _summed_axis(b, last=transpose_b)
        warn_of_ignored_labels(a, b, summed, transposed=transpose_a or transpose_b)
        a, b = _broadcast(a, b) if matched else (a, b)
        left, right = (
            _positional(a, last=vector or not transpose_a),
            _positional(b, last=transpose_b),
        )
    elif transpose_a or transpose_b:
        raise InputError(
            f"{option('dim', ...)} chooses the summed dimensions by name; "
            f"leave out {option('transpose_a')} and {option('transpose_b')}"
        )
    else:
        matched, b = len(batch or ()), _aligned(a, b, dim, batch or ())
        left, right = (_named(one, a, dim, batch or ()) for one in (a, b))
    dims, coordinates = product_labels(a, left, b, right, matched, reserved)
    shape = tuple(left.source.shape[axis] for axis in left.outer)
    shape += tuple(right.source.shape[axis] for axis in right.outer[matched:])
    left, right = as_stored(left), as_stored(right)
    return Contraction(
        left, right, dims, shape, coordinates, left == right and not matched, matched
    )


def _broadcast(a: Operand, b: Operand) -> tuple[Operand, Operand]:
    """Give both operands the same stack in front of their matrices, as `numpy.matmul` does."""
    if a.source.density is not None:
        raise InputError(
            f"A is sparse and B has shape {b.source.shape}, but a sparse matrix is not broadcast; "
            "multiply B's transpose by A's"
        )
    try:
        stack = np.broadcast_shapes(a.source.shape[:-2], b.source.shape[:-2])
    except ValueError:
        raise InputError(
            f"A has shape {a.source.shape} and B has shape {b.source.shape}, whose stacks do not "
            "broadcast; make their leading lengths equal or 1, or name the dimensions with "
            f"{option('dim', ...)}"
        ) from None

    def stretched(operand: Operand) -> Operand:
        stored, shape = operand.source, stack + operand.source.shape[-2:]
        if shape == stored.shape:
            return operand
        added = len(shape) - len(stored.shape)
        sizes = zip(operand.dims, stored.shape, shape[added:], strict=True)
        dims = (None,) * added + tuple(name if old == new else None for name, old, new in sizes)
        return Operand(BroadcastSource(stored, shape), dims, operand.coordinates)

    return stretched(a), stretched(b)


def _require_equal_sums(a: Operand, b: Operand, transpose_a: bool, transpose_b: bool) -> None:
    shapes = f"A has shape {a.source.shape} and B has shape {b.source.shape}"
    if not a.dims or not b.dims:
        raise InputError(f"{shapes}, but each needs at least one dimension")

    def sides(flip_a: bool, flip_b: bool) -> tuple[Side, Side]:
        return _positional(a, last=not flip_a), _positional(b, last=flip_b)

    left, right = sides(transpose_a, transpose_b)
    if _summed(left) == _summed(right):
        return
    changes = {
        option("transpose_b", not transpose_b): sides(transpose_a, not transpose_b),
        option("transpose_a", not transpose_a): sides(not transpose_a, transpose_b),
    }
    both = {" with ".join(reversed(changes)): sides(not transpose_a, not transpose_b)}
    fits = [change for change, (one, other) in changes.items() if _summed(one) == _summed(other)]
    fits = fits or [change for change, pair in both.items() if _summed(pair[0]) == _summed(pair[1])]
    advice = f"did you mean {' or '.join(fits)}?" if fits else "they must be equal"
    raise InputError(
        f"{shapes}, so the summed lengths are {_summed(left)} and {_summed(right)}; {advice}"
    )


def _summed_axis(operand: Operand, *, last: bool) -> int:
    """Return the last axis or the one before it. A vector has only the one."""
    return len(operand.dims) - (1 if last or len(operand.dims) == 1 else 2)


def _positional(operand: Operand, *, last: bool) -> Side:
    inner = _summed_axis(operand, last=last)
    outer = tuple(axis for axis in range(len(operand.dims)) if axis != inner)
    return Side(operand.source, outer, (inner,))


def _summed(side: Side) -> int:
    return side.source.shape[side.inner[0]]


def _aligned(a: Operand, b: Operand, summed: tuple[str, ...], batch: tuple[str, ...]) -> Operand:
    """Return B with its summed and batch dimensions in the order of A's labels."""
    if not summed or len(set(summed)) < len(summed):
        raise InputError(
            f"{option('dim', list(summed))} must name at least one dimension, and each only once"
        )
    if len({*summed, *batch}) < len(summed + batch):
        raise InputError(
            f"{option('batch', list(batch))} must name each dimension once, "
            f"and none of {option('dim', list(summed))}"
        )
    for side, operand in (("A", a), ("B", b)):
        for name in summed + batch:
            require_dimension(side, operand, name)
    source, coordinates = b.source, dict(b.coordinates)
    for name in sorted(summed + batch, key=a.dims.index):
        axis_a, axis_b = a.dims.index(name), b.dims.index(name)
        if (order := label_order(name, a.coordinates, b.coordinates)) is not None:
            source = reordered(source, axis_b, order)
            coordinates = {key: _taken(one, name, order) for key, one in coordinates.items()}
        if a.source.shape[axis_a] != b.source.shape[axis_b]:
            raise InputError(
                f"{name!r} has length {a.source.shape[axis_a]} in A, of shape {a.source.shape}, "
                f"but {b.source.shape[axis_b]} in B, of shape {b.source.shape}; they must be equal"
            )
    return replace(b, source=source, coordinates=coordinates)


def _taken(labels: Coordinate, dim: str, order: Array) -> Coordinate:
    if dim not in labels.dims:
        return labels
    return replace(labels, values=labels.values.take(order, labels.dims.index(dim)), original=None)


def require_dimension(side: str, operand: Operand, name: str) -> None:
    """Raise unless the operand has exactly one dimension of this name."""
    if operand.dims.count(name) == 1:
        return
    subject = f"{side} ({operand.source.name})"
    by_position = f"leave out {option('dim', ...)} to multiply by position"
    if not any(operand.dims):
        raise InputError(f"{subject} has no dimension names, so no {name!r}; {by_position}")
    if name in operand.dims:
        raise InputError(f"{subject} has two dimensions named {name!r}; {by_position}")
    raise InputError(
        f"{subject} has no dimension {name!r}; choose {option('dim', ...)} from {operand.dims}"
    )


def _named(operand: Operand, a: Operand, summed: tuple[str, ...], batch: tuple[str, ...]) -> Side:
    # In A's order, whatever order they were given in, so that A is read as it is stored.
    inner = tuple(map(operand.dims.index, sorted(summed, key=a.dims.index)))
    own = (axis for axis, name in enumerate(operand.dims) if name not in summed + batch)
    return Side(operand.source, (*map(operand.dims.index, batch), *own), inner)
