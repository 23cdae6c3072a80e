"""Files that AnnData wrote: their `X`, and their genes when they are joined or multiplied."""

import warnings

import anndata
import h5py
import numpy as np
import pandas
import pytest
import scipy.sparse

import hcmm_dask as hcmm
from hcmm_dask.operands.opening import open_operand
from hcmm_dask.sources.boxes import read_whole
from tests.sources.reading import refusal
from tests.sources.repeats import quick_only

pytestmark = pytest.mark.filterwarnings(
    "ignore:Writing zarr v2", "ignore:Variable names", "ignore:The .future.infer_string"
)
LAYOUTS = [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix]


@pytest.fixture(autouse=True)
def _strings_as_objects():
    with pandas.option_context("future.infer_string", False):
        yield


def cells(genes, layout=scipy.sparse.csr_matrix, seed=0):
    counts = np.random.default_rng(seed).poisson(1, (3 + seed % 3, len(genes))).astype("f4")
    data = anndata.AnnData(layout(counts), layers={"twice": layout(2 * counts)})
    data.obs_names, data.var_names = [f"{seed}-{row}" for row in range(len(counts))], list(genes)
    data.obs["depth"], data.obsm["pca"] = counts.sum(axis=1), counts[:, :2]
    data.raw = data.copy()
    return data


def save(data, path):
    (data.write_zarr if path.suffix == ".zarr" else data.write_h5ad)(path)
    return str(path)


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


@pytest.mark.parametrize("layout", LAYOUTS[:2])
@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
def test_a_file_without_a_fragment_is_its_x(tmp_path, name, layout):
    data = cells("abcd", layout)[:, :3].copy()
    path = save(data, tmp_path / name)
    np.testing.assert_array_equal(read_whole(open_operand(path).source), dense(data.X))
    np.testing.assert_array_equal(read_whole(open_operand(f"{path}#raw").source), dense(data.raw.X))


@pytest.mark.parametrize("seed", quick_only(range(12), 0, 1, 2, 5))
def test_files_join_as_in_anndata_concat(tmp_path, seed):
    rng = np.random.default_rng(seed)
    orders = ["abcde", "edcba", rng.permutation(list("abcde"))]
    layouts = rng.choice(3, 3) if seed % 2 else rng.choice([1, 2], 3)
    parts = [cells(orders[at], LAYOUTS[layouts[at]], 3 * seed + at) for at in range(3)]
    names = ["0.h5ad", "1.zarr" if seed % 4 == 0 else "1.h5ad", "2.h5ad"]
    fragment = ["", "#layers/twice", "#raw/X"][seed % 3]
    paths = [save(x, tmp_path / name) + fragment for x, name in zip(parts, names, strict=True)]
    whole = anndata.concat(parts)
    expected = dense([whole.X, whole.layers["twice"], whole.raw.X][seed % 3])
    assert list(whole.var_names) == list("abcde")
    source = open_operand(paths).source
    np.testing.assert_array_equal(read_whole(source), expected)
    assert (source.density is not None) == all(layouts)
    if all(layouts):
        block = source.read_sparse((slice(2, 9), slice(1, 4)), np.dtype("f8"))
        np.testing.assert_array_equal(block.toarray(), expected[2:9, 1:4])


def test_workers_multiply_the_aligned_genes(client, tmp_path):
    parts = [cells("abcd"), cells("dcba", seed=1)]
    for number, part in enumerate(parts):
        save(part, tmp_path / f"{number}.h5ad")
    whole, pattern = dense(anndata.concat(parts).X), f"{tmp_path}/*.h5ad"
    with warnings.catch_warnings(action="error", category=UserWarning):
        gram = hcmm.matmul(pattern, pattern, transpose_a=True, client=client)
    np.testing.assert_array_equal(gram[...], whole.T @ whole)


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [("abcd", "abcx", "('x')"), ("abcd", "abc", "('d')"), ("aabc", "abca", "repeats some ('a')")],
)
def test_genes_that_do_not_pair_up_are_refused(tmp_path, first, second, words):
    paths = [save(cells(genes), tmp_path / f"{genes}.h5ad") for genes in (first, second)]
    message = refusal(open_operand, paths)
    assert words in message
    assert "anndata.concat" in message


def test_raw_goes_by_its_own_genes(tmp_path):
    parts = [cells(genes, seed=at)[:, ["a", "b"]].copy() for at, genes in enumerate(["abc", "cba"])]
    paths = [save(part, tmp_path / f"{at}.h5ad") + "#raw/X" for at, part in enumerate(parts)]
    expected = dense(anndata.concat(parts).raw.X)
    np.testing.assert_array_equal(read_whole(open_operand(paths).source), expected)


def test_genes_are_found_in_the_oldest_and_the_newest_form(tmp_path):
    with h5py.File(tmp_path / "0.h5ad", "w") as old:
        old["X"], old["var"] = [[1, 2]], np.array([("a",), ("b",)], [("index", "S1")])
    with h5py.File(tmp_path / "1.h5ad", "w") as new:
        new["X"], new["var/gene/values"], new["var/gene/mask"] = [[4, 3]], ["b", "a"], [0, 0]
        new["var"].attrs["_index"] = "gene"
    assert read_whole(open_operand(f"{tmp_path}/*.h5ad").source).tolist() == [[1, 2], [3, 4]]


def test_genes_in_another_order_along_the_sum_give_a_warning(tmp_path):
    one, other = (save(cells(genes), tmp_path / f"{genes}.h5ad") for genes in ("abc", "cba"))
    with pytest.warns(UserWarning, match="A has 'a', 'b', 'c' and B has 'c', 'b', 'a'"):
        hcmm.plan(one, other, transpose_b=True, workers=1)
    with pytest.warns(UserWarning, match="from position 1"):
        hcmm.plan(one, pandas.Series(1, list("acb")), workers=1)
    with warnings.catch_warnings(action="error", category=UserWarning):
        hcmm.plan(one, pandas.Series(1, list("abc")), workers=1)
        hcmm.plan(one, pandas.Series([1, 2, 3]), workers=1)
        hcmm.plan(one, f"{other}#obsm/pca", transpose_a=True, workers=1)
