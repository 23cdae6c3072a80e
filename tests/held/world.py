"""The real planner, coordinator, nodes and arithmetic of a held matrix, on a simulated clock."""

import heapq
import itertools
import math
import random
from collections import defaultdict
from types import SimpleNamespace
from unittest import mock

import numpy as np

from hcmm_dask.cluster.share_index import Pending, ShareIndex
from hcmm_dask.coding.thin import Tiles
from hcmm_dask.dispatch import messages as m
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.holdings import Holdings
from hcmm_dask.dispatch.resident import ResidentPolicy
from hcmm_dask.errors import StorageError
from hcmm_dask.held.loading import job_for, stock_of, working_precision
from hcmm_dask.held.matrix import HeldMatrix
from hcmm_dask.options import PersistKeywords, parse_options
from hcmm_dask.planning import placement as placing
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.planner import Strategy
from hcmm_dask.sources.source import Side
from hcmm_dask.worker import shares
from hcmm_dask.worker.specs import Failure
from tests.worker.inprocess import _WORKER, MemorySource

WORKER = SimpleNamespace(
    **vars(_WORKER), name="simulated", memory_manager=SimpleNamespace(memory_limit=None)
)


class Vanishing(MemorySource):
    gone = False

    def read_into(self, box, out):
        if self.gone:
            raise StorageError("the storage is gone")
        super().read_into(box, out)


class World:
    """Stands in for `ResidentRun`. A healthy worker takes one second for any task."""

    def __init__(self, values, workers=8, threads=1, seed=0, frozen=(), **given):
        options, self.source = parse_options(given, PersistKeywords), Vanishing(values)
        side, precision = Side(self.source, (0,), (1,)), working_precision(values.dtype, options)
        names, strategy = [f"w{n}" for n in range(workers)], Strategy(options.scheme, options.code)
        with mock.patch.multiple(placing, _SMALLEST_TILE_BYTES=1, _FEWEST_ROWS=1):
            stock, free = stock_of(side, precision), dict.fromkeys(names, math.inf)
            self.placement, _ = placing.place(stock, threads, strategy, options.redundancy, free)
        self.holdings = Holdings(self.placement, names, lambda worker: math.inf)
        self.policy = ResidentPolicy(self.holdings)
        self.index = ShareIndex("memory", self.holdings, precision)
        self.coordinator = Coordinator(self.policy, lambda work: Cost(compute=1.0))
        self.has_parity = any(not seat.share.plain for seat in self.placement.seats)
        job = job_for(side, precision, options, None)
        self.stores = defaultdict(lambda: shares.ShareStore(job))
        self.random, self.threads, self.now, self.jitter = random.Random(seed), threads, 0.0, 0.05
        self.slowness = defaultdict(lambda: 1.0, dict.fromkeys(frozen, math.inf))
        self.queues, self.running, self.tasks, self.results = defaultdict(list), {}, {}, {}
        self._agenda, self._order, self._numbers = [], itertools.count(), itertools.count()
        self.applied = 0
        self.join(*names)
        self.run_until(lambda: self.holdings.is_settled)
        self.holdings.loaded = True
        self.matrix = HeldMatrix(self, values.dtype, precision, options)

    @property
    def tiles(self):
        return Tiles(self.placement.layers, self.index.facts, self.source.shape)

    def multiply(self, product, count=False):
        self.index.pending = Pending(product, count)
        is_accurate = self.index.is_accurate if product.coded else None
        current = self.policy.begin_pass(product.transposed, is_accurate, reading_seconds=0.5)
        self.tell(m.Tick())
        self.run_until(lambda: not current.lacking or current.is_unreadable)
        self.policy.end_pass()
        self.tell(m.Tick())
        if current.lacking:
            raise StorageError("the storage is gone")
        for step in current.steps:
            self.index.follow(step)
        return product.result()

    def join(self, *names):
        self.tell(m.Joined(tuple(m.NewWorker(name, self.threads) for name in names)))

    def kill(self, name):
        self.stores.pop(name, None)
        self.tell(m.Left(name))

    def set_slowness(self, name, slowness):
        """What it is at starts again, at the new speed."""
        self.slowness[name] = slowness
        for attempt in self.queues[name]:
            self.running.pop(attempt, None)
        self._start(name)

    def at(self, time, action, *arguments):
        heapq.heappush(self._agenda, (time, next(self._order), action, arguments))

    def wait(self, seconds):
        end = self.now + seconds
        self.at(end, self.tell, m.Tick())
        self.run_until(lambda: self.now >= end)

    def run_until(self, done):
        limit = self.now + 3000
        for _ in range(50_000):
            if done():
                return
            alarm = self.coordinator.next_alarm
            if alarm is not None and (not self._agenda or alarm < self._agenda[0][0]):
                self.at(alarm, self.tell, m.Tick())
            assert self._agenda, "stuck: nothing is running and nothing is due"
            time, _, action, arguments = heapq.heappop(self._agenda)
            self.now = max(self.now, time)
            assert self.now < limit, "stuck: time passes but the product does not come"
            action(*arguments)
        raise AssertionError("stuck: events go round without an end")

    def tell(self, event):
        for instruction in self.coordinator.handle(event, self.now):
            assert not isinstance(instruction, m.GiveUp), instruction
            if isinstance(instruction, m.Start):
                self.tasks[instruction.attempt] = (
                    instruction,
                    self.index.spec(instruction.work, None),
                )
                self.queues[instruction.worker].append(instruction.attempt)
            elif isinstance(instruction, m.Keep):
                start, _ = self.tasks.pop(instruction.attempt)
                self.index.keep(start.work, self.results.pop(instruction.attempt))
            else:
                self.running.pop(instruction.attempt, None)
                self.queues[self.tasks.pop(instruction.attempt)[0].worker].remove(
                    instruction.attempt
                )
        for name in list(self.queues):
            self._start(name)

    def _start(self, name):
        for attempt in self.queues[name][: self.threads]:
            if attempt not in self.running and self.slowness[name] < math.inf:
                seconds = self.slowness[name] * (1 + self.jitter * self.random.random())
                seconds *= 0.01 if self.tasks[attempt][1] is None else 1
                self.running[attempt] = token = object()
                self.at(self.now + seconds, self._finish, attempt, token, seconds)

    def _finish(self, attempt, token, seconds):
        if self.running.get(attempt) is not token:
            return
        del self.running[attempt]
        start, spec = self.tasks[attempt]
        self.queues[start.worker].remove(attempt)
        self.applied += isinstance(start.work, m.Apply)
        with (
            mock.patch.object(shares, "get_worker", return_value=WORKER),
            np.errstate(all="ignore"),
        ):
            result = spec and shares.run(self.stores[start.worker], spec)
        if isinstance(result, Failure):
            assert isinstance(result.error, StorageError), result.error
            self.tell(m.Failed(attempt, str(result.error)))
        else:
            self.results[attempt] = result
            self.tell(m.Finished(attempt, Cost(compute=seconds)))
