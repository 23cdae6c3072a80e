"""A coordinator among make-believe workers that suffer random faults.

Each tile is one number, the product of its row's number and its column's, so shares are really
mixed and really solved, and a wrong tile shows.
"""

import heapq
import itertools
import math
import random
from dataclasses import dataclass, field

import numpy as np

from hcmm_dask.coding.codes import Code
from hcmm_dask.coding.solving import solve
from hcmm_dask.dispatch import messages as m
from hcmm_dask.dispatch.adaptive import AdaptivePolicy
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.fixed import FixedPolicy
from hcmm_dask.planning.axis import Axis
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.problem import FIXED_SCHEMES
from hcmm_dask.planning.tiling import Layer, Tiling


def estimate(work):
    if isinstance(work, m.Multiply):
        return Cost(read=0.01 * (len(work.share.rows) + len(work.share.columns)), compute=1)
    return Cost() if isinstance(work, m.Ping) else Cost(compute=0.05)


def tiling_of(grids, parts=1, gathered=False):
    """Layers with these grids down the diagonal of the product, a cell a tile."""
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
    """"frozen", "failing" or "lying"."""
    waiting: list = field(default_factory=list)
    running: dict = field(default_factory=dict)
    """The start of each attempt."""


class World:
    def __init__(self, scheme, grids, machines, *, code="khatri-rao", parts=1, audit=False, seed=0):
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
        self.now, self.gave_up, self.bad_luck = 0.0, None, 0.0
        self._agenda, self._order = [], itertools.count()
        self.at(0, self.join, *machines)

    def at(self, time, action, *arguments):
        heapq.heappush(self._agenda, (time, next(self._order), action, arguments))

    def run(self, until=1e4):
        while not self.coordinator.done and self.gave_up is None:
            alarm = self.coordinator.next_alarm
            if alarm is not None and (not self._agenda or alarm < self._agenda[0][0]):
                self.at(alarm, self.tell, m.Tick())
            assert self._agenda, "stuck: nothing is running and nothing is due"
            time, _, action, arguments = heapq.heappop(self._agenda)
            self.now = max(self.now, time)
            assert self.now < until, "stuck: time passes but the job does not end"
            action(*arguments)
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
        self.tell(m.Joined(tuple(m.NewWorker(one.name, one.threads) for one in machines)))

    def leave(self, name):
        machine = self.machines[name]
        machine.waiting, machine.running = [], {}
        self.tell(m.Left(name))

    def afflict(self, name, fault):
        machine = self.machines[name]
        was_frozen, machine.fault = machine.fault == "frozen", fault
        if was_frozen:
            for attempt in list(machine.running):
                self.at(self.now + self.random.random(), self._end, machine, attempt)
        self._advance(machine)

    # The workers' side

    def tell(self, event):
        for instruction in self.coordinator.handle(event, self.now):
            match instruction:
                case m.Start():
                    self.starts[instruction.attempt] = instruction
                    self.machines[instruction.worker].waiting.append(instruction.attempt)
                case m.Stop(attempt=attempt):
                    self._stop(attempt)
                case m.Keep(attempt=attempt):
                    self._keep(self.starts[attempt], self.results[attempt])
                case m.GiveUp():
                    self.gave_up = instruction
        for machine in self.machines.values():
            self._advance(machine)

    def _stop(self, attempt):
        machine = self.machines[self.starts[attempt].worker]
        if attempt in machine.waiting:
            machine.waiting.remove(attempt)
        # A running task may deliver before it notices.
        elif attempt in machine.running and self.random.random() < 0.8:
            del machine.running[attempt]

    def _advance(self, machine):
        while machine.waiting and len(machine.running) < machine.threads:
            attempt = machine.waiting.pop(0)
            machine.running[attempt] = self.now
            seconds = estimate(self.starts[attempt].work).total * machine.slowness
            self.at(
                self.now + 0.001 + seconds * self.random.uniform(0.9, 1.1),
                self._end,
                machine,
                attempt,
            )

    def _end(self, machine, attempt):
        if machine.fault == "frozen" or attempt not in machine.running:
            return
        spent, work = (
            Cost(compute=self.now - machine.running.pop(attempt)),
            self.starts[attempt].work,
        )
        if machine.fault == "failing" and not isinstance(work, m.Ping):
            self.tell(m.Failed(attempt, "cannot read"))
        elif isinstance(work, m.Audit):
            right = np.allclose(self.results[work.attempt], self._compute(work.work))
            own = self.starts[work.attempt].worker == machine.name
            self.tell(m.Finished(attempt, spent, passed=own if machine.fault == "lying" else right))
        else:
            self.results[attempt] = np.add(self._compute(work), machine.fault == "lying")
            self.tell(m.Finished(attempt, spent))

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

    def _keep(self, start, result):
        self.kept.append(start)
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
