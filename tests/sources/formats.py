"""Every format and variant that an operand may have, each with a function that writes it.

    operand = FORMATS[name](folder, sample_matrix(37, 29))

A writer takes an existing folder and a matrix from `sample_matrix`, which all of them hold
exactly, and returns the text that names it. It may be used once in a folder.
"""

import shutil
import warnings

import dask.array
import h5py
import hdf5plugin
import netCDF4
import numcodecs
import numpy as np
import xarray
import zarr
from zarr import codecs

CHUNKS = (8, 6)
SHARDS = (16, 18)
DIMS = ("row", "column")


def sample_matrix(rows, columns, seed=0):
    """Small whole numbers as float64, with a corner of zeros that Zarr leaves unstored."""
    matrix = np.random.default_rng(seed).integers(0, 200, (rows, columns)).astype(float)
    matrix[: SHARDS[0], : SHARDS[1]] = 0
    return matrix


def zarr_array(dtype="f8", chunks=CHUNKS, **options):
    def write(folder, matrix):
        with warnings.catch_warnings(action="ignore"):  # Zarr warns of codecs outside its standard.
            path = folder / "matrix.zarr"
            zarr.create_array(path, data=matrix.astype(dtype), chunks=chunks, **options)
        return str(path)

    return write


def zarr_group(suffix, zarr_format):
    def write(folder, matrix):
        group = zarr.create_group(folder / "group.zarr", zarr_format=zarr_format)
        group.create_group("inner").create_array("matrix", data=matrix, chunks=CHUNKS)
        return f"{folder}/group.zarr{suffix}"

    return write


def zarr_from_dask(folder, matrix):
    with dask.config.set(scheduler="sync"):
        dask.array.from_array(matrix.astype("i4"), CHUNKS).to_zarr(str(folder / "dask.zarr"))
    return str(folder / "dask.zarr")


def zarr_zipped(folder, matrix):
    return shutil.make_archive(folder / "zipped", "zip", zarr_array()(folder, matrix))


def dataset(matrix):
    labels = {dim: np.arange(length) for dim, length in zip(DIMS, matrix.shape, strict=True)}
    return xarray.Dataset({"matrix": (DIMS, matrix)}, labels)


def xarray_zarr(encoding=None, **options):
    def write(folder, matrix):
        settings = {"matrix": {"chunks": CHUNKS, **(encoding or {})}}
        with warnings.catch_warnings(action="ignore"):  # Zarr warns of consolidated metadata.
            dataset(matrix).to_zarr(folder / "dataset.zarr", encoding=settings, **options)
        return str(folder / "dataset.zarr")

    return write


def netcdf(encoding=None, suffix="", **options):
    def write(folder, matrix):
        settings = {"matrix": dict(encoding or {})}
        if "chunksizes" in settings["matrix"]:
            settings["matrix"]["chunksizes"] = tuple(map(min, CHUNKS, matrix.shape))
        dataset(matrix).to_netcdf(folder / "dataset.nc", encoding=settings, **options)
        return f"{folder}/dataset.nc{suffix}"

    return write


def netcdf_records(file_format, dtype):
    """The only growing variable, whose records are therefore not padded."""

    def write(folder, matrix):
        with netCDF4.Dataset(folder / "records.nc", "w", format=file_format) as file:
            file.createDimension("row", None)
            file.createDimension("column", matrix.shape[1])
            file.createVariable("matrix", dtype, DIMS)[:] = matrix
        return str(folder / "records.nc")

    return write


def netcdf_unsigned(folder, matrix):
    stored = dataset(matrix.astype("u1").view("i1"))
    stored["matrix"].attrs["_Unsigned"] = "true"
    stored.to_netcdf(folder / "unsigned.nc", engine="scipy")
    return str(folder / "unsigned.nc")


def hdf5(dtype="f8", userblock_size=None, **options):
    def write(folder, matrix):
        chunks = {"chunks": tuple(map(min, CHUNKS, matrix.shape))} if options else {}
        with h5py.File(folder / "file.h5", "w", userblock_size=userblock_size) as file:
            file.create_dataset("inner/matrix", data=matrix.astype(dtype), **options | chunks)
        return str(folder / "file.h5")

    return write


def hdf5_unwritten_chunks(folder, matrix):
    with h5py.File(folder / "file.h5", "w") as file:
        stored = file.create_dataset(
            "matrix", matrix.shape, "f8", chunks=CHUNKS, maxshape=(None, None)
        )
        stored[SHARDS[0] :] = matrix[SHARDS[0] :]
        stored[:, SHARDS[1] :] = matrix[:, SHARDS[1] :]
    return str(folder / "file.h5")


def hdf5_virtual(folder, matrix):
    hdf5()(folder, matrix)
    layout = h5py.VirtualLayout(matrix.shape, "f8")
    layout[:] = h5py.VirtualSource("file.h5", "inner/matrix", matrix.shape)
    with h5py.File(folder / "virtual.h5", "w") as file:
        file.create_virtual_dataset("matrix", layout)
    return str(folder / "virtual.h5")


def hdf5_linked(folder, matrix):
    hdf5()(folder, matrix)
    with h5py.File(folder / "linked.h5", "w") as file:
        file["matrix"] = h5py.ExternalLink("file.h5", "inner/matrix")
    return str(folder / "linked.h5")


def npy(dtype="f8", order="C", name="matrix.npy"):
    def write(folder, matrix):
        with (folder / name).open("wb") as file:
            np.save(file, matrix.astype(dtype, order=order))
        return str(folder / name)

    return write


PACKED = {"dtype": "i2", "scale_factor": -0.5, "add_offset": 100.0, "_FillValue": -32767}
CHUNKED = {"chunksizes": CHUNKS}
SHARD_INDEX_FIRST = {"shape": SHARDS, "index_location": "start"}

FORMATS = {
    "zarr3": zarr_array(),
    "zarr3-raw": zarr_array(compressors=None),
    "zarr3-raw-half": zarr_array("f2", compressors=None),
    "zarr3-raw-big-endian": zarr_array(
        compressors=None, serializer=codecs.BytesCodec(endian="big")
    ),
    "zarr3-raw-transposed": zarr_array(
        compressors=None, filters=codecs.TransposeCodec(order=(1, 0))
    ),
    "zarr3-checksummed": zarr_array(compressors=codecs.Crc32cCodec()),
    "zarr3-blosc": zarr_array("i2", compressors=codecs.BloscCodec()),
    "zarr3-gzip-checksummed": zarr_array(compressors=[codecs.GzipCodec(), codecs.Crc32cCodec()]),
    "zarr3-other-codec": zarr_array(compressors={"name": "numcodecs.lzma", "configuration": {}}),
    "zarr3-dotted-keys": zarr_array(chunk_key_encoding={"name": "v2", "separator": "."}),
    "zarr3-sharded": zarr_array(shards=SHARDS),
    "zarr3-sharded-raw": zarr_array("f4", shards=SHARD_INDEX_FIRST, compressors=None),
    "zarr3-sharded-checksummed": zarr_array(shards=SHARDS, compressors=codecs.Crc32cCodec()),
    "zarr3-compressed-shards": zarr_array(
        chunks=SHARDS, serializer=codecs.ShardingCodec(chunk_shape=CHUNKS)
    ),
    "zarr3-group": zarr_group("", 3),
    "zarr3-group-fragment": zarr_group("#inner/matrix", 3),
    "zarr3-dask": zarr_from_dask,
    "zarr3-zipped": zarr_zipped,
    "zarr3-xarray": xarray_zarr(zarr_format=3, consolidated=True),
    "zarr3-xarray-packed": xarray_zarr(PACKED, zarr_format=3, consolidated=False),
    "zarr2": zarr_array("i4", zarr_format=2, fill_value=0),
    "zarr2-raw": zarr_array("u1", zarr_format=2, compressors=None),
    "zarr2-raw-fortran": zarr_array(">f4", zarr_format=2, compressors=None, order="F"),
    "zarr2-blosc-fortran": zarr_array(zarr_format=2, compressors=numcodecs.Blosc(), order="F"),
    "zarr2-filtered": zarr_array(
        "i4", zarr_format=2, filters=numcodecs.Delta("i4"), compressors=numcodecs.Zlib()
    ),
    "zarr2-nested-keys": zarr_array(
        zarr_format=2, chunk_key_encoding={"name": "v2", "separator": "/"}
    ),
    "zarr2-group-member": zarr_group("/inner/matrix", 2),
    "zarr2-xarray": xarray_zarr(zarr_format=2, consolidated=True),
    "zarr2-xarray-packed": xarray_zarr(PACKED, zarr_format=2, consolidated=False),
    "netcdf3-classic": netcdf(format="NETCDF3_CLASSIC"),
    "netcdf3-packed": netcdf(PACKED, "#matrix", engine="scipy"),
    "netcdf3-records": netcdf(
        {"dtype": "i2", "_FillValue": -1}, engine="scipy", unlimited_dims=["row"]
    ),
    "netcdf3-lone-records": netcdf_records("NETCDF3_64BIT_OFFSET", "i2"),
    "netcdf3-64-bit-data": netcdf_records("NETCDF3_64BIT_DATA", "u8"),
    "netcdf3-unsigned": netcdf_unsigned,
    "netcdf4": netcdf(engine="netcdf4"),
    "netcdf4-deflated": netcdf(CHUNKED | {"zlib": True, "fletcher32": True}, engine="netcdf4"),
    "netcdf4-packed": netcdf(CHUNKED | PACKED, engine="h5netcdf", unlimited_dims=["row"]),
    "netcdf4-group": netcdf(None, "#outer/inner/matrix", engine="netcdf4", group="outer/inner"),
    "hdf5": hdf5(),
    "hdf5-big-endian": hdf5(">i4"),
    "hdf5-user-block": hdf5(userblock_size=1024),
    "hdf5-gzip": hdf5(">f4", compression="gzip", shuffle=True, fletcher32=True),
    "hdf5-lzf": hdf5(compression="lzf"),
    "hdf5-zstd": hdf5(**hdf5plugin.Zstd()),
    "hdf5-unwritten-chunks": hdf5_unwritten_chunks,
    "hdf5-virtual": hdf5_virtual,
    "hdf5-linked": hdf5_linked,
    "npy": npy(),
    "npy-fortran": npy("f4", "F"),
    "npy-big-endian": npy(">i8"),
    "npy-misnamed": npy(name="matrix.nc"),
}

# These write a whole Dataset to a path, for tests of labels and encodings.
XARRAY_WRITERS = {
    "zarr2": lambda data, path: data.to_zarr(path, zarr_format=2),
    "zarr3": lambda data, path: data.to_zarr(path, consolidated=False),
    "netcdf3": lambda data, path: data.to_netcdf(path, engine="scipy"),
    "netcdf4": lambda data, path: data.to_netcdf(path, engine="netcdf4"),
    "h5netcdf": lambda data, path: data.to_netcdf(path, engine="h5netcdf"),
}
