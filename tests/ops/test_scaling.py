"""Measures and their checks hold at any scale that the dtype holds."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import strategies as st

import hcmm_dask as hcmm
from tests.support import gaussian
from tests.worker.examples import for_examples
from tests.worker.inprocess import multiply, operand

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

# Powers of two, from the subnormal numbers to where a row's sum or norm overflows.
EXPONENTS = {"f8": [-1060, -1000, -565, 0, 531, 1000, 1016], "f4": [-140, -120, -83, 0, 83, 120]}
TOLERANCES = {"f8": 1e-12, "f4": 1e-4}


def truth(a, b, measure):
    """Return the measure of the rows of two ordinary matrices, over their complete pairs."""
    if measure == "cosine":
        a, b = (np.nan_to_num(x) for x in (a, b))
        return a @ b.T / np.outer(*(np.linalg.norm(x, axis=1) for x in (a, b)))
    frame = pd.DataFrame(np.vstack([a, b]).T)
    return (frame.cov() if measure == "covariance" else frame.corr()).values[: len(a), len(a) :]


@for_examples(
    150,
    st.integers(0, 2**32 - 1),
    st.sampled_from(["covariance", "correlation", "cosine"]),
    st.sampled_from(["f8", "f4"]),
    st.sampled_from([np.asarray, scipy.sparse.csr_array]),
    st.booleans(),
    st.sampled_from([None, 2]),
)
def test_a_measure_scales_with_its_rows(seed, measure, dtype, layout, skipna, top_k):
    random = np.random.default_rng(seed)
    exponents = [random.choice(EXPONENTS[dtype], (rows, 1)) for rows in (5, 4)]
    if measure == "covariance":  # its entries have to fit the dtype too
        scale = random.choice([n for n in EXPONENTS[dtype][1:-1] for n in (n, -n)])
        exponents = [np.full((5, 1), scale), np.full((4, 1), -scale)]
    # Small integers stay exact among the subnormal numbers.
    a, b = (random.integers(-60, 120, (len(own), 40)).astype(float) for own in exponents)
    for values in (a, b):
        values[random.random(values.shape) < random.choice([0, 0.7], (len(values), 1))] = 0
        values[random.random(values.shape) < 0.1 * skipna] = np.nan
    sides = (
        operand(layout(np.ldexp(values, own).astype(dtype)))
        for values, own in zip((a, b), exponents, strict=True)
    )
    options = {"measure": measure, "skipna": skipna, "top_k": top_k, "verify": bool(seed % 2)}
    product = multiply(*sides, transpose_b=True, seed=seed, **options).product
    expected = truth(a, b, measure)
    expected = -np.sort(-expected)[:, :top_k] if top_k else expected
    spread = 60**2 if measure == "covariance" else 1
    np.testing.assert_allclose(product, expected, rtol=0, atol=TOLERANCES[dtype] * spread)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("skipna", [False, True])
def test_a_covariance_overflows_only_where_its_value_does(layout, skipna):
    x = np.where(gaussian(3, 400) > 0, gaussian(3, 400, seed=1) + 1, 0)
    options = {"transpose_b": True, "measure": "covariance", "skipna": skipna, "verify": True}
    near, beyond = (operand(layout(x * scale)) for scale in (3e153, 1e160))
    np.testing.assert_allclose(multiply(near, near, **options).product / 9e306, np.cov(x), 1e-9)
    assert (np.diag(multiply(beyond, beyond, **options).product) == np.inf).all()


@pytest.mark.parametrize("measure", ["covariance", "correlation"])
@pytest.mark.parametrize("outliers", [(1e20, 0), (1e200, -1e200)])
def test_a_huge_value_in_the_others_gap_leaves_a_pair_alone(measure, outliers):
    a, b = gaussian(2, 50), gaussian(3, 50)
    b[:, :2] = np.nan
    expected = truth(a, b, measure)
    a[0, :2] = outliers
    product = multiply(a, b, transpose_b=True, measure=measure, skipna=True, verify=True).product
    np.testing.assert_allclose(product, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("dtype", "scales", "size", "options"),
    [
        ("f8", (1e160, 1e-170), 9, {"measure": "covariance"}),
        ("f8", (1e160, 1e-170), 9, {"measure": "covariance", "skipna": True}),
        ("f8", (1e-170, 1e-170), 9, {"measure": "cosine", "top_k": 2}),
        ("f8", (2e307, 1e-300), 9, {}),
        ("f8", (2e307, 1e-300), 130, {}),
        ("f4", (1e25, 1e-25), 130, {"measure": "covariance"}),
        ("f4", (1e25, 1e25), 9, {"measure": "correlation"}),
    ],
)
def test_verify_tells_right_from_wrong_at_any_scale(client, dtype, scales, size, options):
    a = (gaussian(size, 200) * scales[0]).astype(dtype)
    b = (gaussian(200, size) * scales[1]).astype(dtype)
    result = hcmm.matmul(a, b, client=client, **options)
    values = result[0] if "top_k" in options else result
    values[0] = np.nextafter(values[0], np.inf)
    assert hcmm.verify(a, b, result, client=client, **options)
    values[3, 0] += abs(values).max() / 2
    assert not hcmm.verify(a, b, result, client=client, **options)
