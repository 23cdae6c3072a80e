"""The nodes of the Dask graph. Each runs on the one worker that the coordinator chose.

    plain share     multiply
    coded share     encode → multiply → encode → multiply …   a stretch of slabs at a time
    layer           decode
    split sum       add

Shares and tiles meet in storage and not in workers' memory, so no node ever fetches anything
from a worker that may have frozen since.
"""

from __future__ import annotations

import logging
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from hcmm_dask.cluster.checks import run_check
from hcmm_dask.cluster.encoding import Encoder
from hcmm_dask.cluster.job import Failure, Order, Receipt
from hcmm_dask.cluster.task import Task
from hcmm_dask.cluster.workspace import Workspace
from hcmm_dask.coding import decoding
from hcmm_dask.coding.codes import Share
from hcmm_dask.coding.solving import solve
from hcmm_dask.dispatch.messages import Add, Decode, Multiply
from hcmm_dask.errors import HcmmError
from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.sums import FloatSum, add_partials
from hcmm_dask.planning.tiling import Region
from hcmm_dask.storage.cells import window

T = TypeVar("T")
logger = logging.getLogger("distributed.worker.hcmm")  # so the dashboard shows it


@dataclass
class Relay:
    """What the nodes of a coded share hand on to each other."""

    total: FloatSum
    receipt: Receipt = field(default_factory=Receipt)
    buffers: Buffers = field(default_factory=Buffers)
    encoded: list[tuple[Array, Array]] = field(default_factory=list)

    def __sizeof__(self) -> int:
        return sum(a.nbytes + b.nbytes for a, b in self.encoded)


def encode(
    workspace: Workspace, order: Order, span: range, earlier: Relay | Failure | None
) -> Relay | Failure:
    if isinstance(earlier, Failure):
        return earlier
    assert order.layer is not None
    shape, dtype = order.layer.share_shape, workspace.job.precision.coded
    relay = replace(earlier) if earlier else Relay(FloatSum(shape, dtype, Buffers()))

    def run(task: Task) -> Relay:
        with task.encoding():
            relay.encoded = Encoder(task, _share(order)).encode(span, relay.buffers)
        return relay

    return _guarded(workspace, order, relay.receipt, run)


def multiply(workspace: Workspace, order: Order) -> Receipt | Failure:
    def run(task: Task) -> Receipt:
        share = _share(order)
        region = task.layer.tile(share.index)
        task.hold_panels(region)
        with task.step("multiply"):
            values = task.product(region, task.span, task.desk.buffers)
        if task.job.tiling.gathered:
            task.put_share(share, values)
        else:
            task.put_cells(region, task.layer.part, values)
        return task.receipt

    return _guarded(workspace, order, Receipt(), run)


def multiply_encoded(
    workspace: Workspace, order: Order, relay: Relay | Failure, last: bool
) -> Relay | Receipt | Failure:
    if isinstance(relay, Failure):
        return relay

    def run(task: Task) -> Relay | Receipt:
        with task.step("multiply"):
            for a, b in relay.encoded:
                task.checkpoint()
                relay.total.add(a, b)
        if not last:
            return replace(relay, encoded=[])
        share = _share(order)
        task.put_share(share, relay.total.total(), *Encoder(task, share).exponents())
        return relay.receipt

    return _guarded(workspace, order, relay.receipt, run)


def decode(workspace: Workspace, order: Order) -> Receipt | Failure:
    def run(task: Task) -> Receipt:
        layer = task.layer
        with task.step("decode"):
            tiles = _decoded_tiles(task)
            if task.job.tiling.gathered:
                outputs = [(layer.region, _whole_layer(task, tiles))]
            else:
                outputs = [(layer.tile(tile), values) for tile, values in tiles]
        for region, values in outputs:
            task.put_cells(region, layer.part, values)
        return task.receipt

    return _guarded(workspace, order, Receipt(), run)


def add(workspace: Workspace, order: Order) -> Receipt | Failure:
    def run(task: Task) -> Receipt:
        assert isinstance(order.work, Add)
        region = task.job.tiling.region(order.work.cell)
        with task.step("add"):
            task.desk.cells.expect(order.inputs.cells.values())
            parts = range(len(task.job.tiling.parts))
            total = add_partials(task.get_cells(region, part) for part in parts)
        task.put_cells(region, None, total)
        return task.receipt

    return _guarded(workspace, order, Receipt(), run)


def check(workspace: Workspace, order: Order) -> Receipt | Failure:
    return _guarded(workspace, order, Receipt(), run_check)


def ping(workspace: Workspace) -> Receipt:
    return Receipt()


def _guarded(
    workspace: Workspace, order: Order, receipt: Receipt, run: Callable[[Task], T]
) -> T | Failure:
    try:
        with ExitStack() as stack:
            task = Task(workspace, order, receipt, stack)
            result = run(task)
        task.upload()
        return result
    except Exception as error:
        if not isinstance(error, HcmmError):
            logger.error("A task failed:\n%s", traceback.format_exc())  # as text, without frames
        _drop_tracebacks(error)
        return Failure.of(error)


def _drop_tracebacks(error: BaseException | None) -> None:
    """Their frames hold the buffers in cycles, which an idle worker may never collect."""
    while error is not None:
        earlier = error.__context__
        error.__traceback__ = error.__context__ = error.__cause__ = None
        error = earlier


def _share(order: Order) -> Share:
    assert isinstance(order.work, Multiply)
    return order.work.share


def _known_tile(task: Task, tile: int) -> Array:
    if not task.job.tiling.gathered:
        return task.get_cells(task.layer.tile(tile), task.layer.part)
    assert isinstance(task.order.work, Decode)
    return task.get_share(task.job.code.share(task.order.work.layer, tile, task.layer.grid))[0]


def _decoded_tiles(task: Task) -> Iterator[tuple[int, Array]]:
    work, layer, job = task.order.work, task.layer, task.job
    assert isinstance(work, Decode)
    if not work.missing:
        return iter(())

    def compute(tile: int, rows: slice, columns: slice) -> Array:
        region = layer.tile(tile)
        return task.product(
            Region(region.rows[rows], region.columns[columns]), task.span, Buffers()
        )

    def load_share(share: Share) -> decoding.CodedShare:
        return decoding.CodedShare(*task.get_share(share))

    recipe = solve(job.code, layer.grid, work.coded, work.missing)
    task.receipt.error_bound = recipe.error_bound(job.input_epsilon)
    inputs = decoding.LayerInputs(
        grid=layer.grid,
        share_shape=layer.share_shape,
        tile_shape=lambda tile: layer.tile(tile).shape,
        load_share=load_share,
        load_tile=lambda tile: _known_tile(task, tile),
        compute=compute,
    )
    return decoding.decode(recipe, inputs, job.precision)


def _whole_layer(task: Task, decoded: Iterator[tuple[int, Array]]) -> Array:
    layer, tiles = task.layer, dict(decoded)
    whole = np.empty(layer.region.shape, task.job.precision.partial)
    for tile in range(layer.grid.tiles):
        values = tiles[tile] if tile in tiles else _known_tile(task, tile)
        if values.dtype == object:
            whole = whole.astype(object, copy=False)
        with np.errstate(over="ignore"):
            whole[window(layer.region, layer.tile(tile))] = values
    return whole
