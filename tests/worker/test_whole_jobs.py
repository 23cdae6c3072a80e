"""Measures, selections, batches and sparse operands against NumPy, pandas, SciPy and xarray."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from hcmm_dask import InputError
from hcmm_dask.ops.selection import Selection
from tests.support import gaussian
from tests.worker.examples import for_examples
from tests.worker.inprocess import multiply, operand

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

seeds, sizes = st.integers(0, 2**32 - 1), st.integers(1, 14)
measures = st.sampled_from(["covariance", "correlation", "cosine"])
layouts = st.sampled_from([np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
outputs = st.fixed_dictionaries(
    {"chunks": st.none() | st.integers(1, 6), "compress": st.booleans(), "verify": st.booleans()}
)
DECODED = {"scheme": "hierarchical", "code": "chebyshev", "profile": (2, 1)}


def standardised(rows, measure):
    rows = rows.astype(float)
    if measure in ("covariance", "correlation"):
        rows = rows - rows[..., :1]
        rows = rows - rows.mean(axis=-1, keepdims=True)
    norms = np.linalg.norm(rows, axis=-1, keepdims=True)
    divisors = {
        "dot": 1,
        "covariance": np.sqrt(rows.shape[-1] - 1),
        "correlation": norms,
        "cosine": np.where(norms == 0, 1, norms),
    }
    return rows / divisors[measure]


def assert_measure(product, a, b, measure, tolerance):
    left, right = standardised(a, measure), standardised(b.mT, measure)
    expected = left @ right.mT
    np.testing.assert_array_equal(np.isnan(product), np.isnan(expected))
    norms = [np.linalg.norm(side, axis=-1, keepdims=True) for side in (left, right)]
    assert not (abs(product - expected) > tolerance * norms[0] * norms[1].mT).any()


def awkward(random, shape, dtype, mean):
    """With rows that are zero, constant, mostly zero, or hold a NaN."""
    values = random.standard_normal(shape) * 3 + mean
    kinds = random.integers(10, size=(*shape[:-1], 1))
    values = np.where((kinds < 4) & (random.random(shape) < 0.7), 0, values)
    values = np.select([kinds == 4, kinds == 5], [0, 0.1], values)
    if np.dtype(dtype).kind == "f":
        values[..., -1:][kinds == 6] = np.nan
    return values.astype(dtype)


def best(product, kept):
    order = np.argsort(-product.astype(float), axis=-1, kind="stable")[..., :kept]
    return np.take_along_axis(product, order, -1), order


@for_examples(
    120,
    seeds,
    st.tuples(sizes, sizes, sizes),
    measures,
    st.sampled_from(["f4", "f8", "i2"]),
    layouts,
    layouts,
    outputs,
    st.booleans(),
)
def test_measures_keep_the_tolerance_whatever_the_mean(
    seed, shape, measure, dtype, left, right, output, symmetric
):
    (m, k, n), random = shape, np.random.default_rng(seed)
    a = awkward(random, (m, k), dtype, 3000)
    b = a if symmetric else awkward(random, (n, k), dtype, random.choice([0, 3000]))
    sides = [one := operand(left(a)), one if symmetric else operand(right(b))]
    product = multiply(*sides, transpose_b=True, measure=measure, seed=seed, **output).product
    assert product.dtype == ("f4" if dtype == "f4" else "f8")
    assert_measure(product, a, b.T, measure, 1e-4 if dtype == "f4" else 1e-12)


@for_examples(20, seeds, measures, st.sampled_from([(), (3,)]), outputs)
def test_measures_and_batches_are_decoded(seed, measure, stack, output):
    random = np.random.default_rng(seed)
    a, b = (awkward(random, (*stack, rows, 30), "f4", 3000) for rows in (13, 17))
    output["chunks"] = output["chunks"] and (*[1] * len(stack), 3, 4)
    outcome = multiply(a, b, transpose_b=True, measure=measure, seed=seed, **DECODED, **output)
    assert outcome.tiles_decoded == outcome.tiles > 1
    assert_measure(outcome.product, a, b.mT, measure, 1e-4)


def test_they_are_numpys():
    x = gaussian(9, 40) + 5
    for measure, expected in (("covariance", np.cov(x)), ("correlation", np.corrcoef(x))):
        product = multiply(x, x, transpose_b=True, measure=measure).product
        np.testing.assert_allclose(product, expected, atol=1e-13)
    assert abs(product).max() <= 1


@pytest.mark.parametrize(
    ("dtype", "scale"), [("f8", 1e200), ("f8", 1e-200), ("f4", 1e37), ("f4", 1e-36)]
)
def test_a_correlation_does_not_depend_on_the_scale(dtype, scale):
    x = gaussian(5, 4000)
    product = multiply(
        one := (x * scale).astype(dtype), one, transpose_b=True, measure="correlation"
    )
    np.testing.assert_allclose(product.product, np.corrcoef(x), atol=1e-5)


@pytest.mark.parametrize("stored", ["f4", "f8"])
def test_nothing_is_rounded_before_it_is_centred(stored):
    x = (gaussian(6, 500) + (1e6 if stored == "f4" else 1e10)).astype(stored)
    product = multiply(x, x, transpose_b=True, measure="correlation", dtype="f4").product
    assert_measure(product, x, x.T, "correlation", 1e-5)


@for_examples(
    80,
    seeds,
    sizes,
    st.integers(2, 30),
    st.sampled_from([0, 0.2, 0.7]),
    st.booleans(),
    layouts,
    outputs,
)
def test_gaps_are_skipped_in_pairs_as_by_pandas(
    seed, columns, samples, gaps, correlation, layout, output
):
    random = np.random.default_rng(seed)
    x = awkward(random, (columns, samples), "f8", 20).T.copy()
    x[random.random(x.shape) < gaps] = np.nan
    x[:, random.random(columns) < 0.1] = np.nan
    measure = "correlation" if correlation else "covariance"
    one = operand(layout(x))
    outcome = multiply(
        one, one, transpose_a=True, measure=measure, skipna=True, seed=seed, **output
    )
    expected = pd.DataFrame(x).corr() if correlation else pd.DataFrame(x).cov()
    np.testing.assert_allclose(outcome.product, expected, rtol=1e-11, atol=1e-11)


@for_examples(
    100,
    seeds,
    st.tuples(sizes, sizes, sizes),
    st.sampled_from(["f4", "f8", "i1", "i8", "?"]),
    layouts,
    outputs,
    st.booleans(),
    st.data(),
)
def test_the_largest_entries_are_exact_with_ties_and_nan(
    seed, shape, dtype, layout, output, symmetric, data
):
    (m, k, n), random = shape, np.random.default_rng(seed)
    a, b = (random.integers(-2, 3, (rows, k)).astype(dtype) for rows in (m, n))
    if a.dtype.kind == "f" and layout is np.asarray:
        a[random.random(m) < 0.2, 0], b[random.random(n) < 0.4, 0] = np.nan, np.nan
        b[random.random(n) < 0.2, -1] = -np.inf
    b = a if symmetric else b
    kept = data.draw(st.integers(1, len(b)))
    sides = [one := operand(layout(a)), one if symmetric else operand(b)]
    outcome = multiply(*sides, transpose_b=True, top_k=kept, seed=seed, **output)
    values, index = best(a @ b.T, kept)
    np.testing.assert_array_equal(outcome.product, values)
    np.testing.assert_array_equal(outcome.index, index, strict=True)


@for_examples(
    60,
    seeds,
    st.sampled_from([1, 3, 40]),
    st.sampled_from([2, 50, 10**6]),
    st.sampled_from(["f4", "i8", "u1"]),
    st.booleans(),
)
def test_wide_blocks_are_selected_from_as_by_a_sort(seed, kept, distinct, dtype, transposed):
    random = np.random.default_rng(seed)
    values = random.integers(distinct, size=(7, 2000)).astype(dtype)
    values[0].sort()
    if dtype == "f4":
        values[random.random(values.shape) < random.choice([0, 0.5, 0.995], (7, 1))] = np.nan
    values = np.asfortranarray(values) if transposed else values
    selection = None
    for start, stop in itertools.pairwise([0, random.choice([2, 200, 400]), 700, 1990, 2000]):
        selection = Selection.extended(selection, values[:, start:stop], start, kept)
    np.testing.assert_equal(tuple(selection), best(values, kept))
    assert selection.is_well_formed(range(2000), kept)
    assert kept == 1 or not Selection(*(x[:, ::-1] for x in selection)).is_well_formed(
        range(2000), kept
    )


@for_examples(150, seeds, st.integers(1, 40), st.sampled_from(["f4", "f8"]))
def test_narrow_blocks_are_selected_from_as_by_a_sort(seed, width, dtype):
    random = np.random.default_rng(seed)
    values = random.standard_normal((60, width)).astype(dtype)
    one = np.ones((), dtype)
    near = [
        0.0,
        -0.0,
        np.nan,
        np.inf,
        -np.inf,
        5e-324,
        *np.nextafter(one, np.arange(3, dtype=dtype)),
    ]
    special = random.random(values.shape) < random.choice([0, 0.05, 0.5], (60, 1))
    values[special] = random.choice(near, special.sum()) * random.choice([-1, 1], special.sum())
    kept = int(random.integers(1, width + 1))
    np.testing.assert_equal(tuple(Selection.extended(None, values, 0, kept)), best(values, kept))


@for_examples(30, seeds, measures, st.booleans(), st.sampled_from([None, "member"]), outputs)
def test_a_selection_combines_with_names_a_measure_and_a_batch(
    seed, measure, skipna, batch, output
):
    values = np.random.default_rng(seed).standard_normal((3, 2, 20, 4))
    x = operand(values, ("member", "lat", "time", "lon"))
    options = {"dim": "time", "batch": batch, "measure": measure, "skipna": skipna, **output}
    outcome = multiply(x, x, top_k=3, seed=seed, **options)
    rows = standardised(values.swapaxes(2, 3).reshape(3 if batch else 1, -1, 20), measure)
    expected, index = (one.reshape(3, 2, 4, 3) for one in best(rows @ rows.mT, 3))
    np.testing.assert_allclose(outcome.product, expected, atol=1e-12)
    np.testing.assert_array_equal(outcome.index, index)


@for_examples(
    150,
    seeds,
    arrays.mutually_broadcastable_shapes(
        signature="(n?,k),(k,m?)->(n?,m?)", min_side=0, max_side=5, max_dims=3
    ),
    st.sampled_from(["f4", "f8", "c16", "i1", "i8", "?"]),
    outputs,
)
def test_stacks_broadcast_as_in_numpy(seed, shapes, dtype, output):
    random = np.random.default_rng(seed)
    peak = 2**29 if dtype == "i8" else 3
    a, b = (random.integers(-peak, peak, shape).astype(dtype) for shape in shapes.input_shapes)
    product = multiply(a, b, seed=seed, **output).product
    assert product.shape == shapes.result_shape
    np.testing.assert_array_equal(product, a @ b if dtype != "i1" else a.astype(int) @ b)


def test_an_integer_stack_that_overflows_is_refused():
    x = np.full((40, 1, 1), 2**40)
    with pytest.raises(InputError, match="overflow"):
        multiply(x, x)


@for_examples(
    30, seeds, st.sampled_from(["dot", "covariance", "correlation"]), st.sampled_from([0, 0.3])
)
def test_one_number_for_each_grid_point_is_xarrays(seed, measure, gaps):
    random = np.random.default_rng(seed)
    a = xr.DataArray(random.standard_normal((25, 4, 5)), dims=("time", "lat", "lon"))
    b = xr.DataArray(random.standard_normal((5, 25, 4)), dims=("lon", "time", "lat"))
    a = a.where(random.random(a.shape) >= gaps)
    sides = (operand(one.values, one.dims) for one in (a, b))
    options = {"dim": "time", "batch": ["lat", "lon"], "measure": measure, "skipna": bool(gaps)}
    theirs = {
        "dot": lambda a, b, dim: xr.dot(a.fillna(0), b, dim=dim),
        "covariance": xr.cov,
        "correlation": xr.corr,
    }
    expected = theirs[measure](a, b, dim="time").transpose("lat", "lon")
    np.testing.assert_allclose(multiply(*sides, seed=seed, **options).product, expected, atol=1e-12)


@for_examples(
    120,
    seeds,
    st.tuples(sizes, st.integers(0, 40), sizes),
    st.sampled_from(["f4", "c16", "i1", "i8"]),
    layouts,
    layouts,
    st.sampled_from([0, 0.03, 0.5]),
    outputs,
)
def test_sparse_products_are_scipys(seed, shape, dtype, left, right, density, output):
    (m, k, n), random = shape, np.random.default_rng(seed)

    def drawn(layout, *shape):
        peak = 2**28 if dtype == "i8" else 9
        values = (random.integers(-peak, peak, shape) * (random.random(shape) < density)).astype(
            dtype
        )
        if dtype == "f4":
            values[random.random(shape) < 0.01] = random.choice([np.nan, np.inf])
        return layout(values)

    a, b = drawn(left, m, k), drawn(right, k, n)
    expected = a.astype(int) @ b.astype(int) if dtype == "i1" else a @ b
    expected = expected.toarray() if scipy.sparse.issparse(expected) else expected
    np.testing.assert_array_equal(multiply(a, b, seed=seed, **output).product, expected)


def test_a_long_sparse_sum_does_not_drift():
    row = scipy.sparse.csr_array((np.full(50_000, 0.1, "f4"), np.arange(50_000) * 400, [0, 50_000]))
    product = multiply(row, row, transpose_b=True).product
    np.testing.assert_allclose(product, [[500]], rtol=1e-6)


@pytest.mark.parametrize("options", [{"top_k": 2}, {"measure": "covariance", "skipna": True}])
def test_what_has_no_code_is_copied_and_says_so(options):
    x = gaussian(12, 9)
    with pytest.warns(UserWarning, match="copies"):
        outcome = multiply(x, x, transpose_b=True, **options, **DECODED)
    with warnings.catch_warnings(action="error"):
        plain = multiply(x, x, transpose_b=True, **options)
    np.testing.assert_allclose(outcome.product, plain.product)


@pytest.mark.parametrize(
    ("a", "b", "options", "reason"),
    [
        ((3, 4), (4, 5), {"top_k": 6}, "top_k is 6, but each row has only 5"),
        ((3, 4), (4, 5), {"top_k": 0}, "at least 1"),
        ((3, 4), (4,), {"top_k": 1}, "no dimension left"),
        ((3, 4), (4, 5), {"top_k": 1, "dtype": "c16"}, "needs real numbers"),
        ((3, 4), (4, 5), {"measure": "cosine", "dtype": "i8"}, "would discard"),
        ((3, 4), (4, 5), {"measure": "pearson"}, "choose from dot, covariance"),
        ((3, 0), (0, 5), {"measure": "covariance"}, "summed length is 0"),
        ((3, 4), (4, 5), {"batch": "x"}, "with dim= too"),
        ((2, 3, 4), (3, 4, 5), {}, "do not broadcast"),
        ((3, 4), (4, 5), {"chunks": (1, 2, 3)}, r"has shape \(3, 5\)"),
        ((3, 4), (4, 5), {"chunks": {"x": 1}}, "choose from the product's dimensions"),
        ((3, 4), (4, 5), {"chunks": 0}, "at least 1, or -1"),
    ],
)
def test_what_makes_no_sense_is_refused(a, b, options, reason):
    with pytest.raises(InputError, match=reason):
        multiply(np.ones(a), np.ones(b), **options)
