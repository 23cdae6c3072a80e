"""A product in the cluster's memory finishes whatever a worker has when it freezes or dies."""

import ctypes
import os
import signal
import time

import dask.array
import numpy as np
import pytest
from distributed import futures_of, get_worker, wait

import hcmm_dask as hcmm
from hcmm_dask.lab.testing.faults import FaultyWorkers, Paced, Strike
from hcmm_dask.planning.rates import Rates
from tests.memory.arrays import holders, lazy, persisted, scattered
from tests.support import (
    assert_within_tolerance,
    eventually,
    gaussian,
    names,
    repeats,
    seeing_every_event,
)

A, B = gaussian(24_000, 100), gaussian(100, 60)
CHUNKS = 2000, -1


def matmul(client, hooks, a, b, **options):
    return hcmm.matmul(a, b, client=hooks.session(client), timeout=60, **options)


def computed(workers, array):
    """Compute an array on workers that answer, since Dask may give a frozen one its tasks."""
    workers.thaw(*workers.living())
    return np.asarray(array)


def test_a_frozen_workers_chunks_are_computed_again(workers, client):
    x = persisted(client, A, CHUNKS)
    workers.freeze(frozen := holders(workers, x)[0])
    product, gram = hcmm.matmul(x, B, timeout=60), hcmm.matmul(x.T, x, timeout=60)
    assert frozen not in holders(workers, product) + holders(workers, gram)
    assert_within_tolerance(computed(workers, product), A, B)
    assert_within_tolerance(computed(workers, gram), A.T, A)
    np.testing.assert_array_equal(x.compute(), A)


@pytest.mark.parametrize("fault", [signal.SIGSTOP, signal.SIGKILL])
def test_a_worker_is_struck_while_it_computes_a_lazy_operand(workers, client, tmp_path, fault):
    def strike_once(block):
        try:
            (tmp_path / "victim").symlink_to(str(get_worker().name))
        except FileExistsError:
            return block
        os.kill(os.getpid(), fault)
        return block

    x = lazy(A, CHUNKS)
    anomalies = (x - x.mean(axis=0)).map_blocks(strike_once, meta=A[:0, :0])
    product = hcmm.matmul(anomalies, B, timeout=60)
    assert str((tmp_path / "victim").readlink()) not in holders(workers, product)
    assert_within_tolerance(computed(workers, product), A - A.mean(axis=0), B)


@pytest.mark.parametrize(
    ("scheme", "step", "fault"),
    [
        ("adaptive", "add", "freeze"),
        ("hierarchical", "decode", "freeze"),
        ("hierarchical", "encode", "die"),
        *repeats(("adaptive", "add", "die"), ("sum-rate", "decode", "die")),
        *repeats(("uncoded", "multiply", "freeze"), ("polynomial", "multiply", "freeze")),
    ],
)
def test_a_worker_is_struck_with_shares_and_partial_sums(
    workers, client, tmp_path, scheme, step, fault
):
    x, strike = persisted(client, A, CHUNKS), Strike(step, fault, tmp_path / "victim")
    code = "khatri-rao" if scheme == "adaptive" else "chebyshev"
    product = matmul(client, strike, x.T, x, scheme=scheme, code=code)
    assert strike.victim not in holders(workers, product)
    assert_within_tolerance(computed(workers, product), A.T, A)


@pytest.mark.parametrize(("kind", "verify"), [("dask", False), ("numpy", True)])
def test_a_finished_tile_on_a_worker_that_then_freezes_is_not_finished(
    workers, client, kind, verify
):
    frozen = []

    def freeze_at_the_end(progress):
        if progress.done == progress.total and not frozen:
            tasks = workers.cluster.scheduler.tasks.copy().values()
            tiles = (task for task in tasks if task.key[:8] == "multiply" and task.who_has)
            frozen.append(next(iter(next(tiles).who_has)).name)
            workers.freeze(*frozen)

    a = lazy(A, CHUNKS) if kind == "dask" else A
    with seeing_every_event():
        product = hcmm.matmul(a, B, timeout=60, progress=freeze_at_the_end, verify=verify)
    assert frozen[0] not in holders(workers, product)
    assert_within_tolerance(computed(workers, product), A, B)


def test_a_wrong_worker_is_caught(workers, client, tmp_path):
    strike = Strike("multiply", "lie", tmp_path / "victim")
    product = matmul(client, strike, lazy(A, CHUNKS), B, verify=True)
    assert strike.victim in names(workers)
    assert_within_tolerance(product.compute(), A, B)


def test_tiles_run_where_their_chunks_are_unless_that_worker_is_slow(workers, client):
    tall, addresses = gaussian(160_000, 50), sorted(workers.members())
    blocks = [
        client.submit(np.copy, block, workers=addresses[number % 4], pure=False)
        for number, block in enumerate(np.split(tall, 16))
    ]
    wait(blocks)
    graph = {("tall", number, 0): block for number, block in enumerate(blocks)}
    x = dask.array.Array(graph, "tall", ((10_000,) * 16, (50,)), float)

    def moved_from(hooks):
        before = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
        session = hooks.session(client)
        session.rates = Rates(moving=5e7)  # or so small a product would be cut into fewer tiles
        product = hcmm.matmul(x, B[:50], client=session)
        after = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
        assert_within_tolerance(product.compute(), tall, B[:50])
        return [round((after[at] - before[at]) / (tall.nbytes / 16)) for at in addresses]

    assert sum(moved_from(Paced(0.2))) <= 2
    slow, *others = moved_from(Paced(0.2, {workers.members()[addresses[0]].name: 10}))
    assert slow >= 3 > sum(others)


def test_stuck_fetches_do_not_block_a_worker(monkeypatch, tmp_path):
    """Each worker may have only one chunk in flight, so one stuck fetch would stop all others."""
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    limit = {"DASK_DISTRIBUTED__WORKER__MEMORY__TRANSFER": "0.0001"}
    with FaultyWorkers(3, 1, environment=limit) as workers, workers.client.as_current() as _:
        client, square = workers.client, gaussian(1200, 1200)
        eventually(lambda: len(names(workers)) == 3)
        x = persisted(client, square, 300)
        workers.freeze(holders(workers, x)[0])
        product = hcmm.matmul(x, x, timeout=30)
        assert_within_tolerance(computed(workers, product), square, square)


def test_a_fetch_from_a_frozen_worker_whose_replica_dask_drops_is_given_up(workers, client):
    frozen, other, fetcher = sorted(workers.members())[:3]
    scheduler, block = workers.cluster.scheduler, client.scatter(B.T, workers=[frozen], hash=False)
    key, values = block.key, B.T
    workers.freeze(workers.members()[frozen].name)
    copy = client.submit(np.copy, block, workers=[fetcher])
    eventually(lambda: workers.members()[fetcher].is_fetching)

    client.run(lambda dask_worker: dask_worker.update_data({key: values}, "test"), workers=[other])

    def move_the_replica():
        scheduler.add_keys(worker=other, keys=[key])
        scheduler.request_remove_replicas(frozen, [key], stimulus_id="test")

    scheduler.loop.add_callback(move_the_replica)
    x = dask.array.from_delayed(copy, B.T.shape, float)
    assert_within_tolerance(computed(workers, hcmm.matmul(x, B, timeout=20)), B.T, B)


def test_data_that_only_a_frozen_or_dead_worker_has_is_an_error_that_says_so(workers, client):
    x = scattered(client, A, 2000)
    workers.freeze(victim := holders(workers, x)[0])
    with pytest.raises(hcmm.ClusterError, match="alone has data of an operand that cannot be comp"):
        hcmm.matmul(x, B, timeout=5)
    workers.kill(victim)
    eventually(lambda: any(future.status != "finished" for future in futures_of(x)))
    with pytest.raises(hcmm.ClusterError, match="only a lost worker had and that cannot be comp"):
        hcmm.matmul(x, B, timeout=30)


def test_the_timeout_covers_a_lazy_operand(client, tmp_path):
    def hang(block):
        while not (tmp_path / "go").exists():
            time.sleep(0.01)
        return block

    try:
        with pytest.raises(hcmm.ClusterError, match="no task has finished for timeout=1 s"):
            hcmm.matmul(lazy(B.T, 30).map_blocks(hang, meta=A[:0, :0]), B, timeout=1)
    finally:
        (tmp_path / "go").touch()


@pytest.mark.long
def test_tasks_that_silence_their_workers_are_not_replaced_for_ever(client):
    def hold_the_gil(block):
        ctypes.PyDLL(None).sleep(4)
        return block

    x = lazy(B.T, -1).map_blocks(hold_the_gil, meta=A[:0, :0])
    assert_within_tolerance(hcmm.matmul(x, B, timeout=60).compute(), B.T, B)


def test_an_operand_that_is_random_each_time_is_not_mixed_from_two_draws(workers, client):
    def noise(block):
        return np.random.default_rng().standard_normal(block.shape)

    x = client.persist(lazy(A, CHUNKS).map_blocks(noise, meta=A[:0, :0]))
    wait(x)
    workers.freeze(holders(workers, x)[0])
    with pytest.raises(hcmm.InputError, match="gives other values each time"):
        hcmm.matmul(x, B, timeout=60)


def test_a_fixed_scheme_has_the_papers_graph_with_data_on_its_edges(workers, client):
    a, b = gaussian(600, 300), gaussian(300, 400)
    options = {"scheme": "hierarchical", "code": "chebyshev", "profile": (3, 2, 1)}
    product, tasks = (
        hcmm.matmul(lazy(a, 150), lazy(b, 150), **options),
        workers.cluster.scheduler.tasks,
    )
    decodes = [tasks[future.key] for future in futures_of(product)]

    def inputs(task, name):
        return [one for one in task.dependencies if one.prefix.name == name]

    assert [task.prefix.name for task in decodes] == ["decode"] * 3
    assert sorted(len(inputs(task, "multiply")) for task in decodes) == [1, 2, 3]
    for share in (one for task in decodes for one in inputs(task, "multiply")):
        (encode,) = inputs(share, "encode")
        assert inputs(encode, "mul")
        assert min(encode.nbytes, share.nbytes) > 100_000
