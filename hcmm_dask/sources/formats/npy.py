"""NumPy's .npy files. Only the header is parsed, so nothing is ever unpickled."""

from __future__ import annotations

import io
from collections.abc import Mapping
from tokenize import TokenError
from typing import Any

from numpy.lib import format as npy_format

from hcmm_dask.errors import CorruptDataError, InputError
from hcmm_dask.sources.formats.container import Container, Variable
from hcmm_dask.sources.formats.single_file import ContiguousSource, open_binary
from hcmm_dask.sources.raw import Layout
from hcmm_dask.storage.locations import Location


class NpyFile(Container):
    """A `.npy` file, seen as a container with one array at its root."""

    def __init__(self, location: Location) -> None:
        with open_binary(location) as file:
            try:
                # Version 3 differs from 2 only in how it spells the names of a record's fields.
                if npy_format.read_magic(file) == (1, 0):
                    shape, fortran, dtype = npy_format.read_array_header_1_0(file)
                else:
                    shape, fortran, dtype = npy_format.read_array_header_2_0(file)
            except (TokenError, ValueError) as error:
                raise CorruptDataError(
                    f"{location.name} has a damaged .npy header; restore it from a copy"
                ) from error
            offset, size = file.tell(), file.seek(0, io.SEEK_END)
        if dtype.hasobject:
            raise InputError(
                f"{location.name} is a .npy file of pickled Python objects; if you trust it, load "
                "it with allow_pickle=True, convert it with astype(float) and save it again"
            )
        layout = Layout.contiguous(dtype, shape, sorted(range(len(shape)), reverse=fortran), offset)
        self._source = ContiguousSource(location, location.name, shape, layout)
        self._source.require_within(size)

    def variable(self, path: str) -> Variable | None:
        return None if path else Variable(self._source, (None,) * len(self._source.shape))

    def paths(self, group: str) -> list[str]:
        return []

    def attributes(self, group: str) -> Mapping[str, Any]:
        return {}
