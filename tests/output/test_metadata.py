"""A product's metadata, with chunks written as workers write them, opens everywhere."""

import warnings

import google_crc32c
import numpy as np
import pytest
import xarray
import zarr

import hcmm_dask as hcmm
from hcmm_dask.operands.opening import open_operand
from hcmm_dask.operands.operand import Operand
from hcmm_dask.output.encoding import CellFormat
from hcmm_dask.output.metadata import Labels, product_metadata
from tests.sources.formats import XARRAY_WRITERS
from tests.sources.reading import ArraySource, contracted, evaluate, labelled, read

pytestmark = pytest.mark.filterwarnings("error")


def write_product(folder, contraction, attributes=None):
    values = evaluate(contraction)
    labels = Labels(contraction.dims, contraction.shape, contraction.coordinates)
    form = CellFormat(values.shape, values.shape)
    objects = product_metadata(labels, {"product": values.dtype}, form, attributes or {})
    if values.size:
        stored = values.astype(values.dtype.newbyteorder("<")).tobytes()
        checksum = google_crc32c.value(stored).to_bytes(4, "little")
        objects["product/c" + "/0" * values.ndim] = stored + checksum
    for key, data in objects.items():
        (folder / key).parent.mkdir(parents=True, exist_ok=True)
        (folder / key).write_bytes(data)
    return xarray.open_zarr(folder, chunks=None)


@pytest.mark.parametrize("dtype", ["f8", "f4", "i8", "c16", "bool"])
@pytest.mark.parametrize("shapes", [((2, 3), (3, 2)), ((3,), (3,)), ((0, 3), (3, 2))])
def test_every_reader_opens_the_product(tmp_path, dtype, shapes):
    a, b = (np.resize(np.eye(3, dtype=dtype), shape) for shape in shapes)
    contraction = contracted(*(Operand.unlabelled(ArraySource(values)) for values in (a, b)))
    dataset = write_product(tmp_path, contraction, {"version": np.int64(1)})
    assert dataset.attrs == {"version": 1}
    assert dataset["product"].dims == contraction.dims
    array = zarr.open_array(f"{tmp_path}/product")
    for values in (dataset["product"].values, array[...], read(tmp_path)):
        np.testing.assert_array_equal(values, a @ b, strict=True)
    np.testing.assert_equal(array.fill_value, np.nan if array.dtype.kind in "fc" else 0)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("name", [*XARRAY_WRITERS, "memory"])
def test_coordinates_reach_the_product_and_encodings_do_not(tmp_path, name, calendar):
    times = xarray.date_range("2001-02-27", periods=3, freq="36h", calendar=calendar)
    coordinates = {
        "time": ("time", times, {"axis": "T"}),
        "site": ["Åre", "Cork"],
        "x": [1, 2],
        "height": ("site", np.float32([0.1, np.nan]), {"units": "m", "range": np.int32([0, 9])}),
        "lead": (("time", "site"), np.arange(6).reshape(3, 2).astype("m8[h]").astype("m8[s]")),
        "wet": ("site", [True, False]),
        "model": "one",
        "level": 850,
    }
    a = xarray.DataArray(np.arange(12.0).reshape(3, 2, 2), coordinates, ("time", "site", "x"))
    a.attrs["units"] = "K"
    a.encoding = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    a["height"].encoding = {"_FillValue": -9999}
    b = xarray.DataArray([10.0, 1000.0], {"x": [2, 1]})
    if name != "memory":
        with warnings.catch_warnings(action="ignore"):  # Zarr warns of strings of fixed width.
            XARRAY_WRITERS[name](a.to_dataset(name="a"), tmp_path / "a")
    operand = labelled(a) if name == "memory" else tmp_path / "a"
    product = write_product(tmp_path / "out", contracted(operand, labelled(b), ("x",)))["product"]
    xarray.testing.assert_identical(
        product, xarray.dot(a, b).drop_attrs(deep=False).rename("product")
    )
    assert "scale_factor" not in product.encoding
    again = open_operand(tmp_path / "out")
    assert again.dims == ("time", "site")
    assert set(again.coordinates) == set(product.coords)


def test_dates_in_other_units_are_the_same_labels(tmp_path):
    for name, units, numbers in (("a", "days", [0, 1, 2]), ("b", "hours", [48, 24, 0])):
        time = ("time", numbers, {"units": f"{units} since 2000-02-28", "calendar": "noleap"})
        values = [1, 2, 3] if name == "a" else [100, 10, 1]
        xarray.Dataset({"v": ("time", values)}, {"time": time}).to_netcdf(
            tmp_path / name, engine="scipy"
        )
    assert evaluate(contracted(tmp_path / "a", tmp_path / "b", ("time",))) == 321


def test_a_packed_matrix_squared_does_not_wrap(tmp_path):
    heat = xarray.DataArray([[280.0, 290.0], [300.0, 310.0]], dims=("x", "y"))
    heat.encoding = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 273.0, "_FillValue": -32768}
    heat.to_netcdf(tmp_path / "heat.nc", engine="scipy")
    square = contracted(tmp_path / "heat.nc", tmp_path / "heat.nc")
    product = write_product(tmp_path / "out", square)
    np.testing.assert_allclose(product["product"], [[165400, 171100], [177000, 183100]], rtol=1e-14)


def test_awkward_names_and_empty_labels_are_stored(tmp_path):
    coordinates = {"product": ["tea", "jam"], "m/s": ("product", [1, 2]), "a b": 0, "none": []}
    a = labelled(xarray.DataArray(np.ones((2, 0, 1)), coordinates, ("product", "none", "x")))
    product = write_product(tmp_path, contracted(a, a, ("x",)))["product"]
    assert product.dims == ("product_a", "none", "product_b", "none_b")
    assert set(product.coords) == {*product.dims, "m_s", "m_s_b", "a_b"}


@pytest.mark.filterwarnings("default")
def test_a_product_converts_to_netcdf_without_its_provenance(tmp_path):
    hcmm.multiply(np.eye(2), np.eye(2), tmp_path / "c")
    stored = xarray.open_zarr(tmp_path / "c", chunks=None)
    assert stored.attrs["hcmm"]["format"] == 1
    for convertible in (stored["product"], stored.drop_attrs(deep=False)):
        convertible.to_netcdf(tmp_path / "c.nc", engine="h5netcdf")
        np.testing.assert_array_equal(xarray.load_dataarray(tmp_path / "c.nc"), np.eye(2))


def test_labels_that_count_days_between_dates_are_stored(tmp_path):
    lead = np.array([24, 48], "m8[h]") // np.timedelta64(1, "D")
    field = xarray.DataArray(np.eye(2), {"lead": ("x", lead)}, ("x", "y"))
    hcmm.multiply(field, np.ones(2), tmp_path / "out")
    assert xarray.load_dataarray(tmp_path / "out", engine="zarr")["lead"].values.tolist() == [1, 2]
