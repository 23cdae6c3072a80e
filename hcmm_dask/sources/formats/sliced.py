"""An array object that only its own library can read."""

from __future__ import annotations

import uuid
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.errors import HcmmError, StorageError
from hcmm_dask.numerics.convert import copy_values
from hcmm_dask.planning.axis import Box
from hcmm_dask.sources import boxes
from hcmm_dask.sources.source import Source
from hcmm_dask.storage.credentials import redact
from hcmm_dask.storage.locations import Location


class SlicedSource(Source):
    """A source that slices an array object. It stays on the client, and workers get a copy."""

    def __init__(self, name: str, array: Any) -> None:
        self.name, self.shape, self._array = name, tuple(array.shape), array
        dtype = array.dtype
        self.dtype = np.dtype(object if dtype.kind in "OT" else dtype.str).newbyteorder("=")
        self.chunks = tuple(max(1, size) for size in array.chunks or self.shape)
        self.seekable = array.chunks is None

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        try:
            values = self._array[boxes.bounded(box, self.shape)]
        except (HcmmError, MemoryError):
            raise
        except Exception as error:
            reason = redact(Location(self.name).explain(error))
        else:
            return copy_values(out, np.asarray(values))
        raise StorageError(f"Cannot read {self.name}: {reason}")

    def fingerprint(self) -> str:
        return uuid.uuid4().hex
