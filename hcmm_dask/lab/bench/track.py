"""Timing one contender at a time on an arena, and checking what it wrote."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from distributed import Client
from fsspec.core import url_to_fs

from hcmm_dask.errors import ClusterError
from hcmm_dask.lab.bench.arena import Arena
from hcmm_dask.lab.bench.cases import SHAPES, Extent, Phase, Product, phases_of
from hcmm_dask.lab.bench.workload import GaveUp, Workload

Contender = Callable[[Client, str, float], int]

_WARM_UP_SCALE = 0.03
_LONGEST_SECONDS = 3600.0


class Lap(NamedTuple):
    seconds: float
    """Infinite if it was given up."""
    tiles_decoded: int = 0


class Track:
    """Operands and products go to a folder or URL that the arena's workers share."""

    def __init__(self, arena: Arena, folder: Path | str) -> None:
        self._arena, self._folder = arena, folder
        self._laps = itertools.count()
        self._small = Workload(SHAPES["square"].product.scaled(_WARM_UP_SCALE), f"{folder}/small")
        self.warm_up()

    def warm_up(self) -> None:
        """So that no contender is timed while a new worker imports its code."""
        small = self._small
        with_dask = partial(small.with_dask, block=small.product.dask_blocks[1])
        for contender in (small.with_hcmm, with_dask):
            self.time(contender, small)

    def workload(self, product: Product) -> Workload:
        """Its operands take the place of the last one's."""
        _remove(operands := f"{self._folder}/operands")
        return Workload(product, operands)

    def best_for_dask(self, workload: Workload) -> tuple[Extent, float]:
        """dask.array's fastest block on healthy workers, and its seconds."""
        best, best_block = _LONGEST_SECONDS, workload.product.dask_blocks[0]
        for block in workload.product.dask_blocks:
            lap = self.time(partial(workload.with_dask, block=block), workload, give_up=best)
            if lap.seconds < best:
                best, best_block = lap.seconds, block
        return best_block, best

    def rounds(
        self,
        contenders: Mapping[str, Contender],
        workload: Workload,
        phases: Iterable[Sequence[Phase]],
        give_up: float = _LONGEST_SECONDS,
    ) -> dict[str, list[Lap]]:
        """The contenders take turns, and meet the same faults in each round."""
        laps: dict[str, list[Lap]] = {name: [] for name in contenders}
        for faults in phases:
            for name, contender in contenders.items():
                laps[name].append(self.time(contender, workload, faults, give_up))
        return laps

    def time(
        self,
        contender: Contender,
        workload: Workload,
        phases: Sequence[Phase] = (),
        give_up: float = _LONGEST_SECONDS,
    ) -> Lap:
        """Without `phases`, the workers are healthy."""
        arena, folder = self._arena, f"{self._folder}/lap-{next(self._laps)}"
        out, lap = f"{folder}/out.zarr", Lap(math.inf)
        with arena.under(phases or phases_of("healthy", arena.workers, 0, 0)), suppress(GaveUp):
            began = time.monotonic()
            decoded = contender(arena.client, out, give_up)
            lap = Lap(time.monotonic() - began, decoded)
        if math.isfinite(lap.seconds) and not workload.is_right(out):
            raise ClusterError(f"{contender} gave a wrong product for {workload.product}")
        arena.settle()
        _remove(folder)
        return lap


def _remove(folder: str) -> None:
    filesystem, path = url_to_fs(folder)
    with suppress(OSError):  # it may not exist, or a task that was given up may still write to it
        filesystem.rm(path, recursive=True)
