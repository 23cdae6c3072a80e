"""A running node's way to the operands: their slabs, as stored and as the operation wants them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np

from hcmm_dask.numerics.buffers import Buffers
from hcmm_dask.numerics.moments import Moments
from hcmm_dask.numerics.precision import DType, Precision
from hcmm_dask.ops.panels import Slab
from hcmm_dask.planning.tiling import Region, Tiling
from hcmm_dask.sources.matrix import Matrix
from hcmm_dask.worker.panels import Panel
from hcmm_dask.worker.specs import JobSpec, TaskSpec
from hcmm_dask.worker.task import RunningTask
from hcmm_dask.worker.workspace import ThreadState, Workspace

_ROWS_REMEMBERED = 2**17  # of which a worker keeps the moments


@dataclass(frozen=True)
class OperandReader:
    """Reads for one task, with its checkpoints and on its stopwatch."""

    task: RunningTask
    workspace: Workspace
    thread: ThreadState
    spec: TaskSpec
    stack: ExitStack
    """Closes the streams of slabs when the task ends."""

    @property
    def job(self) -> JobSpec:
        return self.workspace.job

    def panels(self, region: Region, span: range, buffers: Buffers | None = None) -> RegionPanels:
        """Return what the operation is given to compute or check a region."""
        return RegionPanels(self, region, span, buffers or self.thread.buffers)

    def slabs(self, *panels: Panel, right_only: bool = False) -> Iterator[tuple[Slab, ...]]:
        """Stream matching slabs as the operation prepares them: of A, of A and B, or of B only."""
        operation, buffers = self.job.operation, self.thread.buffers
        if not operation.traits.surveyed:
            yield from self.stored_slabs(*panels)
            return
        moments = [self.moments(panel.matrix, panel.rows) for panel in panels]
        for slabs in self.stored_slabs(*panels):
            yield tuple(
                operation.prepared(slab, own, panel.dtype, buffers, right=right_only or place > 0)
                for place, (slab, own, panel) in enumerate(zip(slabs, moments, panels, strict=True))
            )

    def stored_slabs(self, *panels: Panel) -> Iterator[tuple[Slab, ...]]:
        """Stream matching slabs that the operation has not prepared."""
        as_read = (_as_read(self.job, panel) for panel in panels)
        stream = self.stack.enter_context(closing(self.thread.reader.slabs(*as_read)))
        while True:
            self.task.checkpoint()
            with self.task.stopwatch.reading():
                slabs = next(stream, None)
            if slabs is None:
                return
            yield slabs

    def survey(self, matrix: Matrix, rows: range, span: range) -> Moments:
        """Have the operation measure some rows over a span."""
        slabs = self.stored_slabs(Panel(matrix, rows, span, self.job.precision.slab))
        return sum((self.job.operation.survey(slab) for (slab,) in slabs), Moments.empty(len(rows)))

    def moments(self, matrix: Matrix, rows: range) -> Moments:
        """Return the moments of whole rows: from the driver's survey, or else from one here."""
        sides = self.job.left, self.job.right
        for side, (known, moments) in zip(sides, self.spec.moments, strict=False):
            if side is matrix and known.start <= rows.start and rows.stop <= known.stop:
                return moments.of_rows(slice(rows.start - known.start, rows.stop - known.start))
        remembered = self.workspace.moments
        if (found := remembered.get((matrix, rows))) is None:
            if len(remembered) * len(rows) > _ROWS_REMEMBERED:
                remembered.clear()
            found = remembered[matrix, rows] = self.survey(matrix, rows, range(matrix.inner.size))
        return found


@dataclass(frozen=True)
class RegionPanels:
    """The workers' implementation of `hcmm_dask.ops.panels.Panels`, which explains each member."""

    reader: OperandReader
    region: Region
    span: range
    buffers: Buffers

    @property
    def tiling(self) -> Tiling:
        return self.reader.job.tiling

    @property
    def precision(self) -> Precision:
        return self.reader.job.precision

    @property
    def stack(self) -> int:
        return len(self.tiling.stack(self.region.rows))

    @property
    def sparse(self) -> tuple[bool, bool]:
        return self.reader.job.left.sparse, self.reader.job.right.sparse

    def slabs(self, dtype: DType | None = None) -> Iterator[tuple[Slab, Slab]]:
        return ((slabs[0], slabs[-1]) for slabs in self.reader.slabs(*self._distinct(dtype)))

    def stored_slabs(self) -> Iterator[tuple[Slab, Slab]]:
        return ((slabs[0], slabs[-1]) for slabs in self.reader.stored_slabs(*self._distinct()))

    def moments(self) -> tuple[Moments, Moments]:
        found = [self.reader.moments(panel.matrix, panel.rows) for panel in self._distinct()]
        return found[0], found[-1]

    def within(self, region: Region) -> RegionPanels:
        return replace(self, region=region).held()

    def held(self) -> RegionPanels:
        """Have the thread keep the panel that its next block will share, if there is room."""
        self.reader.thread.reader.hold(held_panel(self.reader.job, self.region, self.span))
        return self

    def _distinct(self, dtype: DType | None = None) -> list[Panel]:
        """On the diagonal of a symmetric product, one panel serves as both."""
        left, right = _both_panels(self.reader.job, self.region, self.span, dtype)
        return [left] if left == right else [left, right]


def held_panel(job: JobSpec, region: Region, span: range) -> Panel:
    """Return the panel of a region that a thread keeps, in the dtype that it is read in."""
    return _as_read(job, _both_panels(job, region, span)[0 if job.tiling.holds_rows else 1])


def _both_panels(
    job: JobSpec, region: Region, span: range, dtype: DType | None = None
) -> list[Panel]:
    return [
        Panel(matrix, rows, span, dtype or job.precision.slab_of(matrix.side.source.dtype))
        for matrix, rows in ((job.left, region.rows), (job.right, job.tiling.right_rows(region)))
    ]


def _as_read(job: JobSpec, panel: Panel) -> Panel:
    """Widen a panel's dtype, so that nothing is rounded before the operation has prepared it."""
    if not job.operation.traits.surveyed:
        return panel
    return panel._replace(dtype=np.result_type(panel.matrix.side.source.dtype, panel.dtype))
