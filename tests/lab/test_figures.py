from dataclasses import replace
from typing import get_args

import numpy as np
import pytest

from hcmm_dask.coding.codes import CodeName
from hcmm_dask.lab.paper import accuracy, cluster_times, decoding_times, finishing_times, scale
from hcmm_dask.lab.paper.published import FIGURE_1, FIGURE_3
from hcmm_dask.lab.paper.replay import TOLERANCE, Draw, Replay, stratified_draws
from hcmm_dask.lab.simulation.scenario import Scenario
from hcmm_dask.planning.fixed.timing import equation_one
from hcmm_dask.planning.problem import FIXED_SCHEMES, Scheme
from tests.support import repeats

DRAWS = stratified_draws(FIGURE_3.model, FIGURE_3.workers)


def saved_columns(exhibit, folder, table=0):
    exhibit.save(folder, "part")
    assert "](part.png)" in (folder / "part.md").read_text(encoding="utf-8")
    assert (folder / "part.png").read_bytes().startswith(b"\x89PNG")
    return exhibit.to_dict()["tables"][table]["columns"]


@pytest.mark.parametrize("step", [15, *repeats(1)], ids=["the ends", "every point"])
def test_figure_1_is_within_four_percent_of_the_paper(step, monkeypatch):
    monkeypatch.setattr(
        finishing_times, "FIGURE_1", replace(FIGURE_1, layers=FIGURE_1.layers[::step])
    )
    curves = {}
    for scheme, published in finishing_times.PUBLISHED.items():
        curves[scheme] = [point.expected_time for point in finishing_times.curve(scheme, draws=1)]
        assert curves[scheme] == pytest.approx(published[::step], rel=0.04)
    assert curves["hierarchical"][-1] <= 0.4 * curves["polynomial"][-1]


def test_figure_1_sets_the_added_schemes_beside_perfect_balance(tmp_path, monkeypatch):
    one_point = {
        name: getattr(FIGURE_1, name)[1:2]
        for name in ("layers", "polynomial", "hierarchical", "sum_rate")
    }
    monkeypatch.setattr(finishing_times, "FIGURE_1", replace(FIGURE_1, **one_point))
    for scheme, published in finishing_times.PUBLISHED.items():
        monkeypatch.setitem(finishing_times.PUBLISHED, scheme, published[1:2])
    columns = saved_columns(finishing_times.exhibit(draws=2), tmp_path, table=1)
    assert columns["L"] == [2]
    assert columns["perfect balance"][0] < min(columns["uncoded"] + columns["adaptive"])


def test_figure_2_times_decodes_that_are_right(tmp_path):
    assert decoding_times.time_layer(13, 40, 100).error < 1e-12
    columns = saved_columns(decoding_times.exhibit(size=64), tmp_path)
    serial, parallel = columns["hierarchical, serial"], columns["hierarchical, parallel"]
    assert serial[0] == parallel[0] == columns["sum-rate"][0] == columns["polynomial"][-1]
    assert all(whole > longest for whole, longest in zip(serial[1:], parallel[1:], strict=True))


def test_seven_weighted_draws_give_the_models_expectation():
    def mean(scheme, profile):
        scenario, rng = Scenario(scheme, 16, profile), np.random.default_rng(0)
        return sum(x.weight * scenario.run(np.array(x.slowness), rng).seconds for x in DRAWS)

    assert [draw.slowness.count(2) for draw in DRAWS] == list(range(5, 12))
    polynomial, hierarchical = mean("polynomial", (10,)), mean("hierarchical", (14, 6))
    assert polynomial == pytest.approx(equation_one(FIGURE_3.model.order_statistics(16), (10,)))
    assert 1 - hierarchical / polynomial == pytest.approx(0.377, abs=0.001)
    assert mean("adaptive", (14, 6)) < hierarchical


def test_a_small_replay_is_right_and_never_ahead_of_its_pace(workers, tmp_path):
    replay = Replay(workers, tmp_path, (20, 10, 40))
    draws = [Draw((1, 1, 2, 2), 0.5), Draw((1, 1, 1, 2), 0.5)]
    timings = {
        scheme: replay.mean(scheme, (3,) if scheme == "polynomial" else (3, 2), draws, 0.2)
        for scheme in get_args(Scheme)
    }
    assert 0 < replay.error < TOLERANCE
    assert timings["polynomial"].predicted == pytest.approx((2 + 1) / 2 * 0.2 / 3)
    for scheme in FIXED_SCHEMES:
        assert timings[scheme].finishing >= timings[scheme].predicted
        assert min(timings[scheme].encoding, timings[scheme].decoding) > 0

    results = cluster_times.ClusterTimes(timings, len(draws), 0.2, replay.error)
    columns = saved_columns(cluster_times.exhibit(results), tmp_path, table=1)
    assert columns["with decoding, paper"][
        columns["scheme"].index("hierarchical")
    ] == pytest.approx(0.35, abs=0.005)


@pytest.mark.long
@pytest.mark.timeout(1200)
def test_the_full_replay_meets_the_paper_and_the_simulator():
    """This one does depend on speed, so it needs an idle machine."""
    results = cluster_times.measure(DRAWS)
    assert results.error < TOLERANCE
    finishing = {scheme: timing.finishing for scheme, timing in results.timings.items()}
    assert finishing["adaptive"] < finishing["hierarchical"] <= 0.7 * finishing["polynomial"]
    for timing in results.timings.values():
        assert timing.predicted == pytest.approx(timing.finishing, rel=0.15)


@pytest.mark.parametrize("code", get_args(CodeName))
def test_whatever_the_conditioning_check_accepts_is_within_tolerance(code):
    row = accuracy.measure(code, 16, 10, draws=30)
    if code == "monomial":
        assert (row.accepted_with_spare, row.worst_accepted) == (0, None)
        assert row.error > 1e-12
    else:
        assert row.accepted_with_spare >= row.accepted > 0
        assert row.worst_accepted <= 1e-12


def test_the_cost_of_coordination_is_tabulated_for_every_scheme(tmp_path):
    columns = saved_columns(scale.exhibit(workers=(16, 32), tasks=20), tmp_path)
    assert list(columns) == ["workers", *get_args(Scheme)]
    assert all(len(costs) == 2 and min(costs) > 0 for costs in columns.values())
