"""Streaming panels of the operands, slab by slab, into reused buffers."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.numerics.precision import DType
from hcmm_dask.sources.matrix import Matrix
from hcmm_dask.sources.sparse import SPARSE_INDEX_BYTES


class Panel(NamedTuple):
    """Some rows of a matrix, over a span of whole slabs."""

    matrix: Matrix
    rows: range
    span: range
    dtype: DType

    @property
    def nbytes(self) -> int:
        return int(len(self.rows) * len(self.span) * self.matrix.bytes_an_element(self.dtype))


@dataclass
class _Held:
    """The panel that a reader keeps, and those of its slabs that have been read."""

    panel: Panel | None = None
    buffers: Buffers = field(default_factory=Buffers)
    slabs: dict[int, Array] = field(default_factory=dict)


class PanelReader:
    """Reads panels for one thread at a time, and keeps the one that its next tile will share."""

    def __init__(self, slabs_in_flight: int, held_bytes: int) -> None:
        self._in_flight, self._held_bytes = slabs_in_flight, held_bytes
        self._buffers = Buffers()
        self._held = _Held()
        self._readers = ThreadPoolExecutor(2 * slabs_in_flight, thread_name_prefix="hcmm-read")
        self.bytes_read = 0

    def holds(self, panel: Panel) -> bool:
        return panel == self._held.panel

    def hold(self, panel: Panel) -> None:
        """Keep a panel's slabs once they are read, in place of the last, if there is room."""
        if not self.holds(panel) and panel.nbytes <= self._held_bytes:
            self._held = _Held(panel, self._held.buffers)

    def slabs(self, *panels: Panel) -> Generator[tuple[Array, ...]]:
        """Stream matching slabs, each valid until the next. The caller must close the stream."""
        numbers = panels[0].matrix.inner.blocks(panels[0].span)
        ahead = self._in_flight
        steps = (
            [
                partial(self._slab, panel, number, (place, step % ahead))
                for place, panel in enumerate(panels)
            ]
            for step, number in enumerate(numbers)
        )
        if ahead > 1:
            return self._read_ahead(steps, ahead)
        return (tuple(read() for read in reads) for reads in steps)

    def _read_ahead(
        self, steps: Iterable[Sequence[Callable[[], Array]]], ahead: int
    ) -> Generator[tuple[Array, ...]]:
        pending: deque[list[Future[Array]]] = deque()

        def oldest() -> tuple[Array, ...]:
            slabs = tuple(future.result() for future in pending[0])
            pending.popleft()
            return slabs

        try:
            for reads in steps:
                pending.append([self._readers.submit(read) for read in reads])
                if len(pending) == ahead:
                    yield oldest()
            while pending:
                yield oldest()
        finally:  # the buffers must not be written to once the next task has them
            wait([future for futures in pending for future in futures])

    def _slab(self, panel: Panel, number: int, buffer: Hashable) -> Array:
        held = self._held if self.holds(panel) else None
        if held is not None and number in held.slabs:
            return held.slabs[number]
        matrix, span = panel.matrix, panel.matrix.inner.span(number, number + 1)
        if held is None:
            slab = matrix.view(panel.rows, span, panel.dtype)
            if slab is None:
                slab = matrix.read(panel.rows, span, panel.dtype, self._buffers, buffer)
        else:
            place = number - matrix.inner.blocks(panel.span).start
            slab = held.slabs[number] = matrix.read(
                panel.rows, span, panel.dtype, held.buffers, place
            )
        if not matrix.is_cached:
            itemsize = matrix.side.source.dtype.itemsize
            # The size of a sparse slab is that of its stored entries, which each have an index.
            self.bytes_read += slab.size * (itemsize + SPARSE_INDEX_BYTES * matrix.sparse)
        return slab
