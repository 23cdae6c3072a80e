"""One running node of a product: its operands, its pieces, and the account of what it took."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Literal

from distributed import secede

from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.messages import Multiply
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.operands.temporary.unpacked import Unpacked
from hcmm_dask.output.cells import CellStore, MemoryCells
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.tiling import Layer, Region
from hcmm_dask.storage.threads import run_all
from hcmm_dask.worker.operands import OperandReader, held_panel
from hcmm_dask.worker.panels import Panel
from hcmm_dask.worker.specs import TaskResult, TaskSpec
from hcmm_dask.worker.task import RunningTask
from hcmm_dask.worker.workspace import Workspace

Step = Literal["unpack", "encode", "multiply", "decode", "add", "write", "check"]


class TaskContext(RunningTask):
    """All that a node reads and writes passes through here, where experiments can add faults."""

    def __init__(
        self, workspace: Workspace, spec: TaskSpec, result: TaskResult, stack: ExitStack
    ) -> None:
        super().__init__()
        self.workspace, self.job, self.spec = workspace, workspace.job, spec
        self.result = result
        self._uploads: list[Callable[[], None]] = []
        self.thread = stack.enter_context(workspace.thread(self._wanted_panel()))
        self.cells: CellStore = self.thread.cells
        if (job := self.job).pieces is None:
            self.cells = MemoryCells(job.tiling, job.precision, job.extras, spec.given, result.made)
        self._stack = stack
        stack.enter_context(self._accounted())

    @property
    def operands(self) -> OperandReader:
        return OperandReader(self, self.workspace, self.thread, self.spec, self._stack)

    @property
    def layer(self) -> Layer:
        assert self.spec.layer is not None
        return self.spec.layer

    @property
    def span(self) -> range:
        """The layer's part of the inner dimension."""
        return self.job.tiling.parts[self.layer.part]

    def step(self, step: Step) -> AbstractContextManager[object]:
        """Return the context in which a step of the task runs."""
        self.checkpoint()
        return nullcontext()

    def unpack(self, copy: Unpacked, files: range) -> None:
        """Write some files of an operand's plain copy."""
        buffer = copy.buffer()
        for number in files:
            with self.stopwatch.reading(), self.step("unpack"):
                copy.decode(number, buffer)
            with self._write_step():
                copy.write(number, buffer)
        self.result.bytes_read = self.result.bytes_written = len(files) * buffer.nbytes

    def put_cells(self, region: Region, part: int | None, values: Array, *extras: Array) -> None:
        """Store a region of the result: as its summand `part`, or with None as finished chunks."""
        with self._write_step():
            for slot, name in self.cells.put(region, part, (values, *extras)):
                self.result.pieces.cells[slot] = name
                self.checkpoint()

    def put_share(self, share: Share, values: Array, *exponents: Array) -> None:
        with self._write_step():
            self.result.pieces.shares[share] = self.cells.put_arrays(share, values, *exponents)

    def get_cells(self, region: Region, part: int | None) -> list[Array]:
        """Read what `put_cells` stored. It is valid until the next read."""
        self.checkpoint()
        return self.cells.get(region, part, self.spec.inputs.cells)

    def get_share(self, share: Share) -> list[Array]:
        self.checkpoint()
        return self.cells.get_arrays(self.spec.inputs.shares[share])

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
        """Count a block as encoding, and as reading: it is what a plain share is spared."""
        start = time.perf_counter()
        with self.stopwatch.reading(), self.step("encode"):
            yield
        self.result.encode_seconds += time.perf_counter() - start

    def _wanted_panel(self) -> Panel | None:
        if not isinstance(work := self.spec.work, Multiply) or not work.share.plain:
            return None
        return held_panel(self.job, self.layer.tile(work.share.index), self.span)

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
