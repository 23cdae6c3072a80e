"""Zarr stores as other tools write, pack, serve and hold them."""

import json
import os
import shutil
import zipfile

import h5py
import netCDF4
import numpy as np
import pytest
import xarray
import zarr
from zarr.storage import LocalStore, WrapperStore

from hcmm_dask.errors import CorruptDataError, StorageError
from hcmm_dask.operands.opening import open_operand
from hcmm_dask.sources.formats.codecs import DirectCodec, decode_chunk
from tests.sources.formats import FORMATS, sample_matrix
from tests.sources.reading import contracted, read, refusal
from tests.sources.repeats import quick_only

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

GRID = np.arange(1.0, 17).reshape(4, 4)
MATRIX = sample_matrix(20, 21) + 1


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_two_fill_values_that_disagree_are_both_named(tmp_path):
    array = zarr.create_array(tmp_path, data=GRID, zarr_format=2, fill_value=-9999)
    array.attrs.update(_ARRAY_DIMENSIONS=["r", "c"], _FillValue=1e20)
    assert "fill value -9999.0 and the attribute _FillValue 1e+20" in refusal(read, tmp_path)
    array.attrs.put({"_ARRAY_DIMENSIONS": ["r", "c"], "missing_value": 1e20})
    array[0, :2] = -9999, 1e20
    np.testing.assert_array_equal(read(tmp_path)[0], [np.nan, np.nan, 3, 4])


@pytest.mark.parametrize("mode", ["nczarr,noxarray,file", "nczarr,file", "zarr,file"])
@pytest.mark.parametrize(("dtype", "fill"), [("f4", None), ("f8", None), ("i2", None), ("i1", -5)])
def test_cells_that_nczarr_never_wrote_are_missing(tmp_path, mode, dtype, fill):
    with netCDF4.Dataset(f"file://{tmp_path}/a.zarr#mode={mode}", "w") as file:
        file.createDimension("c", 4)
        file.createVariable("x", dtype, ("c",), chunksizes=(2,), fill_value=fill)[0] = 1
    np.testing.assert_array_equal(read(tmp_path / "a.zarr"), [1, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("inline", [False, True])
def test_a_fingerprint_looks_through_references(tmp_path, inline):
    def operand(values):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            offset = file.create_dataset("x", data=values).id.get_offset()
        array = {"shape": [4, 4], "chunks": [4, 4], "dtype": "<f8", "zarr_format": 2, "order": "C"}
        array |= dict.fromkeys(("compressor", "filters", "fill_value"))
        chunk = values.tobytes() if inline else [str(tmp_path / "a.h5"), offset, values.nbytes]
        references = {"x/.zarray": json.dumps(array), "x/0.0": chunk}
        return lambda: open_operand("reference://x", {"fo": references}).source

    first = operand(GRID)
    before = first().fingerprint()
    assert first().fingerprint() == before
    second = operand(-GRID)
    os.utime(tmp_path / "a.h5", (1, 1))
    assert second().fingerprint() != before
    np.testing.assert_array_equal(read(second()), -GRID)


def test_a_server_that_gives_no_dates_proves_nothing_unchanged(web, monkeypatch):
    url, handler = web.publish("npy", MATRIX), web.RequestHandlerClass.func
    send = handler.send_header
    monkeypatch.setattr(
        handler, "send_header", lambda self, *line: "Modified" in line[0] or send(self, *line)
    )
    source = open_operand(url).source
    assert source.fingerprint() == source.fingerprint() != open_operand(url).source.fingerprint()


def test_a_cache_does_not_outlive_a_job(tmp_path):
    for values in (GRID, -GRID):
        np.save(tmp_path / "a.npy", values)
        np.testing.assert_array_equal(read(f"simplecache::file://{tmp_path}/a.npy"), values)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_handle_shows_the_rows_that_it_was_opened_with(tmp_path, zarr_format):
    data = xarray.Dataset({"x": (("t", "c"), GRID)}, {"t": [1, 2, 3, 4]})
    data.isel(t=[0, 1]).to_zarr(tmp_path, zarr_format=zarr_format)
    early = zarr.open_array(tmp_path / "x", mode="r")
    in_group = zarr.open_group(tmp_path, mode="r")["x"]
    data.isel(t=[2, 3]).to_zarr(tmp_path, append_dim="t")
    for handle in (early, in_group):
        np.testing.assert_array_equal(read(handle), GRID[:2])
    assert open_operand(in_group).coordinates["t"].values.tolist() == [1, 2]
    product = contracted(early, tmp_path, transpose_b=True)
    assert (product.shape, product.symmetric) == ((2, 4), False)


def test_a_store_that_changes_its_bytes_is_read_through_itself(tmp_path):
    class Reversing(WrapperStore):
        async def get(self, key, prototype, byte_range=None):
            data = await super().get(key, prototype, byte_range)
            return prototype.buffer.from_bytes(data.to_bytes()[::-1]) if key == "c/0" else data

    zarr.create_array(tmp_path, data=np.arange(1, 5, dtype="u1"), compressors=None)
    assert read(zarr.open_array(Reversing(LocalStore(tmp_path)))).tolist() == [4, 3, 2, 1]


@pytest.mark.parametrize("codec", ["zfpy", "pcodec"])
@pytest.mark.parametrize("name", ["zarr2", "zarr3", "zarr3-sharded"])
def test_a_missing_codec_is_named(tmp_path, name, codec):
    FORMATS[name](tmp_path, MATRIX)
    codecs = [{"name": f"numcodecs.{codec}", "configuration": {}}]
    if name == "zarr2":
        edit(tmp_path / "matrix.zarr/.zarray", compressor={"id": codec})
    elif name == "zarr3":
        edit(tmp_path / "matrix.zarr/zarr.json", codecs=codecs)
    else:
        (outer,) = json.loads((tmp_path / "matrix.zarr/zarr.json").read_text())["codecs"]
        outer["configuration"]["codecs"] = codecs
        edit(tmp_path / "matrix.zarr/zarr.json", codecs=[outer])
    assert refusal(read, tmp_path / "matrix.zarr").endswith(f"not installed; install {codec}")


def test_a_worker_without_the_codec_does_not_blame_the_chunk():
    codec = DirectCodec(np.dtype("f8"), (1,), (0,), ({"id": "pcodec"},))
    with pytest.raises(ImportError, match="install pcodec"):
        decode_chunk(codec, bytes(8), "0")
    with pytest.raises(CorruptDataError):
        decode_chunk(codec._replace(steps=({"id": "zlib"},)), bytes(8), "0")


@pytest.fixture
def unlistable(s3, tmp_path):
    """As on S3, whoever may not list is not told what is missing either."""

    def publish(name, matrix=MATRIX):
        operand, bucket = FORMATS[name](tmp_path, matrix), s3.bucket()
        for path in filter(os.path.isfile, tmp_path.rglob("*")):
            s3.put_directly(f"{bucket}/{path.relative_to(tmp_path)}", path.read_bytes())
        s3.intercept = lambda request: (
            403 if "/" not in request.path.strip("/") or not s3.holds(request.path[1:]) else None
        )
        return operand.replace(str(tmp_path), bucket)

    return publish


@pytest.mark.parametrize(
    "name",
    quick_only(
        [
            "zarr2",
            "zarr3-sharded",
            "zarr2-xarray",
            "zarr3-xarray",
            "zarr3-group-fragment",
            "netcdf3-packed",
        ],
        2,
        5,
    ),
)
def test_a_bucket_need_not_allow_listing(s3, unlistable, name):
    url = unlistable(name)
    operand = open_operand(url, s3.options)
    np.testing.assert_array_equal(read(operand), MATRIX)
    assert operand.source.fingerprint() == open_operand(url, s3.options).source.fingerprint()
    assert ("row" in operand.coordinates) == ("xarray" in name or "netcdf" in name)


def test_what_an_unlistable_bucket_hides_is_not_guessed(s3, unlistable):
    url = unlistable("zarr3-group", MATRIX - 1)
    assert "may not be listed" in refusal(open_operand, url, s3.options)
    source = open_operand(f"{url}#inner/matrix", s3.options).source
    assert "allow listing" in refusal(source.fingerprint, kind=StorageError)
    assert "c/0/0" in refusal(read, source, kind=StorageError)
    assert "Cannot read" in refusal(open_operand, f"{url}-2", s3.options, kind=StorageError)


@pytest.mark.parametrize("folder", ["", "data/2024"])
def test_a_store_zipped_on_macos_is_read(tmp_path, folder):
    FORMATS["zarr3"](tmp_path / "top" / folder, MATRIX)
    archive = shutil.make_archive(tmp_path / "a", "zip", tmp_path / "top")
    with zipfile.ZipFile(archive, "a") as file:
        file.writestr("__MACOSX/matrix.zarr/._zarr.json", b"\0\5\26\7")
        file.writestr(".DS_Store", b"\0")
    np.testing.assert_array_equal(read(archive), MATRIX)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("suffix", quick_only(["", "#outer", "#outer/inner", "/outer/inner"], 0, 3))
def test_a_nested_group_is_found_in_consolidated_metadata(tmp_path, web, zarr_format, suffix):
    data = xarray.Dataset({"x": (("t", "c"), GRID)}, {"t": [1, 2, 3, 4]})
    data.to_zarr(tmp_path / "a.zarr", group="outer/inner", zarr_format=zarr_format)
    operand = open_operand(f"{web.url}/a.zarr{suffix}")
    np.testing.assert_array_equal(read(operand), GRID)
    assert operand.coordinates["t"].values.tolist() == [1, 2, 3, 4]


def test_a_chained_url_takes_a_fragment(tmp_path):
    xarray.Dataset({"x": (("t", "c"), GRID), "y": ("t", GRID[0])}).to_zarr(tmp_path / "top/a.zarr")
    archive = shutil.make_archive(tmp_path / "a", "zip", tmp_path / "top")
    np.testing.assert_array_equal(read(f"zip://a.zarr::file://{archive}#x"), GRID)
