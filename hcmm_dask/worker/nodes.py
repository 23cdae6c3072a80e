"""The nodes of the Dask graph. Each runs on the one worker that the coordinator chose.

    plain share     multiply
    coded share     encode → multiply → encode → multiply …   a stretch of slabs at a time
    layer           decode
    partial results add

From storage to storage, shares and tiles meet in files, and no node fetches anything from another
worker. Operands and results in the cluster's memory are values on the graph's edges instead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from hcmm_dask.coding import decoding
from hcmm_dask.coding.codes import Share
from hcmm_dask.coding.solving import solve
from hcmm_dask.dispatch.messages import Add, Decode, Multiply, Ping, Survey, Unpack
from hcmm_dask.errors import task_spelling
from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.moments import Moments
from hcmm_dask.numerics.sums import FloatSum, mirrored
from hcmm_dask.operands.temporary.unpacked import Unpacked
from hcmm_dask.output.cells import window
from hcmm_dask.planning.tiling import Region
from hcmm_dask.sources.memory import lending
from hcmm_dask.worker.checks import run_check
from hcmm_dask.worker.context import TaskContext
from hcmm_dask.worker.encoding import Encoder
from hcmm_dask.worker.specs import Failure, JobSpec, TaskFailedError, TaskResult, TaskSpec
from hcmm_dask.worker.task import guarded
from hcmm_dask.worker.workspace import Workspace

T = TypeVar("T")


@dataclass
class PartialShare:
    """What the nodes of a coded share hand on to each other."""

    total: FloatSum
    result: TaskResult = field(default_factory=TaskResult)
    buffers: Buffers = field(default_factory=Buffers)
    encoded: list[tuple[Array, Array]] = field(default_factory=list)

    def __sizeof__(self) -> int:
        return sum(a.nbytes + b.nbytes for a, b in self.encoded)


def node_for(spec: TaskSpec) -> tuple[str, Callable[..., Any]]:
    """Return a task's name on the dashboard, and its function of a workspace and `spec`.

    A coded share has no single node: it is a chain of `encode` and `multiply_encoded`.
    """
    nodes = {Multiply: multiply, Decode: decode, Add: add, Survey: survey, Unpack: unpack}
    node = ping if isinstance(spec.work, Ping) else nodes.get(type(spec.work), check)
    return node.__name__, node


def with_values(
    node: Callable[..., T], values: Sequence[Any], workspace: Workspace, spec: TaskSpec, *more: Any
) -> T | dict[str, Any]:
    """Run a node on the values that Dask has brought: `spec.chunks`, and then other nodes' pieces.

    If the node's own pieces stay in memory, they are all that this returns.
    """
    count = len(spec.chunks)
    given = {name: piece for value in values[count:] for name, piece in value.items()}
    with lending(dict(zip(spec.chunks, values, strict=False))):
        outcome = node(workspace, replace(spec, given=given), *more)
    if stays_in_memory(workspace.job, spec) and isinstance(outcome, Failure):
        raise TaskFailedError(outcome)
    return outcome.made if isinstance(outcome, TaskResult) and outcome.made else outcome


def stays_in_memory(job: JobSpec, spec: TaskSpec) -> bool:
    """Say whether a task's value is the pieces that it makes, and not an answer to the driver."""
    return job.pieces is None and isinstance(spec.work, Multiply | Decode | Add)


def encode(
    workspace: Workspace, spec: TaskSpec, span: range, earlier: PartialShare | Failure | None
) -> PartialShare | Failure:
    """Mix the panels of a coded share over a stretch of slabs."""
    if isinstance(earlier, Failure):
        return earlier
    assert spec.layer is not None
    shape, dtype = spec.layer.share_shape, workspace.job.precision.coded
    partial_share = replace(earlier) if earlier else PartialShare(FloatSum(shape, dtype, Buffers()))

    def run(task: TaskContext) -> PartialShare:
        with task.encoding():
            partial_share.encoded = Encoder(task, _share(spec)).encode(span, partial_share.buffers)
        return partial_share

    return _guarded(workspace, spec, partial_share.result, run)


def multiply(workspace: Workspace, spec: TaskSpec) -> TaskResult | Failure:
    """Compute and store a plain share."""

    def run(task: TaskContext) -> TaskResult:
        share, tiling = _share(spec), task.job.tiling
        tile = task.layer.tile(share.index)
        panels = task.operands.panels(tile, task.span)
        with task.step("multiply"):
            found = task.job.operation.results(panels if tiling.sweeps else panels.held())
        if tiling.gathered:
            task.put_share(share, *found[tile])
            return task.result
        for region, summand in tiling.results(tile, task.layer.part):
            source, _ = tiling.source_of(region, summand)
            task.put_cells(region, summand, *found[source])
        return task.result

    return _guarded(workspace, spec, TaskResult(), run)


def multiply_encoded(
    workspace: Workspace, spec: TaskSpec, partial_share: PartialShare | Failure, last: bool
) -> PartialShare | TaskResult | Failure:
    """Add an encoded stretch to a coded share, and store the share after the `last` one."""
    if isinstance(partial_share, Failure):
        return partial_share

    def run(task: TaskContext) -> PartialShare | TaskResult:
        with task.step("multiply"):
            for a, b in partial_share.encoded:
                task.checkpoint()
                partial_share.total.add(a, b)
        if not last:
            return replace(partial_share, encoded=[])
        share = _share(spec)
        task.put_share(share, partial_share.total.total(), *Encoder(task, share).exponents())
        return partial_share.result

    return _guarded(workspace, spec, partial_share.result, run)


def decode(workspace: Workspace, spec: TaskSpec) -> TaskResult | Failure:
    """Recover and store the missing tiles of a layer."""

    def run(task: TaskContext) -> TaskResult:
        layer = task.layer
        with task.step("decode"):
            tiles = _decoded_tiles(task)
            if task.job.tiling.gathered:
                outputs = [(layer.region, _whole_layer(task, tiles))]
            else:
                outputs = [(layer.tile(tile), values) for tile, values in tiles]
        for region, values in outputs:
            if task.job.tiling.symmetric and region.rows == region.columns:
                values = mirrored(values)  # decoding rounds its two halves differently
            task.put_cells(region, _summand(task), values)
        return task.result

    return _guarded(workspace, spec, TaskResult(), run)


def add(workspace: Workspace, spec: TaskSpec) -> TaskResult | Failure:
    """Have the operation merge the partial results of a cell, and store that."""

    def run(task: TaskContext) -> TaskResult:
        assert isinstance(spec.work, Add)
        job, count = task.job, task.job.tiling.summands
        region = job.tiling.result.region(spec.work.cell)
        task.cells.expect(spec.inputs.cells.values())
        with task.step("add"):
            partials = (task.get_cells(region, summand) for summand in range(count))
            total = job.operation.merged(partials, count, job.precision)
        task.put_cells(region, None, *total)
        return task.result

    return _guarded(workspace, spec, TaskResult(), run)


def survey(workspace: Workspace, spec: TaskSpec) -> TaskResult | Failure:
    """Find the moments of some rows over a span of the sum."""

    def run(task: TaskContext) -> TaskResult:
        work = spec.work
        assert isinstance(work, Survey)
        matrix = task.job.right if work.right else task.job.left
        blocks = (matrix.outer.span(n, n + 1) for n in matrix.outer.blocks(work.rows))
        with task.step("check"):
            each = (task.operands.survey(matrix, rows, work.span) for rows in blocks)
            task.result.moments = Moments.concatenated(each)
        return task.result

    return _guarded(workspace, spec, TaskResult(), run)


def unpack(workspace: Workspace, spec: TaskSpec) -> TaskResult | Failure:
    """Write some files of an operand's plain copy."""

    def run(task: TaskContext) -> TaskResult:
        work = spec.work
        assert isinstance(work, Unpack)
        copy = (task.job.right if work.right else task.job.left).side.source
        assert isinstance(copy, Unpacked)
        task.unpack(copy, work.files)
        return task.result

    return _guarded(workspace, spec, TaskResult(), run)


def check(workspace: Workspace, spec: TaskSpec) -> TaskResult | Failure:
    return _guarded(workspace, spec, TaskResult(), run_check)


def ping(workspace: object, spec: object = None) -> TaskResult:
    return TaskResult()


def _guarded(
    workspace: Workspace, spec: TaskSpec, result: TaskResult, run: Callable[[TaskContext], T]
) -> T | Failure:
    def work() -> T:
        with task_spelling(workspace.job.spelling):
            with ExitStack() as stack:
                task: TaskContext = workspace.context(workspace, spec, result, stack)
                outcome = run(task)
            task.upload()
        return outcome

    return guarded(work)


def _share(spec: TaskSpec) -> Share:
    assert isinstance(spec.work, Multiply)
    return spec.work.share


def _summand(task: TaskContext) -> int | None:
    """Return which partial result the task's layer gives, or None if it gives finished chunks."""
    return task.layer.part if task.job.tiling.summands else None


def _known_tile(task: TaskContext, tile: int) -> Array:
    if not task.job.tiling.gathered:
        return task.get_cells(task.layer.tile(tile), _summand(task))[0]
    assert isinstance(task.spec.work, Decode)
    return task.get_share(task.job.code.share(task.spec.work.layer, tile, task.layer.grid))[0]


def _decoded_tiles(task: TaskContext) -> Iterator[tuple[int, Array]]:
    work, layer, job = task.spec.work, task.layer, task.job
    assert isinstance(work, Decode)
    if not work.missing:
        return iter(())

    def compute(tile: int, rows: slice, columns: slice) -> Array:
        region = layer.tile(tile)
        own = Region(region.rows[rows], region.columns[columns])
        return job.operation.tile(task.operands.panels(own, task.span, Buffers()))

    def load_share(share: Share) -> decoding.CodedShare:
        return decoding.CodedShare(*task.get_share(share))

    recipe = solve(job.code, layer.grid, work.coded, work.missing)
    task.result.error_bound = recipe.error_bound(job.input_epsilon)
    inputs = decoding.LayerInputs(
        grid=layer.grid,
        share_shape=layer.share_shape,
        tile_shape=lambda tile: layer.tile(tile).shape,
        load_share=load_share,
        load_tile=lambda tile: _known_tile(task, tile),
        compute=compute,
    )
    return decoding.decode(recipe, inputs, job.precision)


def _whole_layer(task: TaskContext, decoded: Iterator[tuple[int, Array]]) -> Array:
    layer, tiles = task.layer, dict(decoded)
    whole = np.empty(layer.region.shape, task.job.precision.partial)
    for tile in range(layer.grid.tiles):
        values = tiles[tile] if tile in tiles else _known_tile(task, tile)
        if values.dtype == object:
            whole = whole.astype(object, copy=False)
        with np.errstate(over="ignore"):
            whole[window(layer.region, layer.tile(tile))] = values
    return whole
