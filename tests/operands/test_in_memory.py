"""Masks and duplicates mean the same on every way in."""

import itertools

import dask.array
import h5py
import netCDF4
import numpy as np
import pandas
import pytest
import scipy.sparse
import xarray
from scipy.sparse.linalg import LinearOperator, aslinearoperator, svds

import hcmm_dask as hcmm
from hcmm_dask.operands.in_memory import as_numpy
from tests.sources.reading import refusal
from tests.sources.repeats import quick_only
from tests.support import gaussian


def repeated(layout, values):
    """A 3 × 2 matrix with all `values` at (0, 1), and ones at (0, 0) and (2, 0)."""
    data = np.concatenate([values, np.ones(2, values.dtype)])
    count = len(values)
    rows, columns = [0] * (count + 1) + [2], [1] * count + [0, 0]
    if layout == "coo":
        return scipy.sparse.coo_array((data, (rows, columns)), (3, 2))
    if layout == "csc":
        return scipy.sparse.csc_matrix((data[::-1], rows[::-1], [0, 2, count + 2]), (3, 2))
    arrays = columns, [0, count + 1, count + 1, count + 2]
    if layout == "bsr":
        return scipy.sparse.bsr_array((data.reshape(-1, 1, 1), *arrays), (3, 2))
    return scipy.sparse.csr_array((data, *arrays), (3, 2))


REPEATS = {
    "uint8": (np.ones(300, "u1"), 300),
    "int8": (np.full(3, -100, "i1"), -300),
    "bool": (np.ones(3, bool), 3),
    "int32": (np.full(4, 2**30, "i4"), 2**32),
    "beyond float32": (np.full(70_001, 255, "u1"), 70_001 * 255),
    "float32": (np.array([1e8, 1, -1e8], "f4"), 1),
}


@pytest.mark.parametrize(
    ("name", "layout"),
    quick_only(itertools.product(REPEATS, ["coo", "csr", "csc", "bsr"]), 0, 6, 9, 15, 17, 20),
)
def test_duplicates_add_up_as_in_scipys_product(layout, name):
    values, total = REPEATS[name]
    matrix, expected = repeated(layout, values), np.array([[1, total], [0, 0], [1, 0]])
    before = matrix.data.copy()
    np.testing.assert_array_equal(matrix @ np.eye(2), expected)
    np.testing.assert_array_equal(as_numpy(matrix), expected)
    np.testing.assert_array_equal(hcmm.matmul(matrix, np.eye(2)), expected)
    np.testing.assert_array_equal(hcmm.matmul(np.eye(3, dtype="i1"), matrix), expected)
    np.testing.assert_array_equal(matrix.data, before, strict=True)


@pytest.mark.parametrize("name", ["uint8", "bool", "beyond float32", "float32"])
def test_duplicates_do_not_widen_the_product(name):
    values, total = REPEATS[name]
    product = hcmm.matmul(repeated("coo", values), np.array([0, 1], "f4"))
    assert product.dtype == np.float32
    np.testing.assert_allclose(product, [total, 0, 0], rtol=1e-6)


def test_duplicates_add_up_in_files_measures_and_vectors(tmp_path):
    matrix, expected = repeated("csr", np.ones(300, "u1")), np.array([[1, 300], [0, 0], [1, 0]])
    scipy.sparse.save_npz(tmp_path / "a.npz", repeated("coo", np.ones(300, "u1")))
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": matrix.shape})
        group.update(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)
    for operand in (tmp_path / "a.npz", f"{tmp_path}/a.h5ad#X"):
        np.testing.assert_array_equal(hcmm.matmul(operand, np.eye(2, dtype=int))[...], expected)
    for skipna in (False, True):
        found = hcmm.matmul(matrix, matrix, transpose_a=True, measure="covariance", skipna=skipna)
        np.testing.assert_allclose(found, np.cov(expected.T))
    np.testing.assert_allclose(hcmm.svd(matrix, 1)[1], np.linalg.svd(expected)[1][:1])
    vector = scipy.sparse.coo_array((np.ones(300, "u1"), ([1] * 300,)), (2,))
    assert hcmm.matmul(vector, [1, 1]) == 300


def test_duplicates_add_up_in_a_persisted_matrix(client):
    with hcmm.persist(repeated("coo", np.ones(300, "u1")), client=client) as op:
        assert (op @ np.ones(2, "u1")).tolist() == [301, 0, 1]
        assert (op.T @ np.ones(3)).tolist() == [2, 300]


def test_duplicates_that_overflow_every_integer_are_an_error():
    matrix = repeated("coo", np.full(2, 2**62))
    assert "overflow" in refusal(hcmm.matmul, matrix, [0, 1])
    assert hcmm.matmul(matrix, [0.0, 1.0])[0] == 2.0**63


MASKED = np.ma.array([1, 777, 3], mask=[0, 1, 0])
GAPS = {
    "masked": lambda: MASKED,
    "list of masked arrays": lambda: [MASKED, MASKED],
    "nested list": lambda: [[MASKED], ([1, np.ma.masked, 3],)],
    "list with NA": lambda: [1, pandas.NA, 3],
    "masked matrix": lambda: np.ma.array(np.array([[1, 777, 3]]).view(np.matrix), mask=MASKED.mask),
    "series": lambda: pandas.Series([1, None, 3], dtype="Int16"),
    "arrow series": lambda: pandas.Series([1, None, 3], dtype="int64[pyarrow]"),
    "extension array": lambda: pandas.array([1, None, 3]),
    "index": lambda: pandas.Index([1, None, 3], "Int64"),
    "list of series": lambda: [pandas.Series([1, None, 3], dtype="Int64")] * 2,
    "frame": lambda: pandas.DataFrame({"a": [True], "b": pandas.array([None], "Int8"), "c": [3]}),
}


@pytest.mark.parametrize("kind", GAPS)
def test_a_gap_is_nan_or_an_exact_zero_with_skipna(kind):
    assert np.isnan(hcmm.matmul(GAPS[kind](), [1, 1, 1])).all()
    total = hcmm.matmul(GAPS[kind](), [1, 1, 1], skipna=True)
    assert (total.dtype, set(np.ravel(total))) == (np.int64, {4})


def test_the_masks_of_a_netcdf4_variable_are_kept(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 3)
        file.createVariable("v", "i2", "x")[:] = MASKED
        assert hcmm.matmul(file["v"], [1, 1, 1], skipna=True) == 4


@pytest.mark.parametrize("dtype", [float, int])
def test_masks_survive_in_uneven_dask_chunks(client, dtype):
    plain = dask.array.from_array(np.array([5], dtype))
    uneven = dask.array.concatenate([plain, dask.array.from_array(MASKED.astype(dtype), 2)])
    for operand in (uneven, xarray.DataArray(uneven)):
        assert hcmm.matmul(operand, np.ones(4), skipna=True, client=client).compute() == 9


@pytest.mark.parametrize("array", [np.ma.array([[1, 2]]), np.array([[1, 2]]).view(np.matrix)])
def test_an_array_without_gaps_is_plain_and_not_copied(array):
    assert type(as_numpy(array)) is np.ndarray
    assert np.shares_memory(as_numpy(array), array)


def test_a_foreign_linear_operator_gets_advice_that_works():
    matrix = gaussian(6, 4)
    by_functions = LinearOperator((6, 4), matrix.dot, matrix.T.dot)
    for op in (aslinearoperator(matrix), by_functions):
        message = refusal(hcmm.svd, op, 2)
        assert "LinearOperator" in message
        assert "op @ numpy.eye(op.shape[1])" in message
        assert "svds(op, rank)" in message
        ours = hcmm.svd(op @ np.eye(op.shape[1]), 2)[1]
        np.testing.assert_allclose(ours, svds(op, 2, rng=0)[1][::-1])


@pytest.mark.parametrize("dtype", [object, "arrow"])
def test_a_column_of_vectors_gets_advice_that_works(dtype):
    import pyarrow

    dtype = pandas.ArrowDtype(pyarrow.list_(pyarrow.float64())) if dtype == "arrow" else dtype
    table = pandas.DataFrame({"embedding": pandas.Series(list(np.eye(3)), dtype=dtype)})
    for operand in (table, table["embedding"]):
        message = refusal(hcmm.matmul, operand, np.ones(3))
        assert "'embedding' holds a vector" in message
        names = {"numpy": np, "table": table, "column": operand}
        assert hcmm.matmul(eval(message.rpartition(" with ")[2], names), np.ones(3)).sum() == 3


def test_the_values_of_a_column_of_vectors_get_advice_that_works():
    array = pandas.Series(list(np.eye(3))).to_numpy()
    advice = refusal(hcmm.matmul, array, np.ones(3)).rpartition(" with ")[2]
    np.testing.assert_array_equal(eval(advice, {"numpy": np, "array": array}), np.eye(3))
