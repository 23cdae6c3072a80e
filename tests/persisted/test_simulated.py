"""Properties of persisted matrices, over seeded shapes, values, schemes and faults."""

import itertools
import math
import random

import numpy as np
import pytest

from hcmm_dask import InputError, StorageError
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.messages import Failed, Joined, NewWorker
from hcmm_dask.dispatch.persisted.holdings import Holdings
from hcmm_dask.dispatch.persisted.policy import PersistedPolicy
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.placement import MatrixSize, place
from hcmm_dask.planning.planner import Strategy
from tests.persisted.world import World
from tests.support import assert_within_tolerance, gaussian

SCHEMES = ["adaptive", "hierarchical", "polynomial", "sum-rate", "uncoded"]
A, X, Y = gaussian(97, 13), gaussian(13, 3), gaussian(97, 3)


def seeds(quick, thorough):
    """The first few run in `make test`, and the rest in `make test-long`."""
    rest = (pytest.param(seed, marks=pytest.mark.long) for seed in range(quick, thorough))
    return [*range(quick), *rest]


def assert_norm_wise(product, a, y, tolerance=1e-12):
    a, y = (one.astype(np.result_type(one, np.float64)) for one in (a, y))
    allowed = tolerance * np.linalg.norm(a) * np.linalg.norm(y, axis=0)
    assert (np.linalg.norm(product - a.T @ y, axis=0) <= allowed).all()


def assert_both_ways(world, a=A, x=X, y=Y, tolerance=1e-12):
    assert_within_tolerance(world.matrix.multiply(x, transposed=False), a, x, tolerance)
    assert_norm_wise(world.matrix.multiply(y, transposed=True), a, y, tolerance)


def decoding(a, victims=("w3",), **options):
    """With workers frozen and the storage gone, so that nothing but a decode can finish."""
    world = World(a, **options)
    world.source.gone = True
    for name in victims:
        world.set_slowness(name, math.inf)
    return world


@pytest.mark.parametrize("victims", list(itertools.combinations([f"w{n}" for n in range(8)], 2)))
def test_any_two_of_eight_may_freeze_even_in_float32(victims):
    a = (A * np.logspace(-8, 8, len(A))[:, None]).astype("f4")
    world = decoding(a, victims)
    assert_both_ways(world, a, X.astype("f4"), Y.astype("f4"), 1e-4)
    assert world.index.decoded.total() == 12
    assert world.holdings.nbytes <= a.nbytes * 4 / 3 * 1.1


@pytest.mark.parametrize("scheme", SCHEMES[:-1])
@pytest.mark.parametrize("code", ["khatri-rao", "chebyshev"])
@pytest.mark.parametrize("victim", ["w0", "w4"])
def test_every_code_survives_a_frozen_worker(scheme, code, victim):
    world = decoding(A, [victim], scheme=scheme, code=code, tolerance=1e-10)
    assert_both_ways(world, tolerance=1e-10)
    assert world.index.decoded.total() > 0


def test_a_healthy_cluster_does_no_work_twice():
    world = World(A)
    assert_both_ways(world)
    assert (world.applied, world.index.decoded.total()) == (2 * 24, 0)


@pytest.mark.parametrize(("slow", "slowness", "seconds"), [(1, 10, 4.5), (2, 10, 4.5), (4, 2, 5.5)])
def test_the_partial_work_of_slow_workers_counts(slow, slowness, seconds):
    """Uncoded, the slowest would take three times its slowness."""
    times = []
    for seed in range(10):
        world = World(A, seed=seed)
        world.source.gone, began = True, world.now
        for number in world.random.sample(range(8), slow):
            world.set_slowness(f"w{number}", slowness)
        world.matrix.multiply(X, transposed=False)
        times.append(world.now - began)
    assert np.mean(times) < seconds


def special(values, draw, choices):
    values = values.copy()
    for _ in range(draw.randint(0, 3)):
        row, column = (draw.randrange(size) for size in values.shape)
        values[row, draw.choice([column, slice(None)])] = draw.choice(choices)
    return values


@pytest.mark.parametrize("seed", range(30))
def test_nan_inf_and_zero_appear_where_numpy_puts_them(seed):
    draw = random.Random(seed)
    a = special(A, draw, [np.nan, np.inf, -np.inf, 0])
    world = decoding(a, [f"w{draw.randrange(8)}"])
    for transposed, thin in ((False, X), (True, Y)):
        thin = special(thin, draw, [np.nan, 0, 0])
        with np.errstate(all="ignore"):
            expected = (a.T if transposed else a) @ thin
        product = world.matrix.multiply(thin, transposed=transposed)
        np.testing.assert_allclose(product, expected, atol=1e-10)
        assert transposed or ((product == 0) == (expected == 0)).all()
    assert world.index.decoded.total() == 6


def test_inf_in_the_thin_operand_is_multiplied_without_the_code():
    a, x = A.copy(), X.copy()
    a[::5, 2], x[2, 1] = 0, np.inf
    world = World(a)
    world.set_slowness("w1", math.inf)
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(world.matrix.multiply(x, transposed=False), a @ x)
    assert (world.index.decoded.total(), world.index.tiles_read) == (0, 3)


@pytest.mark.parametrize(("dtype", "bits", "tolerance"), [("f4", 120, 1e-4), ("f8", 1000, 1e-12)])
@pytest.mark.parametrize("thin_bits", [-100, 0])
def test_rows_of_any_size_keep_their_accuracy(dtype, bits, tolerance, thin_bits):
    exponents = np.linspace(-bits - thin_bits, bits, len(A)).astype(int)[:, None]
    a, x = np.ldexp(A, exponents).astype(dtype), np.ldexp(X, thin_bits).astype(dtype)
    matrix = decoding(a).matrix
    product = np.ldexp(matrix.multiply(x, transposed=False).astype(float), -exponents - thin_bits)
    assert_within_tolerance(product, A, X, tolerance)
    product = matrix.multiply(np.ldexp(Y, -exponents).astype(dtype), transposed=True)
    assert_norm_wise(product, A, Y, tolerance)


@pytest.mark.parametrize(
    ("stored", "peak", "thin_peak"),
    [("?", 2, 2), ("i1", 127, 2**40), ("u2", 60_000, 1000), ("i8", 2**24, 2**30)],
)
def test_integers_decode_exactly(stored, peak, thin_peak):
    values = np.random.default_rng(0)
    low = -peak if stored[0] == "i" else 0
    a = values.integers(low, peak, A.shape).astype(stored)
    world = decoding(a)
    for transposed, thin in ((False, X), (True, Y)):
        thin = values.integers(-thin_peak, thin_peak, thin.shape)
        product = world.matrix.multiply(thin, transposed=transposed)
        assert product.dtype == np.int64
        assert (product == (a.T if transposed else a).astype(object) @ thin.astype(object)).all()
    assert world.index.decoded.total() == 6


def test_integers_too_large_for_a_code_are_exact_or_an_error():
    a = np.full(A.shape, 2**55 + 1)
    matrix = World(a).matrix
    assert (matrix.multiply(np.ones((13, 1), int), transposed=False) == 13 * (2**55 + 1)).all()
    assert (matrix.multiply(np.ones((97, 1), int), transposed=True) == 97 * (2**55 + 1)).all()
    with pytest.raises(InputError, match="integer overflow"):
        matrix.multiply(np.full((97, 1), 4), transposed=True)


@pytest.mark.parametrize("stored", ["?", "u1", "i8", "f2", "f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("thin", ["?", "i4", "f2", "f4", "f8", "c8"])
@pytest.mark.parametrize("scheme", ["adaptive", "uncoded"])
def test_dtypes_are_those_of_multiply(stored, thin, scheme):
    def cast(values, dtype):
        values = abs(3 * values) + (1j * values[::-1] if dtype[0] == "c" else 0)
        return values > 4 if dtype == "?" else values.astype(dtype)

    a, world = cast(A, stored), World(cast(A, stored), scheme=scheme)
    world.set_slowness("w2", math.inf)
    for left, x in ((a, cast(X, thin)), (a.T, cast(Y, thin))):
        product, expected = world.matrix.multiply(x, transposed=left is not a), left @ x
        if expected.dtype.kind in "biu":
            assert product.dtype == (bool if stored == thin == "?" else np.int64)
        else:
            assert product.dtype == np.result_type(a, x, "f4")
        wide = left.astype(complex) @ x
        np.testing.assert_allclose(product, wide != 0 if product.dtype == bool else wide, 1e-4)


@pytest.mark.parametrize("seed", seeds(40, 120))
def test_every_history_of_faults_ends_right(seed):
    draw = random.Random(seed)
    count, rows = draw.randint(1, 12), draw.choice([1, 5, 30, 97])
    options = {"scheme": draw.choice(SCHEMES), "redundancy": draw.choice([0, 0.2, 1 / 3, 1, 2])}
    a, victims = A[:rows], [f"w{n}" for n in range(1, count)]
    frozen = draw.sample(victims, draw.randint(0, len(victims)) * draw.randint(0, 1))
    world = World(a, count, draw.choice([1, 1, 3]), seed, frozen, **options)
    world.jitter = draw.choice([0.05, 2])
    for number in range(draw.randint(0, 12) * bool(victims)):
        time, victim = world.now + draw.uniform(0, 30), draw.choice(victims)
        fault = draw.choice([1, 1, 2, 10, math.inf, "kill", "join"])
        if fault == "kill":
            world.at(time, world.kill, victim)
        elif fault == "join":
            world.at(time, world.join, f"new{number}")
        else:
            world.at(time, world.set_slowness, victim, fault)
    for _ in range(3):
        assert_both_ways(world, a, X, Y[:rows])
        world.wait(draw.choice([0, 3]))


def test_lost_shares_are_loaded_again_and_move_to_a_newcomer():
    world = World(A)
    held = world.holdings.nbytes
    world.kill("w0"), world.kill("w1"), world.kill("w2")
    assert_both_ways(world)
    world.join("a", "b", "c")
    world.wait(100)
    assert world.holdings.nbytes == held
    assert [len(store.shares) for store in world.stores.values()] == [4] * 8
    world.source.gone = True
    world.set_slowness("a", math.inf), world.set_slowness("w5", math.inf)
    assert_both_ways(world)


def test_a_worker_that_comes_back_leaves_no_extra_copies():
    world = World(A)
    held = world.holdings.nbytes
    world.set_slowness("w0", math.inf)
    assert_both_ways(world)
    world.wait(100)
    assert world.holdings.nbytes > held
    world.set_slowness("w0", 1)
    world.wait(100)
    assert world.holdings.nbytes == held


def test_what_neither_code_nor_storage_can_give_is_an_error():
    world = decoding(A, [])
    world.kill("w0"), world.kill("w1"), world.kill("w2")
    for transposed, thin in ((False, X), (True, Y)):
        with pytest.raises(StorageError):
            world.matrix.multiply(thin, transposed=transposed)
    world.source.gone = False
    assert_both_ways(world)


@pytest.mark.parametrize("seed", seeds(10, 40))
@pytest.mark.parametrize("transposed", [False, True])
def test_slow_workers_do_not_keep_that_error_from_coming(seed, transposed):
    draw = random.Random(seed)
    count = draw.randint(4, 12)
    world = decoding(A, [], workers=count, threads=draw.choice([1, 1, 3]), seed=seed)
    world.jitter = draw.choice([0.05, 2])
    names = draw.sample([f"w{n}" for n in range(count)], count)
    for name in names[: -(-count // 2)]:
        world.at(world.now + draw.uniform(0, 0.5), world.kill, name)
    for name in names:
        world.set_slowness(name, draw.choice([1, 1, 2, 10]))
    with pytest.raises(StorageError):
        world.matrix.multiply(Y if transposed else X, transposed=transposed)
    world.source.gone = False
    assert_both_ways(world)


@pytest.mark.parametrize("workers", [4, 5, 7, 8, 9, 12, 16, 30, 100])
@pytest.mark.parametrize("threads", [1, 4])
def test_a_large_matrix_is_spread_evenly_within_its_redundancy(workers, threads):
    size, free = MatrixSize(10**7, 1000, 4, 4), dict.fromkeys(map(str, range(workers)), math.inf)
    placement, _ = place(size, threads, Strategy(), 1 / 3, free)
    assert len(placement.loads) == workers
    assert max(placement.loads.values()) <= 1.001 * size.nbytes * 4 / 3 / workers
    assert len({(share.layer, worker) for share, worker in placement.assignments}) == len(
        placement.assignments
    )


def test_a_full_worker_is_left_out_and_a_full_cluster_refused():
    size, free = MatrixSize(10**5, 1000, 4, 4), dict.fromkeys("abcdefgh", 2e8)
    assert place(size, 1, Strategy(), 1 / 3, free | {"c": 1e6})[1] == list("abdefgh")
    with pytest.raises(InputError, match=r"needs 533 MB .* 8 workers have 480 MB"):
        place(size, 1, Strategy(), 1 / 3, dict.fromkeys(free, 6e7))


@pytest.mark.parametrize("lost", [False, True])
def test_a_task_that_was_lost_does_not_show_that_storage_is_unreadable(lost):
    placement, names = place(MatrixSize(10, 10, 8, 8), 1, Strategy(), 0, {"only": math.inf})
    holdings = Holdings(placement, names, lambda worker: math.inf)
    coordinator = Coordinator(PersistedPolicy(holdings), lambda work: Cost())
    (start,) = coordinator.handle(Joined((NewWorker("only", 1, 1.0),)), 0)
    coordinator.handle(Failed(start.attempt, "no answer", lost=lost), 0.1)
    assert holdings.is_unreadable != lost
