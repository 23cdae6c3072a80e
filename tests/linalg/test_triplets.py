"""The numerics of the SVD, with products that are rounded as the workers round them."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from hcmm_dask.numerics import krylov, triplets
from hcmm_dask.numerics.precision import widest
from hcmm_dask.numerics.tall_matrix import TallMatrix
from hcmm_dask.numerics.triplets import leading_triplets
from tests.linalg.spectra import (
    SPECTRA,
    assert_agrees_with_lapack,
    column_means,
    noise,
    random_case,
    with_spectrum,
)
from tests.support import gaussian


class Workers:
    """Multiplies a matrix in each precision that `svd` would try, and counts the products.

    With an `amplification`, the first version is decoded from a rounded parity share,
    whose weights multiply the error by that much.
    """

    def __init__(self, a, center=False, sparse=False, amplification=0):
        self.a, self.center, self.sparse, self.amplification = a, center, sparse, amplification
        self.products = []

    def __iter__(self):
        wide = widest(self.a.dtype)
        yield self._version(self.a.dtype, self.sparse, self.amplification)
        if self.a.dtype != wide:
            yield self._version(wide, self.sparse, 0)
        yield self._version(wide, False, 0)

    def _version(self, dtype, sparse, amplification):
        a = self.a.astype(widest(dtype))
        if self.center and not sparse:
            a = a - column_means(a)
        held = scipy.sparse.csr_array(a.astype(dtype)) if sparse else a.astype(dtype)
        known = amplification * held[::-1] if amplification else None
        parity = held + known if amplification else None

        def multiply(thin, transposed):
            assert thin.dtype == dtype
            self.products.append(dtype)
            with np.errstate(all="ignore"):
                if not amplification:
                    return (held.T if transposed else held) @ thin
                if transposed:
                    return parity.T @ thin - known.T @ thin
                return parity @ thin - known @ thin

        return TallMatrix(multiply, a.shape, dtype, center=self.center and sparse)

    def decompose(self, rank):
        u, s, vt, converged = leading_triplets(self, rank)
        assert converged
        found = u.astype(self.a.dtype), s.astype(self.a.real.dtype), vt.astype(self.a.dtype)
        assert_agrees_with_lapack(found, self.a, self.center)
        return found


@pytest.fixture
def narrow_blocks(monkeypatch):
    """Makes a small matrix take the narrow blocks and the restarts that a large one does."""
    monkeypatch.setattr(triplets, "_FREE_TERMS", 0)
    monkeypatch.setattr(krylov, "_CHEAP_COLUMNS", 0)


def check_case(seed):
    a, rank, center = random_case(seed)
    decoded = seed % 5 == 0 and abs(a).max() < 1e30
    Workers(a, center, sparse=seed % 7 < 2, amplification=30 * decoded).decompose(rank)


@pytest.mark.usefixtures("narrow_blocks")
@pytest.mark.parametrize("seed", range(108))
def test_any_spectrum_offset_scale_and_dtype_agrees_with_lapack(seed):
    check_case(seed)


@pytest.mark.long
@pytest.mark.parametrize("first", range(1000, 4000, 100))
def test_thousands_more_agree_with_lapack(first, request):
    if first % 200:
        request.getfixturevalue("narrow_blocks")
    for seed in range(first, first + 100):
        check_case(seed)


@pytest.mark.usefixtures("narrow_blocks")
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(
    ("shape", "dtype", "rank"), [((150, 150), "f8", 145), ((60, 90), "c8", 60)]
)
def test_all_or_nearly_all_triplets_are_found(spectrum, shape, dtype, rank):
    Workers(with_spectrum(SPECTRA[spectrum](min(shape)), shape, dtype)).decompose(rank)


@pytest.mark.usefixtures("narrow_blocks")
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("factor", [1e6, 1e14, 1e20])
def test_a_column_that_dwarfs_the_rest_leaves_their_values_exact(dtype, factor):
    a = gaussian(200, 100).astype(dtype)
    first = np.linalg.qr(a[:, :1].astype(float)).Q
    rest = np.linalg.svdvals(a[:, 1:] - first @ (first.T @ a[:, 1:]))
    a[:, 0] *= factor
    _, s, _ = Workers(a).decompose(4)
    np.testing.assert_allclose(s[1:], rest[:3], 1e-4)


@pytest.mark.usefixtures("narrow_blocks")
@pytest.mark.parametrize(
    ("a", "most_products"),
    [
        (with_spectrum(SPECTRA["falling"](300), (1000, 300), "f4"), 12),
        (gaussian(1000, 300).astype("f4"), 34),
        (gaussian(1000, 300).astype("f4") + 1, 34),
    ],
)
def test_ordinary_float32_data_takes_few_products_and_no_float64(a, most_products):
    workers = Workers(a)
    workers.decompose(5)
    assert set(workers.products) == {a.dtype}
    assert len(workers.products) <= most_products


@pytest.mark.usefixtures("narrow_blocks")
def test_float32_is_given_up_after_two_iterations_if_it_cannot_do():
    workers = Workers((gaussian(1000, 300) + 1e4).astype("f4"))
    workers.decompose(5)
    assert workers.products.count(np.dtype("f4")) == 4


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("rank", [1, 4])
def test_the_error_of_decoding_does_not_pass_for_convergence(dtype, rank):
    a = with_spectrum(SPECTRA["falling"](80), (200, 80), dtype)
    Workers(a, amplification=3e-3 / float(np.finfo(dtype).eps)).decompose(rank)


def test_products_that_stay_coarse_do_not_count_as_converged():
    a, random = gaussian(200, 80), np.random.default_rng(0)

    def multiply(thin, transposed):
        product = (a.T if transposed else a) @ thin
        return product * (1 + 1e-3 * noise(random, product.shape, "f8"))

    assert not leading_triplets([TallMatrix(multiply, a.shape, a.dtype)], 3).converged


@pytest.mark.parametrize("wide", [False, True])
def test_the_client_holds_a_few_long_blocks_however_many_iterations_there_are(wide):
    a = scipy.sparse.random_array((60_000, 150), density=0.02, format="csr", rng=0)
    a.data -= 0.5
    a, products = a.T if wide else a, []

    def multiply(thin, transposed):
        products.append(thin.shape[1])
        return (a.T if transposed else a) @ thin

    tracemalloc.start()
    try:
        assert leading_triplets([TallMatrix(multiply, a.shape, a.dtype)], 5).converged
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert len(products) > 10
    assert peak < 2 * 60_000 * max(products) * 8


@pytest.mark.parametrize("columns", [65, 129, 130, 140, 193])
@pytest.mark.parametrize("true_rank", [0, 2])
def test_a_last_block_is_found_when_the_products_offer_no_new_direction(columns, true_rank):
    Workers(np.eye(300, columns) * (np.arange(columns) < true_rank)).decompose(5)


@pytest.mark.parametrize("shape", [(2, 3), (3, 2), (16, 40)])
@pytest.mark.parametrize(("dtype", "value"), [("f4", 2.0**116), ("f8", 2.0**1000)])
def test_a_huge_constant_sparse_matrix_is_centred_to_zero(shape, dtype, value):
    Workers(np.full(shape, value, dtype), center=True, sparse=True).decompose(2)
