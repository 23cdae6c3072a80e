import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hcmm_dask.errors import InputError
from hcmm_dask.lab.paper.published import FIGURE_1
from hcmm_dask.planning.fixed.profiles import DEFAULT_MODEL, best_profile, choose_profile
from hcmm_dask.planning.fixed.timing import (
    Measured,
    ShiftedExponential,
    TwoSpeed,
    equation_one,
    expected_time,
    hierarchical_times,
    sum_rate_times,
)

MODELS = [
    DEFAULT_MODEL,
    ShiftedExponential(1, 0.01),
    TwoSpeed(2, 0.5),
    TwoSpeed(3, 0),
    Measured([1, 1.1, 1.3, 2, 5, math.inf]),
]
every_model = pytest.mark.parametrize("model", MODELS, ids=repr)


def live_times(model, workers):
    expected = model.order_statistics(workers)
    return expected[np.isfinite(expected)]


def choose(model=DEFAULT_MODEL, workers=8, **options):
    return choose_profile(model, workers, **{"max_layers": 4, "losses": 0, "overhead": 0} | options)


def assert_well_formed(profile, width, layers):
    assert 1 <= len(profile) <= layers
    assert list(profile) == sorted(profile, reverse=True)
    assert 1 <= profile[-1] <= profile[0] <= width
    assert all(type(size) is int for size in profile)


@every_model
@pytest.mark.parametrize(("workers", "layers", "losses"), [(1, 3, 0), (5, 4, 0), (7, 3, 2)])
def test_best_profile_equals_brute_force(model, workers, layers, losses):
    expected = live_times(model, workers)[: workers - losses]
    least = {}
    for length in range(1, layers + 1):
        for profile in itertools.product(range(1, expected.size + 1), repeat=length):
            tiles = sum(profile)
            least[tiles] = min(least.get(tiles, math.inf), equation_one(expected, profile))
    for tiles, time in least.items():
        profile = best_profile(model, workers, layers, tiles, losses=losses)
        assert_well_formed(profile, expected.size, layers)
        assert sum(profile) == tiles
        assert equation_one(expected, profile) == pytest.approx(time)


def test_empty_layers_are_dropped():
    assert best_profile(TwoSpeed(2, 0), 8, 4, 11) == (8, 3)


@every_model
@pytest.mark.parametrize("sum_rate", [False, True])
# Four workers have so few profiles that all are tried; thirteen need the local search.
@pytest.mark.parametrize(("workers", "losses", "overhead"), [(4, 0, 0.02), (13, 1, 0.002)])
def test_choose_profile_matches_brute_force(model, workers, losses, overhead, sum_rate):
    live = live_times(model, workers)
    share_cost = overhead * np.median(live)
    sizes = range(min(live.size, workers - losses), 0, -1)
    profiles = [
        profile
        for layers in range(1, 5)
        for profile in itertools.combinations_with_replacement(sizes, layers)
    ]
    if sum_rate:
        profiles = {(sum(profile), len(profile)): profile for profile in profiles}.values()
    times = model.sample(workers, 3000, np.random.default_rng(3))
    finishing_times = sum_rate_times if sum_rate else hierarchical_times

    def mean(profile, draws=None):
        return finishing_times(times[:draws], profile, share_cost=share_cost).mean()

    # A short run rules out the hopeless, which keeps the test quick.
    finalists = sorted(profiles, key=lambda profile: mean(profile, 200))[:40]
    chosen = choose(model, workers, losses=losses, overhead=overhead, sum_rate=sum_rate)
    # These draws are not the optimiser's, so near ties may fall the other way.
    assert mean(chosen) <= 1.01 * min(map(mean, finalists))


@settings(max_examples=60)
@given(
    model=st.sampled_from(MODELS),
    workers=st.integers(1, 40),
    max_layers=st.integers(1, 8),
    losses=st.integers(0, 12),
    overhead=st.sampled_from([0, 1e-4, 1e-2, 10]),
    max_tiles=st.none() | st.integers(1, 60),
    sum_rate=st.booleans(),
)
def test_choose_profile_keeps_its_limits(model, workers, **options):
    profile = choose_profile(model, workers, **options)
    width = min(max(1, workers - options["losses"]), live_times(model, workers).size)
    assert_well_formed(profile, width, options["max_layers"])
    assert sum(profile) <= (options["max_tiles"] or math.inf)


def test_choose_profile_is_repeatable():
    assert len({choose(FIGURE_1.model, 64) for _ in range(3)}) == 1


@pytest.mark.parametrize("sum_rate", [False, True])
def test_overhead_buys_fewer_layers(sum_rate):
    free, cheap, dear = (
        len(choose(FIGURE_1.model, 16, max_layers=12, overhead=overhead, sum_rate=sum_rate))
        for overhead in (0, 0.01, 1)
    )
    assert free > cheap > dear == 1


def test_an_even_cluster_gets_an_even_split():
    even = Measured([3.0])
    assert choose(even, 24, losses=2, overhead=0.001) == (22,)
    # A sum-rate code has a tile for every worker, and covers the losses with a spare layer.
    assert choose(even, 24, losses=2, overhead=0.001, sum_rate=True) == (12, 12)


def test_the_unit_of_measured_times_does_not_matter():
    times = np.array([1, 1.2, 2, 3.5])
    profiles = {choose(Measured(times * unit), 20, overhead=0.003) for unit in (1e-6, 1, 3600)}
    assert len(profiles) == 1


def test_layers_pay_on_ten_thousand_workers():
    model, workers = FIGURE_1.model, 10_000
    layered, single = (choose(model, workers, max_layers=layers) for layers in (4, 1))
    times = model.sample(workers, 50, np.random.default_rng(4))
    assert (
        hierarchical_times(times, layered).mean() < 0.6 * hierarchical_times(times, single).mean()
    )


def test_the_papers_best_polynomial_code_is_all_but_tied_with_the_exact_best():
    # The paper has K = 29 and the exact order statistics give 26. The two differ by 0.1%, which is
    # less than the paper's simulated time at 29 differs from the exact one.
    exact = FIGURE_1.model.order_statistics(FIGURE_1.workers)
    ours = choose(FIGURE_1.model, FIGURE_1.workers, max_layers=1)
    assert ours == (26,)
    theirs = equation_one(exact, (FIGURE_1.load,))
    assert 0 < theirs - equation_one(exact, ours) < abs(theirs - FIGURE_1.polynomial[0])


def test_figure_1_is_reproduced():
    paper = FIGURE_1

    def simulate(profile, **options):
        return expected_time(paper.model, paper.workers, profile, draws=3000, **options)

    profiles = [
        best_profile(paper.model, paper.workers, layers, paper.load * layers)
        for layers in paper.layers
    ]
    polynomial = simulate((paper.load,))
    hierarchical = [simulate(profile) for profile in profiles]
    sum_rate = [simulate(profile, sum_rate=True) for profile in profiles]
    np.testing.assert_allclose(polynomial, paper.polynomial, rtol=0.04)
    np.testing.assert_allclose(hierarchical, paper.hierarchical, rtol=0.04)
    np.testing.assert_allclose(sum_rate, paper.sum_rate, rtol=0.04)
    assert 1 - hierarchical[-1] / polynomial >= 0.60


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: best_profile(DEFAULT_MODEL, 8, 2, 15, losses=1),
            "15 tiles.*hold 14; use 3 layers",
        ),
        (lambda: best_profile(Measured([1, math.inf]), 8, 1, 5), "on 4 surviving workers"),
        (lambda: best_profile(DEFAULT_MODEL, 8, 2, 4, losses=8), "losses is 8.*at most 7"),
        (lambda: best_profile(DEFAULT_MODEL, 8, 0, 4), "layers is 0"),
        (lambda: best_profile(DEFAULT_MODEL, 8, 2, 0), "tiles is 0"),
        (lambda: choose(workers=0), "workers is 0"),
        (lambda: choose(max_layers=0), "max_layers is 0"),
        (lambda: choose(losses=-1), "losses is -1"),
        (lambda: choose(overhead=math.nan), "overhead is nan"),
        (lambda: choose(max_tiles=0), "max_tiles is 0"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
