"""The driver's account of which pieces count."""

from __future__ import annotations

import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator

from hcmm_dask.cluster.surveying import SurveyResults
from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.messages import Add, Audit, Decode, Inspect, Multiply, Work
from hcmm_dask.numerics.moments import Moments
from hcmm_dask.output.cells import slots
from hcmm_dask.output.journal import Journal
from hcmm_dask.output.metadata import INDEX, PRODUCT
from hcmm_dask.output.pieces import Pieces, Slot
from hcmm_dask.planning.tiling import Layer, Region, Tiling
from hcmm_dask.worker.specs import TaskResult, TaskSpec


class PieceIndex:
    def __init__(self, tiling: Tiling, journal: Journal, staged: dict[Slot, str]) -> None:
        self._tiling, self._journal = tiling, journal
        # Sums are cheap, so they are added up again and need no inspection.
        summed = tiling.summands > 0
        self._cells = {
            slot: name for slot, name in staged.items() if (slot.part is not None) == summed
        }
        self._shares: defaultdict[int, dict[Share, str]] = defaultdict(dict)
        self._seed = secrets.randbits(62)
        self.bytes_read = self.bytes_written = 0
        self.error_bound = 0.0
        self.survey: SurveyResults | None = None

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
                layer = self._tiling.layers[share.layer]
                region = layer.tile(share.index) if share.plain else layer.region
                return TaskSpec(work, layer, moments=self._moments(region))
            case Decode(layer=number) | Inspect(layer=number):
                layer = self._tiling.layers[number]
                cells = self._known(slots(self._tiling, layer.region, layer.part))
                inputs = Pieces(cells, dict(self._shares[number]))
                return TaskSpec(work, layer, inputs, moments=self._moments(layer.region))
            case Add(cell=cell):
                parts = range(self._tiling.summands)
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
        rows, columns, kept = self._tiling.rows, self._tiling.columns, self._tiling.kept
        chunks = {}
        for (cell, part), name in self._cells.items():
            if part is None:
                variable = INDEX if kept and cell.column else PRODUCT
                place = rows.coordinates(cell.row) + (
                    (0,) if kept else columns.coordinates(cell.column)
                )
                chunks["/".join([variable, "c", *map(str, place)])] = name
        if len(chunks) != (due := rows.count * (2 if kept else columns.count)):
            raise RuntimeError(f"{len(chunks)} of {due} chunks were computed")
        return chunks

    def _moments(self, region: Region) -> tuple[tuple[range, Moments], ...]:
        return self.survey.of(region) if self.survey else ()

    def _known(self, wanted: Iterable[Slot]) -> dict[Slot, str]:
        return {slot: self._cells[slot] for slot in wanted if slot in self._cells}

    def _units(self, layer: Layer) -> Iterator[tuple[Region, Iterable[int]]]:
        """The regions of a layer that are written at once, with their tiles."""
        tiles = range(layer.grid.tiles)
        if self._tiling.gathered:
            return iter([(layer.region, tiles)])
        return ((layer.tile(tile), [tile]) for tile in tiles)
