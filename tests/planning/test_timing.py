import itertools
import math

import numpy as np
import pytest
from scipy.special import bdtr

from hcmm_dask.errors import InputError
from hcmm_dask.lab.paper.published import FIGURE_3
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
    ShiftedExponential(1, 0.01),
    ShiftedExponential(0, 2),
    TwoSpeed(2, 0.5),
    TwoSpeed(10, 0.08),
    TwoSpeed(3, 0),
    TwoSpeed(3, 1),
    Measured([1, 1, 1.5, 4]),
    Measured([2, math.inf, 1, 5]),
]


@pytest.mark.parametrize("workers", [1, 7, 150])
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_order_statistics_agree_with_sampling(model, workers):
    draws = 5000
    ordered = np.sort(model.sample(workers, draws, np.random.default_rng(1)))
    exact = model.order_statistics(workers)
    live = np.isfinite(exact)
    assert (np.isfinite(ordered) == live).all()
    ordered = ordered[:, live]
    # The second term allows for an outcome too rare to have been drawn.
    allowed = 4 * ordered.std(axis=0) / math.sqrt(draws) + 4 * np.ptp(ordered) / draws
    assert (abs(ordered.mean(axis=0) - exact[live]) <= allowed).all()


def test_measured_order_statistics_agree_with_enumeration():
    times = [3, 1, 1, 7.5]
    outcomes = np.sort(list(itertools.product(times, repeat=5)))
    np.testing.assert_allclose(Measured(times).order_statistics(5), outcomes.mean(axis=0))


def test_order_statistics_stay_exact_on_a_large_cluster():
    fewer_than_k_are_fast = bdtr(np.arange(10_000), 10_000, 0.7)
    np.testing.assert_allclose(
        TwoSpeed(5, 0.3).order_statistics(10_000), 1 + 4 * fewer_than_k_are_fast, rtol=1e-9
    )


@pytest.mark.parametrize(("workers", "lost"), [(1, 0), (4, 3), (40, 30)])
def test_measured_loses_its_fraction_of_workers_but_never_all(workers, lost):
    times = Measured([1, *[math.inf] * 3]).sample(workers, 200, np.random.default_rng(0))
    assert (np.isinf(times).sum(axis=1) == lost).all()
    assert np.isfinite(times).any(axis=0).all()


def test_the_log_approximation_is_close_above_until_it_diverges():
    model = ShiftedExponential(2, 0.01)
    ratio = model.log_order_statistics(200) / model.order_statistics(200)
    assert (ratio > 1).all()
    assert ratio[:100].max() < 1.005
    assert ratio[-1] == math.inf


def test_finishing_times_of_a_worked_example():
    # With four tiles, shares arrive at 1, 2 | 3, 6 | 7, 14 | never.
    times = [28, 4, math.inf, 12]
    assert hierarchical_times(times, (3, 1)) == 7
    assert hierarchical_times(times, (2, 2)) == 6
    assert sum_rate_times(times, (3, 1)) == 6
    assert sum_rate_times(times, (3, 1), share_cost=2) == 9
    assert hierarchical_times(times, (2,)) == 6
    assert hierarchical_times(times, (4,)) == math.inf


@pytest.mark.parametrize("share_cost", [0, 0.05])
@pytest.mark.parametrize("profile", [(5,), (8, 4, 3, 1), (2, 6, 2)])
def test_finishing_times_agree_with_counting_arrivals(profile, share_cost):
    draws = ShiftedExponential(1, 0.1).sample(9, 30, np.random.default_rng(2))
    hierarchical = hierarchical_times(draws, profile, share_cost=share_cost)
    sum_rate = sum_rate_times(draws, profile, share_cost=share_cost)
    for draw, times in enumerate(draws):
        arrivals = np.cumsum([times / sum(profile) + share_cost] * len(profile), axis=0)
        by_layer = (arrivals <= hierarchical[draw] + 1e-12).sum(axis=1)
        assert min(by_layer - profile) == 0
        assert ((arrivals < hierarchical[draw] - 1e-12).sum(axis=1) < profile).any()
        assert (arrivals < sum_rate[draw] - 1e-12).sum() == sum(profile) - 1
        assert (arrivals <= sum_rate[draw] + 1e-12).sum() == sum(profile)


def test_equation_one_is_exact_for_one_layer_and_too_low_for_more():
    model = ShiftedExponential(1, 0.01)
    exact = model.order_statistics(20)
    assert equation_one(exact, (8,)) == pytest.approx(expected_time(model, 20, (8,)), rel=0.01)
    assert equation_one(exact, (8, 4, 3, 1)) < 0.9 * expected_time(model, 20, (8, 4, 3, 1))


def test_expected_time_depends_on_the_seed_and_not_on_batches():
    model, profile = ShiftedExponential(1, 0.01), (300, 100)
    times = model.sample(1000, 1200, np.random.default_rng(7))
    expected = pytest.approx(hierarchical_times(times, profile, share_cost=0.001).mean())
    assert expected_time(model, 1000, profile, share_cost=0.001, draws=1200, seed=7) == expected
    assert expected_time(model, 1000, profile, share_cost=0.001, draws=1200, seed=8) != expected


def test_the_model_predicts_the_gain_in_figure_3():
    paper = FIGURE_3
    hierarchical = expected_time(paper.model, paper.workers, paper.profile)
    polynomial = expected_time(paper.model, paper.workers, (paper.load,))
    published = np.divide(paper.hierarchical.finishing, paper.polynomial.finishing)
    np.testing.assert_allclose(published, hierarchical / polynomial, rtol=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ShiftedExponential(-1, 1), "mu is -1"),
        (lambda: ShiftedExponential(1, math.nan), "alpha is nan"),
        (lambda: ShiftedExponential(0, 0), "both 0"),
        (lambda: TwoSpeed(0.5, 0.5), "slowdown is 0.5.*at least 1"),
        (lambda: TwoSpeed(2, 50), "probability is 50"),
        (lambda: Measured([]), "none of the 0"),
        (lambda: Measured([math.inf]), "none of the 1"),
        (lambda: Measured([1, 0]), "time is 0"),
        (lambda: Measured([1, math.nan]), "time is nan"),
        (lambda: hierarchical_times([1, 2], (3, 1)), "3 shares but there are 2 workers"),
        (lambda: hierarchical_times([1, 2], (2, 0)), r"\(2, 0\)"),
        (lambda: sum_rate_times([1, 2], (3, 2)), "5 shares.*compute 4"),
        (lambda: expected_time(MODELS[0], 4, ()), "one or more layers"),
        (lambda: expected_time(MODELS[0], 0, (1,)), "workers is 0"),
        (lambda: expected_time(MODELS[0], 4, (1,), draws=0), "draws is 0"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
