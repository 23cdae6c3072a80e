"""The real planner, coordinator, nodes and arithmetic of a persisted matrix, in the simulator."""

import math
import random
from collections import defaultdict
from types import SimpleNamespace
from unittest import mock

import numpy as np

from hcmm_dask.dispatch import messages as m
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.persisted.holdings import Holdings
from hcmm_dask.dispatch.persisted.policy import PersistedPolicy
from hcmm_dask.dispatch.persisted.work import Apply, Load
from hcmm_dask.errors import CorruptDataError, StorageError
from hcmm_dask.lab.simulation.simulator import Simulator, Tasks
from hcmm_dask.options import Verb, parse_options
from hcmm_dask.persisted.loading import size_of, spec_for, working_precision
from hcmm_dask.persisted.matrix import Multiplier
from hcmm_dask.persisted.share_index import Pending, ShareIndex
from hcmm_dask.planning import placement as placing
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.planner import Strategy
from hcmm_dask.sources.source import Side
from hcmm_dask.worker import rebuilding, shares, task
from hcmm_dask.worker.specs import Failure
from tests.worker.inprocess import _WORKER, NumpySource

WORKER = SimpleNamespace(
    **vars(_WORKER), name="simulated", memory_manager=SimpleNamespace(memory_limit=None)
)


def _get_worker():
    return WORKER


class Vanishing(NumpySource):
    gone = False

    def read_into(self, box, out):
        if self.gone:
            raise StorageError("the storage is gone")
        super().read_into(box, out)


class World(Tasks):
    """Stands in for `PersistedRun`. A healthy worker takes one second for any task."""

    name = "memory"

    def __init__(self, values, workers=8, threads=1, seed=0, frozen=(), expected=0, **given):
        super().__init__(self._cost)
        options, self.source = parse_options(given, Verb.PERSIST), Vanishing(values)
        side, precision = Side(self.source, (0,), (1,)), working_precision(values.dtype, options)
        names, strategy = [f"w{n}" for n in range(workers)], Strategy(options.scheme, options.code)
        with mock.patch.multiple(placing, _SMALLEST_TILE_BYTES=1, _FEWEST_ROWS=1):
            size, free = size_of(side, precision), dict.fromkeys(names, math.inf)
            self.placement, _ = placing.place(
                size, threads, strategy, options.redundancy, free, expected=expected, lasting=True
            )
        self.holdings = Holdings(self.placement, names, lambda worker: math.inf)
        self.policy = PersistedPolicy(self.holdings)
        self.index = ShareIndex("memory", self.holdings, precision)
        self.holdings.origins.can_rebuild = self.index.can_rebuild
        self.coordinator = Coordinator(self.policy, lambda work: Cost(compute=1.0))
        job = spec_for(side, precision, options, None)
        self.stores = defaultdict(lambda: shares.ShareStore(job))
        self.random, self.threads, self.jitter = random.Random(seed), threads, 0.05
        self.living, self.applied, self.block_columns = set(), 0, 1000
        self._specs, self._results, self.last_error = {}, {}, None
        self.cluster = Simulator(self)
        self.at, self.wait = self.cluster.at, self.cluster.wait
        self.cluster.attach(self.coordinator)
        self.join(*names)
        for name in frozen:
            self.cluster.freeze(name)
        self.cluster.run_until(lambda: self.holdings.is_settled, 3000)
        self.holdings.loaded = True
        self.matrix = Multiplier(self, values.dtype, precision, options)

    @property
    def now(self):
        return self.cluster.now

    @property
    def tiles(self):
        return self.index.tiles

    @property
    def has_code(self):
        return self.holdings.has_code

    @property
    def is_rounded(self):
        return any(self.index.drift.values())

    def widest_block(self, itemsize):
        return self.block_columns

    def multiply(self, blocks, count=False):
        for product in blocks:
            self._run_pass(product, count)
            yield product.result()

    def _run_pass(self, product, count):
        self.index.pending = Pending(product, count)
        is_accurate = self.index.is_accurate if product.coded else None
        current = self.policy.begin_pass(product.transposed, is_accurate, reading_seconds=0.5)
        self.cluster.tell(m.Tick())
        self.cluster.run_until(lambda: current.done or current.is_hopeless, 3000)
        self.policy.end_pass()
        self.cluster.tell(m.Tick())
        if not current.done:
            raise self.last_error
        for step in current.steps:
            self.index.settle(step)

    def join(self, *names):
        self.living.update(names)
        self.cluster.join(*(m.NewWorker(name, self.threads) for name in names))

    def kill(self, *names):
        names = sorted(self.living.intersection(names))
        self.living.difference_update(names)
        for name in names:
            self.stores.pop(name, None)
        self.cluster.leave(*names)

    def set_slowness(self, name, slowness):
        """An infinite slowness freezes the worker, and any other thaws it."""
        if name in self.living and slowness == math.inf:
            self.cluster.freeze(name)
        elif name in self.living:
            self.cluster.set_slowness(name, slowness)
            self.cluster.thaw(name)

    def _cost(self, start):
        seconds = 0.01 if isinstance(start.work, m.Ping) else 1
        return Cost(compute=seconds * (1 + self.jitter * self.random.random()))

    def submit(self, start):
        self._specs[start.attempt] = self.index.spec(start.work, None)

    def execute(self, start, spent):
        spec = self._specs.pop(start.attempt)
        self.applied += isinstance(start.work, Apply)
        with (
            mock.patch.object(task, "get_worker", _get_worker),
            mock.patch.object(shares, "get_worker", _get_worker),
            np.errstate(all="ignore"),
        ):
            store, result = self.stores[start.worker], None
            inputs = start.work.inputs if isinstance(start.work, Load) else ()
            for share, holder in inputs:
                sent = rebuilding.send(self.stores[holder], share)
                result = rebuilding.add_share(store, spec, sent, result)
            result = result or (spec and shares.run(store, spec))
        if not isinstance(result, Failure):
            self._results[start.attempt] = result
            return m.Finished(start.attempt, spent)
        self.last_error = error = result.error
        assert isinstance(error, StorageError) or result.out_of_memory, error
        return m.Failed(start.attempt, str(error), isinstance(error, CorruptDataError))

    def keep(self, start):
        self.index.keep(start.work, self._results.pop(start.attempt))
