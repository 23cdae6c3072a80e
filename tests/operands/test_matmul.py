"""Array objects in, the same kind out, and nothing left in scratch."""

import gc
import pickle
import subprocess
import sys
import warnings

import dask.array
import numpy as np
import pandas
import pytest
import scipy.sparse
import xarray
import zarr
from distributed import wait

import hcmm_dask as hcmm
from hcmm_dask.cluster.copying import _without_data
from hcmm_dask.operands.arrays import Inputs
from hcmm_dask.operands.request import Request
from hcmm_dask.operands.temporary import copies
from hcmm_dask.options import parse_options
from hcmm_dask.storage.locations import parse_location
from tests.sources.reading import refusal
from tests.support import assert_within_tolerance, eventually, gaussian, load, store

A, B = gaussian(37, 29), gaussian(29, 23)


@pytest.fixture
def scratch(tmp_path):
    (tmp_path / "scratch").mkdir()
    return tmp_path / "scratch"


@pytest.fixture
def matmul(client, scratch):
    return lambda a, b, **options: hcmm.matmul(a, b, client=client, scratch=scratch, **options)


def is_empty(folder):
    gc.collect()
    return not any(folder.iterdir())


def chunked(values):
    """With uneven chunks, and more than a view."""
    return dask.array.from_array(values, ((5, 20, len(values) - 25), 10)) * 1


def never(block):
    raise ZeroDivisionError("the block was computed")


def poisoned(*shape):
    return dask.array.zeros(shape, chunks=-1).map_blocks(never, meta=np.empty((0,) * len(shape)))


KINDS = {
    "numpy": lambda values, dims: values,
    "list": lambda values, dims: values.tolist(),
    "dask": lambda values, dims: chunked(values),
    "zarr": lambda values, dims: zarr.create_array({}, data=values, chunks=(8, 8)),
    "xarray": lambda values, dims: xarray.DataArray(values, dims=dims),
    "chunked xarray": lambda values, dims: xarray.DataArray(chunked(values), dims=dims),
}


@pytest.mark.parametrize(
    ("left", "right", "kind", "is_lazy"),
    [
        ("numpy", "list", np.ndarray, False),
        ("dask", "numpy", dask.array.Array, True),
        ("numpy", "zarr", zarr.Array, False),
        ("zarr", "dask", dask.array.Array, True),
        ("xarray", "numpy", xarray.DataArray, False),
        ("xarray", "chunked xarray", xarray.DataArray, True),
    ],
)
def test_the_result_is_of_the_richer_kind(matmul, scratch, left, right, kind, is_lazy):
    product = matmul(KINDS[left](A, ("i", "k")), KINDS[right](B, ("k", "j")))
    assert type(product) is kind
    assert dask.is_dask_collection(product) == is_lazy
    assert_within_tolerance(np.asarray(product), A, B)
    del product
    eventually(lambda: is_empty(scratch))


def test_vectors_and_empty_arrays_are_as_in_numpy(matmul, scratch):
    scalar = matmul([1, 2, 3], np.array([4, 5, 6], ">i2"))
    assert (type(scalar), scalar) == (np.int64, 32)
    assert matmul(dask.array.ones(5, chunks=2), np.ones(5)).compute() == 5
    np.testing.assert_array_equal(
        matmul(np.ones((3, 0)), dask.array.ones((0, 4))), np.zeros((3, 4))
    )
    assert matmul(dask.array.ones((0, 5)), np.ones((5, 2))).compute().shape == (0, 2)
    eventually(lambda: is_empty(scratch))


@pytest.mark.parametrize("wrap", [np.ma.asanyarray, dask.array.from_array])
def test_masked_entries_are_missing(matmul, wrap):
    masked, ones = wrap(np.ma.array([1, 777, 3], mask=[0, 1, 0])), np.ones(3, int)
    assert np.isnan(matmul(masked, ones))
    total = np.asarray(matmul(masked, ones, skipna=True))
    assert (total.dtype, total) == (np.int64, 4)


def test_any_layout_is_copied_in_several_chunks(matmul, monkeypatch):
    monkeypatch.setattr(copies, "CHUNK_BYTES", 2000)
    a, b = gaussian(29, 5, 14).transpose(2, 1, 0)[::-2], np.broadcast_to(B[:, :1], (29, 6))
    np.testing.assert_allclose(matmul(a, b), a @ b, atol=1e-11)


@pytest.mark.parametrize("kind", ["numpy", "dask", "xarray", "chunked xarray"])
@pytest.mark.filterwarnings("ignore:.*where xarray")
def test_an_array_times_its_transpose_is_stored_once_and_halved(kind):
    x = KINDS[kind](A, ("s", "f"))
    for a, b, given in ((x.T, x, {}), (x, x.T, {}), (x, x, {"transpose_a": True})):
        options = parse_options(given)
        inputs = Inputs(options, "matmul")
        assert Request.open(inputs.take(a), inputs.take(b), options).problem.symmetric
        assert len(inputs.arrays) == 1


def test_a_square_array_is_not_mistaken_for_its_transpose(matmul):
    for x in (A[:29], chunked(A[:29])):
        assert_within_tolerance(np.asarray(matmul(x.T, x)), A[:29].T, A[:29])
        assert_within_tolerance(np.asarray(matmul(x.T, x.T)), A[:29].T, A[:29].T)


def test_data_in_a_graph_goes_by_way_of_scratch(matmul, scratch):
    a = gaussian(600, 400)
    derived = dask.array.from_array(np.ma.masked_greater(a, 3), 200)[:400] * 2
    assert len(pickle.dumps(dict(_without_data(derived, parse_location(scratch)).dask))) < 50_000
    product = matmul(derived, a.T, skipna=True).compute()
    assert_within_tolerance(product, 2 * np.where(a > 3, 0, a)[:400], a.T)


def test_a_chunked_result_keeps_its_scratch_while_anything_derived_lives(matmul, scratch):
    derived = (matmul(chunked(A), B) + 1)[:5]
    assert not is_empty(scratch)
    assert not list(scratch.glob("*/operands"))
    np.testing.assert_allclose(derived.compute(), (A @ B + 1)[:5])
    del derived
    eventually(lambda: is_empty(scratch))


def test_futures_keep_the_scratch_too(matmul, scratch, workers, client):
    product = matmul(chunked(A), B)
    with workers.frozen(*workers.processes):
        persisted = client.persist(product + 1)
        del product
        assert not is_empty(scratch)
    with client.as_current():
        wait(persisted, timeout=60)
    np.testing.assert_allclose(client.compute(persisted).result(), A @ B + 1)
    del persisted
    eventually(lambda: is_empty(scratch))


def test_scratch_goes_at_exit(client, scratch):
    script = (
        "import sys, os, hcmm_dask as hcmm, dask.array as da\n"
        "x = da.ones((3, 3))\n"
        "kept = hcmm.matmul(x, x, client=sys.argv[1], scratch=sys.argv[2])\n"
        "assert os.listdir(sys.argv[2])"
    )
    subprocess.run([sys.executable, "-c", script, client.scheduler.address, scratch], check=True)
    assert is_empty(scratch)


def test_scratch_goes_after_a_failure_or_an_interrupt(matmul, scratch, monkeypatch):
    assert "the block was computed" in refusal(matmul, A, poisoned(29, 4))
    assert "overflow" in refusal(matmul, [[2**62, 2**62]], [[2], [2]])
    assert is_empty(scratch)

    def interrupt(copy, values):
        raise KeyboardInterrupt

    monkeypatch.setattr(copies.Copy, "fill_from", interrupt)
    with pytest.raises(KeyboardInterrupt):
        matmul(A, B)
    assert is_empty(scratch)


def test_a_frozen_worker_does_not_hold_up_arrays_in_memory(matmul, workers):
    with workers.frozen(min(member.name for member in workers.members().values())):
        assert_within_tolerance(matmul(A, B, timeout=60), A, B)


def test_scratch_that_workers_cannot_see_is_refused_first(client):
    message = refusal(hcmm.matmul, poisoned(3, 29), B, client=client, scratch="memory://private")
    assert "cannot see" in message
    assert "scratch=" in message


@pytest.mark.parametrize(
    ("b", "options", "words"),
    [
        (A, {}, "(37, 29)"),
        (B, {"scheme": "hierarchical", "profile": (99,)}, "99"),
        (B.astype(str), {}, "strings"),
        ([[1, 2], [3]], {}, "no array of numbers"),
        (3.0, {}, "at least one dimension"),
        (None, {}, "NoneType"),
        (scipy.sparse.csr_array(B[1:]), {}, "summed lengths"),
        (xarray.Dataset({"wind": ("k", B[:, 0])}), {}, "'wind'"),
    ],
)
def test_bad_input_is_refused_before_anything_is_computed(matmul, scratch, b, options, words):
    assert words in refusal(matmul, poisoned(37, 29), b, **options)
    assert is_empty(scratch)


def test_unknown_chunk_sizes_are_computed_on_a_copy(matmul, client):
    x, kept = chunked(A), A[A[:, 0] > 0]
    for rows in (x[x[:, 0] > 0], client.persist(x[x[:, 0] > 0])):
        assert_within_tolerance(matmul(rows.T, rows).compute(), kept.T, kept)
        assert np.isnan(rows.shape[0])
    assert matmul(x[x[:, 0] > 9], B).shape == (0, 23)
    assert "the block was computed" in refusal(matmul, A.T, x[poisoned(37) > 0])


def test_unknown_chunk_sizes_are_computed_on_the_given_client(client, tmp_path):
    x, kept = chunked(A), A[A[:, 0] > 0]
    rows = x[x[:, 0] > 0]
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed by the default")):
        assert hcmm.matmul(rows, B, client=client).shape == (len(kept), 23)
        assert hcmm.plan(rows, B, client=client.scheduler.address).shape == (len(kept), 23)
        hcmm.multiply(rows, B, tmp_path / "c", client=client)
        assert hcmm.verify(rows, B, tmp_path / "c", client=client).ok
        assert len(hcmm.svd(rows, 1, client=client)[0]) == len(kept)
        with hcmm.persist(rows, client=client) as op:
            assert op.shape == kept.shape


def test_a_result_too_large_for_memory_is_refused(matmul):
    tall = np.broadcast_to(1.0, (10**7, 1))
    assert "multiply" in refusal(matmul, tall, tall.T)


def test_plan_writes_and_computes_nothing(scratch):
    a = xarray.DataArray(poisoned(37, 29), {"height": ("i", poisoned(37))}, ("i", "k"))
    assert "37" in str(hcmm.plan(a, B, workers=4, scratch=scratch))
    assert is_empty(scratch)


def test_multiply_and_verify_take_objects(client, scratch, tmp_path):
    options = {"client": client, "scratch": scratch}
    hcmm.multiply(A, chunked(B), tmp_path / "c", **options)
    assert_within_tolerance(load(tmp_path / "c"), A, B)
    assert "already exists" in refusal(hcmm.multiply, poisoned(3, 29), B, tmp_path / "c", **options)
    assert hcmm.verify(A, B, tmp_path / "c", **options).ok
    assert hcmm.verify(chunked(A), B, A @ B, **options).ok
    assert not hcmm.verify(A, B, A @ B + 0.01, **options).ok
    assert is_empty(scratch)


def test_a_chunked_result_is_read_in_place_by_the_next_product(matmul, tmp_path, client):
    first = matmul(zarr.open_array(store(tmp_path / "a", A)), chunked(B))
    hcmm.multiply(first, B.T, tmp_path / "c", client=client)
    assert zarr.open_group(tmp_path / "c").attrs["hcmm"]["a"].endswith("product.zarr/product")
    np.testing.assert_allclose(load(tmp_path / "c"), A @ B @ B.T, atol=1e-10)


def test_labels_of_every_kind_come_back_as_they_were(matmul):
    dates = xarray.date_range("2000-01-01", periods=3, calendar="noleap")
    field = xarray.DataArray(
        gaussian(5, 3, 2, 2),
        {"date": dates, "lat": ("lat", [10, 20], {"units": "deg"}), "lon": ["w", "e"], "level": 5},
        ("sample", "date", "lat", "lon"),
    ).stack(place=("lat", "lon"))
    field["date"].attrs["units"] = "days since 2000-01-01"
    bins = pandas.interval_range(0, 2)
    weights = xarray.DataArray(gaussian(5, 2), {"bin": bins}, ("sample", "bin"))
    expected = xarray.dot(field, weights, dim="sample")
    product = matmul(field, weights, dim="sample")
    xarray.testing.assert_allclose(product, expected)
    xarray.testing.assert_identical(product.coords.to_dataset(), expected.coords.to_dataset())
    square = matmul(field, field, dim="sample")
    assert square.unstack("place_b").dims == ("date", "place", "date_b", "lat_b", "lon_b")


@pytest.mark.parametrize("dtype", ["S1", "U1", "T", object])
def test_text_labels_keep_their_dtype(matmul, dtype):
    names = np.array(["a", "b"], dtype)
    named = xarray.DataArray(np.ones((2, 3)), dims=("name", "k"))
    named = named.assign_coords(name=names, alias=("name", names))
    product = matmul(named, named[0], dim="k")
    assert product["name"].dtype == product["alias"].dtype == names.dtype


def test_by_position_warns_where_pandas_would_align():
    table = pandas.DataFrame([[1, 2], [3, 4], [5, 6]], columns=["a", "b"])
    with pytest.warns(UserWarning, match="pandas's @"):
        hcmm.plan(table.T, table[::-1], workers=1)
    with pytest.warns(UserWarning, match="pandas's @"):
        hcmm.plan(table, pandas.Series({"b": 1, "a": 2}), workers=1)
    with warnings.catch_warnings(action="error"):
        hcmm.plan(table.T, table, workers=1)
        hcmm.plan(table, table, transpose_a=True, workers=1)
        hcmm.plan(table, table[::-1], transpose_b=True, workers=1)


def test_a_file_beside_a_data_array_brings_its_labels(matmul, tmp_path):
    times = pandas.date_range("2000-01-01", periods=23)
    xarray.DataArray(B, {"time": times}, ("k", "time"), "b").to_netcdf(tmp_path / "b.nc")
    product = matmul(xarray.DataArray(A, dims=("i", "k")), tmp_path / "b.nc", dim="k")
    assert product.indexes["time"].equals(times)


def test_by_position_warns_wherever_xarray_would_differ(matmul):
    x = xarray.DataArray([[1, 2], [3, 4], [5, 6]], {"s": [10, 20, 30]}, ("s", "f"))
    with pytest.warns(UserWarning, match="dim='s'") as caught:
        product = matmul(x.T, x)
    assert caught[0].filename == __file__
    assert product.values.tolist() == [[35, 44], [44, 56]]
    other = x.rename(f="g")
    with pytest.warns(UserWarning, match="labels of 's' differ"):
        hcmm.plan(x.T, other[::-1], workers=1)
    with pytest.warns(UserWarning, match="nothing"):
        hcmm.plan(x.T, other.rename(s="t"), workers=1)
    with warnings.catch_warnings(action="error"):
        hcmm.plan(x.T, other, workers=1)
        hcmm.plan(x, x, transpose_a=True, workers=1)
        hcmm.plan(x, x, dim="s", workers=1)
