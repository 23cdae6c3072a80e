"""Where a parity share beats a copy: `adaptive` against `uncoded` on four emulated workers.

    python -m hcmm_dask.lab.bench.parity

Whether a copy helps depends on which worker straggles, so each is the victim once. Linux only.
"""

from __future__ import annotations

import statistics
import tempfile
from functools import partial
from typing import NamedTuple

from hcmm_dask.lab.bench.arena import Arena, open_arena
from hcmm_dask.lab.bench.cases import Extent, Product, Scenario, phases_of
from hcmm_dask.lab.bench.track import Contender, Track

WORKERS, SCHEMES = 4, ("adaptive", "uncoded")


class Setting(NamedTuple):
    name: str
    extent: Extent
    profile: tuple[int, ...] | None
    scenarios: tuple[Scenario, ...]


LARGE, SMALL = Extent(6144, 8192, 2048), Extent(1536, 98_304, 512)
SETTINGS = (
    Setting("3 of 2,048²", LARGE, (3,), ("healthy", "one-crawls", "one-freezes", "passing")),
    Setting("3 of 512²", SMALL, (3,), ("one-crawls",)),
    Setting("the planner's", LARGE, None, ("one-crawls",)),
)


def compare(arena: Arena, track: Track, setting: Setting) -> None:
    chunks = Extent(*(min(side, 1024) for side in setting.extent))
    workload = track.workload(Product(setting.extent, "float32", "float32", "AB", chunks, ()))
    healthy = workload.product.flops / arena.blas_rate("float32", 1)
    contenders: dict[str, Contender] = {
        name: partial(workload.with_hcmm, scheme=name, profile=setting.profile) for name in SCHEMES
    }
    for scenario in setting.scenarios:
        faults = (phases_of(scenario, WORKERS, healthy, seed) for seed in range(WORKERS))
        laps = track.rounds(contenders, workload, faults)
        seconds = ([lap.seconds for lap in own] for own in laps.values())
        cells = (f"{statistics.mean(own):.1f} s, {max(own):.1f} s" for own in seconds)
        decoded = sum(lap.tiles_decoded for lap in laps["adaptive"])
        print(f"| {setting.name} | {scenario} | {' | '.join(cells)} | {decoded} |", flush=True)


if __name__ == "__main__":
    with open_arena(None, WORKERS) as arena, tempfile.TemporaryDirectory() as folder:
        track = Track(arena, folder)
        print(f"Mean and worst of {WORKERS} runs, on {arena.description}\n")
        print("| Tiles | Scenario | adaptive | uncoded | Tiles decoded |\n|---|---|--:|--:|--:|")
        for setting in SETTINGS:
            compare(arena, track, setting)
