import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray

import hcmm_dask as hcmm
from hcmm_dask.held import loading
from hcmm_dask.held.decomposition import Decomposition
from hcmm_dask.numerics.krylov import leading_triplets, with_fixed_signs
from hcmm_dask.options import Options
from tests.support import gaussian, names, store

DIGITS = Path(__file__).parents[2] / "data/digits.npy"


def with_spectrum(values, rows, columns, dtype):
    sides = [
        gaussian(n, len(values)) + (dtype == "c16") * 1j * gaussian(n, len(values), seed=1)
        for n in (rows, columns)
    ]
    u, v = (np.linalg.qr(side if dtype == "c16" else side.real)[0] for side in sides)
    return ((u * values) @ v.conj().T).astype(dtype)


SPECTRA = {
    "falling": 1 / np.arange(1, 151),
    "flat": np.ones(150),
    "nearly flat": np.linspace(1, 0.9, 150),
    "deficient": np.array([3.0, 2, 1]),
    "one large": np.array([1e3, *np.linspace(1, 0.1, 149)]),
    "zero": np.zeros(1),
}


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("shape", [(400, 150), (150, 400), (150, 150)])
@pytest.mark.parametrize(("dtype", "rank"), [("f4", 6), ("f8", 1), ("f8", 145), ("c16", 6)])
def test_the_iteration_finds_the_leading_triplets(spectrum, shape, dtype, rank):
    a = with_spectrum(SPECTRA[spectrum], *shape, dtype)
    u, s, vt, settled = leading_triplets(a.__matmul__, a.conj().T.__matmul__, shape, a.dtype, rank)
    right = np.linalg.svdvals(a.astype(complex))[:rank]
    assert settled
    np.testing.assert_allclose(s, right, 1e-3, 10 * np.finfo(dtype).eps * right[0])
    for vectors in (u, vt.conj().T):
        np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(rank), atol=1e-4)
    np.testing.assert_allclose(
        u.conj().T @ a @ vt.conj().T, np.diag(s), atol=1e-5 * right[0] + 1e-9
    )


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


def field(times):
    """float32 in kelvin, with gaps and with land."""
    anomalies = with_spectrum(3 / np.arange(1, 21) ** 1.5, times, 60, "f8")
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
    monkeypatch.setattr(loading, "spare_bytes", lambda limit, used: 100)
    a = with_spectrum(SPECTRA["falling"], 900, 150, "f8")
    report = Decomposition(store(tmp_path / "a", a), 3, tmp_path / "out", Options()).run(client)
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
    a = with_spectrum(SPECTRA["deficient"], 50, 20, "f8")
    for rank in (3, 2):
        decomposition = Decomposition(
            s3.store(f"{bucket}/a{rank}", a), rank, f"{bucket}/out", options
        )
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
    ],
)
def test_bad_input_is_refused(client, a, rank, options, words):
    with pytest.raises(hcmm.InputError, match=words):
        hcmm.svd(a, rank, client=client, **options)
