"""The driver's account of which pieces count."""

from __future__ import annotations

import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.messages import Add, Audit, Decode, Inspect, Multiply, Work
from hcmm_dask.numerics.moments import Moments
from hcmm_dask.output.cells import array_and_cell, slots
from hcmm_dask.output.journal import Journal
from hcmm_dask.output.pieces import Pieces, Slot
from hcmm_dask.planning.tiling import Layer, Region, Tiling
from hcmm_dask.worker.specs import TaskResult, TaskSpec


class PieceIndex:
    """The sink of a product: it knows the pieces that count, and tells tasks of them."""

    def __init__(
        self,
        tiling: Tiling,
        arrays: Sequence[str],
        journal: Journal | None,
        staged: dict[Slot, str],
    ) -> None:
        """`arrays` names those of the result. Only a stored one has a `journal`, or is `staged`."""
        self._tiling, self._arrays, self._journal = tiling, arrays, journal
        # Sums are cheap, so they are added up again and need no inspection.
        summed = tiling.summands > 0
        self._cells = {
            slot: name for slot, name in staged.items() if (slot.part is not None) == summed
        }
        self._shares: defaultdict[int, dict[Share, str]] = defaultdict(dict)
        self._seed = secrets.randbits(62)
        self.bytes_read = self.bytes_written = 0
        self.error_bound = 0.0
        self.moments: Sequence[Moments] = ()
        """What a survey found of A, and of B unless it is the same. Each task gets its rows."""

    def finished_tiles(self) -> dict[int, list[int]]:
        """Return, by layer, the tiles whose every piece is staged. Other pieces cease to count."""
        finished: dict[int, list[int]] = {}
        whole: dict[Slot, str] = {}
        for number, layer in enumerate(self._tiling.layers if self._cells else ()):
            for region, tiles in self._units(layer):
                own = list(self._slots(region, layer.part))
                if all(slot in self._cells for slot in own):
                    finished.setdefault(number, []).extend(tiles)
                    whole |= {slot: self._cells[slot] for slot in own}
        self._cells = whole
        return finished

    def spec(self, work: Work, audited: TaskResult | None) -> Any:
        match work:
            case Multiply(share=share):
                layer = self._tiling.layers[share.layer]
                region = layer.tile(share.index) if share.plain else layer.region
                return TaskSpec(work, layer, moments=self._moments(region))
            case Decode(layer=number) | Inspect(layer=number):
                layer = self._tiling.layers[number]
                cells = self._known(self._slots(layer.region, layer.part))
                inputs = Pieces(cells, dict(self._shares[number]))
                return TaskSpec(work, layer, inputs, moments=self._moments(layer.region))
            case Add(cell=cell):
                parts = range(self._tiling.summands)
                return TaskSpec(
                    work, inputs=Pieces(self._known(Slot(cell, part) for part in parts))
                )
            case Audit() if audited is not None:
                layer_of_work = PieceIndex.spec(self, work.work, None).layer
                return TaskSpec(work, layer_of_work, audited.pieces, self._seed + work.attempt)
        return TaskSpec(work)

    def keep(self, work: Work, result: TaskResult) -> None:
        """Let a task's pieces count. The first in a slot stays, as a decode may be reading it."""
        self.bytes_read += result.bytes_read
        self.bytes_written += result.bytes_written
        self.error_bound = max(self.error_bound, result.error_bound)
        if result.damaged:
            damaged = set(result.damaged)
            self._cells = {slot: name for slot, name in self._cells.items() if name not in damaged}
        new = {slot: name for slot, name in result.pieces.cells.items() if slot not in self._cells}
        self._cells |= new
        for share, name in result.pieces.shares.items():
            self._shares[share.layer][share] = name
        spent = self._shares.pop(work.layer).values() if isinstance(work, Decode) else ()
        if self._journal is not None:
            self._journal.record(new, spent)

    def chunks(self) -> dict[str, str]:
        """Return the name of the piece for every chunk key of the result."""
        rows, columns = self._tiling.rows, self._tiling.result.columns
        chunks = {}
        for slot, name in self._cells.items():
            if slot.part is None:
                array, cell = array_and_cell(self._tiling, slot)
                place = rows.coordinates(cell.row) + columns.coordinates(cell.column)
                chunks["/".join([self._arrays[array], "c", *map(str, place)])] = name
        if len(chunks) != (due := len(self._arrays) * rows.count * columns.count):
            raise RuntimeError(f"{len(chunks)} of {due} chunks were computed")
        return chunks

    def _slots(self, tiles: Region, part: int) -> Iterator[Slot]:
        for region, summand in self._tiling.results(tiles, part):
            yield from slots(self._tiling, region, summand, len(self._arrays))

    def _moments(self, region: Region) -> tuple[tuple[range, Moments], ...]:
        if not self.moments:
            return ()
        sides = (region.rows, self.moments[0]), (self._tiling.right_rows(region), self.moments[-1])
        return tuple((rows, side.of_rows(slice(rows.start, rows.stop))) for rows, side in sides)

    def _known(self, wanted: Iterable[Slot]) -> dict[Slot, str]:
        return {slot: self._cells[slot] for slot in wanted if slot in self._cells}

    def _units(self, layer: Layer) -> Iterator[tuple[Region, Iterable[int]]]:
        """Yield the regions of a layer that are written at once, with their tiles."""
        tiles = range(layer.grid.tiles)
        if self._tiling.gathered:
            return iter([(layer.region, tiles)])
        return ((layer.tile(tile), [tile]) for tile in tiles)
