"""A persisted matrix while workers join, retire and die, several at a time, in the simulator."""

import itertools
import math
import random
from unittest import mock

import numpy as np
import pytest

from hcmm_dask import ClusterError
from hcmm_dask.numerics.thin_sum import ThinSum
from hcmm_dask.planning.placement import MatrixSize, place, workers_for_parity
from hcmm_dask.planning.planner import Strategy
from tests.persisted.test_simulated import SCHEMES, A, X, Y, assert_both_ways, seeds
from tests.persisted.world import World


def assert_survives_any_one(world, tolerance=1e-12):
    """With the storage gone, so that only spare shares can make up for a frozen worker."""
    world.source.gone, before = True, world.index.decoded.total()
    for name in sorted(world.living):
        world.set_slowness(name, math.inf)
        assert_both_ways(world, tolerance=tolerance)
        world.set_slowness(name, 1)
    assert world.index.decoded.total() > before


@pytest.mark.parametrize("seed", seeds(40, 400))
def test_any_order_of_joins_and_departures_leaves_it_right_and_then_whole(seed):
    draw, numbers = random.Random(seed), itertools.count()
    options = {"scheme": draw.choice(SCHEMES), "redundancy": draw.choice([0, 1 / 3, 1 / 3, 1])}
    count, expected = draw.randint(1, 8), draw.choice([0, 0, 8])
    world, departed = World(A, count, draw.choice([1, 1, 3]), seed, (), expected, **options), []

    def change():
        """In one look at the cluster, as the driver reports it: departures, and then arrivals."""
        living = sorted(world.living)
        arriving = [f"new{next(numbers)}" for _ in range(draw.choice([0, 0, 1, 3]))]
        arriving += [departed.pop()] if departed and draw.random() < 0.3 else []  # it was paused
        leaving = draw.sample(living, draw.randint(0, len(living) - (not arriving)))
        departed.extend(leaving)
        world.kill(*leaving)
        if arriving:
            world.join(*arriving)

    for _ in range(draw.randint(1, 10)):
        world.at(world.now + draw.uniform(0, 40), change)
    end = world.now + 40
    while world.now < end:
        assert_both_ways(world)
        world.wait(draw.choice([0, 1, 10]))
    world.join(*(f"last{number}" for number in range(8)))
    world.wait(500)
    held = [share for store in world.stores.values() for share in store.shares]
    planned = [share for share, _ in world.placement.assignments]
    assert sorted(held, key=str) == sorted(planned, key=str)
    world.source.gone = True
    assert_both_ways(world)


@pytest.mark.parametrize("scheme", SCHEMES[:-1])
@pytest.mark.parametrize("code", ["khatri-rao", "chebyshev"])
def test_a_lone_workers_matrix_gains_parity_once_there_are_enough(scheme, code):
    world = World(A, 1, scheme=scheme, code=code, tolerance=1e-10)
    world.join("second")
    world.wait(100)
    assert (world.holdings.protection, world.holdings.nbytes <= 1.2 * A.nbytes) == ("none", True)
    assert_both_ways(world, tolerance=1e-10)
    world.join("third", "fourth")
    assert world.holdings.protection == "none"
    world.wait(100)
    assert world.holdings.protection == "parity"
    assert_survives_any_one(world, 1e-10)


@pytest.mark.parametrize("present", [1, 3, 4, 5, 7])
def test_it_spreads_over_the_workers_that_were_expected(present):
    world = World(A, present, expected=8)
    assert world.holdings.protection == ("parity" if present >= 4 else "none")
    if present >= 4:
        assert_survives_any_one(world)
    world.source.gone = False
    world.join(*(f"new{number}" for number in range(8 - present)))
    world.wait(500)
    assert [len(world.holdings.of(name)) for name in world.living] == [4] * 8
    assert_survives_any_one(world)


@pytest.mark.parametrize("workers", [1, 2, 3])
@pytest.mark.parametrize("redundancy", [0.01, 0.2, 1 / 3])
def test_too_few_workers_for_parity_hold_the_bare_matrix_evenly(workers, redundancy):
    size, free = MatrixSize(10**6, 1000, 4, 4), dict.fromkeys("abc"[:workers], math.inf)
    placement, _ = place(size, 1, Strategy(), redundancy, free, lasting=True)
    assert max(placement.loads.values()) <= 1.001 * size.nbytes / workers
    assert placement.protected_from == (workers_for_parity(redundancy) if redundancy > 0.1 else 0)


@pytest.mark.parametrize("workers", [1, 4, 8])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_product_that_fails_everywhere_costs_no_share(workers, transposed):
    world = World(A, workers)
    held = world.holdings.nbytes
    with (
        mock.patch.object(ThinSum, "add", side_effect=MemoryError("too wide")),
        pytest.raises(ClusterError, match="MemoryError: too wide"),
    ):
        world.matrix.multiply(Y if transposed else X, transposed=transposed)
    world.source.gone = True
    assert world.holdings.nbytes == held
    assert_both_ways(world)


def test_a_share_that_a_worker_has_lost_is_decoded_and_loaded_again():
    world = World(A)
    world.stores["w3"].shares.clear()
    assert_both_ways(world)
    assert world.index.decoded.total() > 0
    world.wait(100)
    assert sum(len(store.shares) for store in world.stores.values()) >= 31


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16", "i8"])
@pytest.mark.parametrize("scheme", ["adaptive", "uncoded"])
def test_blocks_of_columns_give_the_whole_product(dtype, scheme):
    a = (A * 100).astype("i2" if dtype == "i8" else dtype)
    world = World(a, 4, scheme=scheme)
    world.block_columns = 2
    world.set_slowness("w1", math.inf)
    for left in (a, a.T):
        thin = np.resize(A * 100, (left.shape[1], 5)) * [1, 1, 1, 2**30, 1]
        thin = thin.astype(dtype) * (1 + 1j if dtype == "c16" else 1)
        product, right = world.matrix.multiply(thin, transposed=left is not a), left @ thin
        assert product.dtype == right.dtype
        assert (abs(product - right) <= (dtype != "i8") * 1e-5 * abs(right).max(axis=0)).all()
