"""Small inputs that mislead other tools come out right, also when decoding is forced."""

import numpy as np
import pytest

import hcmm_dask as hcmm
from tests.support import assert_within_tolerance, gaussian, load, store

NAN, INF = np.nan, np.inf


@pytest.fixture(
    params=[{}, {"code": "chebyshev"}, {"scheme": "hierarchical", "code": "chebyshev"}],
    ids=["default", "decoded", "hierarchical"],
)
def product(request, client, tmp_path):
    def multiply(a, b=None, chunks="auto", **options):
        left = store(tmp_path / "a", a, chunks, overwrite=True)
        right = left if b is None else store(tmp_path / "b", b, overwrite=True)
        options |= request.param
        report = hcmm.multiply(
            left, right, tmp_path / "c", client=client, overwrite=True, **options
        )
        if request.param:
            assert report.tiles_decoded == report.tiles
        return load(tmp_path / "c")

    return multiply


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, np.array(expected, float), rtol=1e-11, strict=True)


def test_nan_stays_in_its_row(product):
    a, b = [[1, NAN], [3, 4]], [[5.0, 6], [7, 8]]
    assert_close(product(a, b), [[NAN, NAN], [43, 50]])
    assert_close(product(a, b, skipna=True), [[5, 6], [43, 50]])


def test_inf_appears_as_in_numpy(product):
    assert_close(product([[INF, 1], [3, 4]], [[1.0, 0], [1, 1]]), [[INF, NAN], [7, 4]])


def test_small_rows_do_not_drown(product):
    a, b = gaussian(300, 50) * np.logspace(-8, 8, 300)[:, None], gaussian(50, 200)
    assert_within_tolerance(product(a, b), a, b)


def test_very_large_and_very_small_magnitudes(product):
    a = [[1e200, 1e200], [1e-200, 1e-200], [1, 2], [0, 0]]
    b = [[1e200, 1e-200, 1], [1e200, 1e-200, 1]]
    assert_close(product(a, b), [[INF, 2, 2e200], [2, 0, 2e-200], [3e200, 3e-200, 3], [0, 0, 0]])


@pytest.mark.parametrize("chunk", [1000, 250, 100])
def test_small_integers_do_not_wrap(product, chunk):
    gram = product(np.ones((1000, 1), "u1"), chunks=(chunk, 1), transpose_a=True)
    np.testing.assert_array_equal(gram, np.array([[1000]]), strict=True)


def test_float16_gives_float32(product):
    gram = product(np.full((20_000, 1), 2, "f2"), chunks=(5000, 1), transpose_a=True)
    np.testing.assert_array_equal(gram, np.array([[80000]], "f4"), strict=True)


def test_integers_beyond_float64_are_exact(product):
    assert product([[94906267] * 2], [[94906265]] * 2).tolist() == [[18014398652125510]]


def test_overflow_is_an_error_and_leaves_nothing(product, tmp_path):
    with pytest.raises(hcmm.InputError, match=r"overflow.*18446744073709551616.*float64"):
        product([[2**62, 2**62]], [[2], [2]])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]
    with pytest.raises(hcmm.InputError, match=r"overflow.*200.*int8"):
        product([[100, 100]], [[1], [1]], dtype="int8")


def test_bool_gives_bool_unless_asked_to_count(product):
    ones = np.ones((2, 2), bool)
    np.testing.assert_array_equal(product(ones), ones, strict=True)
    np.testing.assert_array_equal(product(np.eye(2, dtype=bool)), np.eye(2, dtype=bool))
    np.testing.assert_array_equal(product(ones, dtype="int64"), np.full((2, 2), 2), strict=True)


@pytest.mark.parametrize("code", ["khatri-rao", "chebyshev"])
def test_masked_values_are_missing(client, code):
    masked = np.ma.array([1, 777, 3], mask=[False, True, False])
    assert np.isnan(hcmm.matmul(masked, np.ones(3), client=client, code=code))
    assert hcmm.matmul(masked, np.ones(3), client=client, code=code, skipna=True) == pytest.approx(
        4
    )


def test_mismatched_shapes_are_refused_before_any_work(product, tmp_path):
    with pytest.raises(hcmm.InputError, match=r"\(2, 1\).*\(3, 2\)"):
        product(np.ones((2, 1)), np.ones((3, 2)))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ((3, 0), (0, 4)),
        ((0, 5), (5, 2)),
        ((1, 1), (1, 1)),
        ((4, 3), (3,)),
        ((3,), (3, 4)),
        ((3,), (3,)),
    ],
)
def test_degenerate_shapes_are_as_in_numpy(product, left, right):
    a, b = gaussian(*left), gaussian(*right, seed=1)
    assert_close(product(a, b), a @ b)


def test_complex(product):
    a, b = gaussian(9, 7) + 1j * gaussian(9, 7, seed=1), gaussian(7, 5)
    assert_within_tolerance(product(a, b), a, b)
    assert_within_tolerance(product(a, transpose_b=True), a, a.T)
