import numpy as np
import pytest

from hcmm_dask.coding.checking import GROUP, is_product
from hcmm_dask.numerics.precision import choose_precision
from tests.support import gaussian
from tests.worker import inprocess


def passes(product, a, b, seed=0):
    precision = choose_precision(
        a.dtype, b.dtype, dtype=product.dtype, tolerance=None, always_decoded=False
    )

    def slabs(dtype):
        for start in range(0, a.shape[1], 7):
            yield a[:, start : start + 7].astype(dtype), b[start : start + 7].T.astype(dtype)

    return is_product(product, slabs, precision, np.random.default_rng(seed))


@pytest.mark.parametrize("runs", [160, pytest.param(1000, marks=pytest.mark.long)])
def test_honest_runs_raise_no_alarm(runs):
    dtypes = ["f8", "f4", "f2", "c16", "c8", "i1", "i4", "?"]
    for seed in range(runs):
        random, dtype = np.random.default_rng(seed), np.dtype(dtypes[seed % len(dtypes)])
        m, k, n = random.integers(1, 40, 3)
        a, b = random.standard_normal((m, k)), random.standard_normal((n, k))
        if dtype.kind in "fc":
            decades = random.choice([0, 2, 0.9 * np.log10(float(np.finfo(dtype).max))])
            a, b = (x * 10 ** random.uniform(-decades, decades, (len(x), 1)) for x in (a, b))
            a[0, 0] = random.choice([a[0, 0], 0, np.nan, np.inf])
        else:
            a, b = np.rint(a * 20), np.rint(b * 0.5)
        a, b = a.astype(dtype), b.T.astype(dtype)
        product = inprocess.multiply(
            a, b, seed=seed, lanes=2, code=random.choice(["khatri-rao", "chebyshev"]).item()
        ).product
        assert passes(product, a, b, seed), seed


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-12), ("f4", 1e-4), ("c16", 1e-12)])
def test_the_smallest_error_that_is_always_seen(dtype, tolerance):
    scales = np.logspace(-8, 8, 100)
    a, b = (
        (gaussian(100, 30) * scales[:, None]).astype(dtype),
        (gaussian(30, 100) * scales).astype(dtype),
    )
    for seed in range(50):
        row, column = np.random.default_rng(seed).integers(100, size=2)
        product = a @ b
        product[row, column] += (
            2.2 * GROUP * tolerance * np.linalg.norm(a[row]) * np.linalg.norm(b[:, column])
        )
        assert not passes(product, a, b, seed)


@pytest.mark.parametrize("entry", [(row, column) for row in range(5) for column in range(3)])
def test_a_wrong_entry_is_seen_among_special_values(entry):
    a = np.array([[1, 2], [0, 0], [np.nan, 1], [np.inf, 1], [1e200, 1e200]])
    b = np.array([[1, 0, -np.inf], [1, 0, 1]])
    with np.errstate(invalid="ignore"):
        product = a @ b
    assert passes(product, a, b)
    product[entry] = 7
    assert not passes(product, a, b)


@pytest.mark.parametrize("error", [1, -1, 2**62])
def test_any_wrong_integer_is_seen(error):
    a = np.arange(-20, 20).reshape(8, 5)
    product = a @ a.T
    product[3, 4] += error
    assert not passes(product, a, a.T)
