"""Unpacking and then multiplying ends right, though many faults strike both stages at once."""

import random
from collections import Counter
from typing import get_args

import pytest

from hcmm_dask.dispatch import messages as m
from hcmm_dask.planning.problem import Scheme
from tests.dispatch.world import Machine, World

FAULTS = "frozen", "failing", "gone", "silently gone", "mended", "newcomer"
MOST_MACHINES = 12


class Storm:
    """Strikes several workers at the same moment, again and again.

    The first worker only ever freezes for a while, so that one can always finish the job.
    """

    def __init__(self, world, draw):
        self.world, self.draw = world, draw
        self.survivor, *self.victims = world.machines
        self.struck = []
        """This has the time and the kind of each fault."""

    def strike(self):
        world, draw = self.world, self.draw
        victims = draw.sample(self.victims, draw.randint(0, len(self.victims)))
        faults = {name: draw.choice(FAULTS) for name in victims}
        self.struck += [(world.now, fault) for fault in faults.values()]
        self.victims = [name for name in self.victims if "gone" not in faults.get(name, "")]
        world.leave(*(name for name, fault in faults.items() if fault == "gone"))
        for name, fault in faults.items():
            if fault == "silently gone":  # the scheduler takes a while to notice a death
                world.afflict(name, "frozen")
                world.at(world.now + draw.uniform(0, 3), world.leave, name)
            elif fault == "newcomer" and len(world.machines) < MOST_MACHINES:
                self.victims.append(f"w{len(world.machines)}")
                world.join(random_machine(self.victims[-1], draw))
            elif fault != "gone":
                world.afflict(name, fault if fault in ("frozen", "failing") else None)
        if draw.random() < 0.3:
            world.afflict(self.survivor, "frozen")
            world.at(world.now + draw.uniform(0, 4), world.afflict, self.survivor, None)


def random_machine(name, draw):
    return Machine(name, draw.choice([1, 1, 2, 3]), draw.choice([1, 1, 1, 2, 10]))


def stormy_history(scheme, seed):
    draw = random.Random(seed)
    machines = [random_machine(f"w{n}", draw) for n in range(draw.randint(4, 7))]
    layers = 1 if scheme in ("polynomial", "sum-rate") else draw.randint(1, 3)
    grids = [(draw.randint(1, 2), draw.randint(1, 2)) for _ in range(layers)]
    parts, files = draw.choice([1, 1, 2]), draw.randint(1, 40)
    world = World(scheme, grids, machines, parts=parts, unpack=files, seed=seed)
    storm = Storm(world, draw)
    for _ in range(draw.randint(2, 8)):
        world.at(draw.choice([0, draw.uniform(0, 3), draw.uniform(0, 12)]), storm.strike)
    return world.run(), storm.struck


@pytest.mark.parametrize("scheme", get_args(Scheme))
@pytest.mark.parametrize(
    "seeds", [range(150), pytest.param(range(150, 4000), marks=pytest.mark.long)], ids=str
)
def test_every_stormy_history_ends_right(scheme, seeds):
    seen = Counter()
    for seed in seeds:
        try:
            world, struck = stormy_history(scheme, seed)
            world.assert_right()
            unpacked = [start.work for start in world.kept if isinstance(start.work, m.Unpack)]
            assert sorted(file for work in unpacked for file in work.files) == list(world.files)
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
        seen.update({(time <= world.unpacked_at, fault) for time, fault in struck})
        seen["a file was written twice"] += max(world.times_written.values()) > 1
        seen["a tile was decoded"] += world.policy.tiles_decoded > 0
    # Each kind of fault has really struck each of the two stages, in many histories.
    assert min(seen[early, fault] for early in (True, False) for fault in FAULTS) > len(seeds) / 20
    assert seen["a file was written twice"]
    assert bool(seen["a tile was decoded"]) == (scheme != "uncoded")
