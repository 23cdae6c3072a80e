"""Products come out right though workers freeze, die, pause, fail or lie, at any step."""

import threading
from pathlib import Path

import pytest
from distributed import get_worker
from distributed.core import Status

import hcmm_dask as hcmm
from hcmm_dask.lab.testing.faults import Paced, Strike
from hcmm_dask.worker import nodes
from tests.support import (
    assert_within_tolerance,
    eventually,
    gaussian,
    held_until_logged,
    load,
    multiply_with,
    names,
    repeats,
    seeing_every_event,
    store,
)

A, B = gaussian(400, 300), gaussian(300, 360)
MANY_TILES = {"profile": (4,) * 6}
DECODED = {"scheme": "hierarchical", "code": "chebyshev", "profile": (3, 2, 1)}


@pytest.fixture
def paths(tmp_path):
    return store(tmp_path / "a", A), store(tmp_path / "b", B), tmp_path / "c"


def troubles(report):
    return {worker.name: worker.trouble for worker in report.workers}


def once_past(tiles, action):
    """Return an observer that acts once, when this many tiles are done."""
    acted = threading.Event()

    def observer(progress):
        if progress.done >= tiles and not acted.is_set():
            acted.set()
            action()

    return observer


@pytest.mark.parametrize(
    ("step", "options"),
    [
        ("multiply", MANY_TILES),
        ("write", MANY_TILES),
        ("check", {**MANY_TILES, "verify": True}),
        ("encode", DECODED),
        ("multiply", DECODED),
        ("decode", DECODED),
        ("write", DECODED),
    ],
)
def test_a_worker_freezes_at_any_step(client, paths, tmp_path, step, options):
    strike = Strike(step, "freeze", tmp_path / "victim", Paced(0.05))
    report = multiply_with(strike, *paths, client, **options)
    assert_within_tolerance(load(paths[2]), A, B)
    assert troubles(report)[strike.victim] == "unresponsive"


def test_a_frozen_worker_is_named_whether_it_held_a_tile_or_only_a_copy(workers, paths):
    options = {"scheme": "uncoded", "profile": (2,), "overwrite": True}
    for name in names(workers):
        with workers.frozen(name):
            report = hcmm.multiply(*paths, client=workers.client, **options)
        assert troubles(report)[name] == "unresponsive"


def test_a_worker_freezes_while_it_adds(client, tmp_path):
    a = gaussian(40_000, 6)
    paths = [store(tmp_path / "a", a, (5000, 6))] * 2
    strike = Strike("add", "freeze", tmp_path / "victim")
    report = multiply_with(strike, *paths, tmp_path / "c", client, transpose_a=True)
    assert_within_tolerance(load(tmp_path / "c"), a.T, a)
    assert strike.victim in report.stragglers


def test_a_worker_freezes_after_it_reports_a_share(workers, paths):
    def freeze_when_fetched(dask_worker):
        import os
        import signal

        answer = dask_worker.handlers["get_data"]

        async def get_data(comm, **request):
            dask_worker.handlers["get_data"] = answer
            os.kill(os.getpid(), signal.SIGSTOP)
            return await answer(comm, **request)

        dask_worker.handlers["get_data"] = get_data

    address, member = next(iter(workers.members().items()))
    workers.client.run(freeze_when_fetched, workers=[address])
    report = multiply_with(Paced(0.05), *paths, workers.client, **MANY_TILES)
    assert_within_tolerance(load(paths[2]), A, B)
    assert troubles(report)[member.name] == "unresponsive"


def test_a_worker_dies_while_it_decodes(client, paths, tmp_path):
    strike = Strike("decode", "die", tmp_path / "victim")
    report = multiply_with(strike, *paths, client, **DECODED)
    assert_within_tolerance(load(paths[2]), A, B)
    assert strike.victim in report.stragglers


@pytest.mark.parametrize(
    "options", [MANY_TILES, *repeats({"scheme": "hierarchical", **MANY_TILES})]
)
def test_one_two_then_all_but_one_are_killed(workers, paths, options):
    victims = names(workers)[1:]
    observers = [once_past(4 * n + 1, lambda v=v: workers.kill(v)) for n, v in enumerate(victims)]
    with seeing_every_event():
        report = multiply_with(
            Paced(0.25), *paths, workers.client, lambda p: [one(p) for one in observers], **options
        )
    assert_within_tolerance(load(paths[2]), A, B)
    assert [troubles(report)[victim] for victim in victims] == ["lost"] * 3


@pytest.mark.parametrize("options", [DECODED, *repeats(MANY_TILES)])
def test_a_worker_that_joins_is_used(workers, paths, options):
    with workers.frozen(*names(workers)):
        joined = []
        observer = once_past(0, lambda: joined.append(workers.add_worker()))
        report = multiply_with(None, *paths, workers.client, observer, **options)
    assert_within_tolerance(load(paths[2]), A, B)
    assert [worker.name for worker in report.workers if worker.shares] == joined


def test_a_worker_pauses_and_another_retires(workers, paths):
    def pause(dask_worker, paused):
        dask_worker.memory_manager.memory_pause_fraction = 1e-9 if paused else 0.8
        dask_worker.status = Status.paused if paused else Status.running

    client, (paused, retired, *_) = workers.client, workers.members()

    def disturb():
        client.run(pause, paused=True, workers=[paused])
        client.retire_workers([retired])

    try:
        report = multiply_with(Paced(0.2), *paths, client, once_past(2, disturb), **MANY_TILES)
    finally:
        client.run(pause, paused=False, workers=[paused])
    assert_within_tolerance(load(paths[2]), A, B)
    assert {w.address for w in report.workers if w.trouble == "lost"} == {paused, retired}


@pytest.mark.parametrize("options", [MANY_TILES, DECODED])
def test_a_worker_whose_reads_always_fail(client, paths, tmp_path, options):
    with held_until_logged("is failing") as hooks:
        strike = Strike("multiply", "fail", tmp_path / "victim", hooks)
        report = multiply_with(strike, *paths, client, **options)
    assert_within_tolerance(load(paths[2]), A, B)
    assert troubles(report)[strike.victim] == "failing"


def test_an_unreadable_chunk_is_named(client, paths):
    (Path(paths[0]) / "c/1/0").write_bytes(b"not what zstd wrote")
    with pytest.raises(hcmm.StorageError, match="a/c/1/0"):
        hcmm.multiply(*paths, client=client, timeout=60, **MANY_TILES)
    assert not paths[2].exists()


@pytest.mark.parametrize(
    "options", [MANY_TILES, DECODED, *repeats({"scheme": "hierarchical", "profile": (3, 2)})]
)
def test_a_worker_that_returns_wrong_numbers_is_caught(client, paths, tmp_path, options):
    class LiarFirst(Paced):
        """Delays all but the liar, or the others might finish before its share is checked."""

        def duration(self, work):
            return self.seconds * (str(get_worker().name) != str(victim.readlink()))

    victim = tmp_path / "victim"
    strike = Strike("multiply", "lie", victim, LiarFirst(0.5 if "scheme" in options else 0.02))
    report = multiply_with(strike, *paths, client, verify=True, **options)
    assert_within_tolerance(load(paths[2]), A, B)
    wrong = [name for name, trouble in troubles(report).items() if trouble == "wrong"]
    assert wrong == [strike.victim]


def test_with_every_worker_frozen_the_job_times_out_and_resumes(workers, paths):
    freeze = once_past(4, lambda: workers.freeze(*names(workers)))
    with pytest.raises(hcmm.ClusterError, match="timeout=3 s"):
        multiply_with(Paced(0.2), *paths, workers.client, freeze, timeout=3, **MANY_TILES)
    assert not paths[2].exists()
    workers.thaw(*workers.processes)
    report = hcmm.multiply(*paths, client=workers.client, **MANY_TILES)
    assert 4 <= report.tiles_resumed < report.tiles
    assert_within_tolerance(load(paths[2]), A, B)


def test_five_jobs_while_a_thread_is_stuck_in_the_first(client, paths, tmp_path):
    strike = Strike("write", "hang", tmp_path / "victim")
    multiply_with(strike, *paths, client, **MANY_TILES)
    for factor in range(2, 6):
        a = store(tmp_path / "a", factor * A, overwrite=True)
        hcmm.multiply(a, *paths[1:], client=client, overwrite=True, timeout=60, **MANY_TILES)
    strike.record.unlink()
    client.gather(
        [client.submit(nodes.ping, None, workers=[w], pure=False) for w in client.nthreads()]
    )
    assert_within_tolerance(load(paths[2]), 5 * A, B)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b", "c"]


def test_an_abandoned_share_stops_and_frees_its_thread(workers, paths):
    slowest = names(workers)[0]
    report = multiply_with(Paced(0.05, {slowest: 1e5}), *paths, workers.client, **MANY_TILES)
    assert slowest in report.stragglers
    eventually(
        lambda: (
            not any(workers.client.run(lambda dask_worker: len(dask_worker.active_keys)).values())
        )
    )
