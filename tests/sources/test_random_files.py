"""Random HDF5 datasets and Zarr arrays read as their libraries read them, however they arrive."""

import math
import pickle
import random
import warnings

import h5py
import hdf5plugin
import numcodecs
import numpy as np
import pytest
import xarray
import zarr
from zarr import codecs

from hcmm_dask.operands.opening import open_operand
from tests.sources.reading import read

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

DTYPES = ["i1", "u1", "i2", "u2", "i4", "i8", "f2", "f4", "f8", "c8"]
SEEDS = [
    pytest.param(range(6), id="quick"),
    pytest.param(range(6, 40), id="more", marks=pytest.mark.long),
    *(
        pytest.param(range(start, start + 500), id=f"from {start}", marks=pytest.mark.long)
        for start in range(1000, 4000, 500)
    ),
]


def random_box(draw, shape):
    return tuple(slice(*sorted(draw.sample(range(size + 1), 2))) for size in shape)


def fill_in_part(draw, array):
    """Often leaves chunks unwritten."""
    whole = [tuple(slice(0, size) for size in array.shape)]
    for box in draw.choice([whole, [random_box(draw, array.shape) for _ in range(2)]]):
        shape = [edge.stop - edge.start for edge in box]
        values = np.array(draw.choices(range(100), k=math.prod(shape)), array.dtype)
        array[box] = values.reshape(shape)


def packing(draw, dtype):
    if np.dtype(dtype).kind == "c" or dtype.endswith("f2") or draw.random() < 0.6:
        return {}
    return {"scale_factor": 0.25, "add_offset": draw.choice([0.0, 3.0]), "missing_value": 7}


def decoded(values, attributes):
    stored = xarray.Dataset({"x": ([f"d{n}" for n in range(values.ndim)], values, attributes)})
    return xarray.decode_cf(stored)["x"].to_numpy()


def hdf5_options(draw, shape, dtype):
    options = {"fillvalue": None if "c" in dtype else draw.choice([None, 9])}
    if draw.random() < 0.2:
        return options
    options["chunks"] = tuple(draw.choice([size, draw.randint(1, size)]) for size in shape)
    options["maxshape"] = tuple(draw.choice([size, size, size + 5, None]) for size in shape)
    options["fill_time"] = draw.choice(["ifset", "alloc", "never"])
    options |= {name: draw.random() < 0.4 for name in ("shuffle", "fletcher32")}
    if np.dtype(dtype).kind == "i" and not options["fletcher32"] and draw.random() < 0.1:
        return options | {"scaleoffset": 0}
    if draw.random() < 0.2:
        options["dcpl"] = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        options["dcpl"].set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    filters = [{}, {}, {"compression": "gzip"}, {"compression": "gzip"}, {"compression": "lzf"}]
    return options | dict(draw.choice([*filters, hdf5plugin.Zstd()]))


def write_hdf5(draw, path):
    shape = tuple(draw.randint(1, 7) for _ in range(draw.randint(1, 3)))
    dtype = draw.choice("<>") + draw.choice(DTYPES)
    libver = draw.choice(["earliest", ("v110", "latest"), "latest"])
    block = draw.choice([None, None, None, 512, 2**15])
    with h5py.File(path, "w", libver=libver, userblock_size=block) as file:
        dataset = file.create_dataset("x", shape, dtype, **hdf5_options(draw, shape, dtype))
        fill_in_part(draw, dataset)
        if dataset.chunks and draw.random() < 0.3:
            dataset.resize([draw.randint(1, most or 9) for most in dataset.maxshape])
        dataset.attrs.update(packing(draw, dtype))


def zarr_options(draw, shape, dtype):
    chunks = tuple(draw.randint(1, size + 1) for size in shape)
    options = {"chunks": chunks, "fill_value": draw.choice([9, 7, 1])}
    separator = {"separator": draw.choice("./")}
    if draw.random() < 0.5:
        filters = [None, None, numcodecs.Shuffle(np.dtype(dtype).itemsize)]
        filters += [numcodecs.Delta(dtype)] * (np.dtype(dtype).kind == "i")
        return options | {
            "zarr_format": 2,
            "order": draw.choice("CF"),
            "filters": draw.choice(filters),
            "compressors": draw.choice(
                [None, numcodecs.Blosc(), numcodecs.Zlib(), numcodecs.LZ4()]
            ),
            "chunk_key_encoding": {"name": "v2", **separator},
        }
    if draw.random() < 0.5:
        shards = tuple(size * draw.randint(1, 3) for size in chunks)
        options["shards"] = {"shape": shards, "index_location": draw.choice(["start", "end"])}
    orders = [tuple(draw.sample(range(len(shape)), len(shape))) for _ in range(draw.randint(0, 2))]
    steps = [codecs.ZstdCodec(), codecs.GzipCodec(), codecs.BloscCodec(), codecs.Crc32cCodec()]
    return options | {
        "filters": [codecs.TransposeCodec(order=order) for order in orders],
        "serializer": codecs.BytesCodec(endian=draw.choice(["little", "big"])),
        "compressors": draw.sample(steps, draw.randint(0, 2)),
        "chunk_key_encoding": {"name": draw.choice(["default", "v2"]), **separator},
        "dimension_names": [f"d{n}" for n in range(len(shape))],
    }


def write_zarr(draw, store):
    shape = tuple(draw.randint(1, 6) for _ in range(draw.randint(1, 3)))
    dtype = draw.choice("<>") + draw.choice(DTYPES)
    options, attributes = zarr_options(draw, shape, dtype), packing(draw, dtype)
    if options.get("zarr_format") == 2:
        attributes["_ARRAY_DIMENSIONS"] = [f"d{n}" for n in range(len(shape))]
    group = zarr.create_group(store, zarr_format=options.pop("zarr_format", 3))
    array = group.create_array("x", shape=shape, dtype=dtype, attributes=attributes, **options)
    fill_in_part(draw, array)
    return array


def assert_reads(operand, expected, seed):
    source = open_operand(operand).source
    source = pickle.loads(pickle.dumps(source)) if isinstance(operand, str) else source
    np.testing.assert_array_equal(read(source), expected, f"seed {seed}, {operand}")
    box = random_box(random.Random(seed), expected.shape)
    source.read_into(box, part := np.empty(expected[box].shape, source.dtype, order="F"))
    np.testing.assert_array_equal(part, expected[box], f"seed {seed}, {operand}[{box}]")
    source.close()


@pytest.mark.parametrize("seeds", SEEDS)
def test_hdf5_reads_as_h5py_and_xarray_read_it(tmp_path, web, seeds):
    for seed in seeds:
        write_hdf5(random.Random(seed), path := tmp_path / f"{seed}.h5")
        with h5py.File(path) as file:
            expected = decoded(file["x"][...], dict(file["x"].attrs))
            for operand in (str(path), web.url_of(path), file["x"]):
                assert_reads(operand, expected, seed)


@pytest.mark.parametrize("seeds", SEEDS)
def test_zarr_reads_as_zarr_and_xarray_read_it(tmp_path, web, seeds):
    for seed in seeds:
        path = tmp_path / f"{seed}.zarr"
        on_disk, in_memory = (write_zarr(random.Random(seed), store) for store in (path, {}))
        with warnings.catch_warnings(action="ignore"):  # of several missing values
            expected = xarray.open_zarr(path, chunks=None, consolidated=False)["x"].to_numpy()
        for operand in (str(path), f"{web.url_of(path)}#x", on_disk, in_memory):
            assert_reads(operand, expected, seed)
