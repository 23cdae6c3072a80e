"""What every format offers: arrays by name, with dimension names and attributes."""

from __future__ import annotations

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hcmm_dask.sources.source import Source

NETCDF_FILL = 15 * 2.0**119
"""What NetCDF puts in floats that were never written, unless `_FillValue` says otherwise."""
_NETCDF_INTEGER_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}


@dataclass(frozen=True)
class Variable:
    """A stored array, before any convention about scaling or missing values is applied."""

    source: Source
    dims: tuple[str | None, ...]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    scales: Mapping[str, str] = field(default_factory=dict)
    """The path of a dimension's labels, in formats that say so outright."""
    default_fill: float | None = None
    """What NetCDF's library stores for a masked value, if no `_FillValue` was given."""


class Container(ABC):
    """A file or store, open on the client. Paths in it have slashes, and "" is its root."""

    @abstractmethod
    def variable(self, path: str) -> Variable | None:
        """Return the array at `path`, if there is one."""

    @abstractmethod
    def paths(self, group: str) -> list[str]:
        """Return the path of every array in `group`, at any depth."""

    @abstractmethod
    def attributes(self, group: str) -> Mapping[str, Any]:
        """Return the attributes of a group."""

    def home(self, path: str) -> tuple[Container, str]:
        """Follow links to the container and path where an array, and so its labels, really are."""
        return self, path

    def prefetch(self, paths: Iterable[str]) -> None:  # noqa: B027
        """Fetch at once what `variable` would otherwise wait for one path after another."""

    def close(self) -> None:  # noqa: B027
        """Let go of open files."""


def netcdf_default_fill(dtype: np.dtype[Any]) -> float | None:
    """Return NetCDF's default fill value for a type. Bytes have none that readers may assume."""
    return (
        NETCDF_FILL if dtype.str[1:] in ("f4", "f8") else _NETCDF_INTEGER_FILLS.get(dtype.str[1:])
    )


def digest(*parts: object) -> str:
    """Hash plain values, dtypes and tuples of them, with the same result in every process."""
    return hashlib.sha256(json.dumps(parts, default=_spelling).encode()).hexdigest()


def _spelling(value: object) -> str:
    # The repr of a dtype may change when it is pickled.
    return value.str if isinstance(value, np.dtype) else str(value)
