"""Naming a product's dimensions and coordinates."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

from hcmm_dask.operands.operand import Operand
from hcmm_dask.sources.coordinates import Coordinate
from hcmm_dask.sources.source import Side


def product_labels(
    a: Operand, left: Side, b: Operand, right: Side, matched: int, reserved: Collection[str]
) -> tuple[tuple[str, ...], dict[str, Coordinate]]:
    """Return the names of a product's dimensions, and its coordinates.

    The first `matched` outer axes of both sides are the same axes, and go by A's names if it has
    any.
    """
    dims: list[str] = []
    coordinates: dict[str, Coordinate] = {}
    of_a, of_b = ([x.dims[axis] for axis in side.outer] for x, side in ((a, left), (b, right)))
    shared = dict(zip(of_b[:matched], of_a, strict=False))
    shown = [name or other for name, other in zip(of_a[:matched], of_b, strict=False)] + of_a[
        matched:
    ]
    for operand, outer, new_dims, suffix in (
        (a, of_a, shown, "_a"),
        (b, of_b, of_b[matched:], "_b"),
    ):
        kept = {
            name: coordinate
            for name, coordinate in operand.coordinates.items()
            if set(coordinate.dims) <= set(outer)
            and not (suffix == "_b" and _comes_from_a(name, coordinate, a, shared))
        }
        own = {*new_dims, *kept}
        renamed = dict(zip(outer, dims[:matched], strict=False))
        for name in new_dims:
            taken = {*reserved, *dims, *coordinates}
            dims.append(_free(name or f"dim_{len(dims)}", suffix, taken, own - {name}))
            renamed[name] = dims[-1]
        for name, coordinate in kept.items():
            # A space would split the name in the attribute that lists the coordinates.
            taken = {*reserved, *dims, *coordinates}
            new = renamed.get(name) or _free(re.sub(r"\s", "_", name), suffix, taken, own - {name})
            coordinates.setdefault(
                new, replace(coordinate, dims=tuple(map(renamed.__getitem__, coordinate.dims)))
            )
    return tuple(dims), coordinates


def _comes_from_a(
    name: str, labels: Coordinate, a: Operand, shared: Mapping[str | None, str | None]
) -> bool:
    """Whether A has already given the product this coordinate of B's."""
    if (earlier := a.coordinates.get(name)) is None:
        return False
    if not labels.dims:
        return labels.same_labels(earlier)
    return all(shared.get(dim) for dim in labels.dims)


def _free(name: str, suffix: str, taken: Collection[str], own: Collection[str | None]) -> str:
    """Return `name` made fit for a key in a Zarr group, with suffixes until it is unique."""
    name = re.sub(r"[/\\]|^\.+$|^zarr\.json$", "_", name)
    while name in taken or name in own:
        name += suffix
    return name
