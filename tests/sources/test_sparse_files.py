"""Sparse matrices in AnnData files and stores, and in `.npz`."""

import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr

import hcmm_dask as hcmm
from tests.sources.repeats import quick_only
from tests.support import gaussian

COUNTS = scipy.sparse.csr_array(np.random.default_rng(0).poisson(0.1, (300, 70)).astype("f4"))
THIN = gaussian(70, 3)


def write(parent, name, matrix, *, old=False):
    group = parent.create_group(name)
    if old:
        group.attrs.update(h5sparse_format=matrix.format, h5sparse_shape=matrix.shape)
    else:
        group.attrs.update({"encoding-type": f"{matrix.format}_matrix", "shape": matrix.shape})
    for key in ("data", "indices", "indptr"):
        if isinstance(group, h5py.Group):
            group.create_dataset(key, data=getattr(matrix, key), chunks=(50,), compression="gzip")
        else:
            group.create_array(key, data=getattr(matrix, key), chunks=(50,))
    return group


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize(
    ("file", "name"),
    quick_only(
        [
            ("a.h5ad", "X"),
            ("a.h5ad", "raw/X"),
            ("a.h5ad", "raw.X"),
            ("2.zarr", "X"),
            ("3.zarr", "X"),
        ],
        2,
        4,
    ),
)
def test_an_anndata_group_is_read_in_place(client, tmp_path, layout, file, name):
    matrix, path = COUNTS.asformat(layout), tmp_path / file
    if file.endswith("zarr"):
        write(zarr.open_group(path, mode="w", zarr_format=int(file[0])), name, matrix)
    else:
        with h5py.File(path, "w") as root:
            write(root, name, matrix, old="." in name)
    operand = f"{path}#{name}"
    np.testing.assert_allclose(hcmm.matmul(operand, THIN, client=client)[...], COUNTS @ THIN)
    gram = hcmm.matmul(operand, operand, transpose_a=True, client=client)[...]
    np.testing.assert_array_equal(gram, (COUNTS.T @ COUNTS).toarray(), strict=True)


def test_several_matrices_are_listed_by_their_groups(tmp_path):
    with h5py.File(path := tmp_path / "a.h5ad", "w") as root:
        write(root, "X", COUNTS), write(root, "raw/X", COUNTS)
    with pytest.raises(hcmm.InputError, match=r"\('X', 'raw/X'\)"):
        hcmm.plan(path, THIN, workers=1)


@pytest.mark.parametrize(("array", "value"), [("indices", 70), ("indices", -1), ("indptr", 10**6)])
def test_indices_that_lead_outside_are_an_error(client, tmp_path, array, value):
    with h5py.File(path := tmp_path / "a.h5ad", "w") as root:
        write(root, "X", COUNTS)[array][5] = value
    with pytest.raises(hcmm.StorageError, match=f"The {array} of"):
        hcmm.matmul(f"{path}#X", THIN, client=client)


@pytest.mark.parametrize(
    "layout", quick_only(["csr", "csc", "coo", "bsr", "dia", "lil", "dok"], 1, 2, 5)
)
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_every_scipy_layout_in_memory_and_in_a_file(client, tmp_path, layout):
    operand = scipy.sparse.csr_matrix(COUNTS).asformat(layout)
    np.testing.assert_allclose(hcmm.matmul(operand, THIN, client=client), COUNTS @ THIN)
    if layout not in ("lil", "dok"):
        scipy.sparse.save_npz(path := tmp_path / "a.npz", operand)
        np.testing.assert_allclose(hcmm.matmul(path, THIN, client=client)[...], COUNTS @ THIN)


def test_repeated_and_unsorted_entries_add_up(client):
    a = scipy.sparse.csr_array(([1.0, 2, 4, 8], [2, 0, 2, 1], [0, 3, 4]), (2, 3))
    cosines = hcmm.matmul(a, np.eye(3), measure="cosine", client=client)
    np.testing.assert_allclose(cosines, [[2 / 29**0.5, 0, 5 / 29**0.5], [0, 1, 0]])
    assert a.indices.tolist() == [2, 0, 2, 1]


def test_a_matrix_too_large_to_be_dense(client):
    size = 3_000_000
    a = scipy.sparse.csr_array(([2.0, 3.0], ([5, size - 1], [size - 1, 7])), (size, size))
    product = hcmm.matmul(a, np.arange(size), client=client)
    assert (product[5], product[-1], np.count_nonzero(product)) == (2 * (size - 1), 21, 2)
