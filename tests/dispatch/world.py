"""A whole product on the simulator, with workers that freeze, fail, lie, leave and join.

Each tile is one number, the product of its row's number and its column's, so shares are really
mixed and really solved, and a wrong tile shows.
"""

import math
import random
from collections import Counter
from dataclasses import dataclass

import numpy as np

from hcmm_dask.coding.codes import Code
from hcmm_dask.coding.solving import solve
from hcmm_dask.dispatch import messages as m
from hcmm_dask.dispatch.adaptive import AdaptivePolicy
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.fixed import FixedPolicy
from hcmm_dask.dispatch.policy import TaskListPolicy
from hcmm_dask.lab.simulation.simulator import GaveUpError, Simulator, Tasks
from hcmm_dask.planning.axis import Axis
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.problem import FIXED_SCHEMES
from hcmm_dask.planning.tiling import Layer, Tiling


def estimate(work):
    if isinstance(work, m.Multiply):
        return Cost(read=0.01 * (len(work.share.rows) + len(work.share.columns)), compute=1)
    if isinstance(work, m.Unpack):
        return Cost(read=0.4 * len(work.files), write=0.1 * len(work.files))
    return Cost() if isinstance(work, m.Ping) else Cost(compute=0.05)


def tiling_of(grids, parts=1, gathered=False):
    """Lay layers with these grids down the diagonal of the product, with one cell for each tile."""
    shapes, row, column = [], 0, 0
    for height, width in grids:
        rows = tuple(range(i, i + 1) for i in range(row, row + height))
        columns = tuple(range(j, j + 1) for j in range(column, column + width))
        shapes.append((rows, columns))
        row, column = row + height, column + width
    layers = tuple(Layer(*shape, part) for part in range(parts) for shape in shapes)
    spans = tuple(range(part, part + 1) for part in range(parts))
    axes = (Axis((size,), (1,)) for size in (row, column, parts))
    return Tiling(*axes, spans, layers, gathered=gathered)


@dataclass
class Machine:
    name: str
    threads: int = 1
    slowness: float = 1.0
    fault: str | None = None
    """It is "frozen", "failing" or "lying", or None for a healthy machine."""


class World(Tasks):
    """One product on the simulator. With `unpack`, so many files of a plain copy come first."""

    def __init__(
        self, scheme, grids, machines, *, code="khatri-rao", parts=1, audit=False, unpack=0, seed=0
    ):
        super().__init__(self._jittered_cost)
        self.random = random.Random(seed)
        fixed = scheme in FIXED_SCHEMES
        lanes = sum(machine.threads for machine in machines)
        per_seat = -(-math.prod(grids[0]) // lanes) if scheme == "sum-rate" else 1
        self.code = Code(code, lanes * per_seat if fixed else 0)
        self.tiling = tiling_of(grids, parts, gathered=fixed or not self.code.systematic)
        common = self.tiling, self.code, self.is_accurate, {}
        if fixed:
            self.policy = FixedPolicy(*common, seats=lanes, shares_per_seat=per_seat)
        else:
            limit = 4 if scheme == "adaptive" else 0
            self.policy = AdaptivePolicy(*common, estimate=estimate, parity_limit=limit)
        self.coordinator = Coordinator(self.policy, estimate, audit=audit)
        self.machines, self.starts, self.results, self.kept = {}, {}, {}, []
        self.shares, self.tiles, self.sums = {}, {}, {}
        self.files, self.times_written = range(unpack), Counter()
        self.gave_up, self.bad_luck, self.unpacked_at = None, 0.0, 0.0
        self.simulator = Simulator(self)
        self.at, self.tell = self.simulator.at, self.simulator.tell
        self.join(*machines)

    @property
    def now(self):
        return self.simulator.now

    def run(self, timeout=1e4):
        """Run one coordinator after the other on the same workers, as a real product does."""
        try:
            if self.files:
                spans = (self.files[first : first + 2] for first in self.files[::2])
                unpacking = TaskListPolicy(m.Unpack(False, files) for files in spans)
                self.simulator.run(Coordinator(unpacking, estimate), timeout)
                self.unpacked_at = self.now
            self.simulator.run(self.coordinator, timeout)
        except GaveUpError as error:
            self.gave_up = error.instruction
        return self

    def assert_right(self):
        assert self.gave_up is None
        for number, layer in enumerate(self.tiling.layers):
            for tile in range(layer.grid.tiles):
                assert math.isclose(
                    self.tiles[number, tile], self.truth(number, tile), rel_tol=1e-6
                )
            if len(self.tiling.parts) > 1:
                assert set(self.tiling.cells(layer.region)) <= set(self.sums)

    # Faults

    def join(self, *machines):
        self.machines |= {machine.name: machine for machine in machines}
        self.simulator.join(*(m.NewWorker(one.name, one.threads) for one in machines))
        for machine in machines:
            self.simulator.set_slowness(machine.name, machine.slowness)
            self.afflict(machine.name, machine.fault)

    def leave(self, *names):
        self.simulator.leave(*names)

    def afflict(self, name, fault):
        self.machines[name].fault = fault
        (self.simulator.freeze if fault == "frozen" else self.simulator.thaw)(name)
        self.simulator.set_failure(name, "cannot read" if fault == "failing" else None)

    # The tasks

    def _jittered_cost(self, start):
        return Cost(compute=0.001 + estimate(start.work).total * self.random.uniform(0.9, 1.1))

    def submit(self, start):
        self.starts[start.attempt] = start
        if isinstance(start.work, m.Multiply):
            assert not self.policy.layers[start.work.share.layer].done, "the layer needs no share"

    def runs_on(self, start):
        return self.random.random() < 0.2

    def execute(self, start, spent):
        work, lies = start.work, self.machines[start.worker].fault == "lying"
        if isinstance(work, m.Audit):
            right = np.allclose(self.results[work.attempt], self._compute(work.work))
            own = self.starts[work.attempt].worker == start.worker
            return m.Finished(start.attempt, spent, passed=own if lies else right)
        if isinstance(work, m.Unpack):
            self.times_written.update(work.files)
        elif not isinstance(work, m.Ping):
            assert len(self.times_written) == len(self.files), "the copy is read before it is whole"
            self.results[start.attempt] = np.add(self._compute(work), lies)
        return m.Finished(start.attempt, spent)

    # The numbers

    def truth(self, layer, tile):
        region = self.tiling.layers[layer].tile(tile)
        return (2 + math.sin(region.rows[0] + layer)) * (2 + math.cos(region.columns[0]))

    def is_accurate(self, layer, coded, missing):
        if self.random.random() < self.bad_luck:
            return False
        return solve(self.code, self.tiling.layers[layer].grid, coded, missing).amplification < 1e5

    def _compute(self, work):
        if isinstance(work, m.Multiply):
            share, grid = work.share, self.tiling.layers[work.share.layer].grid
            if share.plain:
                return self.truth(share.layer, share.index)
            truths = [self.truth(share.layer, tile) for tile in range(grid.tiles)]
            return np.outer(*self.code.coefficients(share, grid)).ravel() @ truths
        if isinstance(work, m.Decode) and work.missing:
            recipe = solve(self.code, self.tiling.layers[work.layer].grid, work.coded, work.missing)
            known = [self.tiles[work.layer, tile] for tile in recipe.known]
            return recipe.weights @ ([self.shares[share] for share in work.coded] + known)
        return 0.0

    def keep(self, start):
        self.kept.append(start)
        result = self.results.get(start.attempt)
        match start.work:
            case m.Multiply(share=share) if share.plain:
                assert (share.layer, share.index) not in self.tiles
                self.tiles[share.layer, share.index] = result
            case m.Multiply(share=share):
                assert share not in self.shares
                self.shares[share] = result
            case m.Decode(layer=layer, missing=missing):
                for tile, value in zip(missing, np.atleast_1d(result), strict=False):
                    self.tiles.setdefault((layer, tile), value)
            case m.Add(cell=cell):
                assert cell not in self.sums
                self.sums[cell] = result
