import numpy as np
import pytest

import hcmm_dask as hcmm
from hcmm_dask.numerics.blas import multiply_into, square_into
from hcmm_dask.numerics.buffers import Buffers
from hcmm_dask.numerics.convert import copy_values
from hcmm_dask.numerics.precision import choose_precision
from hcmm_dask.numerics.sums import FloatSum, IntegerSum, add_partials
from tests.support import gaussian

LAYOUTS = [
    np.ascontiguousarray,
    np.asfortranarray,
    lambda x: np.hstack([x, x])[:, : x.shape[1]],
    lambda x: np.repeat(x, 2, axis=1)[:, ::2],
]


@pytest.mark.parametrize("left", LAYOUTS)
@pytest.mark.parametrize("right", LAYOUTS)
@pytest.mark.parametrize("shape", [(5, 4, 3), (1, 4, 1), (5, 1, 3)])
def test_blas_takes_any_layout(left, right, shape):
    a, b = gaussian(*shape[:2]), gaussian(shape[2], shape[1])
    out, square = np.ones((len(a), len(b))), np.zeros((len(a), len(a)))
    multiply_into(out, left(a), right(b), add=True)
    square_into(square, left(a), add=False)
    np.testing.assert_allclose(out, 1 + a @ b.T)
    np.testing.assert_allclose(square, np.triu(a @ a.T))


def test_blas_refuses_what_would_overrun():
    with pytest.raises(ValueError, match="cannot multiply"):
        multiply_into(np.empty((2, 2)), np.ones((3, 2)), np.ones((2, 2)), add=False)


@pytest.mark.parametrize("finite", [True, False])
def test_every_float16_widens_exactly(finite):
    halves = np.arange(2**16, dtype="u2").view("f2")
    halves = halves[np.isfinite(halves)] if finite else halves
    out = np.empty(len(halves), "f4")
    copy_values(out, halves)
    assert out.tobytes() == halves.astype("f4").tobytes()


def test_a_long_float32_sum_does_not_drift():
    total, slab = FloatSum((2, 2), np.dtype("f4"), Buffers()), np.full((2, 1000), 0.1, "f4")
    for _ in range(20_000):
        total.add(slab, slab)
    np.testing.assert_allclose(total.total(), 2e7 * float(slab[0, 0]) ** 2, rtol=1e-5)


def test_an_int8_sum_stays_exact_beyond_float32():
    total, slab = IntegerSum((300, 300), Buffers()), np.full((300, 999), 127, "f4")
    for _ in range(5):
        total.add(slab, slab)
    assert (total.total() == 5 * 999 * 127**2).all()


RANGES = [(0, 1), (0, 2), (0, 3), (-1, 2), (-2, 2), (-3, 0), (0, 0), (-128, 127)]


@pytest.mark.parametrize("seed", range(24))
def test_tiny_integers_are_paired_exactly_whatever_else_is_in_the_sum(seed):
    random = np.random.default_rng(seed)
    height, width = random.choice([256, 257, 300, 513], 2)
    symmetric, order = seed % 2, "CF"[seed // 2 % 2]

    def slab(rows, depth, bounds):
        """Its first rows hold only the extremes, in every pairing."""
        values = random.integers(*bounds, (rows, depth), endpoint=True)
        values[:8] = np.array(bounds)[[0, 0, 0, 1, 1, 0, 1, 1], None]
        return np.array(values, "f4", order=order)

    total = IntegerSum((height, height if symmetric else width), Buffers())
    expected = 0
    for turn, depth in enumerate([1500, *random.choice([1, 127, 128, 455, 1023, 1024], 4)]):
        bounds = RANGES[random.integers(len(RANGES)) if turn % 2 else seed // 4]
        a = slab(height, depth, bounds)
        b = a if symmetric else slab(width, depth, bounds)
        total.add(a, b)
        expected += a.astype("f8") @ b.T.astype("f8")
    assert (total.total() == expected).all()


@pytest.mark.parametrize(("value", "share"), [(2, 0.375), (4, 0)])
def test_pairing_takes_a_fraction_of_the_multiplications(monkeypatch, value, share):
    done = []

    def counted(out, a, b, add):
        done.append(out.size * a.shape[1])
        multiply_into(out, a, b, add=add)

    monkeypatch.setattr("hcmm_dask.numerics.pairing.multiply_into", counted)
    total, slab = IntegerSum((512, 512), Buffers()), np.full((512, 3000), value, "f4")
    total.add(slab, slab)
    assert (total.total() == 3000 * value**2).all()
    assert sum(done) == share * 512 * 512 * 3000


@pytest.mark.parametrize("peak", [2**15, 2**16, 2**31, 2**32])
def test_integer_totals_widen_before_they_wrap(peak):
    total, slab = IntegerSum((1, 1), Buffers()), np.array([[peak]])
    for _ in range(2):
        total.add(slab, slab)
    part = total.total()
    assert int(part[0, 0]) == 2 * peak**2
    assert int(add_partials(iter([np.ones((1, 1), "i4"), part, part]))[0, 0]) == 4 * peak**2 + 1


def precision(a, b, dtype=None, tolerance=None):
    dtype = dtype and np.dtype(dtype)
    return choose_precision(
        np.dtype(a), np.dtype(b), dtype=dtype, tolerance=tolerance, always_decoded=False
    )


@pytest.mark.parametrize(
    ("a", "b", "result"),
    [
        ("?", "?", "?"),
        ("?", "u1", "i8"),
        ("u8", "i8", "i8"),
        ("f2", "i1", "f4"),
        ("f4", "i4", "f8"),
        ("c8", "f8", "c16"),
    ],
)
def test_result_dtypes(a, b, result):
    assert precision(a, b).result == result


def test_a_tight_tolerance_makes_float32_work_in_float64():
    assert (precision("f4", "f4").slab, precision("f4", "f4", tolerance=1e-6).slab) == ("f4", "f8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("f8", "f8", None, 1e-17), "tolerance=1e-17 is below 3.6e-15"),
        (("f4", "f4", None, 1e-9), "pass dtype='float64'"),
        (("f8", "f8", "i8"), "would discard"),
        (("c16", "f8", "f8"), "would discard"),
        (("f8", "f8", "U3"), "not supported"),
    ],
)
def test_impossible_precision_is_refused(arguments, message):
    with pytest.raises(hcmm.InputError, match=message):
        precision(*arguments)
