"""Tiles run where their operands are, and move only when that gets them done sooner."""

from collections import Counter

import pytest

from hcmm_dask.coding.codes import Code
from hcmm_dask.dispatch import messages as m
from hcmm_dask.dispatch.adaptive import AdaptivePolicy
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.workers import WorkerStatus
from hcmm_dask.lab.simulation.simulator import Simulator, Tasks
from hcmm_dask.planning.costs import Cost
from tests.dispatch.world import estimate, tiling_of

WORKERS, TILES = 4, 32


class Spread(Tasks):
    """The operands of tile n are on worker n modulo 4, and moving them has a cost."""

    def __init__(self, moving):
        super().__init__(lambda x: estimate(x.work) + Cost(self.moving(x.worker, x.work)))
        self._moving, self.moved_from = moving, Counter()

    def home(self, work):
        return f"w{work.share.layer % WORKERS}" if isinstance(work, m.Multiply) else None

    def moving(self, worker, work):
        return 0 if self.home(work) in (None, worker) else self._moving

    def submit(self, start):
        if self.moving(start.worker, start.work):
            self.moved_from[self.home(start.work)] += 1


def coordinator_for(locality):
    common = tiling_of([(1, 1)] * TILES), Code("khatri-rao"), None, {}
    policy = AdaptivePolicy(*common, estimate=estimate, parity_limit=0, locality=locality)
    return Coordinator(policy, estimate)


def run(slowness, moving=0.5):
    tasks = Spread(moving)
    cluster, coordinator = Simulator(tasks), coordinator_for(tasks)
    cluster.attach(coordinator)
    cluster.join(*(m.NewWorker(f"w{n}") for n in range(WORKERS)))
    cluster.at(0.001, lambda: cluster.set_slowness("w0", slowness))
    cluster.run_until(lambda: coordinator.done, 1000)
    return cluster.now, tasks.moved_from


def test_nothing_moves_on_a_healthy_cluster():
    assert run(slowness=1) == (pytest.approx(8 * 1.02), {})


@pytest.mark.parametrize("slowness", [2, 4, 100])
def test_only_what_a_straggler_cannot_finish_moves(slowness):
    seconds, moved_from = run(slowness)
    assert moved_from.keys() == {"w0"}
    assert seconds < min(8 * slowness, 14.5)


def test_nothing_moves_where_that_costs_more_than_waiting():
    assert run(slowness=1.3, moving=5)[1] == {}


def test_a_stranded_attempt_is_offered_again_and_its_worker_is_not_blamed():
    coordinator = coordinator_for(Spread(0.5))
    first, *_ = coordinator.handle(m.Joined((m.NewWorker("w0"),)), 0)
    instructions = coordinator.handle(m.Stranded(first.attempt), 0.1)
    worker = coordinator.pool.workers["w0"]
    assert instructions[0] == m.Stop(first.attempt, 0)
    assert (worker.status, worker.failures, worker.stalls) == (WorkerStatus.READY, 0, 0)
    assert first.work in coordinator.policy._waiting.shares


def test_a_task_that_overtakes_one_which_waits_for_data_gives_the_true_pace():
    coordinator = coordinator_for(Spread(0.5))
    first, queued = coordinator.handle(m.Joined((m.NewWorker("w0"),)), 0)
    coordinator.handle(m.Finished(queued.attempt, None), 1.02)
    coordinator.handle(m.Finished(first.attempt, None), 2.04)
    assert coordinator.pool.workers["w0"].pace == pytest.approx(1)
