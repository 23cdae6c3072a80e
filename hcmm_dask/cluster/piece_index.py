"""The driver's account of which pieces count."""

from __future__ import annotations

import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator

from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.messages import Add, Audit, Decode, Inspect, Multiply, Work
from hcmm_dask.output.cells import slots
from hcmm_dask.output.journal import Journal
from hcmm_dask.output.metadata import PRODUCT
from hcmm_dask.output.pieces import Pieces, Slot
from hcmm_dask.planning.tiling import Layer, Region, Tiling
from hcmm_dask.worker.specs import TaskResult, TaskSpec


class PieceIndex:
    def __init__(self, tiling: Tiling, journal: Journal, staged: dict[Slot, str]) -> None:
        self._tiling, self._journal = tiling, journal
        # Sums are cheap, so they are added up again and need no inspection.
        summed = len(self._tiling.parts) > 1
        self._cells = {
            slot: name for slot, name in staged.items() if (slot.part is not None) == summed
        }
        self._shares: defaultdict[int, dict[Share, str]] = defaultdict(dict)
        self._seed = secrets.randbits(62)
        self.bytes_read = self.bytes_written = 0
        self.error_bound = 0.0

    def finished_tiles(self) -> dict[int, list[int]]:
        """By layer, the tiles whose every piece is staged. Other pieces cease to count."""
        finished: dict[int, list[int]] = {}
        whole: dict[Slot, str] = {}
        for number, layer in enumerate(self._tiling.layers if self._cells else ()):
            for region, tiles in self._units(layer):
                own = list(slots(self._tiling, region, layer.part))
                if all(slot in self._cells for slot in own):
                    finished.setdefault(number, []).extend(tiles)
                    whole |= {slot: self._cells[slot] for slot in own}
        self._cells = whole
        return finished

    def spec(self, work: Work, audited: TaskResult | None) -> TaskSpec:
        match work:
            case Multiply(share=share):
                return TaskSpec(work, self._tiling.layers[share.layer])
            case Decode(layer=number) | Inspect(layer=number):
                layer = self._tiling.layers[number]
                cells = self._known(slots(self._tiling, layer.region, layer.part))
                return TaskSpec(work, layer, Pieces(cells, dict(self._shares[number])))
            case Add(cell=cell):
                parts = range(len(self._tiling.parts))
                return TaskSpec(
                    work, inputs=Pieces(self._known(Slot(cell, part) for part in parts))
                )
            case Audit() if audited is not None:
                layer_of_work = self.spec(work.work, None).layer
                return TaskSpec(work, layer_of_work, audited.pieces, self._seed + work.attempt)
        return TaskSpec(work)

    def keep(self, work: Work, result: TaskResult) -> None:
        """The first piece to fill a slot stays, since a decode may be reading it."""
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
        self._journal.record(new, spent)

    def chunks(self) -> dict[str, str]:
        """The piece for every chunk key of the product."""
        rows, columns = self._tiling.rows, self._tiling.columns
        chunks = {}
        for (cell, part), name in self._cells.items():
            if part is None:
                coordinates = rows.coordinates(cell.row) + columns.coordinates(cell.column)
                chunks["/".join([PRODUCT, "c", *map(str, coordinates)])] = name
        if len(chunks) != rows.count * columns.count:
            raise RuntimeError(
                f"{len(chunks)} of {rows.count * columns.count} chunks were computed"
            )
        return chunks

    def _known(self, wanted: Iterable[Slot]) -> dict[Slot, str]:
        return {slot: self._cells[slot] for slot in wanted if slot in self._cells}

    def _units(self, layer: Layer) -> Iterator[tuple[Region, Iterable[int]]]:
        """The regions of a layer that are written at once, with their tiles."""
        tiles = range(layer.grid.tiles)
        if self._tiling.gathered:
            return iter([(layer.region, tiles)])
        return ((layer.tile(tile), [tile]) for tile in tiles)
