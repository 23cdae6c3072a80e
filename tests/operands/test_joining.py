"""Lists and patterns of files as one operand."""

import h5py
import numpy as np
import pytest
import xarray as xr

import hcmm_dask as hcmm
from hcmm_dask.multiplication import Multiplication
from hcmm_dask.options import parse_options
from tests.support import gaussian, store

YEARS = 2009, 2010, 2012


@pytest.fixture
def files(tmp_path):
    """Each has its own packing, chunks and origin of time. Their names sort wrongly as text."""
    paths = []
    for number, year in enumerate(YEARS):
        time = xr.date_range(f"{year}-01-01", periods=20 + number, freq="D")
        field = xr.DataArray(
            gaussian(len(time), 4, 5), {"time": time, "lat": np.arange(4)}, ("time", "lat", "lon")
        )
        encoding = {
            "tas": {"dtype": "i2", "scale_factor": 0.01 * (number + 1), "_FillValue": -999}
            | {"zlib": True, "chunksizes": (3 + number, 4, 5)},
            "time": {"units": f"days since {year}-01-01"},
        }
        paths.append(tmp_path / f"tas_{year - 2000}.nc")
        field.rename("tas").to_netcdf(paths[-1], engine="h5netcdf", encoding=encoding)
    return paths


def concatenated(paths):
    return xr.concat([xr.load_dataarray(path) for path in paths], "time")


@pytest.mark.parametrize("kind", ["list", "pattern", "pattern and name"])
@pytest.mark.parametrize("dim", [["time"], ["lat", "lon"]])
def test_yearly_files_are_one_operand(client, tmp_path, files, kind, dim):
    operand = files if kind == "list" else f"{tmp_path}/tas_*.nc" + "#tas" * ("name" in kind)
    report = hcmm.multiply(operand, operand, tmp_path / "c", dim=dim, client=client)
    whole = concatenated(files)
    other = whole.rename({name: f"{name}_b" for name in whole.dims if name not in dim})
    ours = xr.load_dataarray(tmp_path / "c", engine="zarr")
    xr.testing.assert_allclose(ours, xr.dot(whole, other, dim=dim))
    assert report.plan.symmetric


def test_a_list_keeps_its_order_and_may_mix_formats(client, tmp_path):
    a = np.arange(12).reshape(4, 3)
    np.save(tmp_path / "b.npy", a[:1].astype("i1"))
    np.save(tmp_path / "empty.npy", a[:0])
    paths = [tmp_path / "b.npy", tmp_path / "empty.npy", store(tmp_path / "a", a[1:])]
    np.testing.assert_array_equal(hcmm.matmul(paths, a.T, client=client)[...], a @ a.T)


def test_more_files_than_may_be_open(client, tmp_path):
    a = gaussian(150, 3)
    for number, row in enumerate(a):
        with h5py.File(tmp_path / f"{number}.h5", "w") as file:
            file.create_dataset("x", data=row[None], compression="lzf")
    product = hcmm.matmul(f"{tmp_path}/*.h5", np.eye(3), client=client)
    np.testing.assert_array_equal(product[...], a)


def test_a_new_file_outdates_the_product(client, tmp_path, files):
    pattern, options = f"{tmp_path}/tas_*.nc", {"dim": "time"}
    hcmm.multiply(pattern, pattern, tmp_path / "c", client=client, **options)
    product = Multiplication(pattern, pattern, tmp_path / "c", parse_options(options))
    assert product.is_up_to_date()
    (tmp_path / "tas_13.nc").write_bytes(files[0].read_bytes())
    assert not product.is_up_to_date()


def test_brackets_in_a_folders_name_are_no_part_of_a_pattern(tmp_path):
    (folder := tmp_path / "run[1]").mkdir()
    for name in "ab":
        np.save(folder / name, np.ones((2, 3)))
    assert hcmm.plan(f"{folder}/*.npy", np.ones(3), workers=1).shape == (4,)


def test_a_name_that_looks_like_a_pattern_is_that_file(client, tmp_path):
    np.save(tmp_path / "a[1].npy", np.ones((2, 2)))
    np.save(tmp_path / "a1.npy", np.zeros((2, 2)))
    assert hcmm.matmul(tmp_path / "a[1].npy", np.ones(2), client=client)[0] == 2


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda field: field.isel(lon=slice(2)), "differ only in the length"),
        (lambda field: field.assign_coords(lat=field.lat[::-1].values), "labels of 'lat'"),
        (lambda field: field.convert_calendar("noleap"), "different calendars"),
    ],
)
def test_files_that_do_not_belong_together_are_refused(files, change, reason):
    change(xr.load_dataarray(files[1])).drop_encoding().to_netcdf(files[1], engine="h5netcdf")
    with pytest.raises(hcmm.InputError, match=reason):
        hcmm.plan(files, files, dim="time", workers=1)


def test_a_pattern_without_matches_is_refused(tmp_path):
    with pytest.raises(hcmm.InputError, match="nothing matches"):
        hcmm.plan(f"{tmp_path}/*.nc", np.ones(2), workers=1)
