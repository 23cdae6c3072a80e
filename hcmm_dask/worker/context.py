"""One running node: its access to operands and pieces, its stopwatch, and its way to stop."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from functools import partial
from typing import Literal

import numpy as np
from distributed import secede

from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.messages import Multiply
from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.moments import Moments
from hcmm_dask.numerics.precision import DType
from hcmm_dask.numerics.selection import Selection
from hcmm_dask.numerics.sums import mirrored
from hcmm_dask.operands.unpacked import Unpacked
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.tiling import Layer, Region
from hcmm_dask.sources.matrix import Matrix
from hcmm_dask.storage.threads import run_all
from hcmm_dask.worker.panels import Panel
from hcmm_dask.worker.specs import JobSpec, TaskResult, TaskSpec
from hcmm_dask.worker.task import RunningTask
from hcmm_dask.worker.workspace import Workspace

Step = Literal["unpack", "encode", "multiply", "decode", "add", "write", "check"]

_ROWS_REMEMBERED = 2**17  # of which a worker keeps the moments


class TaskContext(RunningTask):
    def __init__(
        self, workspace: Workspace, spec: TaskSpec, result: TaskResult, stack: ExitStack
    ) -> None:
        super().__init__()
        self.workspace, self.job, self.spec = workspace, workspace.job, spec
        self.result = result
        self._stack = stack
        self._uploads: list[Callable[[], None]] = []
        self.thread = stack.enter_context(workspace.thread(self._wanted_panel()))
        stack.enter_context(self._accounted())

    @property
    def layer(self) -> Layer:
        assert self.spec.layer is not None
        return self.spec.layer

    @property
    def span(self) -> range:
        """The layer's part of the inner dimension."""
        return self.job.tiling.parts[self.layer.part]

    def step(self, step: Step) -> AbstractContextManager[object]:
        """Surrounds each step of a task."""
        self.checkpoint()
        return nullcontext()

    def slabs(self, *panels: Panel) -> Iterator[tuple[Array, ...]]:
        """Centred and scaled, if the job is a measure."""
        measure = self.job.measure
        if measure.name == "dot":
            yield from self._stored_slabs(*panels)
            return
        moments = [self.moments(panel.matrix, panel.rows) for panel in panels]
        for slabs in self._stored_slabs(*map(self._as_read, panels)):
            yield tuple(
                measure.standardised(
                    slab, own, panel.dtype, self.thread.buffers, ("standard", place)
                )
                for place, (slab, own, panel) in enumerate(zip(slabs, moments, panels, strict=True))
            )

    def slab_pairs(
        self, region: Region, span: range, dtype: DType | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """On the diagonal of a symmetric product, both slabs are one array."""
        left, right = _panels(self.job, region, span, dtype)
        for slabs in self.slabs(left) if left == right else self.slabs(left, right):
            yield slabs[0], slabs[-1]

    def product(self, region: Region, span: range, buffers: Buffers) -> Array:
        """Valid until `buffers` is used for another."""
        job, count = self.job, len(self.job.tiling.stack(region.rows))
        slabs = partial(self.slab_pairs, region, span)
        values = job.kernel.tile(slabs, region.shape, count, job.precision, buffers)
        if job.kernel.sparse and job.measure.name != "dot":
            left, right = (
                job.measure.offsets(
                    self.moments(panel.matrix, panel.rows), sparse=panel.matrix.sparse
                )
                for panel in _panels(job, region, span)
            )
            values -= np.outer(len(span) * left, right)
        on_diagonal = job.tiling.symmetric and region.rows == region.columns
        # BLAS makes its own exactly symmetric.
        return mirrored(values) if on_diagonal and not job.kernel.linear else values

    def survey(self, matrix: Matrix, rows: range, span: range) -> Moments:
        panel = self._as_read(Panel(matrix, rows, span, self.job.precision.slab))
        each = (self.job.measure.moments(slab) for (slab,) in self._stored_slabs(panel))
        return sum(each, Moments(*np.zeros((3, len(rows)))))

    def moments(self, matrix: Matrix, rows: range) -> Moments:
        """Over the whole inner dimension: from the driver's survey, or else from one here."""
        for side, (known, moments) in zip(
            (self.job.left, self.job.right), self.spec.moments, strict=False
        ):
            if side is matrix and known.start <= rows.start and rows.stop <= known.stop:
                return moments.of_rows(slice(rows.start - known.start, rows.stop - known.start))
        remembered = self.workspace.moments
        if (found := remembered.get((matrix, rows))) is None:
            if len(remembered) * len(rows) > _ROWS_REMEMBERED:
                remembered.clear()
            found = remembered[matrix, rows] = self.survey(matrix, rows, range(matrix.inner.size))
        return found

    def unpack(self, copy: Unpacked, files: range) -> None:
        buffer = copy.buffer()
        for number in files:
            with self.stopwatch.reading(), self.step("unpack"):
                copy.decode(number, buffer)
            with self._write_step():
                copy.write(number, buffer)
        self.result.bytes_read = self.result.bytes_written = len(files) * buffer.nbytes

    def hold_panel(self, region: Region) -> None:
        """Keep the panel that the next tile will share."""
        self.thread.reader.hold(self._as_read(_held_panel(self.job, region, self.span)))

    def put_selection(self, row: int, strip: int | None, selection: Selection) -> None:
        with self._write_step():
            self.result.pieces.cells |= self.thread.cells.put_selection(row, strip, selection)

    def put_cells(self, region: Region, part: int | None, values: Array) -> None:
        with self._write_step():
            for slot, name in self.thread.cells.put(region, part, values):
                self.result.pieces.cells[slot] = name
                self.checkpoint()

    def put_share(self, share: Share, values: Array, *exponents: Array) -> None:
        with self._write_step():
            self.result.pieces.shares[share] = self.thread.pieces.put_arrays(values, *exponents)

    def get_cells(self, region: Region, part: int | None) -> Array:
        self.checkpoint()
        return self.thread.cells.get(region, part, self.spec.inputs.cells)

    def get_share(self, share: Share) -> list[Array]:
        self.checkpoint()
        return self.thread.pieces.get_arrays(self.spec.inputs.shares[share])

    def upload(self) -> None:
        """Send pieces to an object store, while the next task computes in the freed buffers."""
        if self._uploads:
            self.checkpoint()
            secede()
            start = time.perf_counter()
            run_all(*self._uploads)
            self.result.upload_seconds = time.perf_counter() - start
            self.result.spent += Cost(write=self.result.upload_seconds)

    @contextmanager
    def encoding(self) -> Iterator[None]:
        """Encoding, with its reads, counts as reading: it is what a plain share is spared."""
        start = time.perf_counter()
        with self.stopwatch.reading(), self.step("encode"):
            yield
        self.result.encode_seconds += time.perf_counter() - start

    def _wanted_panel(self) -> Panel | None:
        if not isinstance(work := self.spec.work, Multiply) or not work.share.plain:
            return None
        return self._as_read(_held_panel(self.job, self.layer.tile(work.share.index), self.span))

    def _as_read(self, panel: Panel) -> Panel:
        """Nothing is rounded before it is centred."""
        if self.job.measure.name == "dot":
            return panel
        return panel._replace(dtype=np.result_type(panel.matrix.side.source.dtype, panel.dtype))

    def _stored_slabs(self, *panels: Panel) -> Iterator[tuple[Array, ...]]:
        stream = self._stack.enter_context(closing(self.thread.reader.slabs(*panels)))
        while True:
            self.checkpoint()
            with self.stopwatch.reading():
                slabs = next(stream, None)
            if slabs is None:
                return
            yield slabs

    @contextmanager
    def _write_step(self) -> Iterator[None]:
        with self.stopwatch.writing(), self.step("write"):
            self.checkpoint()
            yield

    @contextmanager
    def _accounted(self) -> Iterator[None]:
        self.thread.reader.bytes_read = self.thread.pieces.bytes_written = 0
        try:
            yield
        finally:
            self._uploads = self.thread.pieces.take_uploads()
        self.result.spent += self.stopwatch.spent
        self.result.bytes_read += self.thread.reader.bytes_read
        self.result.bytes_read += self.job.cache.take_bytes_loaded() if self.job.cache else 0
        self.result.bytes_written += self.thread.pieces.bytes_written


def _panels(job: JobSpec, region: Region, span: range, dtype: DType | None = None) -> list[Panel]:
    return [
        Panel(matrix, rows, span, dtype or job.precision.slab_of(matrix.side.source.dtype))
        for matrix, rows in ((job.left, region.rows), (job.right, job.tiling.right_rows(region)))
    ]


def _held_panel(job: JobSpec, region: Region, span: range) -> Panel:
    return _panels(job, region, span)[0 if job.tiling.holds_rows else 1]
