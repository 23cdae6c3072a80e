"""The sink of a product that stays in the cluster's memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from hcmm_dask.dispatch.messages import Add, Audit, Decode, Multiply, Verify, Work
from hcmm_dask.engine.driver import StayingResult
from hcmm_dask.errors import ClusterError
from hcmm_dask.memory.values import Value
from hcmm_dask.output.cells import name_in_memory, slots
from hcmm_dask.output.pieces import Pieces, Slot
from hcmm_dask.planning.tiling import Region, Tiling
from hcmm_dask.product.graph import SpecWithValues
from hcmm_dask.product.piece_index import PieceIndex
from hcmm_dask.worker.specs import TaskResult, TaskSpec


class ValueIndex(PieceIndex):
    """Knows which value holds each piece that counts, and drops a value once it has been used."""

    def __init__(self, tiling: Tiling, arrays: Sequence[str]) -> None:
        super().__init__(tiling, arrays, None, {})
        self._values: dict[str, Value] = {}

    def spec(self, work: Work, audited: TaskResult | None) -> SpecWithValues:
        if isinstance(work, Audit) and isinstance(audited, StayingResult):
            pieces = self._made_by(work.work)
            return SpecWithValues(super().spec(work, TaskResult(pieces)), [audited.value])
        if isinstance(work, Verify):
            spec = TaskSpec(work, inputs=Pieces(self._known(self._finished(work.region))))
        else:
            spec = super().spec(work, audited)
        names = *spec.inputs.cells.values(), *spec.inputs.shares.values()
        return SpecWithValues(spec, list({self._values[name]: None for name in names}))

    def keep(self, work: Work, result: TaskResult) -> None:
        if isinstance(work, Verify) and not result.passed:
            raise ClusterError(
                "a tile was wrong when it was computed again for a worker that had left; "
                "run the same call on other workers"
            )
        if not isinstance(result, StayingResult):
            return
        used = self.spec(work, None).spec.inputs
        for name in (*used.cells.values(), *used.shares.values()):
            del self._values[name]
        pieces = self._made_by(work)
        names = *pieces.cells.values(), *pieces.shares.values()
        self._values |= dict.fromkeys(names, result.value)
        super().keep(work, replace(result, pieces=pieces))

    def finished_cells(self) -> dict[Slot, Value]:
        """Return the value that holds each finished cell of each array of the result."""
        return {slot: self._values[name] for slot, name in self._cells.items() if slot.part is None}

    def _made_by(self, work: Work) -> Pieces:
        """Name the pieces that some work makes. Only whole layers are decoded in memory."""
        tiling = self._tiling
        match work:
            case Multiply(share=share) if tiling.gathered:
                return Pieces(shares={share: name_in_memory(share)})
            case Multiply(share=share):
                layer = tiling.layers[share.layer]
                made = self._slots(layer.tile(share.index), layer.part)
            case Decode(layer=number):
                made = self._slots(tiling.layers[number].region, tiling.layers[number].part)
            case Add(cell=cell):
                made = self._finished(tiling.result.region(cell))
        return Pieces({slot: name_in_memory(slot) for slot in made})

    def _finished(self, region: Region) -> Iterator[Slot]:
        return slots(self._tiling, region, None, len(self._arrays))
