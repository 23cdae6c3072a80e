"""People's data through the public functions: every format, awkward shapes, labels and files."""

import itertools
import shutil
import warnings

import dask.array
import h5py
import netCDF4
import numpy as np
import pytest
import xarray
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import hcmm_dask as hcmm
from hcmm_dask.lab.testing.faults import FaultyWorkers, Paced
from tests.sources.formats import FORMATS, sample_matrix
from tests.sources.reading import refusal
from tests.sources.repeats import quick_only
from tests.support import eventually, gaussian, load, multiply_with, store

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

MATRIX = sample_matrix(37, 29)
CODES = ["khatri-rao", "chebyshev"]
NAMES = list(FORMATS)
PAIRS = list(zip(NAMES[::2], (2 * NAMES)[1::2], strict=False))
"""Two formats to a product, which halves the time that it takes to try them all."""


@pytest.fixture(params=quick_only(CODES, 1))
def multiply(request, client, tmp_path):
    """The stored product as xarray opens it; once as it comes, and once with decoding forced."""
    outputs = (tmp_path / f"product-{number}.zarr" for number in itertools.count())

    def run(a, b, **options):
        out = next(outputs)
        report = hcmm.multiply(a, b, out, client=client, code=request.param, **options)
        assert request.param != "chebyshev" or report.tiles_decoded == report.tiles
        return xarray.open_zarr(out, chunks=None)["product"]

    return run


def saved(path, array, **options):
    array.to_dataset(name="values").to_netcdf(path, **options)
    return path


@pytest.mark.parametrize(
    ("multiply", "first", "second"),
    [
        pytest.param(code, *pair, marks=() if code == CODES[number % 2] else pytest.mark.long)
        for number, pair in enumerate(PAIRS)
        for code in CODES
    ],
    indirect=["multiply"],
)
def test_every_format_gives_the_same_product(multiply, tmp_path_factory, first, second):
    a, b = (FORMATS[name](tmp_path_factory.mktemp("operand"), MATRIX) for name in (first, second))
    product = multiply(a, b, transpose_a=True, dtype="float64")
    norms = np.linalg.norm(MATRIX, axis=0)
    assert (abs(product.values - MATRIX.T @ MATRIX) <= 1e-12 * np.outer(norms, norms)).all()


def test_one_tile_with_a_long_sum_uses_several_workers(client, tmp_path):
    a, b = store(tmp_path / "a", np.ones((8, 80_000)), (8, 5000)), tmp_path / "b.npy"
    np.save(b, np.ones((80_000, 8)))
    report = multiply_with(Paced(0.2), a, b, tmp_path / "c", client)
    assert (load(tmp_path / "c") == 80_000).all()
    assert len({task.worker for task in report.timeline if task.outcome == "kept"}) > 1


def test_half_floats_in_odd_chunks(client, tmp_path):
    zarr.create_array(
        tmp_path / "a", shape=(1400, 3600), chunks=(52, 58), dtype="f2", compressors=None
    )
    for row in range(27):  # Zarr itself takes seconds to write this many chunks
        (folder := tmp_path / f"a/c/{row}").mkdir(parents=True)
        for column in range(63):
            np.full((52, 58), 2, "<f2").tofile(folder / str(column))
    product = hcmm.matmul(tmp_path / "a", np.ones((3600, 25), "f4"), client=client)
    assert product.dtype == np.float32
    assert (product[...] == 7200).all()


def test_a_permutation_on_workers_with_several_threads():
    tall, order = gaussian(100_000, 3), [2, 0, 1]
    with FaultyWorkers(1, 4) as workers:
        for _ in range(3):
            product = hcmm.matmul(tall, np.eye(3)[:, order], client=workers.client)
            np.testing.assert_allclose(product, tall[:, order], rtol=0, atol=1e-11)


def test_a_product_larger_than_the_disk_is_planned_and_refused(client, tmp_path):
    x = tmp_path / "x"
    zarr.create_array(x, shape=(1_000_000, 1000), chunks=(10_000, 1000), dtype="f8")
    assert "8 TB" in str(hcmm.plan(x, x, transpose_b=True, workers=16)).replace("8.0", "8")
    if shutil.disk_usage(tmp_path).free > 8e12:
        pytest.skip("this disk would hold it")
    options = {"transpose_b": True, "client": client, "kind": hcmm.StorageError}
    assert "TB" in refusal(hcmm.multiply, x, x, tmp_path / "c", **options)
    assert [path.name for path in tmp_path.iterdir()] == ["x"]


def vector(values, labels):
    return xarray.DataArray(values, {"x": labels}, "x")


def test_labels_are_aligned(multiply, tmp_path):
    a = saved(tmp_path / "a.nc", vector([1, 2, 3], [10, 20, 30]))
    assert multiply(a, vector([100, 10, 1], [30, 20, 10]), dim="x") == 321
    tenths = np.arange(11) / 10
    assert multiply(vector([2] * 11, tenths), vector([5] * 11, tenths.astype("f4")), dim="x") == 110
    message = refusal(multiply, a, vector([1, 1, 1], [20, 30, 40]), dim="x")
    assert "only in A (10)" in message
    assert "only in B (40)" in message


def test_a_name_on_both_sides_is_kept_twice(multiply):
    x = xarray.DataArray([[1, 2], [3, 4], [5, 6]], dims=("s", "f"))
    product = multiply(x, x, dim="s")
    assert product.dims == ("f", "f_b")
    assert product.values.tolist() == [[35, 44], [44, 56]]


def test_regridding_sums_over_two_dimensions(multiply):
    field = xarray.DataArray(np.arange(32).reshape(2, 4, 4), dims=("time", "lat", "lon"))
    halves = np.eye(2).repeat(2, axis=1) / 2
    weights = xarray.DataArray(
        np.einsum("ya,xo->yxao", halves, halves), dims=("y", "x", "lat", "lon")
    )
    product = multiply(field, weights, dim=("lat", "lon"))
    assert product.dims == ("time", "y", "x")
    np.testing.assert_allclose(product[0], [[2.5, 4.5], [10.5, 12.5]])


def test_zeros_are_zeros_whoever_wrote_them(multiply, tmp_path):
    values = np.array([[0, 1], [2, 0]], "i4")
    store(tmp_path / "two", values, zarr_format=2, fill_value=0)
    dask.array.from_array(values).to_zarr(str(tmp_path / "dask"))
    with h5py.File(tmp_path / "h5", "w") as file:
        file["values"] = values
    zarr.create_group(tmp_path / "group").create_array("values", data=values)
    for name in ("two", "dask", "h5", "group"):
        assert multiply(tmp_path / name, tmp_path / name).values.tolist() == [[2, 0], [0, 2]]


def test_packing_is_decoded_and_not_carried_over(multiply, tmp_path):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 273.0, "_FillValue": -32768}
    kelvin = xarray.DataArray([[280.0, 290], [300, 310]], dims=("y", "x"))
    path = saved(tmp_path / "t.nc", kelvin, encoding={"values": packing})
    np.testing.assert_allclose(multiply(path, path), [[165400, 171100], [177000, 183100]])


def test_a_reanalysis_with_a_negative_scale(multiply, tmp_path):
    dims = ("month", "level", "latitude", "longitude")
    wind = xarray.DataArray(9 * gaussian(2, 3, 11, 16), {"latitude": np.arange(11.0)[::-1]}, dims)
    packing = {"dtype": "i2", "scale_factor": -0.0016, "add_offset": 2.7, "_FillValue": -32768}
    path = saved(tmp_path / "u.nc", wind, engine="scipy", encoding={"values": packing})
    summed, u = ["month", "level", "longitude"], xarray.load_dataarray(path)
    product = multiply(f"{path}#values", f"{path}#values", dim=summed)
    expected = xarray.dot(u, u.rename(latitude="latitude_b"), dim=summed)
    xarray.testing.assert_allclose(product, expected, rtol=0, atol=1e-7)


def test_zarr_2_in_fortran_order(multiply, tmp_path):
    values = np.arange(20_000, dtype="i4").reshape(100, 200).T
    x = store(tmp_path / "x", values, (30, 40), zarr_format=2, order="F")
    product = multiply(x, x, transpose_a=True).values
    assert (product[0, 0], product.trace()) == (2646700, 2666466670000)


def test_other_formats_are_named_with_a_way_to_convert_them(client, tmp_path):
    np.savez(tmp_path / "several.npz", np.eye(3))
    (tmp_path / "table.csv").write_text("1,2\n3,4\n")
    (tmp_path / "forecast.grib").write_bytes(b"GRIB\0\0\0\2" + bytes(20))
    np.save(tmp_path / "objects.npy", np.array([{}, 1], object))
    for name, words in {
        "several.npz": (".npz", "unzip"),
        "table.csv": ("CSV", "loadtxt"),
        "forecast.grib": ("GRIB", "cfgrib"),
        "objects.npy": ("Python objects", "astype"),
    }.items():
        path = tmp_path / name
        message = refusal(hcmm.multiply, path, path, tmp_path / "c", client=client)
        assert all(word in message for word in words)


@st.composite
def operands(draw, lengths):
    """Two arrays with dimensions in any order, and B's labels in any order along the sums."""
    names = draw(st.permutations(["time", "lat", "lon", "level", "member", "é x", "dim_0"]))
    sizes = draw(lengths)
    counts = list(itertools.accumulate(map(len, sizes), initial=0))
    summed, left, right = (names[start:stop] for start, stop in itertools.pairwise(counts))
    size = dict(zip(names, itertools.chain(*sizes), strict=False))
    labels = {name: 10 * np.arange(length) for name, length in size.items()}
    arrays = []
    for seed, own in enumerate((left, right)):
        dims = draw(st.permutations([*own, *summed]))
        values = gaussian(*(size[name] for name in dims), seed=seed)
        arrays.append(xarray.DataArray(values, {name: labels[name] for name in dims}, dims))
    shuffles = {name: draw(st.permutations(range(size[name]))) for name in summed}
    return arrays[0], arrays[1].isel(shuffles), draw(st.permutations(summed))


def lengths(least, most, shortest, longest):
    return st.lists(st.integers(shortest, longest), min_size=least, max_size=most)


SMALL = st.tuples(lengths(1, 3, 1, 4), lengths(0, 2, 1, 4), lengths(0, 2, 1, 4))
LARGE = st.tuples(lengths(2, 2, 11, 17), lengths(3, 3, 10, 13), lengths(2, 2, 31, 41))


@settings(max_examples=10)
@given(operands(SMALL), st.sampled_from(["khatri-rao", "chebyshev"]))
def test_products_by_name_agree_with_xarray(client, case, code):
    a, b, dim = case
    product = hcmm.matmul(a, b, dim=dim, code=code, client=client)
    xarray.testing.assert_allclose(product, xarray.dot(a, b, dim=dim), rtol=0, atol=1e-10)


@settings(max_examples=3)
@given(operands(LARGE), st.sampled_from(["khatri-rao", "chebyshev"]))
def test_stored_products_of_many_tiles_agree_with_xarray(client, tmp_path_factory, case, code):
    (a, b, dim), folder = case, tmp_path_factory.mktemp("many")
    paths = saved(folder / "a.nc", a), saved(folder / "b.nc", b)
    report = hcmm.multiply(*paths, folder / "c", dim=dim, code=code, client=client)
    product = xarray.open_zarr(folder / "c")["product"]
    assert report.tiles > 1
    assert product.data.npartitions > 1
    expected = xarray.dot(a, b, dim=dim, optimize=True)
    xarray.testing.assert_allclose(product.compute(), expected, rtol=0, atol=1e-9)


def test_a_workers_warning_of_netcdfs_default_fill_reaches_the_client(client, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 2)
        file.createVariable("v", "i2", "x")[:] = np.ma.array([1, 2], mask=[0, 1])
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert hcmm.matmul(tmp_path / "a.nc", [1, 1], client=client) == 1 - 32767
        eventually(lambda: any("for a masked value" in str(one.message) for one in caught))
