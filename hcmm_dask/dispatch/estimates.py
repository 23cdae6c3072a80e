"""The nominal cost of each kind of work under a plan, by the planner's own cost model."""

from __future__ import annotations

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
from hcmm_dask.planning import costs, unpacking
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.operation import Extent
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.planning.tiling import Region


class Estimates:
    """Measures a piece of work on the plan's tiling, and has the cost model price it."""

    def __init__(self, plan: ExecutionPlan) -> None:
        self._tiling, self._problem = plan.tiling, plan.problem_as_tiled
        self._left, self._right = plan.reuse.cold
        self._stored = costs.stored_reading(self._problem, self._tiling.rows, self._tiling.columns)

    def __call__(self, work: Work) -> Cost:
        tiling, problem = self._tiling, self._problem
        match work:
            case Multiply(share=share):
                return self._plain(share) if share.plain else self._coded(share)
            case Decode():
                return self._decode(work)
            case Add(cell=cell):
                extent = Extent(*tiling.result.region(cell).shape, 0)
                size = costs.stored_bytes(problem, extent, 0, split=len(tiling.parts) > 1)
                return costs.merge_cost(problem, size, tiling.summands)
            case Audit():
                return self._audit(work.work)
            case Inspect(layer=layer):
                return self._check(tiling.layers[layer].region, 0)
            case Verify(region=region):
                return self._check(region, problem.depth)
            case Survey(right=right, rows=rows, span=span):
                reading = self._right if right else self._left
                return costs.survey_cost(problem, len(rows) * len(span), reading)
            case Unpack(right=right, files=files):
                return unpacking.cost(problem, right, len(files))
        return Cost()

    def _plain(self, share: Share) -> Cost:
        region, depth = self._tile(share)
        tile, block = self._extents(region, depth)
        diagonal = self._tiling.symmetric and region.rows == region.columns
        size = costs.stored_bytes(self._problem, tile, diagonal, split=len(self._tiling.parts) > 1)
        reading = self._reading(tile, block, diagonal)
        return costs.tile_cost(self._problem, tile, block, reading, diagonal, size)

    def _coded(self, share: Share) -> Cost:
        layer = self._tiling.layers[share.layer]
        extent = Extent(*layer.share_shape, len(self._tiling.parts[layer.part]))
        mixed = len(share.rows), len(share.columns)
        return costs.coded_cost(self._problem, extent, mixed, (self._left, self._right))

    def _decode(self, work: Decode) -> Cost:
        layer = self._tiling.layers[work.layer]
        if self._tiling.gathered:
            inputs = outputs = layer.grid.tiles
        else:
            inputs = max(len(share.rows) * len(share.columns) for share in work.coded)
            outputs = len(work.missing)
        entries = layer.share_shape[0] * layer.share_shape[1]
        return costs.decode_cost(self._problem, entries, inputs, len(work.missing), outputs)

    def _audit(self, work: Multiply | Decode | Add) -> Cost:
        tiling = self._tiling
        if isinstance(work, Add):
            region, span = tiling.source_of(tiling.result.region(work.cell), None)
            return self._check(region, len(span))
        if isinstance(work, Decode):
            layer = tiling.layers[work.layer]
            return self._check(layer.region, len(tiling.parts[layer.part]))
        if work.share.plain:
            return self._check(*self._tile(work.share))
        coded = self._coded(work.share)
        return Cost(4 * coded.read, coded.compute / GROUP, coded.write)

    def _check(self, region: Region, depth: int) -> Cost:
        tile, block = self._extents(region, depth)
        reading = self._reading(tile, block, diagonal=False)
        return costs.check_cost(self._problem, tile, block, reading, self._stored)

    def _tile(self, share: Share) -> tuple[Region, int]:
        layer = self._tiling.layers[share.layer]
        return layer.tile(share.index), len(self._tiling.parts[layer.part])

    def _extents(self, region: Region, depth: int) -> tuple[Extent, Extent]:
        """Measure a region, and the block of it that is computed at once."""
        stack, block = len(self._tiling.stack(region.rows)), self._tiling.block_of(region.shape)
        return Extent(*region.shape, depth, stack), Extent(*block, depth, stack)

    def _reading(self, tile: Extent, block: Extent, diagonal: bool) -> float:
        """A's panel is read once, and B's for each block of rows that it is not the same as."""
        passes = (tile.height / block.height - diagonal) / (1 + diagonal)
        right = passes * tile.stack * tile.width * self._right
        return (tile.height * self._left + right) * tile.depth
