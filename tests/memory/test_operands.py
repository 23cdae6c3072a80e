"""Array objects are multiplied in the cluster's memory, whatever their kind and chunks."""

import gc
import tempfile
from typing import get_args

import anndata
import dask.array
import numpy as np
import pandas
import pytest
import scipy.sparse
import xarray
import zarr
from distributed import Client, futures_of

import hcmm_dask as hcmm
from hcmm_dask.memory import delivery, routes
from hcmm_dask.planning.problem import Scheme
from hcmm_dask.sources.memory import MemorySource
from tests.memory.arrays import counted, holders, lazy, persisted
from tests.support import assert_within_tolerance, eventually, gaussian, load, store

A, B = gaussian(370, 290), gaussian(290, 230)
SPARSE = scipy.sparse.random_array((370, 290), density=0.05, format="csr", rng=0)
UNEVEN = (5, 0, 200, 165), (100, 3, 187)


@pytest.fixture
def nothing_carried(monkeypatch):
    """Have even small arrays of the client's go to the workers as chunks."""
    monkeypatch.setattr(routes, "_CARRIED_BYTES", 0)


KINDS = {
    "numpy": lambda client: A,
    "fortran": lambda client: np.asfortranarray(A),
    "pandas": lambda client: pandas.DataFrame(A),
    "lazy": lambda client: lazy(A, 100),
    "uneven": lambda client: lazy(A, UNEVEN),
    "persisted": lambda client: persisted(client, A, (90, -1)),
    "transposed": lambda client: persisted(client, A.T, 64).T,
    "labelled": lambda client: xarray.DataArray(lazy(A, 128), dims=("x", "t")),
}


@pytest.mark.parametrize("kind", KINDS)
def test_no_kind_of_array_needs_a_shared_disk(client, kind, nothing_carried):
    assert_within_tolerance(np.asarray(hcmm.matmul(KINDS[kind](client), B)), A, B)


def test_a_product_of_three_by_three_needs_none_either(client):
    small = np.arange(9).reshape(3, 3)
    np.testing.assert_array_equal(hcmm.matmul(small, small), small @ small, strict=True)
    assert hcmm.matmul(lazy(small[0], 2), small[1]).compute() == 14
    assert hcmm.matmul(lazy(np.ones((0, 3)), 2), small).compute().shape == (0, 3)
    assert not hcmm.matmul(lazy(np.ones((2, 0)), 2), np.ones((0, 3))).compute().any()


@pytest.mark.parametrize("scheme", get_args(Scheme))
def test_every_scheme_runs_in_memory(client, scheme):
    a = A.copy()
    a[3, 4], a[300, 7] = np.nan, np.inf
    code = "chebyshev" if scheme in ("adaptive", "polynomial") else "khatri-rao"
    product = hcmm.matmul(lazy(a, UNEVEN), lazy(B, 64), scheme=scheme, code=code, verify=True)
    np.testing.assert_allclose(product.compute(), a @ B, atol=1e-9)


def test_every_operation_runs_in_memory(client):
    tall = gaussian(40_000, 30) + 5
    x = persisted(client, tall, (3000, -1))
    correlation = hcmm.matmul(x.T, x, measure="correlation", verify=True)
    np.testing.assert_allclose(correlation.compute(), np.corrcoef(tall.T), atol=1e-12)
    covariance = hcmm.matmul(x.T, x, measure="covariance")
    np.testing.assert_allclose(covariance.compute(), np.cov(tall.T), atol=1e-12)

    gappy = np.where(A > 2, np.nan, A)
    pairs = hcmm.matmul(lazy(gappy, 100).T, lazy(gappy, 70), measure="correlation", skipna=True)
    np.testing.assert_allclose(pairs.compute(), pandas.DataFrame(gappy).corr(), atol=1e-12)

    rows = lazy(A, 100)
    values, index = dask.compute(*hcmm.matmul(rows, rows.T, top_k=4))
    np.testing.assert_array_equal(index, np.argsort(-A @ A.T)[:, :4])
    np.testing.assert_allclose(values, np.take_along_axis(A @ A.T, index, 1))

    stack, one = gaussian(50, 6, 7), gaussian(7, 5)
    np.testing.assert_allclose(hcmm.matmul(lazy(stack, (8, 4, 7)), one).compute(), stack @ one)

    large = np.random.default_rng(0).integers(-(2**25), 2**25, (200, 3000))
    integers = lazy(large, (200, 250))
    np.testing.assert_array_equal(hcmm.matmul(integers, integers.T).compute(), large @ large.T)


def test_labels_are_aligned_and_several_dimensions_summed(client):
    field = xarray.DataArray(
        lazy(gaussian(30, 8, 9), (7, 3, 4)),
        dims=("time", "lat", "lon"),
        coords={"lat": np.arange(8), "lon": np.arange(9)},
    )
    shuffled = {"lat": [3, 1, 7, 0, 2, 6, 5, 4], "lon": np.arange(9)[::-1]}
    patterns = xarray.DataArray(lazy(gaussian(4, 8, 9), 3), shuffled, ("mode", "lat", "lon"))
    product = hcmm.matmul(field, patterns, dim=["lat", "lon"])
    right = xarray.dot(field.compute(), patterns.compute(), dim=["lat", "lon"])
    xarray.testing.assert_allclose(product.compute(), right)


def test_masks_are_gaps(client):
    masked = np.ma.masked_greater(A, 3)
    product = hcmm.matmul(dask.array.ma.masked_greater(lazy(A, 100), 3), B)
    np.testing.assert_allclose(product.compute(), masked.filled(np.nan) @ B)
    np.testing.assert_allclose(hcmm.matmul(masked, B, skipna=True), masked.filled(0) @ B)


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_sparse_chunks_stay_sparse(client, form):
    chunks = lazy(SPARSE, (100, 128))
    x = chunks.map_blocks(lambda block: block.asformat(form), meta=SPARSE[:0, :0].asformat(form))
    dense = SPARSE.toarray()
    assert_within_tolerance(hcmm.matmul(x, B).compute(), dense, B)
    assert_within_tolerance(hcmm.matmul(x.T, x).compute(), dense.T, dense)
    with hcmm.persist(x) as op:
        assert_within_tolerance(op @ B, dense, B)
        assert op.report.bytes_held < dense.nbytes / 4
    _, s, _ = hcmm.svd(x, 3)
    np.testing.assert_allclose(s, np.linalg.svd(dense, compute_uv=False)[:3], rtol=1e-4)


def test_the_lazy_reader_of_anndata_gives_an_operand(client, tmp_path):
    group = zarr.open_group(tmp_path / "cells.zarr", zarr_format=2)
    anndata.io.write_elem(group, "X", scipy.sparse.csr_matrix(SPARSE))
    x = anndata.experimental.read_elem_lazy(group["X"], (99, -1))
    try:
        x.compute(scheduler="sync")
    except AttributeError:
        pytest.skip("this release of AnnData cannot read lazily with this release of SciPy")
    assert_within_tolerance(hcmm.matmul(x, B).compute(), SPARSE.toarray(), B)


def test_a_sparse_matrix_of_the_clients_goes_in_chunks(client, nothing_carried):
    assert_within_tolerance(hcmm.matmul(SPARSE, B), SPARSE.toarray(), B)
    assert_within_tolerance(hcmm.matmul(A.T, SPARSE.tocsc()), A.T, SPARSE.toarray())


def test_a_lazy_operand_is_computed_once(client, tmp_path):
    x = counted(A, (100, -1), tmp_path / "once")
    assert hcmm.plan(x.T, x).symmetric
    assert_within_tolerance(hcmm.matmul(x.T, x).compute(), A.T, A)
    assert len(list((tmp_path / "once").iterdir())) == 4

    y = counted(A, (100, -1), tmp_path / "shared")
    assert_within_tolerance(hcmm.matmul((y + 1).T, y * 2).compute(), A.T + 1, A * 2)
    assert len(list((tmp_path / "shared").iterdir())) == 4

    z, kept = counted(A, (100, -1), tmp_path / "unknown"), A[:, 0] > 0
    product = hcmm.matmul(z[lazy(kept, 100) > 0], B)
    assert_within_tolerance(product.compute(), A[kept], B)
    assert len(list((tmp_path / "unknown").iterdir())) == 4


def test_an_error_in_the_users_graph_is_named(client):
    def fail(block):
        raise ZeroDivisionError("no block")

    with pytest.raises(hcmm.InputError, match=r"could not be computed \(ZeroDivisionError: no"):
        hcmm.matmul(lazy(A, 100).map_blocks(fail, meta=A[:0, :0]), B)
    with pytest.raises(hcmm.InputError, match=r"declares a block of shape \(100, 290\)"):
        hcmm.matmul(lazy(A, (100, -1))[:300].map_blocks(lambda x: x[1:], meta=A[:0, :0]), B)


def test_the_result_is_in_the_clusters_memory_until_it_is_dropped(workers, client):
    product, tasks = hcmm.matmul(lazy(A, 100), B), workers.cluster.scheduler.tasks
    keys = {future.key for future in futures_of(product)}
    eventually(lambda: {key for key, x in tasks.copy().items() if x.state == "memory"} == keys)
    row = product.sum(axis=0)
    del product
    np.testing.assert_allclose(row.compute(), (A @ B).sum(axis=0))
    del row
    eventually(lambda: gc.collect() >= 0 and not tasks, 5)


@pytest.mark.parametrize("scheme", ["adaptive", "hierarchical"])
def test_dask_computes_a_lost_chunk_of_the_result_again(workers, client, scheme, nothing_carried):
    tall = gaussian(20_000, 40)
    product = hcmm.matmul(lazy(tall, (2500, -1)).T, tall[:, :30], scheme=scheme)
    workers.kill(*holders(workers, product)[:3])
    assert_within_tolerance(product.compute(), tall.T, tall[:, :30])


def test_a_result_outlives_a_client_that_the_call_opened(client):
    product = hcmm.matmul(lazy(A, 100), B, client=client.scheduler.address)
    assert_within_tolerance(product.compute(scheduler="threads"), A, B)


def test_a_result_for_a_client_that_is_not_the_default_computes_anywhere(client, tmp_path):
    tempfile.tempdir = str(tmp_path)  # which the workers see
    with Client(client.scheduler.address, set_as_default=False) as other:
        product = hcmm.matmul(lazy(A, 100), B, client=other)
    assert_within_tolerance(product.compute(scheduler="threads"), A, B)


def test_storage_and_memory_mix(client, tmp_path):
    path = store(tmp_path / "b", B)
    assert_within_tolerance(hcmm.matmul(lazy(A, 100), path).compute(), A, B)
    hcmm.multiply(lazy(A, 100), B, tmp_path / "c")
    assert_within_tolerance(load(tmp_path / "c"), A, B)
    assert hcmm.verify(lazy(A, 100), B, tmp_path / "c").ok
    assert hcmm.verify(A, path, lazy(A @ B, 77)).ok
    assert not hcmm.verify(A, path, lazy(A @ B + np.eye(370, 230), 77)).ok


def test_what_does_not_fit_is_refused_before_anything_is_computed(client):
    huge = dask.array.ones((4_000_000, 10_000), chunks=(2000, -1)) + 1
    refusal = r"need 320 GB of the cluster's memory, and 4 workers can take .*scratch="
    with pytest.raises(hcmm.InputError, match=refusal):
        hcmm.matmul(huge, np.ones((10_000, 2)))
    with pytest.raises(hcmm.InputError, match=refusal):
        hcmm.svd(huge, 2)


def test_what_does_not_fit_goes_through_a_folder_that_the_workers_see(
    client, tmp_path, monkeypatch
):
    tempfile.tempdir = str(tmp_path)
    monkeypatch.setattr(routes, "spare_bytes", lambda limit, used: 1000)
    monkeypatch.setattr(routes, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(MemorySource, "box_of", None)
    product = hcmm.matmul(lazy(A, 100), lazy(B, 100))
    assert not futures_of(product)
    assert_within_tolerance(product.compute(), A, B)


def test_a_large_array_of_the_clients_goes_through_the_scheduler_if_that_has_room(
    client, monkeypatch
):
    large = gaussian(20_000, 250)
    assert large.nbytes > routes.LARGE_BYTES
    assert_within_tolerance(hcmm.matmul(large, B[:250]), large, B[:250])
    monkeypatch.setattr(delivery, "MEMORY_LIMIT", 50e6)  # the scheduler is in this process
    with pytest.raises(hcmm.InputError, match=r"40.5 MB of the scheduler's memory.*scratch="):
        hcmm.matmul(large, B[:250])


def test_a_chunk_that_is_too_large_to_fetch_is_cut_up(workers, client, monkeypatch):
    monkeypatch.setattr(routes, "_smallest_limit", lambda workers: 2e6)
    product = hcmm.matmul(lazy(A, -1), B)
    tasks = workers.cluster.scheduler.tasks
    fetched = {one.nbytes for x in futures_of(product) for one in tasks[x.key].dependencies}
    assert max(fetched) < A.nbytes / 3
    assert_within_tolerance(product.compute(), A, B)


def test_the_plan_counts_what_stays_in_memory(client):
    x = dask.array.ones((80_000, 500), chunks=(10_000, -1)) + 1
    plan = hcmm.plan(x, np.ones((500, 100)))
    assert (plan.cluster_bytes, plan.bytes_written) == (x.nbytes + plan.result_bytes, 0)
    assert "with its share of 384 MB of arrays" in repr(plan)
