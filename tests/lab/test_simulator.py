from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.messages import Failed, Inspect, NewWorker
from hcmm_dask.dispatch.policy import Deadline, TaskListPolicy
from hcmm_dask.errors import ClusterError
from hcmm_dask.lab.paper.published import FIGURE_1
from hcmm_dask.lab.simulation.scenario import Faults, Overheads, Scenario, profile_for
from hcmm_dask.lab.simulation.simulator import Simulator, Tasks
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.fixed.timing import ShiftedExponential, TwoSpeed
from hcmm_dask.planning.problem import FIXED_SCHEMES, Scheme
from tests.support import repeats

SCHEMES = get_args(Scheme)
MODELS = [FIGURE_1.model, ShiftedExponential(0.25, 1), TwoSpeed(2, 0.5)]


def seconds(scenario, times, seed=0):
    return scenario.run(np.array(times, float), np.random.default_rng(seed)).seconds


def errands(count, patience=None):
    """Return a coordinator for so many independent tasks of one second each."""
    policy = TaskListPolicy(map(Inspect, range(count)))
    policy.patience = patience
    return Coordinator(policy, lambda work: Cost(compute=1))


def two_errands(*script, patience=None):
    """Return how long workers a and b take for two tasks, under (time, method, *arguments)."""
    simulator = Simulator(Tasks(lambda start: Cost(compute=isinstance(start.work, Inspect))))
    simulator.join(NewWorker("a"), NewWorker("b"))
    for time, method, *arguments in script:
        simulator.at(time, getattr(simulator, method), *arguments)
    simulator.run(errands(2, patience), timeout=100)
    return simulator.now


@st.composite
def clusters(draw, schemes):
    scheme, workers = draw(st.sampled_from(schemes)), draw(st.integers(1, 12))
    layers = 1 if scheme == "polynomial" else 5
    profile = draw(st.lists(st.integers(1, workers), min_size=1, max_size=layers))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    (times,) = draw(st.sampled_from(MODELS)).sample(workers, 1, rng)
    return Scenario(scheme, workers, tuple(sorted(profile, reverse=True))), times


@settings(max_examples=120)
@given(clusters(FIXED_SCHEMES))
def test_the_fixed_schemes_equal_the_papers_model_in_every_draw(cluster):
    scenario, times = cluster
    assert seconds(scenario, times) == pytest.approx(scenario.ideal_times(times), rel=1e-12)


@pytest.mark.parametrize("scheme", FIXED_SCHEMES)
def test_they_also_do_at_the_size_of_figure_1(scheme):
    scenario = Scenario(scheme, 200, profile_for(scheme, FIGURE_1.model, 200, 16, 29))
    draws = FIGURE_1.model.sample(200, 3, np.random.default_rng(0))
    simulated = [seconds(scenario, times) for times in draws]
    assert simulated == pytest.approx(scenario.ideal_times(draws), rel=1e-12)


@settings(max_examples=120)
@given(clusters(SCHEMES), st.data())
def test_every_scheme_ends_while_one_worker_lives_and_none_beats_perfect_balance(cluster, data):
    scenario, times = cluster
    dead = data.draw(st.integers(0, scenario.workers - 1))
    frozen = data.draw(st.integers(0, scenario.workers - 1 - dead))
    faults = Faults(slow=0.2, stalls=0.2, slowdown=10, dead=dead, frozen=frozen)
    overheads = data.draw(st.sampled_from([Overheads(), Overheads(0.01, 0.02, 0.03)]))
    simulated = seconds(replace(scenario, faults=faults, overheads=overheads), times)
    assert simulated >= (1 - 1e-12) / (1 / times).sum()


def test_a_death_is_heard_of_at_once():
    assert two_errands() == 1
    assert two_errands((0.5, "leave", "a")) == 2


def test_a_freeze_is_found_only_by_a_deadline():
    freeze = 0.5, "freeze", "a"
    assert two_errands(freeze, patience=Deadline(factor=3, grace=0.5)) == 4.5
    with pytest.raises(ClusterError, match="waits for ever"):
        two_errands(freeze)


def test_a_task_keeps_its_progress_when_its_worker_changes_speed():
    assert two_errands((0.25, "freeze", "a"), (5, "thaw", "a")) == 5.75
    assert two_errands((0.5, "set_slowness", "a", 4), (1.5, "set_slowness", "a", 1)) == 1.75


def test_a_failed_task_is_done_again_by_another_worker():
    assert two_errands((0, "set_failure", "a", "cannot read")) == 2


def test_a_run_outlives_the_loss_of_all_its_workers_at_once():
    assert two_errands((0.5, "leave", "a", "b"), (3, "join", NewWorker("c", threads=2))) == 4


def test_a_run_that_never_ends_is_stopped_at_its_timeout():
    with pytest.raises(ClusterError, match="not done after"):
        two_errands((1000, "thaw", "a"), (0, "freeze", "a"))


def test_a_task_that_outlives_its_coordinator_is_not_reported_to_the_next():
    class Stubborn(Tasks):
        def runs_on(self, start):
            return True

        def execute(self, start, spent):
            return (
                Failed(start.attempt, "stale")
                if simulator.now == 1
                else super().execute(start, spent)
            )

    simulator = Simulator(Stubborn(lambda start: Cost(compute=1)))
    simulator.join(NewWorker("a"))
    simulator.attach(errands(1))
    simulator.run(second := errands(1))
    assert (simulator.now, second.pool.workers["a"].failures) == (2, 0)


def test_a_coded_share_pays_for_every_block_and_a_decode_for_every_tile():
    # Worker 0 is too slow, so the parity share of worker 2 stands in for its tile.
    scenario = Scenario("polynomial", 3, (2,), Overheads(read=0.1, encode=0.01, decode=0.001))
    assert seconds(scenario, [100, 2, 2]) == pytest.approx(1 + 3 * 0.11 + 0.001)
    assert seconds(scenario, [2, 2, 100]) == pytest.approx(1 + 2 * 0.1)


@pytest.mark.parametrize("fault", ["slow", "stalls"])
def test_lasting_and_passing_faults_stretch_the_shares(fault):
    scenario = Scenario("polynomial", 4, (4,), faults=Faults(**{fault: 1}, slowdown=3))
    assert seconds(scenario, [4] * 4) == pytest.approx(3)


def test_a_lasting_fault_slows_all_of_a_workers_shares_and_a_passing_one_some():
    def outcomes(faults):
        scenario = Scenario("sum-rate", 1, (1, 1), faults=faults)
        return {seconds(scenario, [2], seed) for seed in range(30)}

    assert outcomes(Faults(slow=0.5)) == {2, 4}
    assert outcomes(Faults(stalls=0.5)) == {2, 3, 4}


@pytest.mark.parametrize(
    ("scheme", "workers"),
    [("hierarchical", 1000), *repeats(("hierarchical", 10_000), ("adaptive", 10_000))],
)
def test_thousands_of_workers(scheme, workers):
    model, rng = MODELS[1], np.random.default_rng(0)
    scenario = Scenario(scheme, workers, profile_for(scheme, model, workers, 2, workers // 2))
    (times,) = model.sample(workers, 1, rng)
    outcome = scenario.run(times, rng)
    assert workers < outcome.events < 10 * workers
    assert 1 - 1e-12 <= outcome.seconds / scenario.ideal_times(times) < 4
