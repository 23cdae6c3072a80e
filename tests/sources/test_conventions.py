"""Packing, missing values and signs are decoded as the file means them."""

import warnings

import h5py
import netCDF4
import numpy as np
import pytest
import xarray
import zarr

from hcmm_dask.operands.opening import open_operand
from hcmm_dask.sources import boxes
from hcmm_dask.sources.boxes import read_whole
from tests.sources.formats import XARRAY_WRITERS
from tests.sources.reading import contracted, evaluate, read, refusal

NAN = np.nan
ENCODINGS = [
    ([[1.5, NAN], [0, 4]], {"_FillValue": -9999.0}),
    ([[1.5, NAN], [0, 4]], {"dtype": "f4", "_FillValue": None, "missing_value": 1e20}),
    ([[1, NAN], [0, 4]], {"dtype": "i2", "_FillValue": -1}),
    ([[1, NAN], [0, 2**30 + 1]], {"dtype": "i4", "_FillValue": -1}),
    ([[1.5, NAN], [3, 4]], {"dtype": "i2", "scale_factor": 0.5, "_FillValue": 0}),
    (
        [[1.5, NAN], [0, 4]],
        {"dtype": "i1", "scale_factor": -0.5, "add_offset": 2.0, "_FillValue": 99},
    ),
    ([[200, NAN], [0, 4]], {"dtype": "i1", "_Unsigned": "true", "_FillValue": -1}),
    ([[True, False], [False, False]], {}),
]


@pytest.mark.parametrize("write", XARRAY_WRITERS.values(), ids=XARRAY_WRITERS)
@pytest.mark.parametrize(("values", "encoding"), ENCODINGS)
def test_what_xarray_wrote_comes_back(tmp_path, monkeypatch, write, values, encoding):
    monkeypatch.setattr(boxes, "LOCAL_BLOCK_BYTES", 8)
    write(
        xarray.Dataset({"v": xarray.Variable(("x", "y"), values, None, encoding)}), tmp_path / "v"
    )
    np.testing.assert_array_equal(read(tmp_path / "v"), values)
    assert (read(tmp_path / "v").dtype == bool) == (np.asarray(values).dtype == bool)


@pytest.mark.parametrize("file_format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_floats_that_netcdf_never_wrote_are_missing(tmp_path, file_format, dtype):
    with netCDF4.Dataset(tmp_path / "file.nc", "w", format=file_format) as file:
        file.createDimension("x", 2)
        file.createVariable("v", dtype, ("x",))[0] = 1
    np.testing.assert_array_equal(
        read(tmp_path / "file.nc"), np.array([1, NAN], dtype), strict=True
    )


@pytest.mark.parametrize("labels", [None, 2, 5])
@pytest.mark.parametrize(("dtype", "fill"), [("f4", None), ("f8", NAN), ("i2", -1)])
def test_netcdf_variables_are_as_long_as_their_unlimited_dimension(tmp_path, dtype, fill, labels):
    with netCDF4.Dataset(path := tmp_path / "file.nc", "w") as file:
        file.createDimension("x", 2)
        file.createDimension("t", None)
        file.createVariable("short", dtype, ("x", "t"), fill_value=fill)[:, :3] = 7
        file.createVariable("empty", dtype, ("t",), fill_value=fill)
        file.createGroup("inner").createVariable("long", dtype, ("t",))[:5] = 1
        if labels:
            file.createVariable("t", "f8", ("t",))[:labels] = np.arange(labels)
    expected = np.array([[7, 7, 7, NAN, NAN]] * 2)
    source = open_operand(f"{path}#short").source
    for box in (np.s_[:, :], np.s_[1:, :2], np.s_[:1, 2:4], np.s_[:, 4:]):
        source.read_into(box, out := np.zeros_like(expected[box]))
        np.testing.assert_array_equal(out, expected[box])
    np.testing.assert_array_equal(read(f"{path}#empty"), [NAN] * 5)
    assert open_operand(f"{path}#inner/long").source.shape == (5,)


def test_netcdf_records_that_h5py_has_deleted_copied_or_linked(tmp_path):
    data = xarray.Dataset({"v": ("t", [1, 2]), "gone": ("t", [3, 4])}, {"t": [5, 6]})
    data.to_netcdf(tmp_path / "file.nc", unlimited_dims=["t"])
    with h5py.File(tmp_path / "file.nc", "a") as file, h5py.File(tmp_path / "new.h5", "w") as new:
        del file["gone"]
        file.copy("t", new)
        new["v"] = h5py.ExternalLink("file.nc", "v")
    assert read(tmp_path / "file.nc").tolist() == read(f"{tmp_path}/new.h5#v").tolist() == [1, 2]
    assert read(f"{tmp_path}/new.h5#t").tolist() == [5, 6]


def test_plain_hdf5_is_not_padded_to_its_scale(tmp_path):
    with h5py.File(tmp_path / "file.h5", "w") as file:
        file.create_dataset("t", data=np.arange(5), maxshape=(None,)).make_scale()
        file.create_dataset("v", data=np.ones(3), maxshape=(None,)).dims[0].attach_scale(file["t"])
    operand = open_operand(tmp_path / "file.h5")
    assert (operand.source.shape, operand.dims, operand.coordinates) == ((3,), ("t",), {})


def stored_with(folder, values, **attributes):
    with h5py.File(folder / "file.h5", "w") as file:
        file.create_dataset("v", data=values).attrs.update(attributes)
    return folder / "file.h5"


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int16([0, 1]), {"_FillValue": NAN}, np.int16([0, 1])),
        (np.int8([-15, 1]), {"missing_value": -9999}, np.int8([-15, 1])),
        (np.int8([1, 2]), {"missing_value": 1.5}, np.int8([1, 2])),
        (np.int16([1, 2, 3]), {"missing_value": [1, 3]}, np.float32([NAN, 2, NAN])),
        (np.float32([1e20, 1]), {"missing_value": 1e20}, np.float32([NAN, 1])),
        (np.float32([-99, 1]), {"missing_value": "-99"}, np.float32([NAN, 1])),
        (np.float16([np.inf, 1]), {"missing_value": 1e20}, np.float16([np.inf, 1])),
        (np.int8([-1, -2]), {"_Unsigned": "true", "_FillValue": 255}, np.float32([NAN, 254])),
        (np.uint8([255]), {"_Unsigned": "false"}, np.int8([-1])),
        (np.int16([30000]), {"scale_factor": 10}, np.float64([300000])),
        (np.int16([3]), {"scale_factor": np.float32([0.5])}, np.float32([1.5])),
        (np.int32([2**30 + 1]), {"scale_factor": np.float32(1)}, np.float64([2**30 + 1])),
        (np.int64([2**62, 2**62 + 1]), {"_FillValue": 2**62 + 1}, np.float64([2**62, NAN])),
    ],
)
def test_attributes_of_another_type_than_the_data(tmp_path, stored, attributes, expected):
    np.testing.assert_array_equal(
        read(stored_with(tmp_path, stored, **attributes)), expected, strict=True
    )


@pytest.mark.parametrize("scale", ["large", [1.0, 2.0], NAN])
def test_a_scale_that_is_no_number_is_refused(tmp_path, scale):
    assert "scale_factor" in refusal(open_operand, stored_with(tmp_path, [1], scale_factor=scale))


@pytest.mark.filterwarnings("ignore:.*where xarray")
def test_the_fill_value_0_of_zarr_2_is_zero_unless_an_attribute_says_otherwise(tmp_path, caplog):
    array = zarr.create_array(
        tmp_path, data=np.int32([[0, 1], [2, 0]]), zarr_format=2, fill_value=0
    )
    array.attrs["_ARRAY_DIMENSIONS"] = ["x", "y"]
    assert evaluate(contracted(array, array)).tolist() == [[2, 0], [0, 2]]
    assert "it is read as zero" in caplog.text
    caplog.clear()
    array.attrs["_FillValue"] = None
    assert read(array).tolist() == [[0, 1], [2, 0]]
    array.attrs["_FillValue"] = 0
    np.testing.assert_array_equal(read(array), [[NAN, 1], [2, NAN]])
    assert not caplog.text


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_the_fill_value_of_a_plain_zarr_array_is_a_value(tmp_path, zarr_format):
    zarr.full((2,), -1, store=tmp_path, dtype="i4", zarr_format=zarr_format)
    assert read(tmp_path).tolist() == [-1, -1]


def masked_by_netcdf4(path, dtype, form="NETCDF4", fill_value=None, **attributes):
    """Have netCDF4 write 1, a masked value and 3 into a variable without `_FillValue`."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("x", 3)
        variable = file.createVariable("v", dtype, "x", fill_value=fill_value)
        variable.setncatts(attributes)
        variable[:] = np.ma.array([1, 2, 3], mask=[0, 1, 0])
        assert "_FillValue" not in variable.ncattrs()
    return path


@pytest.mark.parametrize("attributes", [{"scale_factor": 0.5}, {"add_offset": np.float32(1)}])
@pytest.mark.parametrize(
    ("dtype", "form", "fill_value"),
    [
        ("i2", "NETCDF4", None),
        ("i2", "NETCDF4", False),
        ("u2", "NETCDF4", None),
        ("i4", "NETCDF3_CLASSIC", None),
    ],
)
def test_netcdfs_default_fill_is_a_gap_among_scaled_integers(
    tmp_path, dtype, form, fill_value, attributes
):
    path = masked_by_netcdf4(tmp_path / "a.nc", dtype, form, fill_value, **attributes)
    np.testing.assert_array_equal(read_whole(open_operand(path).source), [1, np.nan, 3])


@pytest.mark.parametrize(("dtype", "fill_value"), [("i2", None), ("u4", None), ("f4", False)])
def test_netcdfs_default_fill_among_plain_numbers_gives_a_warning(tmp_path, dtype, fill_value):
    source = open_operand(masked_by_netcdf4(tmp_path / "a.nc", dtype, fill_value=fill_value)).source
    with warnings.catch_warnings(action="error"):
        source.read_into((slice(0, 1),), np.empty(1))
    with pytest.warns(UserWarning, match="which NetCDF stores for a masked value"):
        assert read_whole(source)[1] == netCDF4.default_fillvals[dtype]
