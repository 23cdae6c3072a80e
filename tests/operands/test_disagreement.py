"""A product by position warns of ignored labels, once, whatever kinds its operands are."""

import itertools
import warnings

import numpy as np
import pandas
import pytest
import xarray as xr
import zarr

import hcmm_dask as hcmm
from tests.sources.repeats import quick_only

KINDS = ["DataArray", "NetCDF", "Zarr array", "pandas"]
LABELS = {
    "numbers": np.array([1.5, 2.5, 3.5]),
    "text": np.array(["a", "b", "c"], object),
    "dates": pandas.date_range("2000", periods=3),
}


def vector(kind, labels, path):
    array = xr.DataArray(np.ones(3), {"lat": labels}, "lat", "v")
    if kind == "NetCDF":
        array.to_netcdf(path, engine="h5netcdf")
        return path
    if kind == "Zarr array":
        array.to_zarr(path, consolidated=False)
        return zarr.open_array(path, path="v")
    return array.to_series() if kind == "pandas" else array


def warnings_of(a, b, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        hcmm.plan(a, b, workers=1, **options)
    return [str(one.message) for one in caught if one.category is UserWarning]


@pytest.mark.parametrize("name", quick_only(LABELS, 2))
def test_every_pair_of_kinds_warns_once_of_another_order(tmp_path, name):
    upright, flipped = (
        [vector(kind, LABELS[name][::step], tmp_path / f"{kind}{step}") for kind in KINDS]
        for step in (1, -1)
    )
    for a, at in itertools.product(upright, range(len(KINDS))):
        assert warnings_of(a, upright[at]) == []
        (message,) = warnings_of(a, flipped[at])
        assert message.startswith("The labels")


def test_files_get_the_very_warnings_of_data_arrays(tmp_path):
    a = xr.DataArray(np.ones((3, 3)), {"lat": [1, 2, 3]}, ("time", "lat"), "v")
    b = a.T.isel(lat=[2, 1, 0])
    a.to_netcdf(tmp_path / "a.nc"), b.to_netcdf(tmp_path / "b.nc")
    assert warnings_of(tmp_path / "a.nc", tmp_path / "b.nc") == warnings_of(a, b) != []
    assert warnings_of(tmp_path / "a.nc", tmp_path / "b.nc", dim="lat") == []


@pytest.mark.parametrize("coordinates", [{}, {"row": [5, 6], "column": [5, 6]}])
def test_names_alone_give_a_warning_only_for_two_data_arrays(tmp_path, coordinates):
    a, path = xr.DataArray(np.eye(2), coordinates, ("row", "column"), "v"), tmp_path / "a.nc"
    a.to_netcdf(path)
    assert warnings_of(path, path) == warnings_of(a, path) == warnings_of(path, a.T) == []
    assert "xarray's @ would sum over" in warnings_of(a, a)[0]


def test_a_square_file_that_lacks_its_transpose_gives_a_warning(tmp_path):
    path, coordinates = tmp_path / "a.nc", {"year": [1990, 1991], "lat": [10, 20]}
    xr.DataArray(np.eye(2), coordinates, name="v").to_netcdf(path)
    assert "A has 10, 20 and B has 1990, 1991" in warnings_of(path, path)[0]
    assert warnings_of(path, path, transpose_a=True) == []


def test_labels_that_nobody_chose_give_no_warning(tmp_path):
    field = xr.DataArray(np.ones(3), {"lat": [10, 20, 30]}, "lat")
    assert warnings_of(field, pandas.Series([1, 2, 3])) == []
    assert warnings_of(field.assign_coords(lat=[2, 1, 0]), pandas.Series([1, 2, 3]))
    hcmm.multiply(np.eye(2), np.eye(2), tmp_path / "c")
    assert warnings_of(tmp_path / "c", tmp_path / "c") == []


def test_stacks_in_another_order_give_a_warning():
    x = xr.DataArray(np.ones((2, 3, 3)), {"run": [1, 2]}, ("run", "i", "k"))
    assert warnings_of(x, x, transpose_b=True) == []
    assert "batch='run'" in warnings_of(x, x[::-1], transpose_b=True)[0]
