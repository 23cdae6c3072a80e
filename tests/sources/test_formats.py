"""One contract, held against every format, from a local disk and from a URL."""

import gc
import os
import pickle
import shutil
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
import numpy as np
import psutil
import pytest

from hcmm_dask.errors import StorageError
from hcmm_dask.operands.opening import open_operand
from tests.sources.formats import FORMATS, sample_matrix
from tests.sources.reading import contracted, evaluate, read, refusal
from tests.sources.repeats import quick_only
from tests.storage.s3 import client_of

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

MATRIX = sample_matrix(37, 29)
BOXES = [
    np.s_[0:37, 0:29],
    np.s_[5:30, 7:20],
    np.s_[36:37, 0:29],
    np.s_[3:35, 28:29],
    np.s_[9:9, 2:5],
]
LOCAL_ONLY = {"hdf5-virtual"}
ON_S3 = ["hdf5-gzip", "netcdf3-records", "npy", "zarr2", "zarr3-other-codec", "zarr3-sharded"]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folders = {name: tmp_path_factory.mktemp(name) for name in FORMATS}
    return {name: (folder, FORMATS[name](folder, MATRIX)) for name, folder in folders.items()}


@pytest.fixture(params=FORMATS)
def name(request):
    return request.param


@pytest.fixture
def operand(written, name, tmp_path):
    """A copy of its own, in `tmp_path`."""
    folder, text = written[name]
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    return text.replace(str(folder), str(tmp_path))


def assert_reads_boxes(source, boxes):
    assert source.shape == MATRIX.shape
    assert source.dtype.isnative
    for box in boxes:
        rows, columns = MATRIX[box].shape
        frame = np.full((rows + 2, columns + 2), -7.0)
        for out in (
            np.empty((rows, columns), source.dtype),
            np.empty((rows, columns), "f4", order="F"),
            np.empty((rows, columns), "i8")[::-1, ::-1],
            frame[1:-1, 1:-1],
        ):
            source.read_into(box, out)
            np.testing.assert_array_equal(out, MATRIX[box])
        assert np.count_nonzero(frame == -7) == frame.size - rows * columns


def test_any_box_is_read_into_any_buffer(written, name):
    source = open_operand(written[name][1]).source
    read(source)
    pickled = pickle.dumps(source)
    assert len(pickled) < 4000
    assert_reads_boxes(pickle.loads(pickled), BOXES)


@pytest.mark.parametrize("name", [name for name in FORMATS if name not in LOCAL_ONLY])
def test_a_url_reads_as_the_file_does(written, name):
    folder, text = written[name]
    url = f"memory://{uuid.uuid4().hex}"
    fsspec.filesystem("memory").put(f"{folder}/", url, recursive=True)
    source = pickle.loads(pickle.dumps(open_operand(text.replace(str(folder), url)).source))
    assert source.remote
    assert_reads_boxes(source, BOXES[1::3])
    assert source.fingerprint() == source.fingerprint()
    source.close()
    fsspec.filesystem("memory").rm(url, recursive=True)
    refusal(read, pickle.loads(pickle.dumps(source)), kind=StorageError)


@pytest.mark.parametrize("name", quick_only(ON_S3, 0, 2, 5))
def test_s3_reads_as_the_file_does(written, name, s3):
    folder, text = written[name]
    bucket = s3.bucket()
    for path in filter(Path.is_file, Path(folder).rglob("*")):
        s3.put_directly(f"{bucket}/{path.relative_to(folder)}", path.read_bytes())
    source = open_operand(text.replace(str(folder), bucket), s3.options).source
    clients = set()
    s3.intercept = lambda request: clients.add(client_of(request))
    assert_reads_boxes(source, BOXES[1:2])
    assert "obstore" in clients


def test_threads_share_a_source(written, name):
    source = open_operand(written[name][1]).source
    with ThreadPoolExecutor(4) as pool:
        for values in pool.map(read, [source] * 4):
            np.testing.assert_array_equal(values, MATRIX)


def test_the_gram_matrix_is_seen_to_be_symmetric(written, name):
    operand = written[name][1]
    gram = contracted(operand, operand, transpose_a=True)
    assert gram.symmetric
    assert gram.right.source is gram.left.source
    assert gram.shape == (29, 29)


def test_every_format_gives_the_same_product(written):
    reference = written["npy"][1]
    for _, operand in written.values():
        product = evaluate(contracted(operand, reference, transpose_b=True))
        np.testing.assert_array_equal(product, MATRIX @ MATRIX.T, operand)


def test_the_fingerprint_follows_the_files(operand, name, tmp_path):
    source = open_operand(operand).source
    before = source.fingerprint()
    assert pickle.loads(pickle.dumps(open_operand(operand).source)).fingerprint() == before
    for file in tmp_path.rglob("*"):
        os.utime(file, ns=(0, 0))
    if name == "zarr3-zipped":  # An archive has checksums, so only other values count.
        shutil.rmtree(tmp_path / "matrix.zarr")
        FORMATS[name](tmp_path, MATRIX + 1)
    assert open_operand(operand).source.fingerprint() != before


def test_a_vanished_store_is_an_error_and_not_zeros(operand, tmp_path):
    source = pickle.loads(pickle.dumps(open_operand(operand).source))
    shutil.rmtree(tmp_path)
    assert str(tmp_path) in refusal(read, source, kind=StorageError)
    refusal(source.fingerprint, kind=StorageError)


@pytest.mark.parametrize(
    "name", ["hdf5-gzip", "hdf5-virtual", "netcdf4-packed", "zarr3-zipped", "npy"]
)
def test_files_are_let_go(operand, tmp_path):
    def held():
        return [
            file for file in psutil.Process().open_files() if tmp_path in Path(file.path).parents
        ]

    source = open_operand(operand).source
    assert not held()
    read(source)
    source.close()
    assert not held()
    np.testing.assert_array_equal(read(source), MATRIX)
    del source
    gc.collect()
    assert not held()
