"""A plain copy reads as its operand does."""

import math
import tempfile
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hcmm_dask.errors import StorageError
from hcmm_dask.operands.opening import open_operand
from hcmm_dask.operands.temporary.copies import Indexable
from hcmm_dask.operands.temporary.unpacked import Unpacked
from hcmm_dask.planning import unpacking
from hcmm_dask.sources import boxes
from hcmm_dask.sources.derived import transposed
from hcmm_dask.storage.locations import Location
from tests.support import gaussian, store


def write_all(copy):
    buffer = copy.buffer()
    for number in range(
        math.prod(-(-n // c) for n, c in zip(copy.shape, copy.chunks, strict=True))
    ):
        copy.decode(number, buffer)
        copy.write(number, buffer)


def read_all(source):
    return Indexable(source)[boxes.whole(source.shape)]


@given(st.data())
def test_any_array_is_copied_exactly(data):
    shape = data.draw(st.lists(st.integers(1, 9), min_size=1, max_size=3))
    chunks = tuple(data.draw(st.integers(1, size + 1)) for size in shape)
    axes = tuple(data.draw(st.permutations(range(len(shape)))))
    dtype = data.draw(st.sampled_from(["?", "i1", "u2", "i8", "f2", "f4", "c16"]))
    values = np.rint(abs(gaussian(*shape)) * 3).astype(dtype)
    size = data.draw(st.sampled_from([1, 40, 4000]))
    with (
        tempfile.TemporaryDirectory() as at,
        mock.patch.object(unpacking, "_FILE_BYTES", (size,) * 2),
    ):
        stored = transposed(open_operand(store(f"{at}/x", values, chunks)).source, axes)
        write_all(copy := Unpacked(stored, Location(at), "a"))
        np.testing.assert_array_equal(read_all(copy), values.transpose(axes), strict=True)
        assert copy.seekable


@pytest.fixture
def copy(tmp_path):
    (tmp_path / "copy").mkdir()
    stored = open_operand(store(tmp_path / "x", np.ones((3, 4)))).source
    return Unpacked(stored, Location(str(tmp_path / "copy")), "a")


def test_a_missing_file_is_never_read_as_zeros(copy):
    with pytest.raises(StorageError, match="cannot be seen"):
        read_all(copy)


def test_a_late_worker_changes_no_file(copy, tmp_path):
    write_all(copy)
    copy.write(0, copy.buffer())
    assert (read_all(copy) == 1).all()
    assert len(list((tmp_path / "copy").iterdir())) == 1


def test_a_file_system_without_links_will_do(copy):
    with mock.patch("os.link", side_effect=PermissionError):
        write_all(copy)
    assert (read_all(copy) == 1).all()
