"""Damaged files are errors that name the place, never wrong numbers."""

import json
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr

from hcmm_dask.errors import CorruptDataError, StorageError
from hcmm_dask.operands.opening import open_operand
from tests.sources.formats import FORMATS, sample_matrix
from tests.sources.reading import read, refusal

MATRIX = sample_matrix(37, 29)
CHUNK_KEYS = {
    "zarr3": "c/2/1",
    "zarr3-raw": "c/2/1",
    "zarr3-checksummed": "c/2/1",
    "zarr3-blosc": "c/2/1",
    "zarr3-gzip-checksummed": "c/2/1",
    "zarr3-other-codec": "c/2/1",
    "zarr3-sharded": "c/1/1",
    "zarr3-sharded-raw": "c/1/0",
    "zarr2": "2.1",
    "zarr2-raw": "2.1",
    "zarr2-filtered": "2.1",
}


@pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
@pytest.mark.parametrize("name", CHUNK_KEYS)
def test_a_truncated_chunk_is_named(tmp_path, name):
    operand = FORMATS[name](tmp_path, MATRIX)
    chunk = Path(operand, CHUNK_KEYS[name])
    for size in (chunk.stat().st_size - 5, 3, 0):
        os.truncate(chunk, size)
        assert str(chunk) in refusal(read, operand, kind=CorruptDataError)


def test_a_raw_chunk_that_is_too_long_is_named(tmp_path):
    operand = FORMATS["zarr3-raw"](tmp_path, MATRIX)
    os.truncate(f"{operand}/c/2/1", 400)
    assert "c/2/1 holds 400 bytes where 384" in refusal(read, operand, kind=CorruptDataError)


def test_checksums_cost_seeking(tmp_path_factory):
    seekable = {
        name: open_operand(FORMATS[name](tmp_path_factory.mktemp(name), MATRIX)).source.seekable
        for name in ("zarr3-raw", "zarr3-checksummed", "zarr3")
    }
    assert seekable == {"zarr3-raw": True, "zarr3-checksummed": False, "zarr3": False}


@pytest.mark.parametrize("shards", [None, (4, 4)])
def test_a_chunk_that_was_never_written_holds_the_fill_value(tmp_path, shards):
    array = zarr.create_array(
        tmp_path, shape=(6, 6), chunks=(2, 2), shards=shards, dtype="i2", fill_value=7
    )
    array[0, 0] = 1
    np.testing.assert_array_equal(read(tmp_path), array[:])


@pytest.mark.parametrize("name", ["npy", "netcdf3-classic", "netcdf3-records", "netcdf4", "hdf5"])
def test_a_truncated_file_is_refused_before_any_work_and_during_it(tmp_path, name):
    path = Path(FORMATS[name](tmp_path, MATRIX))
    source = open_operand(path).source
    os.truncate(path, path.stat().st_size // 2)
    assert str(path) in refusal(open_operand, path, kind=CorruptDataError)
    assert str(path) in refusal(read, source, kind=CorruptDataError)
    os.truncate(path, 20)
    assert str(path) in refusal(open_operand, path, kind=StorageError)


def test_a_damaged_hdf5_chunk_is_named(tmp_path):
    path = Path(FORMATS["hdf5-gzip"](tmp_path, MATRIX))
    with h5py.File(path) as file:
        offset = file["inner/matrix"].id.get_chunk_info_by_coord((16, 6)).byte_offset
    with path.open("r+b") as file:
        file.seek(offset + 4)
        file.write(b"damage")
    assert f"Chunk (2, 1) of {path}#inner/matrix" in refusal(read, path, kind=CorruptDataError)


def test_a_virtual_dataset_without_its_files_is_not_read_as_zeros(tmp_path):
    operand = FORMATS["hdf5-virtual"](tmp_path, MATRIX)
    (tmp_path / "file.h5").unlink()
    assert "file.h5 is gone" in refusal(read, operand, kind=StorageError)


def test_an_irregular_chunk_grid_is_refused(tmp_path):
    metadata = Path(FORMATS["zarr3"](tmp_path, MATRIX), "zarr.json")
    edges = [[1, length - 1] for length in MATRIX.shape]
    grid = {"name": "rectilinear", "configuration": {"kind": "inline", "chunk_shapes": edges}}
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"chunk_grid": grid}))
    assert "has a rectilinear chunk grid" in refusal(open_operand, metadata.parent)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"compressor": {"id": "unheard-of"}}, "unheard-of"),
        ({"filters": [{"id": "pickle"}]}, "pickled"),
        ({"shape": "wide"}, "cannot read the metadata"),
        ({"chunks": [0, 6]}, "cannot read the metadata"),
    ],
)
def test_unusable_metadata_is_refused(tmp_path, change, expected):
    metadata = Path(FORMATS["zarr2"](tmp_path, MATRIX), ".zarray")
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | change))
    assert expected in refusal(open_operand, metadata.parent)
    metadata.write_text("{")
    assert f"{metadata} is not Zarr metadata" in refusal(open_operand, metadata.parent)
