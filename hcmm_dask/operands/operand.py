"""An opened operand: its values, as a source, and its labels."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.sources.coordinates import Coordinate, storable
from hcmm_dask.sources.source import Source
from hcmm_dask.storage.locations import Location

if TYPE_CHECKING:
    import xarray


class AxisIndex(NamedTuple):
    """The labels along one axis, which are read only if there are others to compare them with."""

    library: str
    read: Callable[[], Any]
    """This returns a pandas index or a NumPy array."""


@dataclass(frozen=True, eq=False)
class Operand:
    """An opened operand. Only its `source` goes to workers."""

    source: Source
    dims: tuple[str | None, ...]
    """The name of each axis, which is None where it has no name."""
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)
    places: tuple[str, ...] = ()
    """The resolved path of each file or store, or its URL without credentials."""
    address: tuple[Location, str] | None = None
    """Where the array is stored. It is equal for one array, however that was named."""
    indexes: Mapping[int, AxisIndex] = field(default_factory=dict)
    """The labels that pandas or AnnData has along unnamed axes. They never reach the product."""
    is_data_array: bool = False
    units: str = ""
    """The units of a stored variable's values, if its file gives any."""

    @classmethod
    def unlabelled(cls, source: Source) -> Operand:
        return cls(source, (None,) * len(source.shape))

    @classmethod
    def labelled(cls, source: Source, like: xarray.DataArray) -> Operand:
        """Return `source` with the dimension names and coordinates of `like`."""
        return cls(source, tuple(map(str, like.dims)), coordinates_of(like), is_data_array=True)

    def same_array(self, other: Operand) -> bool:
        stored_together = self.address is not None and self.address == other.address
        return stored_together or self.source is other.source


def coordinates_of(array: xarray.DataArray) -> dict[str, Coordinate]:
    """Return the coordinates of an xarray object, as they would be written to a file."""
    import xarray
    from xarray.coders import CFDatetimeCoder, CFTimedeltaCoder

    coordinates = {}
    for name, labels in array.coords.items():
        variable = xarray.Variable(labels.dims, values_of(labels), labels.attrs)
        if variable.dtype.kind in "mM" or _holds_calendar_dates(variable.values):
            for key in ("units", "calendar", "dtype"):  # left over from before they were decoded
                variable.attrs.pop(key, None)
            coder = CFTimedeltaCoder() if variable.dtype.kind == "m" else CFDatetimeCoder()
            variable = coder.encode(variable, name)
        dims = tuple(map(str, variable.dims))
        values = storable(variable.values)
        indexed = name in array.xindexes and len(dims) == 1
        coordinates[str(name)] = Coordinate(dims, values, dict(variable.attrs), labels, indexed)
    return coordinates


def levels_of(labels: xarray.DataArray) -> list[str]:
    """Return the names of the levels, if a MultiIndex holds these labels."""
    index = getattr(labels.xindexes.get(labels.name), "index", None)
    return list(map(str, index.names)) if index is not None and hasattr(index, "levels") else []


def values_of(labels: xarray.DataArray) -> NDArray[Any]:
    """Return a coordinate's values, with the gaps that xarray would lose in an index level."""
    if labels.dtype.kind in "biuSU" and labels.name in levels_of(labels):
        level = labels.indexes[labels.name].get_level_values(labels.name)
        if level.hasnans:
            return np.asarray(level)
    return labels.to_numpy()


def _holds_calendar_dates(values: NDArray[Any]) -> bool:
    """Return whether the values are cftime's dates."""
    return values.size > 0 and hasattr(values.flat[0], "calendar")
