"""Which chunks in the cluster's memory each task of a product needs, and where those are."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import cache

from hcmm_dask.dispatch.messages import Add, Audit, Decode, Multiply, Survey, Verify, Work
from hcmm_dask.memory.chunks import OperandChunks
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.planning.tiling import Region
from hcmm_dask.sources.matrix import Matrix
from hcmm_dask.sources.source import Chunk
from hcmm_dask.worker.specs import JobSpec, TaskSpec

_Panel = tuple[Matrix, range, range]


class ChunkMap:
    """Names a task's chunks for the graph, and is the `Locality` by which the scheme places it."""

    def __init__(self, plan: ExecutionPlan, job: JobSpec, chunks: OperandChunks) -> None:
        self._tiling, self._rates, self._job = plan.tiling, plan.problem.rates, job
        self._chunks = chunks
        self._in_panel = cache(_chunks_in)
        self._holders = cache(self._bytes_by_worker)

    def needed_by(self, spec: TaskSpec) -> tuple[Chunk, ...]:
        # A task that is not given the moments of its rows finds them, over the whole sum.
        whole_sum = self._job.operation.traits.surveyed and not spec.moments
        return tuple(self._needed(spec.work, whole_sum))

    def home(self, work: Work) -> str | None:
        """Name the worker that has most of the data, counting less what other tiles need too."""
        panels = list(self._panels(work, whole_sum=False))
        shares = [len(rows) / matrix.outer.size for matrix, rows, _ in reversed(panels)]
        held: Counter[str | None] = Counter()
        for panel, share in zip(panels, shares, strict=True):
            held.update({at: size * share for at, size in self._holders(*panel).items()})
        whole = held.pop(None, 0)
        worker = max(held, key=held.__getitem__, default=None)
        return worker if 2 * held[worker] > whole else None

    def moving(self, worker: str, work: Work) -> float:
        lacking = (x for x in self._needed(work, False) if worker not in self._chunks.workers(x))
        return sum(map(self._chunks.nbytes, lacking)) / self._rates.moving

    def _needed(self, work: Work, whole_sum: bool) -> dict[Chunk, None]:
        panels = self._panels(work, whole_sum)
        return {chunk: None for panel in panels for chunk in self._in_panel(*panel)}

    def _bytes_by_worker(self, matrix: Matrix, rows: range, span: range) -> Counter[str | None]:
        """Add up what each worker has of a panel. The whole panel's size is under None."""
        sizes: Counter[str | None] = Counter()
        for chunk in self._in_panel(matrix, rows, span):
            holders = [None, *self._chunks.workers(chunk)]
            sizes.update(dict.fromkeys(holders, self._chunks.nbytes(chunk)))
        return sizes

    def _panels(self, work: Work, whole_sum: bool) -> Iterator[_Panel]:
        job, tiling = self._job, self._tiling
        if isinstance(work, Survey):
            yield job.right if work.right else job.left, work.rows, work.span
        elif found := self._region(work):
            region, span = found[0], range(tiling.inner.size) if whole_sum else found[1]
            yield job.left, region.rows, span
            yield job.right, tiling.right_rows(region), span
        if isinstance(work, Verify) and job.stored:
            ((stored, _),) = tiling.results(work.region, 0)
            yield from ((matrix, *stored) for matrix in job.stored)

    def _region(self, work: Work, audited: bool = False) -> tuple[Region, range] | None:
        """Return the region of the product and the span of the sum whose operands are read."""
        tiling = self._tiling
        match work:
            case Multiply(share=share):
                layer = tiling.layers[share.layer]
                region = layer.tile(share.index) if share.plain else layer.region
                return region, tiling.parts[layer.part]
            case Decode(layer=number) if work.missing or audited:  # for rows that no code holds
                return tiling.layers[number].region, tiling.parts[tiling.layers[number].part]
            case Add(cell=cell) if audited:
                return tiling.source_of(tiling.result.region(cell), None)
            case Verify(region=region):
                return tiling.source_of(region, None)
            case Audit():
                return self._region(work.work, audited=True)
        return None


def _chunks_in(matrix: Matrix, rows: range, span: range) -> tuple[Chunk, ...]:
    return tuple(dict.fromkeys(matrix.chunks_in_memory(rows, span)))
