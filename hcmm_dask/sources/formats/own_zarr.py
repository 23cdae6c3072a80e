"""Reading the temporary copies of operands that we write ourselves."""

from __future__ import annotations

import numpy as np

from hcmm_dask.numerics.precision import DType
from hcmm_dask.planning.axis import Shape
from hcmm_dask.sources import raw
from hcmm_dask.sources.formats.codecs import DirectCodec
from hcmm_dask.sources.formats.zarr_source import Keys, ZarrSource
from hcmm_dask.storage.locations import Location


class OwnZarr(ZarrSource):
    """An array of uncompressed chunks in native byte order, all written and without metadata."""

    def __init__(
        self,
        folder: Location,
        shape: Shape,
        chunks: Shape,
        dtype: DType,
        keys: Keys,
        *,
        fortran: bool = False,
    ) -> None:
        dtype, chunks = dtype.newbyteorder("="), tuple(max(1, size) for size in chunks)
        axes = tuple(range(len(shape)))[:: -1 if fortran else 1]
        codec = DirectCodec(dtype, chunks, axes, ())
        super().__init__(folder, shape, chunks, np.zeros((), dtype), keys, codec, None)

    def _require_store(self) -> None:
        """Raise for a missing chunk, which here never stands for zeros."""
        raise raw.unseen(self.location.name)
