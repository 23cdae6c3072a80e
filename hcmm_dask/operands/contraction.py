"""Which axes of two operands are summed, and what the product's axes are called."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from hcmm_dask.errors import InputError
from hcmm_dask.operands.alignment import label_order
from hcmm_dask.operands.operand import Operand
from hcmm_dask.output.metadata import PRODUCT
from hcmm_dask.sources.coordinates import Coordinate
from hcmm_dask.sources.derived import as_stored
from hcmm_dask.sources.reordered import reordered
from hcmm_dask.sources.source import Side


@dataclass(frozen=True, eq=False)
class Contraction:
    """A product as a matrix product. Its axes are `left`'s outer axes and then `right`'s."""

    left: Side
    right: Side
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: Mapping[str, Coordinate]
    symmetric: bool
    """Whether it is an array times its own transpose; then `right.source is left.source`."""


def contract(
    a: Operand, b: Operand, *, dim: tuple[str, ...] | None, transpose_a: bool, transpose_b: bool
) -> Contraction:
    """Sum over the dimensions named in `dim`, aligned by label, or else by position as `@` does."""
    if a.same_array(b):
        b = replace(b, source=a.source)
    if dim is None:
        left, right = _by_position(a, b, transpose_a, transpose_b)
    elif transpose_a or transpose_b:
        raise InputError("dim= chooses the summed dimensions by name; leave out transpose_a and _b")
    else:
        left, right = _by_name(a, b, dim)
    dims, coordinates = _product_labels(a, left, b, right)
    shape = tuple(side.source.shape[axis] for side in (left, right) for axis in side.outer)
    left, right = as_stored(left), as_stored(right)
    return Contraction(left, right, dims, shape, coordinates, symmetric=left == right)


def _by_position(a: Operand, b: Operand, transpose_a: bool, transpose_b: bool) -> tuple[Side, Side]:
    shapes = f"A has shape {a.source.shape} and B has shape {b.source.shape}"
    if not a.dims or not b.dims:
        raise InputError(f"{shapes}, but each needs at least one dimension")
    if len(b.dims) > 2:
        raise InputError(
            f"{shapes}, but batched products are not supported; "
            "name the summed dimensions with dim="
        )

    def sides(flip_a: bool, flip_b: bool) -> tuple[Side, Side]:
        return _positional(a, last=not flip_a), _positional(b, last=flip_b)

    left, right = sides(transpose_a, transpose_b)
    if _summed(left) == _summed(right):
        return left, right
    changes = {
        f"transpose_b={not transpose_b}": sides(transpose_a, not transpose_b),
        f"transpose_a={not transpose_a}": sides(not transpose_a, transpose_b),
    }
    both = {" with ".join(reversed(changes)): sides(not transpose_a, not transpose_b)}
    fits = [change for change, (one, other) in changes.items() if _summed(one) == _summed(other)]
    fits = fits or [change for change, pair in both.items() if _summed(pair[0]) == _summed(pair[1])]
    advice = f"did you mean {' or '.join(fits)}?" if fits else "they must be equal"
    raise InputError(
        f"{shapes}, so the summed lengths are {_summed(left)} and {_summed(right)}; {advice}"
    )


def _positional(operand: Operand, *, last: bool) -> Side:
    """Sum over the last axis, or the one before it. A vector has only the one."""
    axes = range(len(operand.dims))
    inner = axes[-1] if last or len(axes) == 1 else axes[-2]
    return Side(operand.source, tuple(axis for axis in axes if axis != inner), (inner,))


def _summed(side: Side) -> int:
    return side.source.shape[side.inner[0]]


def _by_name(a: Operand, b: Operand, names: tuple[str, ...]) -> tuple[Side, Side]:
    if not names or len(set(names)) < len(names):
        raise InputError(f"dim={list(names)} must name at least one dimension, and each only once")
    for side, operand in (("A", a), ("B", b)):
        for name in names:
            require_dimension(side, operand, name)
    # In A's order, whatever order they were given in, so that A is read as it is stored.
    names = tuple(sorted(names, key=a.dims.index))
    left, right = _named(a, names), _named(b, names)
    for name, axis_a, axis_b in zip(names, left.inner, right.inner, strict=True):
        if (order := label_order(name, a.coordinates, b.coordinates)) is not None:
            right = replace(right, source=reordered(right.source, axis_b, order))
        if a.source.shape[axis_a] != b.source.shape[axis_b]:
            raise InputError(
                f"{name!r} has length {a.source.shape[axis_a]} in A, of shape {a.source.shape}, "
                f"but {b.source.shape[axis_b]} in B, of shape {b.source.shape}; they must be equal"
            )
    return left, right


def require_dimension(side: str, operand: Operand, name: str) -> None:
    if operand.dims.count(name) == 1:
        return
    subject = f"{side} ({operand.source.name})"
    by_position = "leave out dim= to multiply by position"
    if not any(operand.dims):
        raise InputError(f"{subject} has no dimension names, so no {name!r}; {by_position}")
    if name in operand.dims:
        raise InputError(f"{subject} has two dimensions named {name!r}; {by_position}")
    raise InputError(f"{subject} has no dimension {name!r}; choose dim= from {operand.dims}")


def _named(operand: Operand, names: tuple[str, ...]) -> Side:
    outer = tuple(axis for axis, name in enumerate(operand.dims) if name not in names)
    return Side(operand.source, outer, tuple(map(operand.dims.index, names)))


def _product_labels(
    a: Operand, left: Side, b: Operand, right: Side
) -> tuple[tuple[str, ...], dict[str, Coordinate]]:
    dims: list[str] = []
    coordinates: dict[str, Coordinate] = {}
    for operand, side, suffix in ((a, left, "_a"), (b, right, "_b")):
        outer = [operand.dims[axis] for axis in side.outer]
        kept = {
            name: coordinate
            for name, coordinate in operand.coordinates.items()
            if set(coordinate.dims) <= set(outer)
            and not (side is right and _is_repeated_scalar(coordinate, a.coordinates.get(name)))
        }
        own = {*outer, *kept}
        renamed = {}
        for name in outer:
            taken = {PRODUCT, *dims, *coordinates}
            dims.append(_free(name or f"dim_{len(dims)}", suffix, taken, own - {name}))
            renamed[name] = dims[-1]
        for name, coordinate in kept.items():
            # A space would split the name in the attribute that lists the coordinates.
            taken = {PRODUCT, *dims, *coordinates}
            new = renamed.get(name) or _free(re.sub(r"\s", "_", name), suffix, taken, own - {name})
            coordinates[new] = replace(
                coordinate, dims=tuple(map(renamed.__getitem__, coordinate.dims))
            )
    return tuple(dims), coordinates


def _is_repeated_scalar(coordinate: Coordinate, earlier: Coordinate | None) -> bool:
    return earlier is not None and not coordinate.dims and coordinate.same_labels(earlier)


def _free(name: str, suffix: str, taken: Collection[str], own: Collection[str | None]) -> str:
    """`name`, made fit to be a key in a Zarr group and given a suffix until it is nobody else's."""
    name = re.sub(r"[/\\]|^\.+$|^zarr\.json$", "_", name)
    while name in taken or name in own:
        name += suffix
    return name
