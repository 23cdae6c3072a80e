"""Raw reads against NumPy, with limits so small that tiny arrays take every path."""

import io
import itertools
import os
import tracemalloc

import fsspec
import google_crc32c
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hcmm_dask.errors import CorruptDataError
from hcmm_dask.operands.opening import open_operand
from hcmm_dask.planning.axis import box_shape
from hcmm_dask.sources import raw
from hcmm_dask.sources.boxes import whole
from hcmm_dask.storage.locations import Location
from tests.sources.formats import FORMATS, zarr_array
from tests.sources.reading import refusal

HEADER = b"header!"


@st.composite
def reads(draw):
    shape = draw(st.lists(st.integers(1, 9), max_size=4))
    dtype = np.dtype(draw(st.sampled_from(["<f8", ">f8", "<i2", "<f2", "u1"])))
    values = np.random.default_rng(0).integers(0, 250, shape).astype(dtype)
    order = draw(st.permutations(range(len(shape))))
    starts = [draw(st.sampled_from([0, *range(length)])) for length in shape]
    box = tuple(
        slice(start, length - draw(st.sampled_from([0, *range(length - start)])))
        for start, length in zip(starts, shape, strict=True)
    )
    margin = draw(st.integers(0, 1))
    out_order = draw(st.just(order) | st.permutations(order))
    sizes = [box_shape(box)[axis] + margin for axis in out_order]
    frame = np.zeros(sizes, draw(st.sampled_from([dtype, "f4"]))).transpose(np.argsort(out_order))
    return values, order, box, frame[(*whole(box_shape(box)), ...)]


@settings(max_examples=100)
@given(reads(), st.sampled_from([8, 40, 4096]), st.sampled_from([0, 16, 4096]), st.booleans())
def test_every_reader_agrees_with_numpy(tmp_path_factory, case, limit, gap, preadv):
    values, order, box, out = case
    stored = values.transpose(order).tobytes()
    contents = HEADER + stored + google_crc32c.value(stored).to_bytes(4, "little")
    path = tmp_path_factory.getbasetemp() / "raw"
    path.write_bytes(contents)
    fsspec.filesystem("memory").pipe("/raw", contents)
    layout = raw.Layout.contiguous(values.dtype, values.shape, order, len(HEADER))
    with pytest.MonkeyPatch.context() as patch, io.FileIO(path) as file:
        for name in ("BOUNCE_BYTES", "REQUEST_BYTES"):
            patch.setattr(raw, name, limit)
        for name in ("GAP_BYTES", "REQUEST_GAP_BYTES", "_SCATTER_ROW_BYTES"):
            patch.setattr(raw, name, gap)
        patch.setattr(raw, "_SCATTER_ROWS", 3)
        patch.setattr(raw, "_thread", type(raw._thread)())
        if not preadv:
            patch.delattr(os, "preadv")
        for fill in (
            raw.RawFile(file, "raw").fill,
            raw.ChecksummedFile(file, "raw", len(stored)).fill,
            lambda *request: raw.fill_from_remote(Location("memory://raw"), *request),
        ):
            out[...] = 255
            fill(layout, box, out)
            np.testing.assert_array_equal(out, values[box])


def test_a_narrow_box_reads_only_its_own_bytes(tmp_path, monkeypatch):
    matrix = np.arange(50 * 5000.0).reshape(50, 5000)
    source = open_operand(FORMATS["npy"](tmp_path, matrix)).source
    counts, preadv = [], os.preadv
    monkeypatch.setattr(os, "preadv", lambda *call: counts.append(preadv(*call)) or counts[-1])
    out = np.empty((50, 10), "f4")
    source.read_into(np.s_[0:50, 100:110], out)
    np.testing.assert_array_equal(out, matrix[:, 100:110])
    assert sum(counts) == 50 * 10 * 8


@pytest.mark.parametrize(
    ("write", "limit"),
    [
        (FORMATS["npy-big-endian"], 2**19),
        (zarr_array(chunks=(1500, 1000), compressors=None), 2**19),
        (zarr_array(chunks=(1500, 1000), compressors={"name": "crc32c"}), 2**20),
        (zarr_array(chunks=(200, 200)), 2**20),
        (FORMATS["netcdf3-packed"], 2**23),
        (FORMATS["hdf5-virtual"], 2**23),
    ],
)
def test_temporaries_do_not_grow_with_the_box(tmp_path, write, limit):
    source = open_operand(write(tmp_path, np.ones((1500, 1000)))).source
    out = np.empty(source.shape, "f4")
    source.read_into(whole((1, 1)), out[:1, :1])
    tracemalloc.start()
    source.read_into(whole(source.shape), out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (out == 1).all()
    assert peak < limit


def test_a_checksum_covers_the_bytes_outside_the_box_too(tmp_path):
    stored = np.arange(100.0).tobytes()
    layout = raw.Layout.contiguous(np.dtype("f8"), (100,), (0,))
    for damaged, box in itertools.product((0, 400, 799, 803), (np.s_[0:100,], np.s_[20:30,])):
        contents = bytearray(stored + google_crc32c.value(stored).to_bytes(4, "little"))
        contents[damaged] ^= 1
        (tmp_path / "chunk").write_bytes(contents)
        with io.FileIO(tmp_path / "chunk") as file:
            fill = raw.ChecksummedFile(file, "chunk", len(stored)).fill
            assert "checksum" in refusal(
                fill, layout, box, np.empty(box_shape(box)), kind=CorruptDataError
            )
