"""Contractions against `@` and `xarray.dot`."""

import tracemalloc

import numpy as np
import pandas
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

from hcmm_dask.operands.operand import Operand
from hcmm_dask.planning.axis import box_shape
from hcmm_dask.sources import boxes, raw
from hcmm_dask.sources.reordered import reordered
from tests.sources.reading import ArraySource, contracted, evaluate, labelled, refusal

LABELS = {
    "integers": lambda length: np.arange(length) * 10,
    "floats": lambda length: np.arange(length) / 10,
    "strings": lambda length: np.array([f"é{number}" for number in range(length)], object),
    "dates": lambda length: np.datetime64("2020-02-27", "ns") + np.arange(length).astype("m8[D]"),
    "durations": lambda length: np.arange(length).astype("m8[h]").astype("m8[s]"),
    "360 days": lambda length: xarray.date_range("2020-02-28", periods=length, calendar="360_day"),
}


def plain(*shape):
    return Operand.unlabelled(ArraySource(np.arange(np.prod(shape, dtype=int)).reshape(shape)))


def vector(values, labels):
    return labelled(xarray.DataArray(values, {"x": labels}, "x"))


@st.composite
def labelled_pairs(draw):
    names = draw(st.permutations(["time", "lat", "lon", "level", "member", "x"]))
    summed = names[: draw(st.integers(1, 3))]
    own = [names[3 : 3 + draw(st.integers(0, 2))], names[5 : 5 + draw(st.integers(0, 1))]]
    labels = {
        name: draw(st.sampled_from(list(LABELS.values())))(draw(st.integers(1, 4)))
        for name in names
    }
    random = np.random.default_rng(draw(st.integers(0, 99)))
    arrays = []
    for outer in own:
        dims = draw(st.permutations(summed + outer))
        coordinates = {dim: labels[dim][random.permutation(len(labels[dim]))] for dim in dims}
        values = random.integers(-9, 9, [len(labels[dim]) for dim in dims])
        bare = [dim for dim in dims if random.random() < 0.15]
        arrays.append(xarray.DataArray(values, coordinates, dims).drop_vars(bare))
    return *arrays, tuple(summed)


@settings(max_examples=100)
@given(labelled_pairs())
def test_named_products_agree_with_xarray(pair):
    a, b, dim = pair
    contraction, expected = contracted(labelled(a), labelled(b), dim), xarray.dot(a, b, dim=dim)
    assert contraction.dims == expected.dims
    assert set(contraction.coordinates) == set(expected.coords)
    np.testing.assert_array_equal(evaluate(contraction), expected)


@given(
    st.lists(st.integers(0, 3), min_size=1, max_size=4),
    st.lists(st.integers(0, 3), min_size=1, max_size=2),
    st.booleans(),
    st.booleans(),
)
def test_positional_products_agree_with_numpy(shape_a, shape_b, transpose_a, transpose_b):
    a, b = plain(*shape_a), plain(*shape_b)
    left, right = (
        operand.source.values.mT if transposed and len(operand.dims) > 1 else operand.source.values
        for operand, transposed in ((a, transpose_a), (b, transpose_b))
    )
    if left.shape[-1] != right.shape[0]:
        message = refusal(contracted, a, b, None, transpose_a, transpose_b)
        assert f"{tuple(shape_a)} and B has shape {tuple(shape_b)}" in message
        return
    contraction = contracted(a, b, None, transpose_a, transpose_b)
    np.testing.assert_array_equal(evaluate(contraction), left @ right, strict=True)
    assert contraction.dims == tuple(f"dim_{axis}" for axis in range(np.ndim(left @ right)))


@pytest.mark.parametrize(
    ("a", "b", "options", "advice"),
    [
        ((4, 300), (200, 300), {}, "did you mean transpose_b=True?"),
        ((3, 4), (3, 5), {}, "did you mean transpose_a=True?"),
        ((3, 4), (3, 4), {}, "did you mean transpose_b=True or transpose_a=True?"),
        ((2, 1), (3, 2), {}, "did you mean transpose_a=True with transpose_b=True?"),
        ((2, 3), (3, 5), {"transpose_b": True}, "did you mean transpose_b=False?"),
        ((2, 3), (4, 5), {}, "3 and 4; they must be equal"),
        ((3, 2, 2), (2, 2, 2), {}, "dim="),
        ((), (2,), {}, "at least one dimension"),
        ((2, 2), (2, 2), {"dim": ("x",)}, "no dimension names"),
        ((2, 2), (2, 2), {"dim": ()}, "at least one dimension"),
        ((2, 2), (2, 2), {"dim": ("x", "x")}, "only once"),
        ((2, 2), (2, 2), {"dim": ("x",), "transpose_a": True}, "leave out transpose_a"),
    ],
)
def test_a_refusal_gives_the_remedy(a, b, options, advice):
    assert advice in refusal(contracted, plain(*a), plain(*b), **options)


def test_named_dimensions_must_exist_once_and_match():
    a = Operand(ArraySource(np.ones((2, 3))), ("x", "y"))
    b = Operand(ArraySource(np.ones((3, 3))), ("x", "z"))
    assert "B (array) has no dimension 'y'" in refusal(contracted, a, b, ("y",))
    assert "'x' has length 2 in A" in refusal(contracted, a, b, ("x",))
    assert "two dimensions" in refusal(contracted, Operand(b.source, ("x", "x")), b, ("x",))


@pytest.mark.filterwarnings("ignore:.*where xarray")
def test_labels_decide_with_dim_and_positions_without():
    a, b = vector([1, 2, 3], [10, 20, 30]), vector([100, 10, 1], [30, 20, 10])
    assert evaluate(contracted(a, b, ("x",))) == 321
    assert evaluate(contracted(a, b)) == 123


@pytest.mark.parametrize("step", [1, -1])
def test_float32_labels_meet_the_float64_labels_that_round_to_them(step):
    labels = np.arange(11) / 10
    a, b = vector([2] * 11, labels), vector([5] * 11, labels.astype("f4")[::step])
    assert evaluate(contracted(a, b, ("x",))) == 110


@pytest.mark.parametrize(
    ("left", "right", "shown"),
    [
        ([1, 2, 3], [2, 3, 4], "1 only in A (1) and 1 only in B (4)"),
        ([1, 2], [1, 2, 3, 4, 5, 6], "4 only in B (3, 4, 5, ...)"),
        ([1, 2], ["1", "2"], "2 only in A (1, 2) and 2 only in B ('1', '2')"),
        ([0.1 + 0.2], [0.3], "(0.30000000000000004) and 1 only in B (0.3)"),
        ([1, 1, 2], [1, 2, 1], "A repeats some (1)"),
        ([1, 2], [1, 2, 2], "B repeats some (2)"),
        (LABELS["dates"](2), LABELS["dates"](3)[1:], "(2020-02-27 00:00:00)"),
        (LABELS["dates"](2), LABELS["360 days"](2), "360_day calendar in B"),
    ],
)
def test_labels_that_do_not_match_are_shown(left, right, shown):
    a, b = vector(np.ones(len(left)), left), vector(np.ones(len(right)), right)
    assert shown in refusal(contracted, a, b, ("x",))


@pytest.mark.parametrize(
    ("left", "right"), [([1, 1, 2], [1, 1, 2]), ([1, 2, 3], [1.0, 2.0, 3.0]), ([1, np.nan, 3],) * 2]
)
def test_equal_labels_need_no_reordering(left, right):
    b = vector([1, 2, 3], right)
    assert contracted(vector([1, 2, 3], left), b, ("x",)).right.source is b.source


def test_stacked_labels_are_aligned():
    a = xarray.DataArray([[1, 2], [3, 4]], {"p": [0, 1], "q": ["u", "v"]}).stack(x=["p", "q"])
    assert evaluate(contracted(labelled(a), labelled(a[[2, 0, 3, 1]]), ("x",))) == 30


def test_a_name_left_on_both_sides_is_kept_twice():
    x = labelled(xarray.DataArray([[1, 2], [3, 4], [5, 6]], {"f": ["u", "v"]}, ("s", "f")))
    gram = contracted(x, x, ("s",))
    assert evaluate(gram).tolist() == [[35, 44], [44, 56]]
    assert gram.dims == ("f", "f_b")
    assert gram.coordinates["f_b"].dims == ("f_b",)
    assert gram.symmetric
    assert contracted(x, x, transpose_a=True).dims == ("f", "f_b")


def test_only_an_array_times_its_own_transpose_is_symmetric():
    square = plain(2, 2)
    assert contracted(square, square, transpose_b=True).symmetric
    assert not contracted(square, square).symmetric
    assert not contracted(square, plain(2, 2), transpose_b=True).symmetric
    a = vector([1, 2], [1, 2])
    relabelled = Operand(a.source, a.dims, vector([1, 2], [2, 1]).coordinates)
    assert not contracted(a, relabelled, ("x",)).symmetric


def test_regridding_sums_over_two_dimensions():
    field = xarray.DataArray(np.arange(32).reshape(2, 4, 4), dims=("time", "lat", "lon"))
    halves = np.kron(np.eye(2), [0.5, 0.5])
    weights = xarray.DataArray(
        np.einsum("ya,xo->yxao", halves, halves), dims=("y", "x", "lat", "lon")
    )
    coarse = contracted(labelled(field), labelled(weights), ("lon", "lat"))
    assert coarse.dims == ("time", "y", "x")
    assert evaluate(coarse)[0].tolist() == [[2.5, 4.5], [10.5, 12.5]]


def test_other_coordinates_carry_over_unless_they_lie_along_the_sum():
    shared = {"name": ("f", ["u", "v"]), "weight": ("s", [1, 2]), "run": 1, "level": 850}
    a = xarray.DataArray(np.eye(2), shared, ("s", "f"))
    product = contracted(labelled(a), labelled(a.assign_coords(level=500)), ("s",))
    dims = {name: coordinate.dims for name, coordinate in product.coordinates.items()}
    assert dims == {"name": ("f",), "name_b": ("f_b",), "run": (), "level": (), "level_b": ()}


@pytest.mark.filterwarnings("ignore:.*where xarray")
def test_names_never_collide():
    def named(*dims):
        return Operand(ArraySource(np.ones((2,) * len(dims))), dims)

    assert contracted(named("f", "f_b", "s"), named("s", "f", "f_b"), ("s",)).dims == (
        "f",
        "f_b",
        "f_b_b",
        "f_b_b_b",
    )
    assert contracted(named("product", "s"), named("s", "product")).dims == (
        "product_a",
        "product_b",
    )
    assert contracted(named("dim_1", None), named(None, None)).dims == ("dim_1", "dim_1_b")


@given(st.data(), st.sampled_from([None, (2, 3, 2), (7, 1, 5)]), st.integers(0, 2))
def test_any_box_of_a_reordered_source(data, chunks, axis):
    values = np.arange(7 * 9 * 5).reshape(7, 9, 5)
    positions = list(range(values.shape[axis]))
    order = np.array(data.draw(st.just(positions[::-1]) | st.permutations(positions)))
    ends = [sorted(data.draw(st.tuples(*[st.integers(0, size)] * 2))) for size in values.shape]
    box = tuple(slice(*pair) for pair in ends)
    out = np.empty(box_shape(box), "f4")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(boxes, "LOCAL_BLOCK_BYTES", 200)
        patch.setattr(raw, "BOUNCE_BYTES", 20)
        reordered(ArraySource(values, chunks), axis, order).read_into(box, out)
    np.testing.assert_array_equal(out, values.take(order, axis)[box])


def test_a_reversal_is_one_read_and_a_shuffle_is_bounded():
    stored = ArraySource(np.broadcast_to(np.arange(20_000.0)[:, None], (20_000, 500)), (100, 500))
    out = np.empty((1000, 500))
    reordered(stored, 0, np.arange(20_000)[::-1]).read_into(np.s_[0:1000, 0:500], out)
    assert stored.boxes == [np.s_[19_000:20_000, 0:500]]
    order = np.random.default_rng(0).permutation(20_000)
    shuffled = reordered(stored, 0, order)
    tracemalloc.start()
    shuffled.read_into(np.s_[0:1000, 0:500], out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(out[:, 0], order[:1000])
    assert peak < 3 * boxes.LOCAL_BLOCK_BYTES
    assert shuffled.fingerprint() != reordered(stored, 0, order[::-1]).fingerprint()


def test_labels_that_no_file_can_hold_become_text():
    bins = pandas.interval_range(0, 2)
    a = labelled(xarray.DataArray(np.eye(2), {"bin": bins}, ("bin", "x")))
    assert contracted(a, a, ("x",)).coordinates["bin"].values.tolist() == ["(0, 1]", "(1, 2]"]
