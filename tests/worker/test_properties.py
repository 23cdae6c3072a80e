"""Every scheme and code against NumPy, over shapes, profiles, dtypes and arrival orders."""

import numpy as np
import pytest
from hypothesis import strategies as st

import hcmm_dask as hcmm
from tests.support import assert_within_tolerance, gaussian
from tests.worker import inprocess
from tests.worker.examples import for_examples

seeds = st.integers(0, 2**32)
shapes = st.tuples(*[st.integers(1, 24)] * 3)
profiles = st.lists(st.integers(1, 8), min_size=1, max_size=4).map(
    lambda k: sorted(k, reverse=True)
)


@st.composite
def strategies(draw):
    scheme = draw(
        st.sampled_from(["adaptive"] * 3 + ["uncoded", "hierarchical", "polynomial", "sum-rate"])
    )
    profile = draw(st.none() | profiles)
    return {
        "scheme": scheme,
        "code": draw(st.sampled_from(["khatri-rao", "khatri-rao", "chebyshev"])),
        "profile": profile[:1] if profile and scheme == "polynomial" else profile,
        "verify": draw(st.booleans()),
        "seed": draw(seeds),
    }


@for_examples(
    150,
    shapes,
    strategies(),
    st.sampled_from(["f8", "f4", "c16", "c8"]),
    st.sampled_from([0, 8]),
    st.booleans(),
)
def test_floats_are_within_tolerance(shape, options, dtype, decades, symmetric):
    (m, k, n), random = shape, np.random.default_rng(options["seed"])

    def matrix(rows):
        values = random.standard_normal((rows, k, 2)) @ [1, 1j if dtype[0] == "c" else 0]
        return (values * 10 ** random.uniform(-decades, decades, (rows, 1))).astype(dtype)

    a = matrix(m)
    b = a if symmetric else matrix(n)
    product = inprocess.multiply(a, b, transpose_b=True, **options).product
    assert product.dtype == dtype
    assert_within_tolerance(product, a, b.T, 1e-12 if dtype in ("f8", "c16") else 1e-4)


def test_a_decoded_tile_on_the_diagonal_is_exactly_symmetric():
    x = gaussian(23, 12).astype("f4")
    outcome = inprocess.multiply(x, x, transpose_b=True, seed=177387, verify=True)
    assert outcome.tiles_decoded
    np.testing.assert_array_equal(outcome.product, outcome.product.T)


@for_examples(100, shapes, strategies(), st.sampled_from(["f8", "f4"]), st.booleans())
def test_special_values_appear_where_numpy_puts_them(shape, options, dtype, skipna):
    (m, k, n), random = shape, np.random.default_rng(options["seed"])
    extreme = 1e150 if dtype == "f8" else 1e17

    def matrix(rows):
        scales = random.choice([1, 1, 1, 0, extreme, 1 / extreme], (rows, 1))
        values = (random.standard_normal((rows, k)) * scales).astype(dtype)
        values.flat[random.integers(values.size, size=2)] = random.choice(
            [np.nan, np.inf, -np.inf, 0], 2
        )
        return values

    a, b = matrix(m), matrix(n).T
    product = inprocess.multiply(a, b, skipna=skipna, **options).product
    if skipna:
        a, b = (np.where(np.isnan(x), 0, x) for x in (a, b))
    with np.errstate(invalid="ignore"):
        expected = a @ b
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(product[~finite], expected[~finite])
    rows, columns = np.isfinite(a).all(axis=1), np.isfinite(b).all(axis=0)
    assert_within_tolerance(
        product[rows][:, columns], a[rows], b[:, columns], 1e-12 if dtype == "f8" else 1e-4
    )


@for_examples(
    120,
    shapes,
    strategies(),
    st.sampled_from(["i1", "u1", "i2", "i4", "u4", "i8", "u8"]),
    st.integers(1, 64),
    st.booleans(),
)
def test_integers_are_exact_or_overflow_is_an_error(shape, options, dtype, bits, symmetric):
    (m, k, n), random = shape, np.random.default_rng(options["seed"])
    limits = np.iinfo(dtype)

    def matrix(rows, bits):
        low, high = max(limits.min, -(2**bits)), min(limits.max, 2**bits)
        return random.integers(low, high, (rows, k), dtype, endpoint=True)

    a = matrix(m, bits)
    b = a if symmetric else matrix(n, int(random.integers(1, 66 - bits)))
    expected = a.astype(object) @ b.astype(object).T
    if expected.min() < -(2**63) or expected.max() >= 2**63:
        with pytest.raises(hcmm.InputError, match="overflow"):
            inprocess.multiply(a, b, transpose_b=True, **options)
    else:
        product = inprocess.multiply(a, b, transpose_b=True, **options).product
        assert product.dtype == np.int64
        assert product.tolist() == expected.tolist()


@for_examples(
    40, strategies(), st.lists(st.integers(1, 5), min_size=6, max_size=6), st.permutations("pqxy")
)
def test_several_dimensions_on_every_side(options, sizes, order):
    size = dict(zip("pqxyrs", sizes, strict=True))
    a, b = gaussian(*map(size.get, order)), gaussian(*map(size.get, "yrxs"))
    operands = inprocess.operand(a, tuple(order)), inprocess.operand(b, tuple("yrxs"))
    product = inprocess.multiply(*operands, dim=["x", "y"], **options).product
    kept = "".join(name for name in order if name in "pq")
    np.testing.assert_allclose(
        product, np.einsum(f"{''.join(order)},yrxs->{kept}rs", a, b), atol=1e-10
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-12), ("f4", 1e-4)])
@pytest.mark.parametrize(
    "options", [{}, {"scheme": "hierarchical", "profile": (6, 4)}, {"code": "chebyshev"}]
)
@pytest.mark.parametrize("orders", [2, pytest.param(8, marks=pytest.mark.long)])
def test_constant_data_whose_rounding_errors_all_point_one_way(dtype, tolerance, options, orders):
    a, b = np.full((8, 40_000), 0.1, dtype), np.full((40_000, 8), 0.7, dtype)
    truth = 40_000 * float(a[0, 0]) * float(b[0, 0])
    outcomes = [inprocess.multiply(a, b, seed=seed, **options) for seed in range(orders)]
    assert sum(outcome.tiles_decoded for outcome in outcomes) > 0
    assert (
        max(abs(outcome.product - np.float64(truth)).max() for outcome in outcomes)
        <= tolerance * truth
    )


def test_partial_sums_may_leave_int64_if_the_total_returns():
    a, b = np.array([[2**62] * 6]), np.array([[8]] * 3 + [[-8]] * 2 + [[-7]])
    assert {inprocess.multiply(a, b, seed=seed).product.item() for seed in range(12)} == {2**62}
