"""A finished cell as the bytes of a Zarr object.

A cell is one chunk, or where the user's chunks are smaller a shard of them. A shard has its index
first, so that it can end with the checksum that every piece has.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hcmm_dask.numerics.buffers import Array
from hcmm_dask.output.pieces import bytes_of, with_checksum
from hcmm_dask.planning.axis import Box, Shape
from hcmm_dask.planning.tiling import Tiling
from hcmm_dask.sources.boxes import chunk_parts, whole
from hcmm_dask.sources.raw import CHECKSUM_BYTES

ZSTD_LEVEL = 1  # a product's last digits are noise, on which higher levels gain next to nothing
_NO_CHUNK = 2**64 - 1
_BYTE, _OFFSET = np.dtype(np.uint8), np.dtype("<u8")


@dataclass(frozen=True)
class CellFormat:
    """How the cells of a result are stored."""

    shape: Shape
    """The shape to which every cell is padded."""
    chunks: Shape
    compressed: bool = False

    @classmethod
    def of(
        cls, tiling: Tiling, chunks: Shape | None = None, compressed: bool = False
    ) -> CellFormat:
        block = tiling.rows.block + tiling.result.columns.block
        chunks = chunks or block
        return cls(
            tuple(-(-size // step) * step for size, step in zip(block, chunks, strict=True)),
            chunks,
            compressed,
        )

    @property
    def sharded(self) -> bool:
        return self.chunks != self.shape

    def encode(self, cell: Array, filled: Shape) -> list[Array]:
        """Return a cell's bytes without the last checksum, and without chunks beyond `filled`."""
        if not self.sharded:
            return [self._encoded(cell)]
        boxes = list(self._boxes())
        index = np.full((len(boxes), 2), _NO_CHUNK, _OFFSET)
        blocks, offset = [], index.nbytes + CHECKSUM_BYTES
        for entry, box in zip(index, boxes, strict=True):
            if all(span.start < size for span, size in zip(box, filled, strict=True)):
                blocks += with_checksum([self._encoded(cell[box])])
                entry[:] = offset, len(blocks[-2]) + CHECKSUM_BYTES
                offset += len(blocks[-2]) + CHECKSUM_BYTES
        return [*with_checksum([bytes_of(index)]), *blocks]

    def decode(self, data: Array, dtype: np.dtype[Any]) -> Array:
        if not self.sharded:
            return self._decoded(data, dtype)
        boxes, cell = list(self._boxes()), np.zeros(self.shape, dtype)
        index = data[: 2 * _OFFSET.itemsize * len(boxes)].view(_OFFSET).reshape(-1, 2)
        for (offset, size), box in zip(index.tolist(), boxes, strict=True):
            if offset != _NO_CHUNK:
                cell[box] = self._decoded(data[offset : offset + size - CHECKSUM_BYTES], dtype)
        return cell

    def _boxes(self) -> Iterator[Box]:
        return (part.in_box for part in chunk_parts(whole(self.shape), self.chunks))

    def _encoded(self, chunk: Array) -> Array:
        if not self.compressed:
            return bytes_of(chunk)
        from numcodecs import Zstd

        return np.frombuffer(Zstd(ZSTD_LEVEL).encode(bytes_of(chunk)), _BYTE)

    def _decoded(self, data: Array, dtype: np.dtype[Any]) -> Array:
        if self.compressed:
            from numcodecs import Zstd

            data = np.frombuffer(Zstd().decode(data), _BYTE)
        return data.view(dtype.newbyteorder("<")).reshape(self.chunks)
