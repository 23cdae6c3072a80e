"""An operand's plain copy, which workers write beside the output for as long as a run lasts."""

from __future__ import annotations

import os
import uuid
from pathlib import Path

import numpy as np

from hcmm_dask.numerics.buffers import Array
from hcmm_dask.output.pieces import bytes_of, write_file
from hcmm_dask.planning.axis import Axis, box_shape
from hcmm_dask.planning.unpacking import file_shape
from hcmm_dask.sources import boxes
from hcmm_dask.sources.formats.own_zarr import OwnZarr
from hcmm_dask.sources.formats.zarr_source import Keys
from hcmm_dask.sources.source import Source
from hcmm_dask.storage.locations import Location


class Unpacked(OwnZarr):
    """The decoded values of `stored`, in the plain format of the copies of array operands."""

    def __init__(self, stored: Source, folder: Location, prefix: str = "") -> None:
        chunks = file_shape(stored.shape, stored.chunks, stored.dtype.itemsize)
        keys = Keys("", (prefix,), ".")
        super().__init__(folder, stored.shape, chunks, stored.dtype, keys, fortran=stored.fortran)
        self._stored, self._grid = stored, Axis(self.shape, self.chunks)

    def buffer(self) -> Array:
        """Make the memory for one chunk of the copy."""
        return np.zeros(self.chunks, self.dtype, "F" if self.fortran else "C")

    def decode(self, number: int, buffer: Array) -> None:
        """Read a chunk of the copy from the operand. Nobody reads what pads one at the edge."""
        box = self._grid.box(number)
        self._stored.read_into(box, boxes.view(buffer, boxes.whole(box_shape(box))))

    def write(self, number: int, buffer: Array) -> None:
        """Store a chunk of the copy, whole or not at all."""
        key, draft = self.keys.of(self._grid.coordinates(number)), uuid.uuid4().hex

        def publish() -> None:
            write_file(self.location, draft, [bytes_of(buffer.ravel("K"))])
            _rename_unless_there(Path(self.location.path(draft)), Path(self.location.path(key)))

        self.location.attempt("write", key, publish)

    def close(self) -> None:
        self._stored.close()


def _rename_unless_there(draft: Path, final: Path) -> None:
    """Publish a file unless it exists, since others may be reading that one over NFS."""
    try:
        os.link(draft, final)
    except FileExistsError:
        pass
    except OSError:  # not every file system has links
        draft.replace(final)
    draft.unlink(missing_ok=True)
