"""The decoding and adding that follow from the shares that have arrived."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping

from hcmm_dask.coding.codes import Code, Share
from hcmm_dask.dispatch.layer_state import IsAccurate, LayerState
from hcmm_dask.dispatch.messages import Add, Decode, Multiply, Work
from hcmm_dask.dispatch.policy import FollowUp, Policy
from hcmm_dask.planning.tiling import Cell, Region, Tiling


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
        self.layers = [LayerState(n, x.grid, is_accurate) for n, x in enumerate(tiling.layers)]
        self.tiles_done = self.tiles_decoded = 0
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
        """Note that a share is now awaited, and return the work of computing it."""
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
        if state.lacking:
            state.decode = state.decode_from(state.coded, state.lacking)
        else:  # the node that would decode a gathered layer also writes it
            state.decode = Decode(share.layer, (), ())
        if state.decode is not None:
            follow_up.work_to_do.append(state.decode)
            # A tile that goes straight to the output may yet beat the decode, so it runs on.
            if self.tiling.gathered:
                follow_up.obsolete += state.outstanding
                state.outstanding = {}

    def _fill(self, layer: int, tiles: Collection[int], follow_up: FollowUp) -> None:
        """Note that these tiles are now in the output's cells."""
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
        """Add up the cells for which this was the last partial result."""
        written = self.tiling.results(region, part)
        for cell in (cell for own, _ in written for cell in self.tiling.result.cells(own)):
            self._parts_in[cell] += 1
            if self._parts_in[cell] == self.tiling.summands:
                follow_up.work_to_do.append(Add(cell))
                self._unfinished += 1
