"""Lists and patterns of files as one operand."""

import warnings

import cftime
import h5py
import numpy as np
import pytest
import scipy.sparse
import xarray as xr

import hcmm_dask as hcmm
from hcmm_dask.operands.labels.restoring import labelled
from hcmm_dask.operands.opening import open_operand
from hcmm_dask.options import parse_options
from hcmm_dask.output.metadata import Labels
from hcmm_dask.product.multiplication import Multiplication
from hcmm_dask.sources.boxes import read_whole
from tests.sources.repeats import quick_only
from tests.support import gaussian, load, store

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


@pytest.mark.parametrize("kind", quick_only(["list", "pattern", "pattern and name"], 2))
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
    with pytest.warns(UserWarning, match="overlap"):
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


def values_of(operand):
    return read_whole(open_operand(operand).source)


def save_days(folder, name, days, lat=(1.0, 2.0, 3.0), units="degrees_north", **encoding):
    """Write a field whose values tell their day."""
    time = np.datetime64("2000-01-01", "ns") + np.array(days) * np.timedelta64(1, "D")
    coordinates = {"time": time, "lat": ("lat", np.asarray(lat), {"units": units})}
    field = xr.DataArray(np.add.outer(days, [0.1, 0.2, 0.3]), coordinates, ("time", "lat"), "v")
    field.to_netcdf(folder / name, engine="h5netcdf", encoding={"time": encoding})
    return folder / name


def test_overlapping_days_are_shown(tmp_path):
    paths = [save_days(tmp_path, "a.nc", range(6)), save_days(tmp_path, "b.nc", range(4, 10))]
    with pytest.warns(UserWarning, match="overlap.*2 labels.*2000-01-05.*2000-01-06") as caught:
        assert hcmm.plan(paths, np.ones(3), workers=1).shape == (12,)
    assert [one.filename for one in caught] == [__file__]


def test_time_that_runs_backwards_by_a_pattern_is_shown(tmp_path):
    paths = [save_days(tmp_path, f"m_{x}.nc", [at]) for at, x in enumerate(["jan", "feb", "mar"])]
    with pytest.warns(UserWarning, match="backwards where .*m_jan.nc#v follows .*m_feb.nc"):
        open_operand(f"{tmp_path}/m_*.nc")
    with warnings.catch_warnings(action="error"):
        open_operand(paths)


@pytest.mark.parametrize("coordinates", [{"lat": [1, 2]}, {}])
def test_fields_with_a_scalar_time_get_advice_that_works(tmp_path, coordinates):
    paths = [tmp_path / f"{day}.nc" for day in range(3)]
    for path, time in zip(paths, xr.date_range("2000", periods=3), strict=True):
        field = xr.DataArray(np.ones((2, 4)), {"time": time, **coordinates}, ("lat", "lon"), "v")
        field.to_netcdf(path, engine="h5netcdf")
    with pytest.warns(UserWarning, match="stack them along 'time'") as caught:
        open_operand(paths)
    (advice,) = (str(one.message).partition("variable of ")[2] for one in caught)
    with eval(advice, {"xarray": xr, "paths": paths}) as stacked:
        assert hcmm.plan(stacked["v"], np.ones(4), workers=1).shape == (3, 2)


def save_steps(folder, dim, pieces, name=None, **each):
    """Write a file for each piece of labels, and give each its own value of the other keywords."""
    for at, piece in enumerate(pieces):
        own = {key: values[at] for key, values in each.items()}
        attributes = {"units": own.pop("units")} if "units" in own else {}
        coordinates = {name or dim: (dim, piece), **own}
        field = xr.DataArray(np.ones((len(piece), 2)), coordinates, (dim, "x"), "v", attributes)
        field.to_netcdf(folder / f"{at}.nc", engine="h5netcdf")
    return f"{folder}/*.nc"


DAYS = np.arange("2000-01-01", "2000-01-07", dtype="M8[D]").astype("M8[ns]")


@pytest.mark.parametrize(
    ("dim", "pieces", "more", "words"),
    [
        ("level", [[1000], [850], [500]], {}, None),
        ("level", [[1000], [500], [850]], {}, "backwards"),
        ("year", [[1992], [1991]], {}, "backwards"),
        ("lat", [[90, 80], [70, 60], [50]], {}, None),
        ("lat", [[70, 60], [90, 80]], {}, "backwards"),
        ("lat", [[10, 20], [10, 20]], {}, "overlap.*along another dimension"),
        ("station", [[7, 9, 8], [1, 2]], {}, None),
        ("time", [DAYS[[3, 5, 4]], DAYS[:3]], {}, "backwards"),
        ("sample", [[0, 1], [0, 1, 2]], {}, None),
        ("day", [[0, 1], [0, 1, 2]], {}, "overlap"),
        ("y", [[0, 1], [0, 1]], {"time": DAYS}, "stack them along 'time'"),
        ("variant", [[0, 1], [0, 1, 2]], {"chromosome": [1, 2]}, None),
        ("Time", [DAYS[:3], DAYS[2:]], {"name": "XTIME"}, "overlap along 'XTIME'"),
        ("report", [DAYS[[0, 0, 1]], DAYS[:2]], {"name": "time"}, None),
        ("time", [[1], [2]], {"units": ["K", "degC"]}, "in 'K' and .* in 'degC'"),
        ("time", [[1], [2]], {"units": ["K", "Kelvin"]}, None),
        ("time", [[1], [2]], {"units": ["m s-1", "m/s"]}, None),
    ],
)
def test_only_files_that_are_in_doubt_give_a_warning(tmp_path, dim, pieces, more, words):
    pattern = save_steps(tmp_path, dim, pieces, **more)
    with pytest.warns(match=words) if words else warnings.catch_warnings(action="error"):
        assert hcmm.plan(pattern, np.ones(2), workers=1).shape == (sum(map(len, pieces)),)


@pytest.mark.parametrize(
    "times",
    [
        np.array([24, 48, 60, 72], "m8[h]").astype("m8[ns]"),
        DAYS[::2] + np.array([1, 5, 0], "m8[ns]"),
    ],
)
def test_durations_and_nanoseconds_in_units_of_their_own_are_joined(tmp_path, times):
    hcmm.multiply(save_steps(tmp_path, "time", [times[:2], times[2:]]), [1, 1], tmp_path / "c")
    np.testing.assert_array_equal(xr.load_dataarray(tmp_path / "c", engine="zarr")["time"], times)


def test_a_grid_that_differs_between_files_is_not_dropped_in_silence(tmp_path):
    for day in range(2):
        coordinates = {"time": [day], "height": ("x", [day, 5])}
        xr.DataArray([[1, 2]], coordinates, ("time", "x"), "v").to_netcdf(tmp_path / f"{day}.nc")
    with pytest.warns(UserWarning, match="differ in 'height'"):
        open_operand(f"{tmp_path}/*.nc")


def test_labels_are_compared_though_the_first_file_has_none(tmp_path):
    paths = [save_days(tmp_path, f"{day}.nc", [day], lat=[day, 8, 9]) for day in range(3)]
    xr.load_dataarray(paths[0]).drop_vars("lat").to_netcdf(paths[0])
    with pytest.raises(hcmm.InputError, match="labels of 'lat'"):
        open_operand(paths)


def test_equal_labels_in_other_units_are_joined_with_a_warning(tmp_path):
    paths = [save_days(tmp_path, f"{x}.nc", [day], units=x) for day, x in enumerate(["m", "km"])]
    with pytest.warns(UserWarning, match="'m' and 'km'"):
        assert values_of(paths).shape == (2, 3)


@pytest.mark.parametrize("seed", quick_only(range(20), 0, 1, 2, 3, 4, 5, 6, 7))
@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_files_join_as_in_open_mfdataset_or_with_a_warning(tmp_path, seed):
    rng = np.random.default_rng(seed)
    runs = np.split(np.sort(rng.choice(900, 9, replace=False)), [rng.integers(1, 4), 5])
    trouble = [None, None, "order", "overlap"][seed % 4]
    if trouble == "order":
        runs = [runs[at] for at in [(1, 0, 2), (2, 1, 0), (0, 2, 1)][seed % 3]]
    if trouble == "overlap":
        runs[2] = np.append(runs[1][-1], runs[2])
    paths = [
        save_days(
            tmp_path,
            f"{number}.nc",
            days,
            np.array([3, 2, 1], rng.choice(["i4", "f4", "f8"])),
            str(rng.choice(["degrees_north", "degree_north", "degrees_N"])),
        )
        for number, days in enumerate(runs)
    ]
    for path in paths:
        recount(path, rng)
    with warnings.catch_warnings(record=True, action="always") as caught:
        operand = open_operand(paths)
    said = [str(one.message) for one in caught if one.category is UserWarning]
    labels = Labels(operand.dims, operand.source.shape, operand.coordinates)
    ours = labelled(read_whole(operand.source), labels, "v")
    with xr.open_mfdataset(paths, combine="nested", concat_dim="time", join="exact") as listed:
        xr.testing.assert_equal(ours, listed["v"])
    with xr.open_mfdataset(paths, join="exact") as ordered:
        is_sound = ordered["v"].equals(ours) and ordered.indexes["time"].is_unique
    assert is_sound == (trouble is None) == (not said)
    assert all({"order": "backwards", "overlap": "overlap"}[trouble] in one for one in said)


def recount(path, rng):
    """Store a file's dates from another origin, in other units and perhaps another calendar."""
    units = f"{rng.choice(['days', 'hours'])} since {rng.choice(['0001', '1999'])}-01-01"
    calendar = str(rng.choice(["standard", "gregorian", "proleptic_gregorian"]))
    field = xr.load_dataarray(path)
    numbers = cftime.date2num(field.indexes["time"].to_pydatetime(), units, calendar)
    time = "time", numbers, {"units": units, "calendar": calendar}
    field.assign_coords(time=time).to_netcdf(path, engine="h5netcdf")


@pytest.mark.parametrize("kind", ["list", "pattern", "mixed"])
def test_npz_files_are_joined(tmp_path, kind):
    a = np.random.default_rng(0).poisson(0.4, (9, 5))
    paths = [tmp_path / f"{number}.npz" for number in range(3)]
    for path, rows, layout in zip(paths, np.split(a, [2, 6]), ["csr", "csc", "coo"], strict=True):
        scipy.sparse.save_npz(path, scipy.sparse.coo_array(rows).asformat(layout))
    mixed = [store(tmp_path / "top", a[:2]), f"{tmp_path}/[12].npz"]
    operand = {"list": paths, "pattern": f"{tmp_path}/*.npz", "mixed": mixed}[kind]
    report = hcmm.multiply(operand, operand, tmp_path / "c", transpose_a=True)
    np.testing.assert_array_equal(load(tmp_path / "c"), a.T @ a)
    assert report.plan.symmetric
