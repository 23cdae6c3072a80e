"""Telling a file's format from its first bytes, whatever it is called."""

from __future__ import annotations

import io
import posixpath
from functools import partial
from typing import NamedTuple

from hcmm_dask.errors import AccessDeniedError, InputError, StorageError
from hcmm_dask.sources.formats.container import Container
from hcmm_dask.sources.formats.single_file import open_binary
from hcmm_dask.sources.formats.zarr_store import METADATA_KEYS, ZarrStore, zipped
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.threads import run_all

SUPPORTED = "Zarr, NetCDF, HDF5 or .npy"


_HEAD_BYTES = 8192 + 8
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096, 8192)
"""HDF5's signature may follow a user's block of any power of two from 512 bytes."""
_ARCHIVERS_FILES = ("__MACOSX", ".DS_Store", "._", "Thumbs.db")


class _Foreign(NamedTuple):
    """A format that is recognised only to tell the user how to convert it."""

    signatures: tuple[bytes, ...]
    kind: str
    remedy: str


_SAVE = "and save the array with numpy.save"
_FOREIGN = (
    _Foreign((b"GRIB",), "a GRIB file", "use xarray.open_dataset(path, engine='cfgrib').to_zarr"),
    _Foreign((b"PAR1",), "a Parquet file", f"load it with pandas.read_parquet {_SAVE}"),
    _Foreign((b"ARROW1",), "an Arrow file", f"load it with pandas.read_feather {_SAVE}"),
    _Foreign((b"II*\0", b"MM\0*", b"II+\0"), "a TIFF file", f"load it with tifffile {_SAVE}"),
    _Foreign((b"MATLAB 5",), "a MATLAB 5 file", f"load it with scipy.io.loadmat {_SAVE}"),
    _Foreign((b"\x0e\x03\x13\x01",), "an HDF4 file", "convert it with h4toh5"),
    _Foreign((b"SIMPLE  =",), "a FITS file", f"load it with astropy.io.fits {_SAVE}"),
    _Foreign((b"%%MatrixMarket",), "a Matrix Market file", f"load it with scipy.io.mmread {_SAVE}"),
    _Foreign(
        (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"),
        "a compressed file (gzip, bzip2, xz or zstd)",
        "decompress it first",
    ),
    _Foreign(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "a pickle",
        f"if you trust it, load it yourself {_SAVE}",
    ),
)


def open_container(location: Location) -> tuple[Container, str]:
    """Open the file or store at `location`, and return it with the path inside that is meant."""
    store, read_head = ZarrStore(location), partial(location.read, "", 0, _HEAD_BYTES)
    try:
        # A web server may answer any path below a file with the whole file.
        guess = location.remote and not location.web
        head = run_all(read_head, store.prefetch_surroundings)[0] if guess else read_head()
    except StorageError as error:
        # A server may refuse to show a folder, and still serve the store in it.
        if not (location.web or isinstance(error, AccessDeniedError)) or store.node("") is None:
            raise
        head = None
    if head and (container := _open_file(location, head)):
        return container, ""
    if store.node("") is not None:
        return store.outermost()
    if head and len(head) == _HEAD_BYTES and _has_large_user_block(location):
        return _open_hdf5(location), ""
    raise InputError(_refusal(location, head))


def _open_file(location: Location, head: bytes) -> Container | None:
    # Imported here, so that a product of Zarr arrays does not wait for h5py.
    if head.startswith(b"\x93NUMPY"):
        from hcmm_dask.sources.formats.npy import NpyFile

        return NpyFile(location)
    if head.startswith((b"CDF\1", b"CDF\2", b"CDF\5")):
        from hcmm_dask.sources.formats.netcdf3 import NetCdf3File

        return NetCdf3File(location)
    if any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        return _open_hdf5(location)
    if head.startswith(b"PK\3\4"):
        return _open_zip(location)
    return None


def _open_hdf5(location: Location) -> Container:
    from hcmm_dask.sources.formats.hdf5_file import Hdf5File

    return Hdf5File(location)


def _has_large_user_block(location: Location) -> bool:
    offset = 2 * _HDF5_OFFSETS[-1]
    with open_binary(location) as file:
        while offset < file.seek(0, io.SEEK_END):
            file.seek(offset)
            if file.read(len(_HDF5)) == _HDF5:
                return True
            offset *= 2
    return False


def _open_zip(location: Location) -> ZarrStore:
    root = zipped(location)
    # Zipping a store's folder puts the store one or more levels down.
    while (store := ZarrStore(root)).node("") is None:
        names = [name for name in root.children() if not name.startswith(_ARCHIVERS_FILES)]
        if len(names) != 1 or not root.filesystem.isdir(root.path(names[0])):
            raise _zip_refusal(location, names)
        root /= names[0]
    return store


def _zip_refusal(location: Location, names: list[str]) -> InputError:
    if {"format.npy", "data.npy", "shape.npy"} <= set(names):
        return InputError(
            f"{location.name} is a SciPy sparse matrix; give it named as a .npz, in a pattern too"
        )
    if any(name.endswith(".npy") for name in names):
        return InputError(f"{location.name} is a .npz archive; unzip it and pass one .npy file")
    return InputError(
        f"{location.name} is a zip file with no Zarr store; convert it to {SUPPORTED}"
    )


def _refusal(location: Location, head: bytes | None) -> str:
    name = location.name
    if head is None:
        if not location.exists():
            return f"{name} does not exist"
        return f"{name} is a folder with no Zarr metadata; name a {SUPPORTED} array"
    if not head:
        return f"{name} is an empty file; name a {SUPPORTED} array"
    if posixpath.basename(name) in METADATA_KEYS:
        return f"{name} is the metadata of a Zarr store; name the folder that holds it"
    for foreign in _FOREIGN:
        if head.startswith(foreign.signatures):
            return f"{name} is {foreign.kind}, not {SUPPORTED}; {foreign.remedy}"
    if b"\0" in head:
        return f"{name} is in an unknown format; convert it to {SUPPORTED}"
    if head.lstrip().startswith((b"<", b"{")):
        return f"{name} is a web page or a JSON or XML document; name a {SUPPORTED} array"
    return f"{name} is CSV or other text, not {SUPPORTED}; load it with numpy.loadtxt {_SAVE}"
