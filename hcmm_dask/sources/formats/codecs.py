"""Turning the bytes of a chunk into values.

The usual codecs are applied in the reader's own thread, which spares it Zarr's event loop and
two copies. Any other chunk is handed to Zarr.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import deflate
import google_crc32c
import numpy as np
from numpy.typing import NDArray

from hcmm_dask.errors import CorruptDataError, InputError
from hcmm_dask.sources.raw import CHECKSUM_BYTES
from hcmm_dask.storage.transfer import Data

Json = Mapping[str, Any]

CHECKSUM: Json = {"id": "crc32c"}
_PLAIN_STEPS = {"blosc", "crc32c", "gzip", "zstd"}
"""These are Zarr 3's codecs from bytes to bytes that numcodecs decodes without their settings."""
_PACKAGES = {"imagecodecs": "imagecodecs", "pcodec": "pcodec", "zfpy": "zfpy", "grib": "kerchunk"}
"""The package that provides a codec, by the start of the codec's name."""


class DirectCodec(NamedTuple):
    """A chunk's encoding that we undo ourselves: axes in `order`, then numcodecs' `steps`."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    order: tuple[int, ...]
    steps: tuple[Json, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def decode(self, stored: Data) -> NDArray[Any]:
        data = np.frombuffer(stored, np.uint8)
        for step in reversed(self.steps):
            data = _checked(data) if step == CHECKSUM else _undo(step, data, self.size)
        if len(data) != self.size:
            raise ValueError(f"it holds {len(data)} bytes where {self.size} are due")
        values = data.view(self.dtype).reshape([self.shape[axis] for axis in self.order])
        return values.transpose(np.argsort(self.order))

    def decode_into(self, stored: Data, out: NDArray[Any]) -> bool:
        """Decode a whole zstd chunk straight into `out`, or return False if `decode` must."""
        import numcodecs

        if (
            [step["id"] for step in self.steps] != ["zstd"]
            or (out.shape, out.dtype) != (self.shape, self.dtype)
            or not out.transpose(self.order).flags.c_contiguous
            or _zstd_size(stored) != self.size
        ):
            return False
        with suppress(RuntimeError, ValueError):
            numcodecs.Zstd().decode(stored, out.transpose(self.order).reshape(-1).view(np.uint8))
            return True
        return False


class LibraryCodec(NamedTuple):
    """A chunk's encoding that Zarr undoes, by reading it as the array that `metadata` describes."""

    metadata: Json

    def decode(self, stored: Data) -> NDArray[Any]:
        import zarr
        from zarr.buffer.cpu import Buffer
        from zarr.storage import MemoryStore, StorePath

        objects: dict[str, Any] = {}
        array = zarr.Array.from_dict(StorePath(MemoryStore(objects)), dict(self.metadata))
        key = array.metadata.encode_chunk_key((0,) * array.ndim)
        objects[key] = Buffer.from_bytes(bytes(stored))
        return np.asarray(array[...])


Codec = DirectCodec | LibraryCodec


def decode_chunk(codec: Codec, stored: Data, name: str) -> NDArray[Any]:
    """Decode a chunk, and tell damaged data from a codec that this process lacks."""
    try:
        return codec.decode(stored)
    except (ImportError, MemoryError):
        raise  # The fault of this worker, not of the data.
    except Exception as error:
        described = {"filters": codec.steps} if isinstance(codec, DirectCodec) else codec.metadata
        if missing := _missing_codec(described):
            raise ImportError(f"{name} {missing}") from None
        reason = " ".join(str(error).split())
        raise CorruptDataError(
            f"Chunk {name} does not decode ({reason}); restore it from a copy"
        ) from error


def require_codecs(name: str, metadata: Json) -> None:
    """Raise if an array needs a codec that is not installed, or would be unpickled."""
    if "pickle" in _numcodecs_names(metadata):
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded; "
            "if you trust it, write it again as numbers or strings"
        )
    if missing := _missing_codec(metadata):
        raise InputError(f"{name} {missing}")


def _missing_codec(metadata: Json) -> str | None:
    """Describe a codec that is not installed, which Zarr would report like a damaged chunk."""
    from numcodecs.registry import codec_registry, entries

    for name in _numcodecs_names(metadata):
        if name not in codec_registry and name not in entries:
            package = _PACKAGES.get(name.partition("_")[0], "the package that provides it")
            return f"needs the codec {name!r}, which is not installed; install {package}"
    return None


def _numcodecs_names(metadata: Json) -> Iterator[str]:
    for step in filter(None, [*(metadata.get("filters") or ()), metadata.get("compressor")]):
        yield step["id"]
    for codec in metadata.get("codecs", ()):
        if codec["name"].startswith("numcodecs."):
            yield codec["name"].removeprefix("numcodecs.")
        yield from _numcodecs_names(codec.get("configuration") or {})


def version_2_codec(metadata: Json, dtype: np.dtype[Any]) -> Codec:
    """Return the codec for the chunks of a Zarr 2 array."""
    shape = tuple(metadata["chunks"])
    if dtype.kind not in "biufc":
        return LibraryCodec({**metadata, "shape": shape})
    order = tuple(sorted(range(len(shape)), reverse=metadata["order"] == "F"))
    steps = [*(metadata.get("filters") or ()), metadata.get("compressor")]
    return DirectCodec(np.dtype(metadata["dtype"]), shape, order, tuple(filter(None, steps)))


def version_3_codec(
    metadata: Json, dtype: np.dtype[Any], shape: tuple[int, ...], codecs: Sequence[Json]
) -> Codec:
    """Return the codec for the chunks of a Zarr 3 array, which is direct where it can be."""
    direct = direct_codec(dtype, shape, codecs) if dtype.kind in "biufc" else None
    grid = {"name": "regular", "configuration": {"chunk_shape": shape}}
    return direct or LibraryCodec(
        {**metadata, "shape": shape, "chunk_grid": grid, "codecs": codecs, "attributes": {}}
    )


def direct_codec(
    dtype: np.dtype[Any], shape: tuple[int, ...], codecs: Sequence[Json]
) -> DirectCodec | None:
    """Return the direct form of a Zarr 3 chain of codecs, or None if it has an unusual one."""
    order = tuple(range(len(shape)))
    steps = []
    for codec in codecs:
        settings = codec.get("configuration", {})
        if codec["name"] == "transpose":
            order = tuple(order[axis] for axis in settings["order"])
        elif codec["name"] == "bytes":
            dtype = dtype.newbyteorder(">" if settings.get("endian") == "big" else "<")
        elif codec["name"] in _PLAIN_STEPS:
            steps.append({"id": codec["name"]})
        else:
            return None
    return DirectCodec(dtype, shape, order, tuple(steps))


def _checked(data: NDArray[np.uint8]) -> NDArray[np.uint8]:
    values, stored = data[:-CHECKSUM_BYTES], data[-CHECKSUM_BYTES:]
    if google_crc32c.value(values) != int.from_bytes(stored.tobytes(), "little"):
        raise ValueError("it fails its checksum")
    return values


def _zstd_size(frame: Data) -> int:
    """Return the 4- or 8-byte size in a zstd frame's header (RFC 8878, 3.1.1.1), or else 0."""
    if len(frame) < 18 or frame[:4] != b"\x28\xb5\x2f\xfd" or frame[4] & 3 or frame[4] < 128:
        return 0
    start = 5 if frame[4] & 32 else 6
    return int.from_bytes(frame[start : start + (8 if frame[4] & 64 else 4)], "little")


def _unshuffled(data: NDArray[np.uint8], width: int) -> NDArray[np.uint8]:
    """Undo a byte shuffle. HDF5 leaves odd bytes, such as those of a checksum, where they are."""
    even, values = len(data) - len(data) % width, np.empty_like(data)
    for byte, plane in enumerate(data[:even].reshape(width, -1)):
        values[byte:even:width] = plane
    values[even:] = data[even:]
    return values


def _undo(step: Json, data: NDArray[np.uint8], size: int) -> NDArray[np.uint8]:
    """Undo one step of a chunk's encoding. `size` is that of the fully decoded chunk."""
    import numcodecs

    if step["id"] == "zlib":
        with suppress(deflate.DeflateError):  # libdeflate takes half of zlib's time
            return np.frombuffer(
                deflate.zlib_decompress(data.data, size + CHECKSUM_BYTES), np.uint8
            )

    # Blosc trusts the length in its header, and would read past the end of a truncated chunk.
    if step["id"] == "blosc" and len(data) < max(16, int.from_bytes(data[12:16].data, "little")):
        raise ValueError("it is cut short")
    if step["id"] == "shuffle":
        return _unshuffled(data, max(1, step.get("elementsize", 4)))
    decoded = numcodecs.get_codec(dict(step)).decode(data)
    if isinstance(decoded, np.ndarray):
        return decoded.reshape(-1, order="A").view(np.uint8)
    return np.frombuffer(decoded, np.uint8)
