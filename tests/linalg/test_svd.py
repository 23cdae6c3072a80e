import json
import re
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import xarray

import hcmm_dask as hcmm
from hcmm_dask.linalg.decomposition import SvdCall
from hcmm_dask.linalg.sample_dims import warn_if_rows_are_doubtful
from hcmm_dask.numerics.triplets import with_fixed_signs
from hcmm_dask.operands.operand import Operand
from hcmm_dask.options import Options
from tests.linalg.spectra import SPECTRA, assert_agrees_with_lapack, random_case, with_spectrum
from tests.support import gaussian, names, store

DIGITS = Path(__file__).parents[2] / "data/digits.npy"

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def assert_as_numpy(found, a):
    u, s, vt = map(np.asarray, found)
    right_u, right_s, right_vt = np.linalg.svd(a, full_matrices=False)
    right_u, right_vt = with_fixed_signs(right_u[:, : len(s)], right_vt[: len(s)])
    np.testing.assert_allclose(s, right_s[: len(s)], 1e-4)
    np.testing.assert_allclose(u, right_u, atol=2e-3)
    np.testing.assert_allclose(vt.reshape(len(s), -1), right_vt, atol=2e-3)


@pytest.mark.parametrize("center", [False, True])
def test_the_digits_decompose_as_in_numpy_past_a_frozen_worker(workers, center):
    digits = np.load(DIGITS).astype(float)
    with workers.frozen(names(workers)[0]):
        found = hcmm.svd(DIGITS, 8, center=center, client=workers.client)
    assert [type(one) for one in found] == [np.ndarray] * 3
    assert_as_numpy(found, digits - center * digits.mean(axis=0))


def with_large_column(a):
    a[:, 0] *= 1e6
    return a


def of_rank_six(offset, dtype):
    return (gaussian(400, 6) @ gaussian(6, 60) + offset).astype(dtype)


HARD_CASES = {
    "far from zero": (lambda: (gaussian(2000, 300) + 1e4).astype("f4"), 5, False),
    "one large column": (lambda: with_large_column(gaussian(200, 100)).astype("f4"), 3, True),
    "huge": (lambda: gaussian(200, 100) * 1e160, 3, False),
    "tiny": (lambda: gaussian(100, 200) * 1e-170, 3, True),
    "huge float32": (lambda: (gaussian(200, 100) * 1e36).astype("f4"), 3, True),
    "subnormal float32": (lambda: (gaussian(200, 100) * 1e-42).astype("f4"), 3, True),
    "sums that overflow": (lambda: (gaussian(400, 30) + 100) * 1e305, 3, True),
    "sparse far from zero": (lambda: scipy.sparse.csr_array(of_rank_six(1e6, "f4")), 8, True),
    "sparse beyond float64": (lambda: scipy.sparse.csc_array(of_rank_six(1e13, "f8")), 4, True),
    "sparse and constant": (lambda: scipy.sparse.csr_array(np.full((50, 20), 0.1)), 2, True),
    "zero": (lambda: np.zeros((20, 50), "f4"), 3, False),
    "integers at full rank": (lambda: (gaussian(12, 90) * 30).astype("i1"), 12, True),
    "complex": (
        lambda: (gaussian(90, 200) + 1j * gaussian(200, 90).T + 1e4).astype("c8"),
        4,
        False,
    ),
}


@pytest.mark.parametrize("case", HARD_CASES)
def test_a_hard_matrix_agrees_with_lapack_in_the_documented_dtype(client, case):
    make, rank, center = HARD_CASES[case]
    a = make()
    u, s, vt = hcmm.svd(a, rank, center=center, client=client)
    assert u.dtype == vt.dtype == (a.dtype if a.dtype.kind in "fc" else float)
    assert s.dtype == u.real.dtype
    assert_agrees_with_lapack((u, s, vt), a.toarray() if scipy.sparse.issparse(a) else a, center)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(5000, 5150))
def test_any_spectrum_offset_scale_and_dtype_agrees_with_lapack_on_workers(client, seed):
    a, rank, center = random_case(seed)
    sparse = seed % 7 < 2
    given = scipy.sparse.csr_array(a).asformat(["csr", "csc"][seed % 2]) if sparse else a
    code = {"scheme": "polynomial"} if seed % 5 == 0 and not sparse else {}
    assert_agrees_with_lapack(
        hcmm.svd(given, rank, center=center, client=client, **code), a, center
    )


def test_decoded_products_resolve_values_beside_a_dominant_one(client, tmp_path):
    a = (gaussian(1200, 100) + 1e4).astype("f4")
    options = Options(scheme="polynomial", code="chebyshev")
    report = SvdCall(a, 4, tmp_path / "out", options).run(client)
    assert report.matrix.tiles_decoded
    stored = xarray.open_zarr(tmp_path / "out")
    assert_agrees_with_lapack([stored[name] for name in ("u", "s", "vt")], a)


def test_an_iteration_that_is_cut_short_warns(client, monkeypatch):
    monkeypatch.setattr("hcmm_dask.numerics.triplets.MOST_ITERATIONS", 2)
    with pytest.warns(UserWarning, match="residuals above 0.0001"):
        hcmm.svd(gaussian(600, 400), 3, client=client)


def test_values_that_vanish_in_the_asked_dtype_warn(client):
    with pytest.warns(UserWarning, match="underflow float32"):
        hcmm.svd(gaussian(20, 5) * 1e-170, 2, dtype="float32", client=client)


GAPPY_FORMS = {
    "dense": lambda a: a,
    "masked": lambda a: np.ma.array(np.nan_to_num(a, nan=99).astype("i2"), mask=np.isnan(a)),
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_array,
}


@pytest.mark.parametrize(
    ("form", "shape", "center"),
    [
        ("dense", (40, 9), True),
        ("dense", (9, 40), False),
        ("masked", (9, 40), True),
        ("csr", (40, 9), False),
        ("csc", (9, 40), True),
    ],
)
def test_a_row_that_is_all_gaps_has_no_scores(client, form, shape, center):
    a = np.round(5 * gaussian(*shape) + 3).astype("f4")
    a[2] = 0  # this row has no score either unless it is centred, but it is data
    a[4] = a[:, 6] = a[1, 1] = np.nan
    u, s, vt = hcmm.svd(GAPPY_FORMS[form](a), 3, center=center, skipna=True, client=client)
    assert np.argwhere(np.isnan(u)).tolist() == [[4, 0], [4, 1], [4, 2]]
    assert np.argwhere(np.isnan(vt)).tolist() == [[0, 6], [1, 6], [2, 6]]
    rest = np.delete(np.delete(a.astype(float), 4, 0), 6, 1)
    filled = np.nan_to_num(rest - center * np.nanmean(rest, axis=0))
    assert_as_numpy((np.delete(u, 4, 0), s, np.delete(vt, 6, 1)), filled)


def test_a_stored_covariance_of_maps_warns_unless_its_rows_are_named(client, tmp_path):
    data = xarray.DataArray(gaussian(20, 3, 4), dims=("time", "lat", "lon"))
    hcmm.multiply(data, data, tmp_path / "cov", dim="time", client=client)
    with pytest.warns(UserWarning, match=r"only 'lat' is taken as the rows.*dim=\['lat', 'lon'\]"):
        hcmm.svd(tmp_path / "cov", 2, client=client)
    _, s, _ = hcmm.svd(tmp_path / "cov", 2, dim=["lat", "lon"], client=client)
    np.testing.assert_allclose(s, np.linalg.svdvals(data.values.reshape(20, 12))[:2] ** 2)


@pytest.mark.parametrize(
    ("dims", "advice"),
    [
        ("level cell level_b cell_b", "['level', 'cell']"),
        ("lat lon lat_b", "['lat', 'lon']"),
        ("level lat lon lat_b lon_b", "['level', 'lat', 'lon']"),
        ("lat lon y x", "['lat', 'lon']"),
        ("lat lon lat2 lon2", "['lat', 'lon']"),
        ("lat lon time", "'time'"),
        ("j i time", "'time'"),
        ("time lat lon", None),
        ("time level lat lon", None),
        ("lat lat_b", None),
        ("lat lat_b lon", None),
        ("lat time level", None),
    ],
)
def test_default_rows_that_split_a_product_or_a_map_are_pointed_out(dims, advice):
    data = xarray.DataArray(np.zeros([2] * len(dims.split())), dims=dims.split())
    cf = {"j": {"units": "degrees_north"}, "i": {"axis": "X"}}
    data = data.assign_coords({dim: (dim, [0, 1], cf[dim]) for dim in cf if dim in data.dims})
    operand = Operand.labelled(SimpleNamespace(name="a.nc"), data)
    expected = pytest.warns(UserWarning, match=re.escape(f"pass dim={advice} if"))
    with expected if advice else nullcontext():  # any other warning is an error here
        warn_if_rows_are_doubtful(operand)


def field(times):
    """float32 in kelvin, with gaps and with land."""
    anomalies = with_spectrum(3 / np.arange(1, 21) ** 1.5, (times, 60))
    values = (300 + gaussian(60) + anomalies).astype("f4")
    values[:, 7] = values[::9, 3] = np.nan
    labels = {"time": np.arange(times).astype("M8[D]"), "lat": np.arange(6.0), "height": 2}
    data = xarray.DataArray(values.reshape(times, 6, 10), labels, ("time", "lat", "lon"), "sst")
    wide = np.delete(values.astype(float), 7, 1)
    return data.transpose("lat", "time", "lon"), np.nan_to_num(wide - np.nanmean(wide, axis=0))


@pytest.mark.parametrize("times", [25, 300])
def test_eofs_of_kelvin_with_gaps_keep_their_accuracy_and_labels(client, tmp_path, times):
    data, anomalies = field(times)
    data.to_netcdf(tmp_path / "sst.nc")
    u, s, vt = hcmm.svd(tmp_path / "sst.nc", 4, dim="time", center=True, skipna=True, client=client)
    assert (u.dims, s.dims, vt.dims) == (("time", "mode"), ("mode",), ("mode", "lat", "lon"))
    assert u.dtype == s.dtype == vt.dtype == np.float32
    assert (u["time"] == data["time"]).all()
    assert (vt["lat"].values.tolist(), vt["height"].item()) == ([0, 1, 2, 3, 4, 5], 2)
    assert vt[:, 0, 7].isnull().all()
    assert_as_numpy((u, s, np.delete(vt.values.reshape(4, -1), 7, 1)), anomalies)


def test_a_matrix_too_large_for_memory_is_read_pass_by_pass(client, tmp_path, monkeypatch):
    monkeypatch.setattr("hcmm_dask.persisted.room.spare_bytes", lambda limit, used: 100)
    a = with_spectrum(SPECTRA["falling"](150), (900, 150))
    report = SvdCall(store(tmp_path / "a", a), 3, tmp_path / "out", Options()).run(client)
    assert (report.matrix.bytes_held, report.matrix.tiles_read) == (0, report.matrix.tiles)
    stored = xarray.open_zarr(tmp_path / "out")
    assert_as_numpy([stored[name] for name in ("u", "s", "vt")], a)


def test_the_command_writes_a_group_and_replaces_it_only_if_told_to(client, tmp_path):
    data, anomalies = field(30)
    data.to_netcdf(tmp_path / "sst.nc")
    command = [sys.executable, "-m", "hcmm_dask", "svd", tmp_path / "sst.nc", tmp_path / "eof.zarr"]
    command += ["--rank", "3", "--dim", "time", "--center", "--skipna", "--json"]
    command += ["--scheduler", client.scheduler.address]
    printed = json.loads(subprocess.check_output(command))
    stored = xarray.open_zarr(tmp_path / "eof.zarr")
    np.testing.assert_allclose(stored["s"], np.linalg.svdvals(anomalies)[:3], 1e-4)
    assert printed["singular_values"] == stored["s"].values.tolist()
    assert (stored["u"]["time"] == data["time"]).all()
    assert b"already exists" in subprocess.run(command, capture_output=True).stderr


def test_a_decomposition_is_committed_to_an_object_store(client, s3):
    bucket, options = s3.bucket(), Options(storage_options=s3.options, overwrite=True)
    a = with_spectrum([3, 2, 1], (50, 20))
    for rank in (3, 2):
        decomposition = SvdCall(s3.store(f"{bucket}/a{rank}", a), rank, f"{bucket}/out", options)
        assert not decomposition.is_up_to_date()
        decomposition.run(client)
        assert decomposition.is_up_to_date()
    stored = xarray.open_zarr(f"{bucket}/out", storage_options=s3.options)
    np.testing.assert_allclose(stored["s"], [3, 2])


@pytest.mark.parametrize(
    ("a", "rank", "options", "words"),
    [
        (np.ones((5, 3)), 4, {}, "only 3 singular values"),
        (np.ones((5, 3)), 0, {}, "at least 1"),
        (np.ones(5), 1, {}, "no dimension for the columns"),
        (np.ones((5, 3)), 1, {"dim": "time"}, "no dimension names"),
        (np.ones((5, 3)), 1, {"dtype": "int64"}, "give float32"),
        (np.full((5, 3), np.nan), 1, {}, "pass skipna=True"),
        (np.full((5, 3), np.inf), 1, {"center": True}, "NaN or Inf"),
        (np.full((5, 3), 3e38, "f4"), 1, {}, "overflows float32.*dtype='float64'"),
        (np.full((5, 3), 1e308), 1, {}, "overflows float64.*scale large values down"),
    ],
)
def test_bad_input_is_refused(client, a, rank, options, words):
    with pytest.raises(hcmm.InputError, match=words):
        hcmm.svd(a, rank, client=client, **options)
