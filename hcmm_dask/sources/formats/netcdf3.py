"""NetCDF 3 in its classic, 64-bit offset and 64-bit data forms.

The header gives each variable's offset, so values are read as raw bytes. It is parsed here
because SciPy's reader maps or loads the whole file and knows only the first two forms.
"""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO, NamedTuple, TypeVar

import numpy as np

from hcmm_dask.errors import CorruptDataError
from hcmm_dask.sources.formats.container import (
    NETCDF_FILL,
    Container,
    Variable,
    netcdf_default_fill,
)
from hcmm_dask.sources.formats.single_file import ContiguousSource, open_binary
from hcmm_dask.sources.raw import Layout
from hcmm_dask.storage.locations import Location

T = TypeVar("T")

_DTYPES = dict(
    enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], start=1)
)


class _Dimension(NamedTuple):
    name: str
    length: int
    """The length is 0 for the one dimension that can grow."""


class _Entry(NamedTuple):
    """A variable as the header describes it."""

    name: str
    dimensions: list[_Dimension]
    attributes: dict[str, Any]
    dtype: np.dtype[Any]
    offset: int

    @property
    def has_records(self) -> bool:
        return bool(self.dimensions) and self.dimensions[0].length == 0

    @property
    def record_bytes(self) -> int:
        return self.dtype.itemsize * math.prod(length for _, length in self.dimensions[1:])


class NetCdf3File(Container):
    """A NetCDF 3 file, whose variables are all at the root."""

    def __init__(self, location: Location) -> None:
        self._location = location
        with open_binary(location) as file:
            try:
                self._header = _Header(file)
            except (EOFError, LookupError) as error:
                raise CorruptDataError(
                    f"{location.name} has a damaged NetCDF header; restore it from a copy"
                ) from error

    def variable(self, path: str) -> Variable | None:
        header = self._header
        entry = header.entries.get(path)
        if entry is None:
            return None
        shape = tuple(length or header.records for _, length in entry.dimensions)
        layout = Layout.contiguous(entry.dtype, shape, range(len(shape)), entry.offset)
        if entry.has_records:
            layout = layout._replace(strides=(header.record_bytes, *layout.strides[1:]))
        source = ContiguousSource(self._location, f"{self._location.name}#{path}", shape, layout)
        source.require_within(header.file_size)
        implied = {"_FillValue": NETCDF_FILL} if entry.dtype.kind == "f" else {}
        dims = tuple(name for name, _ in entry.dimensions)
        return Variable(
            source, dims, implied | entry.attributes, {}, netcdf_default_fill(entry.dtype)
        )

    def paths(self, group: str) -> list[str]:
        return [] if group else list(self._header.entries)

    def attributes(self, group: str) -> Mapping[str, Any]:
        return self._header.attributes


class _Header:
    """The parsed header of a NetCDF 3 file."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.file_size = file.seek(0, io.SEEK_END)
        file.seek(0)
        version = self._bytes(4)[3]
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8
        self.records = self._count()
        self._dimensions = self._list(lambda: _Dimension(self._name(), self._count()))
        self.attributes = dict(self._list(self._attribute))
        self.entries = {entry.name: entry for entry in self._list(self._entry)}
        # One record holds a step of every growing variable, each padded unless it is alone.
        growing = [entry for entry in self.entries.values() if entry.has_records]
        sizes = [entry.record_bytes for entry in growing]
        self.record_bytes = sum(map(_padded, sizes)) if len(sizes) > 1 else sum(sizes)
        if growing and self.records == 256**self._count_bytes - 1:  # The writer left it uncounted.
            self.records = (self.file_size - growing[0].offset) // self.record_bytes

    def _bytes(self, size: int) -> bytes:
        if _padded(size) > self.file_size - self._file.tell():
            raise EOFError
        return self._file.read(_padded(size))[:size]

    def _integer(self, size: int) -> int:
        return int.from_bytes(self._bytes(size), "big")

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _name(self) -> str:
        return self._bytes(self._count()).decode(errors="replace")

    def _dtype(self) -> np.dtype[Any]:
        return np.dtype(_DTYPES[self._integer(4)])

    def _list(self, item: Callable[[], T]) -> list[T]:
        self._bytes(4)  # A tag that says which list this is; they come in a fixed order.
        return [item() for _ in range(self._count())]

    def _attribute(self) -> tuple[str, Any]:
        name, dtype = self._name(), self._dtype()
        data = self._bytes(self._count() * dtype.itemsize)
        if dtype.kind == "S":
            return name, data.rstrip(b"\0").decode(errors="replace")
        values = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
        return name, values[0] if len(values) == 1 else values

    def _entry(self) -> _Entry:
        name = self._name()
        dimensions = [self._dimensions[self._count()] for _ in range(self._count())]
        attributes, dtype = dict(self._list(self._attribute)), self._dtype()
        self._count()  # The variable's size, which overflows at 4 GB and follows from its shape.
        return _Entry(name, dimensions, attributes, dtype, self._integer(self._offset_bytes))


def _padded(size: int) -> int:
    return size + -size % 4
