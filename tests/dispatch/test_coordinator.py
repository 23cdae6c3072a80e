"""The coordinator handles scripted situations. A share takes one second on a healthy worker."""

from collections import Counter

import pytest

from hcmm_dask.dispatch import messages as m
from hcmm_dask.dispatch.policy import Offer
from hcmm_dask.dispatch.workers import WorkerStatus
from hcmm_dask.planning.costs import Cost
from tests.dispatch.world import Machine, World


def machines(count, **odd_ones):
    return [Machine(f"w{n}", **odd_ones.get(f"w{n}", {})) for n in range(count)]


def shares_by_worker(world):
    return Counter(start.worker for start in world.kept if isinstance(start.work, m.Multiply))


def test_workers_contribute_in_proportion_to_their_speed():
    world = World("adaptive", [(1, 6)] * 10, machines(2, w1={"slowness": 2})).run()
    assert shares_by_worker(world)["w0"] in range(39, 42)


def test_every_thread_gets_a_share_before_any_is_queued():
    world = World("adaptive", [(2, 3)], machines(3, w0={"threads": 4})).run()
    assert Counter(world.starts[n].worker for n in range(6)) == {"w0": 4, "w1": 1, "w2": 1}


def test_one_task_is_queued_ahead():
    world = World("adaptive", [(4, 4)], machines(2)).run()
    assert Counter(world.starts[n].worker for n in range(4)) == {"w0": 2, "w1": 2}
    assert world.now < 8.5  # no worker ever waits to be told


def test_a_worker_keeps_to_its_panel():
    world = World("adaptive", [(8, 4)], machines(4)).run()
    columns = {(s.worker, s.work.share.columns) for s in world.kept[:24]}
    assert len(columns) == 4


def test_a_slow_worker_is_not_handed_work_that_it_would_finish_last():
    world = World("uncoded", [(1, 4)] * 5, machines(5, w4={"slowness": 20})).run()
    given = [s for s in world.starts.values() if s.worker == "w4" and s.work != m.Ping()]
    assert len(given) <= 2  # its first share, and the one that was queued behind it
    assert world.now < 7


def test_parity_stands_in_for_whichever_tile_comes_last():
    for frozen in range(6):
        crew = machines(7, **{f"w{frozen}": {"fault": "frozen"}})
        world = World("adaptive", [(2, 3)], crew).run()
        world.assert_right()
        assert world.policy.tiles_decoded == 1
        assert world.now < 1.5


def test_one_lacking_tile_is_copied():
    world = World("adaptive", [(1, 1)], machines(2, w0={"fault": "frozen"})).run()
    assert [(start.worker, start.work.share.plain) for start in world.kept] == [("w1", True)]


def test_a_worker_that_loses_its_only_race_is_in_doubt_until_it_answers():
    world = World("uncoded", [(1, 1)], machines(2, w1={"slowness": 1.3})).run()
    loser = world.coordinator.pool.workers["w1"]
    assert loser.in_doubt
    (ping,) = loser.running
    world.tell(m.Finished(ping, Cost()))
    assert not loser.outrun


def test_an_obsolete_share_that_begins_as_its_worker_is_cleared_gets_no_backup():
    policy = World("adaptive", [(1, 1)], machines(2)).policy
    offer = Offer("w0", now=0, suits=lambda work: True)
    policy.finished(work := policy.needed(offer))
    policy.started(work, expected_end=1)
    assert policy.spare(offer) is None


def test_copies_are_taken_where_every_tile_can_have_one():
    world = World("adaptive", [(2, 2)], machines(8)).run()
    assert all(s.work.share.plain for s in world.starts.values() if isinstance(s.work, m.Multiply))


def test_a_hierarchical_worker_computes_its_share_of_each_layer_in_order():
    world = World("hierarchical", [(2, 2), (3, 1), (2, 1)], machines(4)).run()
    given = [
        s.work.share
        for s in world.starts.values()
        if isinstance(s.work, m.Multiply) and s.worker == "w1"
    ]
    assert [(share.layer, share.index) for share in given] == [(0, 1), (1, 1), (2, 1)]


def test_a_hierarchical_worker_skips_decoded_layers():
    crew = machines(4, w3={"fault": "frozen"})
    world = World("hierarchical", [(3, 1)] * 9, crew)
    world.at(6.0, world.afflict, "w3", None)
    layers = {
        s.work.share.layer
        for s in world.run().starts.values()
        if isinstance(s.work, m.Multiply) and s.worker == "w3"
    }
    assert layers.isdisjoint({2, 3, 4})
    assert 8 in layers


def test_survivors_take_over_more_losses_than_the_profile_allows():
    world = World("hierarchical", [(2, 2), (3, 1)], machines(4))
    for name in ("w1", "w2", "w3"):
        world.at(0.5, world.leave, name)
    world.run().assert_right()
    assert shares_by_worker(world) == {"w0": 7}


def test_a_badly_conditioned_layer_waits_for_a_spare_share():
    class BadlyConditioned(World):
        def is_accurate(self, layer, coded, missing):
            return len(coded) > 4

    world = BadlyConditioned("polynomial", [(2, 2)], machines(6), code="chebyshev")
    (decode,) = (start.work for start in world.run().kept if isinstance(start.work, m.Decode))
    assert len(decode.coded) == 5


@pytest.mark.parametrize("scheme", ["adaptive", "hierarchical"])
def test_a_failing_worker_is_not_handed_the_retry(scheme):
    world = World(
        scheme, [(3, 1)] * 4, machines(3, w0={"fault": "failing", "slowness": 0.01})
    ).run()
    world.assert_right()
    tried = Counter(s.work for s in world.starts.values() if s.worker == "w0" and not s.spare)
    assert max(count for work, count in tried.items() if work != m.Ping()) == 1


def test_work_that_fails_everywhere_is_the_fault_of_the_input():
    crew = [Machine(f"w{n}", fault="failing", slowness=0.01) for n in range(4)]
    world = World("adaptive", [(2, 2)], crew).run(timeout=10)
    assert world.gave_up == m.GiveUp("cannot read", blames_data=True)


def test_a_lying_worker_is_named_and_its_work_redone():
    world = World("adaptive", [(3, 3)], machines(3, w1={"fault": "lying"}), audit=True).run()
    world.assert_right()
    distrusted = [
        w.name
        for w in world.coordinator.pool.workers.values()
        if w.status is WorkerStatus.DISTRUSTED
    ]
    assert distrusted == ["w1"]


def test_audits_run_away_from_the_maker():
    world = World("adaptive", [(3, 3)], machines(2), audit=True).run()
    audits = [start for start in world.starts.values() if isinstance(start.work, m.Audit)]
    assert len(audits) >= 9
    assert all(start.worker != world.starts[start.work.attempt].worker for start in audits)


def test_a_slower_worker_decodes_rather_than_wait_for_a_busy_fast_one():
    crew = machines(3, w1={"slowness": 3}, w2={"slowness": 3})
    world = World("hierarchical", [(3, 1)] + [(1, 1)] * 8, crew).run()
    first = next(s for s in world.kept if isinstance(s.work, m.Decode) and s.work.layer == 0)
    assert first.worker != "w0"
