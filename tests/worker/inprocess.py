"""The real planner, coordinator, nodes and pieces in one thread, with answers in random order."""

import random
import tempfile
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import scipy.sparse
import zarr
from zarr.buffer.cpu import Buffer
from zarr.storage import MemoryStore

from hcmm_dask.cluster.annotations import Annotations
from hcmm_dask.dispatch import messages as m
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.policy import TaskListPolicy
from hcmm_dask.dispatch.schemes import policy_for
from hcmm_dask.memory.chunks import OperandChunks
from hcmm_dask.memory.values import Values
from hcmm_dask.operands.operand import Operand
from hcmm_dask.operands.request import Request
from hcmm_dask.operands.temporary.given import ArraySource, GivenArray
from hcmm_dask.options import parse_options
from hcmm_dask.output.metadata import product_metadata
from hcmm_dask.planning import grid, sweeps
from hcmm_dask.planning.candidate import Price
from hcmm_dask.planning.planner import make_plan
from hcmm_dask.planning.problem import Resources
from hcmm_dask.planning.reuse import Reuse
from hcmm_dask.product.graph import ProductGraph
from hcmm_dask.product.job import Findings
from hcmm_dask.product.piece_index import PieceIndex
from hcmm_dask.product.surveying import merged_moments, survey_tasks
from hcmm_dask.sources.memory import MemorySource
from hcmm_dask.sources.source import Source
from hcmm_dask.sources.sparse import from_compressed
from hcmm_dask.storage.locations import Location
from hcmm_dask.worker.context import TaskContext
from hcmm_dask.worker.specs import Failure, JobSpec
from tests.dispatch.world import estimate

_RUNNING = SimpleNamespace(state="executing")
_WORKER = SimpleNamespace(
    get_current_task=lambda: "key", state=SimpleNamespace(tasks={"key": _RUNNING})
)


class NumpySource(Source):
    def __init__(self, values):
        self.values, self.name, self.seekable = values, "memory", True
        self.shape = self.chunks = values.shape
        self.dtype = values.dtype

    def read_into(self, box, out):
        np.copyto(out, self.values[box], casting="unsafe")

    def fingerprint(self):
        return ""


def operand(values, dims=None):
    if scipy.sparse.issparse(values):
        arrays = [NumpySource(array) for array in (values.data, values.indices, values.indptr)]
        return Operand.unlabelled(from_compressed("memory", values.format, values.shape, arrays))
    return Operand(NumpySource(values), dims or (None,) * values.ndim)


@dataclass
class _Deferred:
    function: object
    arguments: tuple
    status = "finished"

    @cached_property
    def result(self):
        return self.function(*map(_resolved, self.arguments))


def _resolved(argument):
    if isinstance(argument, list):
        return list(map(_resolved, argument))
    return argument.result if isinstance(argument, _Deferred) else argument


def _submit(function, *arguments, **settings):
    return _Deferred(function, arguments)


def _in_memory(values, draw, arrays):
    """Cut an array into uneven chunks, of which a task can read only those that it asks for."""
    if not isinstance(values, np.ndarray):
        return operand(values)
    cuts = ([0, *sorted(draw.choices(range(n + 1), k=draw.randint(0, 3))), n] for n in values.shape)
    source = MemorySource("memory", list(map(np.diff, cuts)), values.dtype, np.nan)
    arrays.append(GivenArray(values, ArraySource(source), np.nan, ()))
    return Operand.unlabelled(arrays[-1].source)


@dataclass
class Outcome:
    product: np.ndarray
    tiles: int
    tiles_decoded: int
    index: np.ndarray | None = None


def multiply(a, b, *, seed=0, lanes=8, **options):
    """Unless a profile settles it, the tiling is a random one of those the planner lays out.

    With every third seed, dense operands are chunks in the cluster's memory.
    """
    draw, arrays = random.Random(seed), []
    opened = partial(_in_memory, draw=draw, arrays=arrays) if seed % 3 == 2 else operand
    left = a if isinstance(a, Operand) else opened(a)
    right = left if b is a else b if isinstance(b, Operand) else opened(b)
    request = Request.open(left, right, parse_options(options))
    execution = make_plan(request.problem, Resources(lanes, lanes), request.strategy)
    if execution.profile is None and request.problem.entries:
        execution = replace(execution, tiling=_random_tiling(request.problem, draw))
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("hcmm_dask.worker.task.get_worker", return_value=_WORKER),
        # Tiles this small would all be checked by computing them again.
        mock.patch("hcmm_dask.ops.operation._PROBED_FROM", 1 if seed % 2 else 128),
    ):
        job = JobSpec.of(execution, request, Location(folder))
        chunks = OperandChunks(Values(SimpleNamespace(submit=_submit), Annotations(), 1))
        chunks.bring(arrays)
        index = PieceIndex(execution.tiling, list(request.dtypes), mock.Mock(), {})
        policy = policy_for(execution, estimate, {})
        coordinator = Coordinator(policy, estimate, audit=request.options.verify)
        graph = ProductGraph(execution, job, TaskContext, chunks)
        graph._encoded_bytes = draw.choice([64, 2**20])
        if surveys := survey_tasks(execution, request.options.verify):
            findings = Findings()
            _drive(Coordinator(TaskListPolicy(surveys), estimate), graph, findings, lanes, draw)
            index.moments = merged_moments(surveys, findings.results)
        _drive(coordinator, graph, index, lanes, draw)
        product, *columns = _assemble(request, job.form, index.chunks(), Path(folder))
    return Outcome(product, execution.tiling.tiles, policy.tiles_decoded, *columns)


def _random_tiling(problem, draw):
    def block(shape):
        return tuple(
            max(1, -(-size // draw.randint(1, 4 if len(shape) == 1 else 2))) for size in shape
        )

    price = Price(1.0, 0, 1.0, Reuse((0, 0), 0, 0))
    if problem.traits.reduction:
        lanes, side = draw.choice([1, 3]), draw.choice([2, 5, 16])
        with mock.patch.object(sweeps, "_SHORTEST_TASK_SECONDS", draw.choice([1e-15, 1e-15, 1])):
            found = list(sweeps._with_side(problem, lanes, side, problem.left.outer_chunks))
        choice = draw.choice([found[0], *found])
        return replace(choice, slab=block(problem.inner)).lay_out(price, lanes)
    rows = problem.left.axis(block(problem.left.outer))
    columns = rows if problem.symmetric else problem.columns.axis(block(problem.columns.outer))
    parts = draw.choice([1, 1, 3]) if problem.traits.additive else 1
    choice = grid.GridCandidate(problem, rows, columns, block(problem.inner), False, parts)
    with mock.patch.object(grid, "_SMALLEST_CELL_SIDE", 1):
        return choice.lay_out(price, lanes=draw.choice([2, 8]))


def _drive(coordinator, graph, index, lanes, draw):
    flights, results, queues = {}, {}, defaultdict(list)
    event = m.Joined(tuple(m.NewWorker(f"w{n}") for n in range(lanes)))
    for _ in range(10_000):
        for instruction in coordinator.handle(event, 0.0):
            assert not isinstance(instruction, m.GiveUp), instruction
            if isinstance(instruction, m.Start):
                work = instruction.work
                spec = index.spec(
                    work, results[work.attempt] if isinstance(work, m.Audit) else None
                )
                flights[instruction.attempt] = (
                    instruction,
                    graph.submit(instruction.worker, spec).future,
                )
                queues[instruction.worker].append(instruction.attempt)
            else:
                start, _ = flights.pop(instruction.attempt)
                if isinstance(instruction, m.Keep):
                    index.keep(start.work, results[start.attempt])
        if coordinator.done:
            return
        for queue in queues.values():
            queue[:] = [n for n in queue if n in flights and n not in results]
        attempt = draw.choice([queue[0] for queue in queues.values() if queue])
        start, node = flights[attempt]
        if isinstance(node.result, Failure):
            raise node.result.error
        results[attempt] = node.result
        assert node.result.passed, f"false alarm over {start.work}"
        event = m.Finished(attempt, estimate(start.work))
    raise AssertionError("the job does not end")


def _assemble(request, form, chunks, folder):
    """Zarr itself reads the pieces."""
    dtypes = request.dtypes
    objects = product_metadata(request.result, dtypes, form, {})
    objects |= {key: (folder / name).read_bytes() for key, name in chunks.items()}
    store = MemoryStore({key: Buffer.from_bytes(data) for key, data in objects.items()})
    return [np.asarray(zarr.open_array(store, path=name, mode="r")[...]) for name in dtypes]
