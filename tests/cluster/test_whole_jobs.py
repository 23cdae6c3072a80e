"""Measures, selections, batches and sparse operands on real workers, with faults."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from click.testing import CliRunner

import hcmm_dask as hcmm
from hcmm_dask.cli import hcmm as command
from hcmm_dask.lab.testing.faults import Paced, Strike
from tests.support import gaussian, interrupted, load, multiply_with, store

X = gaussian(1500, 600) + 30
STACK = gaussian(24, 250, 250)
SPARSE = scipy.sparse.random_array((1500, 600), density=0.3, format="csr", rng=0)
GAPPY = np.where(gaussian(600, 500) > 1, np.nan, gaussian(600, 500, seed=1))
UNIT = X / np.linalg.norm(X, axis=1, keepdims=True)

JOBS = {
    "correlation": (X, {"measure": "correlation"}, lambda: np.corrcoef(X)),
    "neighbours": (
        X,
        {"measure": "cosine", "top_k": 4},
        lambda: -np.sort(-UNIT @ UNIT.T)[:, :4],
    ),
    "stack": (STACK, {}, lambda: STACK @ STACK.mT),
    "sparse": (SPARSE, {"measure": "covariance"}, lambda: np.cov(SPARSE.toarray())),
    "gaps": (
        GAPPY,
        {"measure": "correlation", "skipna": True},
        lambda: pd.DataFrame(GAPPY.T).corr(),
    ),
}


@pytest.fixture(params=JOBS)
def job(request, tmp_path):
    values, options, expected = JOBS[request.param]
    if scipy.sparse.issparse(values):
        scipy.sparse.save_npz(path := tmp_path / "x.npz", values)
    else:
        path = store(tmp_path / "x", values)
    return (path, path, tmp_path / "c"), {"transpose_b": True, **options}, expected()


def test_each_passes_a_frozen_worker_and_verifies(job, workers, tmp_path):
    paths, options, expected = job
    strike = Strike("multiply", "freeze", tmp_path / "victim", Paced(0.05))
    report = multiply_with(strike, *paths, workers.client, **options)
    assert strike.victim in report.stragglers
    np.testing.assert_allclose(load(paths[2]), expected, atol=1e-10)
    workers.thaw(strike.victim)
    assert hcmm.verify(*paths, client=workers.client, **options)
    product = zarr.open_array(paths[2] / "product", mode="r+")
    product[(-1,) * product.ndim] += 0.01
    assert len(hcmm.verify(*paths, client=workers.client, **options).bad_tiles) == 1


def test_each_resumes(job, workers):
    paths, options, expected = job
    with interrupted() as observer:
        multiply_with(None, *paths, workers.client, observer, chunks=50, compress=True, **options)
    report = hcmm.multiply(*paths, client=workers.client, chunks=50, compress=True, **options)
    assert report.tiles_resumed > 0
    np.testing.assert_allclose(load(paths[2]), expected, atol=1e-10)


def test_a_worker_that_selects_wrongly_is_caught(client, tmp_path):
    x = store(tmp_path / "x", X)
    strike = Strike("multiply", "lie", tmp_path / "victim", Paced(0.02))
    _, options, expected = JOBS["neighbours"]
    options = options | {"transpose_b": True, "verify": True}
    report = multiply_with(strike, x, x, tmp_path / "c", client, **options)
    np.testing.assert_allclose(load(tmp_path / "c"), expected(), atol=1e-10)
    assert [one.name for one in report.workers if one.trouble == "wrong"] == [strike.victim]


def test_a_selection_that_passes_over_a_better_entry_is_wrong(client):
    a, b = gaussian(30, 8), gaussian(8, 50)
    values, index = hcmm.matmul(a, b, top_k=4, client=client)
    assert hcmm.verify(a, b, (values[:, :3], index[:, :3]), top_k=3, client=client)
    assert not hcmm.verify(a, b, (values[:, 1:], index[:, 1:]), top_k=3, client=client)


def test_the_index_gives_bs_labels(client, tmp_path):
    words = xr.DataArray(gaussian(40, 8), {"id": [f"w{n}" for n in range(40)]}, ("id", "axis"))
    options = {"dim": "axis", "measure": "cosine", "top_k": 2, "client": client}
    hcmm.multiply(words[[7, 3]], words, tmp_path / "c", **options)
    stored = xr.load_dataset(tmp_path / "c", engine="zarr")
    assert stored["id_b"][stored["index"]].values[:, 0].tolist() == ["w7", "w3"]
    values, index = hcmm.matmul(words[[7, 3]], words, **options)
    xr.testing.assert_equal(values, stored["product"])
    assert words["id"].values[index][:, 0].tolist() == ["w7", "w3"]


def test_a_batch_is_aligned_by_label(client):
    a = xr.DataArray(gaussian(30, 3), {"site": list("abc")}, ("time", "site"))
    b = xr.DataArray(gaussian(3, 30), {"site": list("cab")}, ("site", "time"))
    ours = hcmm.matmul(a, b, dim="time", batch="site", measure="correlation", client=client)
    xr.testing.assert_allclose(ours, xr.corr(a, b, dim="time"))


@pytest.mark.parametrize(
    ("chunks", "compress"),
    [
        pytest.param(chunks, compress, marks=[pytest.mark.long] * (compress == n % 2))
        for n, chunks in enumerate([(70, 33), {"row": 1}, 4000, "row=500,column=-1"])
        for compress in (False, True)
    ],
)
def test_the_next_reader_finds_the_chunks_that_were_asked_for(client, tmp_path, chunks, compress):
    a = xr.DataArray(np.ones((900, 20)), dims=("row", "k"))
    b = xr.DataArray(np.tile(np.arange(700.0), (20, 1)), dims=("k", "column"))
    hcmm.multiply(a, b, out := tmp_path / "c", chunks=chunks, compress=compress, client=client)
    product = xr.open_zarr(out)["product"]
    due = {"{'row': 1}": (1, 700), "(70, 33)": (70, 33), "4000": (900, 700)}
    assert product.encoding["chunks"] == due.get(str(chunks), (500, 700))
    np.testing.assert_array_equal(product.data.compute(scheduler="sync"), a.values @ b.values)
    size = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
    assert (size < product.nbytes / 2) == compress
    assert hcmm.verify(a, b, out, client=client)
    assert hcmm.matmul(out, np.ones(700), client=client)[0] == product[0].sum()


def test_the_commands_take_the_options(client, tmp_path):
    x = store(tmp_path / "x", X[:200])
    common = "--transpose-b", "--measure=cosine", "--top-k=3"
    common += ("--scheduler", client.scheduler.address, "--json")

    def run(*words):
        result = CliRunner().invoke(command, [*map(str, words), *common], catch_exceptions=False)
        return json.loads(result.stdout)

    assert run("plan", x, x)["result_bytes"] == 200 * 3 * 16
    run("multiply", x, x, tmp_path / "c", "--chunks=10,-1", "--compress")
    index = zarr.open_array(tmp_path / "c/index")
    assert (index.chunks, index[:, 0].tolist()) == ((10, 3), list(range(200)))
    assert run("verify", x, x, tmp_path / "c")["ok"]


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_sparse_matrix_is_held_with_copies(workers, layout):
    a = scipy.sparse.random_array((4000, 3000), density=0.01, format=layout, rng=1)
    x, y = gaussian(3000, 2), gaussian(4000, 2)
    with hcmm.persist(a, client=workers.client, redundancy=1, timeout=60) as op:
        assert op.report.protection == "copies"
        assert op.report.bytes_held < 3 * 12 * a.nnz
        workers.freeze(next(one.name for one in op.report.workers))
        np.testing.assert_allclose(op @ x, a @ x, atol=1e-11)
        np.testing.assert_allclose(op.T @ y, a.T @ y, atol=1e-11)


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("gaps", [False, True])
def test_sparse_counts_are_centred_implicitly(client, layout, gaps):
    random = np.random.default_rng(0)
    counts = random.poisson(random.gamma(0.2, size=(400, 3)) @ random.gamma(0.5, size=(3, 90)))
    dense = np.where(gaps & (random.random(counts.shape) < 0.01), np.nan, counts)
    sparse = scipy.sparse.csr_array(dense if gaps else counts).asformat(layout)
    u, s, vt = hcmm.svd(sparse, 3, center=True, skipna=gaps, client=client)
    exact = np.linalg.svd(np.nan_to_num(dense - np.nanmean(dense, axis=0)), full_matrices=False)
    np.testing.assert_allclose(s, exact.S[:3], rtol=1e-3)
    best = exact.U[:, :3] * exact.S[:3] @ exact.Vh[:3]
    assert np.linalg.norm(u * s @ vt - best) < 1e-2 * np.linalg.norm(best)
