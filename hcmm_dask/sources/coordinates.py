"""The labels of an operand, kept on the client as a file would hold them.

Dates stay numbers with `units` and a `calendar`, so every calendar reaches the product unchanged.
"""

from __future__ import annotations

import operator
import posixpath
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.errors import InputError
from hcmm_dask.sources.boxes import whole
from hcmm_dask.sources.conventions import ENCODING_ATTRIBUTES, parse_encoding
from hcmm_dask.sources.formats.container import Container, Variable
from hcmm_dask.storage.threads import run_all

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False)
class Coordinate:
    """The labels along some dimensions of an operand, with their attributes."""

    dims: tuple[str, ...]
    values: NDArray[Any]
    """The labels, as numbers, NumPy's times or `str` objects."""
    attributes: Mapping[str, Any] = field(default_factory=dict)
    original: xarray.DataArray | None = None
    """The object that it was made from, which may hold what no file can."""
    indexed: bool = False
    """Whether it is an index of its dimension, by which operands are aligned."""

    def same_labels(self, other: Coordinate) -> bool:
        """Return whether both store the same values in the same order, units and calendar."""
        mine, theirs = self.values, other.values
        scales = [
            [str(coordinate.attributes.get(key)) for key in ("units", "calendar")]
            for coordinate in (self, other)
        ]
        return (
            scales[0] == scales[1]
            and mine.dtype.kind == theirs.dtype.kind
            and np.array_equal(mine, theirs, equal_nan=mine.dtype.kind in "fcmM")
        )


def read_coordinates(
    container: Container, path: str, variable: Variable, *, may_lag: bool = False
) -> dict[str, Coordinate]:
    """Read the coordinates of the variable at `path`: those of its dimensions, and those it lists.

    A variable that `may_lag` was opened earlier, and its labels may have been appended to since.
    """
    group = posixpath.dirname(path)
    sizes = dict(zip(variable.dims, variable.source.shape, strict=True))
    listed = listed_names(variable.attributes) + listed_names(container.attributes(group))
    names = dict.fromkeys([*filter(None, variable.dims), *listed])
    container.prefetch(place for name in names for place in _places(group, name))
    reads = {}
    for name in names:
        for place in [variable.scales[name]] if name in variable.scales else _places(group, name):
            stored = container.variable(place)
            if stored is None:
                continue
            if name in variable.scales:
                stored = replace(stored, dims=(name, *stored.dims[1:]))
            shape = _label_sizes(stored, sizes)
            if shape is None or (name in sizes and list(shape) != [name]):
                break
            fits = operator.le if may_lag else operator.eq
            if all(fits(sizes[dim], size) for dim, size in shape.items()):
                own = {dim: sizes[dim] for dim in shape}
                reads[posixpath.basename(name)] = partial(_read, stored, own, name in sizes)
            elif posixpath.dirname(place) == group and name not in variable.scales:
                # An HDF5 scale need not have a label for each position: it may hold bins' edges.
                raise InputError(
                    f"{variable.source.name} has the sizes {sizes} but its coordinate {name!r} "
                    f"has {shape}; mend the file"
                )
            break
    remote = variable.source.remote and "::" not in variable.source.name
    values = run_all(*reads.values()) if remote else [read() for read in reads.values()]
    return dict(zip(reads, values, strict=True))


def listed_names(attributes: Mapping[str, Any], key: str = "coordinates") -> list[str]:
    """Return the names of the variables that a CF attribute refers to."""
    value = attributes.get(key)
    return value.split() if isinstance(value, str) else []


def _places(group: str, name: str) -> Iterator[str]:
    """Yield the paths that a name may mean: in the group, and then in each group around it."""
    while True:
        place = posixpath.normpath(posixpath.join(group, name)).lstrip("/")
        if not place.startswith(".."):
            yield place
        if not group:
            return
        group = posixpath.dirname(group)


def _label_sizes(stored: Variable, sizes: Mapping[str | None, int]) -> dict[str, int] | None:
    """Return a coordinate's sizes, or None if it has a dimension that is not among `sizes`."""
    axes = list(zip(stored.dims, stored.source.shape, strict=True))
    if stored.source.dtype == "S1" and axes and stored.dims[-1] not in sizes:
        axes.pop()  # NetCDF spells a string along one more dimension.
    shape = {dim: size for dim, size in axes if dim is not None and dim in sizes}
    return shape if len(shape) == len(axes) else None


def _read(stored: Variable, sizes: Mapping[str, int], indexed: bool) -> Coordinate:
    source, dims = stored.source, tuple(sizes)
    values = np.empty((*sizes.values(), *source.shape[len(dims) :]), source.dtype)
    try:
        source.read_into(whole(values.shape), values)
    finally:
        source.close()
    if values.ndim > len(dims):
        values = values.view(f"S{values.shape[-1]}")[..., 0]
    if encoding := parse_encoding(source, stored.attributes):
        values = values.view(encoding.interpreted)
        # Whole numbers stay exact unless one of them really is missing.
        if encoding.scaled or not encoding.missing or np.isin(values, encoding.missing).any():
            values, numbers = np.empty(values.shape, encoding.dtype), values
            encoding.decode(numbers, values)
    spent = {*ENCODING_ATTRIBUTES, "_Encoding", "coordinates"}
    if values.dtype == bool or not isinstance(stored.attributes.get("dtype", ""), str):
        spent.add("dtype")
    attributes = {key: value for key, value in stored.attributes.items() if key not in spent}
    return Coordinate(dims, storable(values), attributes, indexed=indexed)


def storable(values: NDArray[Any]) -> NDArray[Any]:
    """Return numbers and times as they are, and any other labels as text."""
    if values.dtype.kind in "biufcmM":
        # Dividing durations gives a twin of int64, C's long long, which Zarr does not know.
        return values.view(values.dtype.str)
    labels = values.ravel().tolist()
    if labels and all(isinstance(label, int | float) for label in labels):
        return np.array(labels).reshape(values.shape)
    texts = [
        label.decode(errors="backslashreplace") if isinstance(label, bytes) else str(label)
        for label in labels
    ]
    return np.array(texts, object).reshape(values.shape)
