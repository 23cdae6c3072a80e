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


@dataclass(frozen=True)
class Variable:
    """A stored array, before any convention about packing or missing values is applied."""

    source: Source
    dims: tuple[str | None, ...]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    scales: Mapping[str, str] = field(default_factory=dict)
    """The path of a dimension's labels, in formats that say so outright."""


class Container(ABC):
    """A file or store, open on the client. Paths in it have slashes, and "" is its root."""

    @abstractmethod
    def variable(self, path: str) -> Variable | None:
        """The array at `path`, if there is one."""

    @abstractmethod
    def paths(self, group: str) -> list[str]:
        """Every array in `group`, at any depth."""

    @abstractmethod
    def attributes(self, group: str) -> Mapping[str, Any]:
        """The attributes of a group."""

    def home(self, path: str) -> tuple[Container, str]:
        """Where the array at `path` really is, and its labels with it."""
        return self, path

    def prefetch(self, paths: Iterable[str]) -> None:  # noqa: B027
        """Fetch at once what `variable` would otherwise wait for one path after another."""

    def close(self) -> None:  # noqa: B027
        """Let go of open files."""


def digest(*parts: object) -> str:
    """A fingerprint of plain values, dtypes and tuples of them, the same in every process."""
    return hashlib.sha256(json.dumps(parts, default=_spelling).encode()).hexdigest()


def _spelling(value: object) -> str:
    # The repr of a dtype may change when it is pickled.
    return value.str if isinstance(value, np.dtype) else str(value)
