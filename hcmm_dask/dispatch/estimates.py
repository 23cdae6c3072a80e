"""The nominal cost of each kind of work under a plan."""

from __future__ import annotations

import math
from functools import partial

from hcmm_dask.coding.checking import GROUP
from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.messages import (
    Add,
    Audit,
    Decode,
    Inspect,
    Multiply,
    Survey,
    Unpack,
    Verify,
    Work,
)
from hcmm_dask.numerics.precision import widest
from hcmm_dask.planning import costs, unpacking
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.planning.tiling import Region

_SORTING_PASSES = 20  # what merging an entry costs, in copies of one
_ENCODING_PASSES = 6  # over each slab: norms, scaling and adding, reading and writing memory


class Estimates:
    def __init__(self, plan: ExecutionPlan) -> None:
        self._tiling, self._precision = plan.tiling, plan.problem.precision
        self._depth, self._rates = plan.problem.depth, plan.problem.rates
        self._arithmetic = partial(costs.tile_seconds, plan.problem)
        self._transfer = partial(costs.transfer_seconds, plan.problem)
        self._unpacking = partial(unpacking.cost, plan.problem)
        self._left, self._right = plan.readings
        self._probed = plan.problem.codable and plan.stack == 1
        self._wide = widest(self._precision.coded)

    def __call__(self, work: Work) -> Cost:
        match work:
            case Multiply(share=share):
                return self._plain(share) if share.plain else self._coded(share)
            case Decode():
                return self._decode(work)
            case Add(cell=cell):
                height, width = self._tiling.region(cell).shape
                size = height * (_SORTING_PASSES * self._tiling.kept or width) * self._wide.itemsize
                reading = self._tiling.summands * (
                    self._rates.copy_seconds(2 * size) + self._rates.file + self._transfer(size)
                )
                return Cost(
                    read=reading, write=self._rates.write_seconds(size) + self._transfer(size)
                )
            case Audit(work=Multiply() as audited):
                cost = self(audited)
                return Cost(
                    4 * cost.read,
                    2 * cost.compute / (GROUP if self._probed else 1),
                    self._rates.task,
                )
            case Audit(work=Decode(layer=layer)) | Inspect(layer=layer):
                geometry = self._tiling.layers[layer]
                depth = len(self._tiling.parts[geometry.part]) if isinstance(work, Audit) else 0
                return self._check(geometry.region, depth)
            case Audit(work=Add(cell=cell)):
                return self._check(self._tiling.source_of(cell), self._depth)
            case Verify(region=region):
                return self._check(region, self._depth)
            case Survey(right=right, rows=rows, span=span):
                size = len(rows) * len(span)
                summing = self._rates.copy_seconds(2 * size * self._wide.itemsize)
                return Cost(
                    size * (self._right if right else self._left), summing, self._rates.task
                )
            case Unpack(right=right, files=files):
                return self._unpacking(right, len(files))
        return Cost()

    def _plain(self, share: Share) -> Cost:
        layer = self._tiling.layers[share.layer]
        region, depth = layer.tile(share.index), len(self._tiling.parts[layer.part])
        height, width = region.shape
        diagonal = self._tiling.symmetric and region.rows == region.columns
        mirrored = self._tiling.symmetric and not diagonal and len(self._tiling.parts) == 1
        compute = self._arithmetic(height, width, depth, len(self._tiling.stack(region.rows)))
        size = height * (self._tiling.kept or width) * self._precision.partial.itemsize
        return Cost(
            read=self._reading(region, depth, diagonal),
            compute=compute / 2 if diagonal else compute,
            write=self._rates.write_seconds(size * (1 + mirrored))
            + (1 + mirrored) * self._transfer(size),
        )

    def _reading(self, region: Region, depth: int, diagonal: bool = False) -> float:
        tiling = self._tiling
        left = len(region.rows) * self._left
        right = len(tiling.right_rows(region)) * self._right
        if tiling.kept:  # each block of rows sweeps the columns
            right *= len(tiling.rows.blocks(region.rows)) - diagonal
            return (left + right / (1 + diagonal)) * depth
        return (left + right * (not diagonal)) * depth

    def _coded(self, share: Share) -> Cost:
        layer, dtype = self._tiling.layers[share.layer], self._precision.coded
        (height, width), depth = layer.share_shape, len(self._tiling.parts[layer.part])
        rows, columns = height * len(share.rows) * depth, width * len(share.columns) * depth
        encoding = self._rates.copy_seconds(
            _ENCODING_PASSES * (rows + columns) * dtype.itemsize / 2
        )
        return Cost(
            read=2 * (rows * self._left + columns * self._right) + encoding,
            compute=self._rates.compute_seconds(height, width, depth, dtype),
            write=self._rates.task + self._rates.write_seconds(height * width * dtype.itemsize),
        )

    def _decode(self, work: Decode) -> Cost:
        layer = self._tiling.layers[work.layer]
        entries = math.prod(layer.share_shape)
        size = entries * self._wide.itemsize
        if self._tiling.gathered:
            inputs = outputs = layer.grid.tiles
        else:
            inputs = max(len(share.rows) * len(share.columns) for share in work.coded)
            outputs = len(work.missing)
        return Cost(
            read=inputs * self._rates.copy_seconds(4 * size),
            compute=self._rates.compute_seconds(len(work.missing), entries, inputs, self._wide),
            write=self._rates.write_seconds(outputs * size),
        )

    def _check(self, region: Region, depth: int) -> Cost:
        height, width = region.shape
        stored = self._rates.copy_seconds(4 * height * width * self._wide.itemsize)
        return Cost(
            read=stored + 4 * self._reading(region, depth),
            compute=self._rates.compute_seconds(height, width / GROUP, depth, self._wide)
            if self._probed
            else self._arithmetic(height, width, depth),
            write=self._rates.task,
        )
