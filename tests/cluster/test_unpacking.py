"""Operands whose chunks suit no tile are decoded once, into a temporary copy."""

from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import hcmm_dask as hcmm
from hcmm_dask.lab.testing.faults import Hooks, Paced, Strike
from hcmm_dask.options import parse_options
from hcmm_dask.output.pieces import DiskFullError
from hcmm_dask.planning import unpacking
from hcmm_dask.planning.rates import Rates
from hcmm_dask.product.multiplication import Multiplication
from tests.support import (
    assert_within_tolerance,
    gaussian,
    held_until_logged,
    interrupted,
    load,
    store,
)

X, Y = gaussian(700, 700), gaussian(700, 650)
SLOW_CODEC = Rates(decompress=1e6, write=1e7)


@pytest.fixture(autouse=True)
def small_files(monkeypatch):
    monkeypatch.setattr(unpacking, "_FILE_BYTES", (2**16, 2**16))


@pytest.fixture
def x(tmp_path):
    return store(tmp_path / "x", X, (9, 700))


def multiply(client, a, b, out, hooks=None, **options):
    session = (hooks or Hooks()).session(client)
    session.rates = SLOW_CODEC
    return Multiplication(a, b, out, parse_options({"timeout": 60, **options})).run(session)


def planned(tmp_path, shape, chunks, **options):
    zarr.create_array(tmp_path / "large", shape=shape, chunks=chunks, dtype="f4")
    return hcmm.plan(tmp_path / "large", tmp_path / "large", workers=16, **options)


@pytest.mark.parametrize(
    ("shape", "chunks", "option"),
    [
        ((50_000, 50_000), (100, 50_000), "transpose_a"),
        ((10_000, 1_000_000), (1, 1_000_000), "transpose_b"),
    ],
)
def test_large_files_in_whole_rows_are_decoded_once(tmp_path, shape, chunks, option):
    size = 4 * shape[0] * shape[1]
    assert size <= planned(tmp_path, shape, chunks, **{option: True}).unpacked_bytes < 1.05 * size


@pytest.mark.parametrize(
    ("out", "free", "copied"), [("c", 50e9, True), ("c", 30e9, False), ("s3://b/c", 50e9, False)]
)
def test_a_copy_needs_a_local_disk_that_stays_half_free(tmp_path, monkeypatch, out, free, copied):
    monkeypatch.chdir(tmp_path)
    zarr.create_array("x", shape=(50_000, 50_000), chunks=(100, 50_000), dtype="f4")
    with mock.patch("shutil.disk_usage", return_value=mock.Mock(free=free)):
        plan = Multiplication("x", "x", out, parse_options({"transpose_a": True})).plan(workers=16)
    assert bool(plan.unpacked_bytes) == copied


def test_a_file_that_is_read_once_anyway_is_not_copied(tmp_path):
    assert planned(tmp_path, (10**7, 500), (5000, 500), transpose_a=True).unpacked_bytes == 0


@pytest.mark.parametrize("other", ["transposed", "itself", "compressed", "plain"])
def test_each_array_is_copied_once(client, x, tmp_path, other):
    own = other in ("transposed", "itself")
    codec = None if other == "plain" else "auto"
    b = x if own else store(tmp_path / "y", Y, (11, 650), compressors=codec)
    report = multiply(client, x, b, tmp_path / "c", transpose_a=other != "itself")
    assert_within_tolerance(load(tmp_path / "c"), X if other == "itself" else X.T, X if own else Y)
    copied = X.nbytes + Y.nbytes * (other == "compressed")
    assert copied <= report.plan.unpacked_bytes < 1.05 * copied
    assert report.bytes_written == pytest.approx(report.plan.bytes_written, rel=0.05)
    assert "temporary copy" in str(report.plan)
    assert not (tmp_path / "c.hcmm-partial").exists()


def test_scaled_netcdf_with_gaps_is_copied_as_it_decodes(client, tmp_path):
    values = np.where(gaussian(300, 20, 30) > 2, np.nan, 280 + gaussian(300, 20, 30, seed=1))
    scaling = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32768}
    encoding = {"t": {**scaling, "zlib": True, "chunksizes": (1, 20, 30)}}
    data = xr.Dataset({"t": (("time", "lat", "lon"), values)})
    data.to_netcdf(path := tmp_path / "t.nc", engine="h5netcdf", encoding=encoding)
    options = {"dim": ["lat", "lon"], "measure": "correlation", "skipna": True}
    report = multiply(client, path, path, tmp_path / "c", **options)
    expected = xr.load_dataarray(path).stack(point=options["dim"]).T.to_pandas().corr()
    np.testing.assert_allclose(load(tmp_path / "c"), expected, atol=1e-10)
    assert report.plan.unpacked_bytes


@pytest.mark.parametrize("fault", ["freeze", "die"])
def test_no_worker_is_waited_for(client, x, tmp_path, fault):
    strike = Strike("unpack", fault, tmp_path / "victim", Paced(0.05))
    report = multiply(client, x, x, tmp_path / "c", strike, transpose_a=True)
    assert_within_tolerance(load(tmp_path / "c"), X.T, X)
    assert strike.victim in report.stragglers


def test_trouble_is_told_while_the_copy_is_still_being_written(client, x, tmp_path):
    with held_until_logged("is failing", step="unpack") as hooks:
        strike = Strike("unpack", "fail", tmp_path / "victim", hooks)
        report = multiply(client, x, x, tmp_path / "c", strike, transpose_a=True)
    assert_within_tolerance(load(tmp_path / "c"), X.T, X)
    assert {one.name: one.trouble for one in report.workers}[strike.victim] == "failing"


class _Quota(Hooks):
    def around(self, step, work, checkpoint):
        if step == "unpack":
            raise DiskFullError("no space is left")
        return nullcontext()


@pytest.mark.parametrize("reason", ["quota", "configuration", "verify"])
def test_operands_are_read_in_place_where_a_copy_will_not_do(client, x, tmp_path, reason):
    hooks = _Quota() if reason == "quota" else None
    with dask.config.set({"hcmm.unpack": reason != "configuration"}):
        report = multiply(
            client, x, x, tmp_path / "c", hooks, transpose_a=True, verify=reason == "verify"
        )
    assert_within_tolerance(load(tmp_path / "c"), X.T, X)
    assert report.plan.unpacked_bytes == 0


def test_a_resumed_run_trusts_no_earlier_copy(client, x, tmp_path):
    options, copies = {"transpose_a": True}, tmp_path / "c.hcmm-partial/unpacked"
    with interrupted() as observer:
        multiply(client, x, x, tmp_path / "c", progress=observer, **options)
    assert not copies.exists()
    (copies / "of-a-killed-run").mkdir(parents=True)
    report = multiply(client, x, x, tmp_path / "c", **options)
    assert report.tiles_resumed
    assert report.plan.unpacked_bytes
    assert_within_tolerance(load(tmp_path / "c"), X.T, X)
    assert not copies.parent.exists()


@dataclass(frozen=True)
class _Witness(Hooks):
    """Writes the name of each step that a worker begins to the file `record`."""

    record: Path

    def around(self, step, work, checkpoint):
        with self.record.open("a") as record:
            print(step, file=record)
        return nullcontext()


def test_a_damaged_chunk_is_named_and_leaves_no_copy(client, x, tmp_path):
    (tmp_path / "x/c/3/0").write_bytes(b"damaged")
    witness = _Witness(tmp_path / "steps")
    with pytest.raises(hcmm.StorageError, match="c/3/0"):
        multiply(client, x, x, tmp_path / "c", witness, transpose_a=True)
    assert set(witness.record.read_text().split()) - {"write"} == {"unpack"}
    assert not (tmp_path / "c.hcmm-partial").exists()
