"""What each layer has and lacks, and the decoding and adding that follow from it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

from hcmm_dask.coding.codes import Code, Grid, Share
from hcmm_dask.dispatch.messages import Add, Decode, Multiply, Work
from hcmm_dask.dispatch.policy import FollowUp, Policy
from hcmm_dask.planning.tiling import Cell, Region, Tiling

IsAccurate = Callable[[int, tuple[Share, ...], tuple[int, ...]], bool]
"""Whether these coded shares of a layer give its missing tiles within the tolerance."""


@dataclass(slots=True)
class LayerState:
    grid: Grid
    lacking: set[int]
    coded: list[Share] = field(default_factory=list)
    outstanding: dict[Multiply, None] = field(default_factory=dict)
    """Shares that were issued and have not come in."""
    decode: Decode | None = None
    decoded: int = 0
    done: bool = False

    @property
    def open(self) -> bool:
        """Whether it is still short of shares."""
        return not self.done and self.decode is None

    @property
    def shortfall(self) -> int:
        """Enough shares that decode badly leave a layer one short."""
        return max(1, len(self.lacking) - len(self.coded)) if self.open else 0

    @property
    def shares(self) -> int:
        return self.grid.tiles - len(self.lacking) - self.decoded + len(self.coded)


class LayeredPolicy(Policy):
    """What all schemes have in common. They differ in who gets which share."""

    def __init__(
        self,
        tiling: Tiling,
        code: Code,
        is_accurate: IsAccurate,
        resumed: Mapping[int, Collection[int]],
    ) -> None:
        self.tiling, self.code = tiling, code
        self.layers = [LayerState(x.grid, set(range(x.grid.tiles))) for x in tiling.layers]
        self.tiles_done = self.tiles_decoded = 0
        self._is_accurate = is_accurate
        self._unfinished = len(self.layers)
        self._parts_in: Counter[Cell] = Counter()
        self._opening = FollowUp()
        for layer, tiles in resumed.items():
            self._fill(layer, tiles, self._opening)

    @property
    def done(self) -> bool:
        return not self._unfinished

    def initial_work(self) -> Iterable[Work]:
        return self._opening.work_to_do

    def finished(self, work: Work) -> FollowUp:
        follow_up = FollowUp()
        match work:
            case Multiply():
                self._share_arrived(work, follow_up)
            case Decode(layer=layer):
                state = self.layers[layer]
                state.decoded = len(state.lacking)
                self.tiles_decoded += state.decoded
                everything = range(state.grid.tiles)
                self._fill(layer, everything if self.tiling.gathered else state.lacking, follow_up)
            case Add():
                self._unfinished -= 1
        return follow_up

    def issue(self, share: Share) -> Multiply:
        work = Multiply(share)
        self.layers[share.layer].outstanding[work] = None
        return work

    def _share_arrived(self, work: Multiply, follow_up: FollowUp) -> None:
        share = work.share
        state = self.layers[share.layer]
        state.outstanding.pop(work, None)
        if not share.plain:
            state.coded.append(share)
        elif self.tiling.gathered:
            state.lacking.remove(share.index)
        else:
            self._fill(share.layer, [share.index], follow_up)
        if not state.open or len(state.coded) < len(state.lacking):
            return
        missing = tuple(sorted(state.lacking))
        coded = tuple(state.coded) if missing else ()
        if not missing or self._is_accurate(share.layer, coded, missing):
            state.decode = Decode(share.layer, coded, missing)
            follow_up.work_to_do.append(state.decode)
            # A tile that goes straight to the output may yet beat the decode, so it runs on.
            if self.tiling.gathered:
                follow_up.obsolete += state.outstanding
                state.outstanding = {}

    def _fill(self, layer: int, tiles: Collection[int], follow_up: FollowUp) -> None:
        """These tiles are now in the output's cells."""
        state, geometry = self.layers[layer], self.tiling.layers[layer]
        self.tiles_done += len(tiles)
        if self.tiling.summands:
            whole = self.tiling.gathered
            for region in [geometry.region] if whole else map(geometry.tile, tiles):
                self._part_arrived(region, geometry.part, follow_up)
        state.lacking -= set(tiles)
        if not state.lacking:
            state.done = True
            self._unfinished -= 1
            follow_up.obsolete += [*state.outstanding, *([state.decode] if state.decode else [])]
            state.outstanding = {}

    def _part_arrived(self, region: Region, part: int, follow_up: FollowUp) -> None:
        for cell, _ in self.tiling.contributions(region, part):
            self._parts_in[cell] += 1
            if self._parts_in[cell] == self.tiling.summands:
                follow_up.work_to_do.append(Add(cell))
                self._unfinished += 1
