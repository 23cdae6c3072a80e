"""While one worker lives, the job ends with every tile right."""

import random
from typing import get_args

import pytest

from hcmm_dask.planning.problem import Scheme
from tests.dispatch.world import Machine, World


def random_world(scheme, seed):
    """The sound workers recover from their faults. The others may suffer anything for good."""
    draw = random.Random(seed)
    audit = draw.random() < 0.2
    liar = audit and draw.random() < 0.5
    sound = 2 if liar else 1  # a liar can only be outvoted
    machines = [
        Machine(f"w{n}", draw.choice([1, 1, 2]), draw.choice([1, 1, 1, 2, 10]))
        for n in range(draw.randint(sound + liar, 5))
    ]
    lanes = sum(machine.threads for machine in machines)
    grids = [
        (h, w) for h in (1, 2, 3) for w in (1, 2, 3) if h * w <= lanes or scheme != "polynomial"
    ]
    layers = 1 if scheme in ("polynomial", "sum-rate") else draw.randint(1, 3)
    world = World(
        scheme,
        [draw.choice(grids) for _ in range(layers)],
        machines,
        code="khatri-rao" if scheme == "uncoded" else draw.choice(["khatri-rao", "chebyshev"]),
        parts=draw.choice([1, 1, 1, 2]),
        audit=audit,
        seed=seed,
    )
    world.bad_luck = draw.choice([0, 0, 0.4])
    if liar:
        machines[-1].fault = "lying"
    for number, machine in enumerate(machines[: -1 if liar else None]):
        schedule_fault(world, draw, machine, lasting=number >= sound)
    if draw.random() < 0.2:
        world.at(draw.uniform(0, 5), world.join, Machine("newcomer"))
    return world


def schedule_fault(world, draw, machine, lasting):
    time, length = draw.choice([0, draw.uniform(0, 4)]), draw.uniform(0, 8)
    fault = draw.choice([None, "frozen", "gone", "failing"] if lasting else [None, "frozen"])
    if fault == "gone":
        world.at(time, world.leave, machine.name)
        if draw.random() < 0.4:
            world.at(time + length, world.join, machine)
    elif fault:
        world.at(time, world.afflict, machine.name, fault)
        if not lasting or draw.random() < 0.3:
            world.at(time + length, world.afflict, machine.name, None)


@pytest.mark.parametrize("scheme", get_args(Scheme))
@pytest.mark.parametrize(
    "seeds", [range(250), pytest.param(range(250, 2000), marks=pytest.mark.long)], ids=str
)
def test_every_history_ends_right(scheme, seeds):
    decoded = 0
    for seed in seeds:
        world = random_world(scheme, seed)
        try:
            world.run().assert_right()
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
        decoded += world.policy.tiles_decoded
    assert (decoded > len(seeds)) == (scheme != "uncoded")
