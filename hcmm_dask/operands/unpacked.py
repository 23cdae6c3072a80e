"""An operand's plain copy, which workers write beside the output for as long as a run lasts."""

from __future__ import annotations

import os
import uuid
from pathlib import Path

import numpy as np

from hcmm_dask.numerics.buffers import Array
from hcmm_dask.output.pieces import bytes_of, write_file
from hcmm_dask.planning.unpacking import file_shape
from hcmm_dask.sources import boxes, raw
from hcmm_dask.sources.formats.codecs import DirectCodec
from hcmm_dask.sources.formats.zarr_source import Keys, ZarrSource
from hcmm_dask.sources.source import Source
from hcmm_dask.storage.locations import Location


class Unpacked(ZarrSource):
    """The decoded values of `stored`, as the chunks of an uncompressed Zarr array."""

    def __init__(self, stored: Source, folder: Location, prefix: str = "") -> None:
        shape, dtype = stored.shape, stored.dtype
        chunks = file_shape(shape, stored.chunks, dtype.itemsize)
        axes = tuple(range(len(shape)))[:: -1 if stored.fortran else 1]
        codec = DirectCodec(dtype.newbyteorder("<"), chunks, axes, ())
        keys = Keys("", (prefix,), ".")
        super().__init__(folder, shape, chunks, np.zeros((), dtype), keys, codec, None)
        self._stored = stored

    def buffer(self) -> Array:
        return np.zeros(self.chunks, self.dtype, "F" if self._stored.fortran else "C")

    def decode(self, number: int, buffer: Array) -> None:
        """A chunk, by its number. Nobody reads what pads those at the edges."""
        box = tuple(
            slice(index * step, min((index + 1) * step, size))
            for index, step, size in zip(self._place(number), self.chunks, self.shape, strict=True)
        )
        part = tuple(slice(0, span.stop - span.start) for span in box)
        self._stored.read_into(box, boxes.view(buffer, part))

    def write(self, number: int, buffer: Array) -> None:
        key, draft = self.keys.of(self._place(number)), uuid.uuid4().hex

        def publish() -> None:
            write_file(self.location, draft, [bytes_of(buffer.ravel("K"))])
            _rename_unless_there(Path(self.location.path(draft)), Path(self.location.path(key)))

        self.location.attempt("write", key, publish)

    def close(self) -> None:
        self._stored.close()

    def _place(self, number: int) -> tuple[int, ...]:
        grid = [-(-size // step) for size, step in zip(self.shape, self.chunks, strict=True)]
        return tuple(map(int, np.unravel_index(number, grid)))

    def _require_store(self) -> None:
        """Every chunk was written, so one that is missing never stands for zeros."""
        raise raw.unseen(self.name)


def _rename_unless_there(draft: Path, final: Path) -> None:
    """A late worker must not replace a file that others are reading over NFS."""
    try:
        os.link(draft, final)
    except FileExistsError:
        pass
    except OSError:  # not every file system has links
        draft.replace(final)
    draft.unlink(missing_ok=True)
