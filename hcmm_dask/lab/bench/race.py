"""Racing hcmm's default scheme, its uncoded scheme and dask.array on one cluster."""

from __future__ import annotations

import itertools
import math
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from hcmm_dask.errors import InputError, StorageError
from hcmm_dask.lab.bench.arena import Arena, open_arena
from hcmm_dask.lab.bench.cases import (
    SHAPES,
    Extent,
    Product,
    Scenario,
    limit_seconds,
    phases_of,
)
from hcmm_dask.lab.bench.results import CONTENDERS, BenchResults, Case, Run
from hcmm_dask.lab.bench.track import Contender, Track
from hcmm_dask.lab.bench.workload import Workload
from hcmm_dask.planning.plan import format_size

_PROBE_SECONDS = 1.5
_PATIENCE, _LEAST_PATIENCE_SECONDS = 4, 10.0  # the former in dask.array's healthy times


@dataclass(frozen=True)
class Settings:
    shapes: Sequence[str]
    scenarios: Sequence[Scenario]
    """If empty, each shape's own."""
    repeat: int
    scale: float
    workers: int
    threads: int
    give_up: float | None
    scheduler: str | None
    folder: Path | None


@dataclass(frozen=True)
class _Course:
    """A workload, and what was measured for it on healthy workers."""

    workload: Workload
    dask_block: Extent
    give_up: float


def run_bench(settings: Settings, tell: Callable[[str], None]) -> BenchResults:
    """`tell` hears of each step, since the whole takes minutes."""
    products = {name: SHAPES[name].product.scaled(settings.scale) for name in settings.shapes}
    cases = []
    with (
        scratch_folder(settings.folder, max(map(_disk_bytes, products.values()))) as folder,
        open_arena(settings.scheduler, settings.workers, settings.threads) as arena,
    ):
        tell(f"On {arena.description}")
        race = _Race(arena, folder, settings)
        for product, names in itertools.groupby(products, products.__getitem__):
            tell(f"Preparing {product}")
            course = race.prepare(product)
            for name in names:
                for scenario in settings.scenarios or SHAPES[name].scenarios:
                    cases.append(case := race.run(course, name, scenario))
                    cells = (f"{who} {case.cell(who)}" for who in CONTENDERS)
                    tell(f"  {name}, {scenario}: {', '.join(cells)}")
    return BenchResults(arena.description, settings.repeat, cases)


class _Race:
    def __init__(self, arena: Arena, folder: Path, settings: Settings) -> None:
        self._arena, self._track, self._settings = arena, Track(arena, folder), settings

    def prepare(self, product: Product) -> _Course:
        """Write the operands, and find dask.array's best chunks."""
        workload = self._track.workload(product)
        best_block, best = self._track.best_for_dask(workload)
        give_up = self._settings.give_up or max(_PATIENCE * best, _LEAST_PATIENCE_SECONDS)
        return _Course(workload, best_block, give_up)

    def run(self, course: _Course, shape: str, scenario: Scenario) -> Case:
        """The contenders take turns, and meet the same faults in each round."""
        workload, repeat = course.workload, self._settings.repeat
        contenders: dict[str, Contender] = {
            "hcmm": workload.with_hcmm,
            "uncoded": partial(workload.with_hcmm, scheme="uncoded"),
            "dask.array": partial(workload.with_dask, block=course.dask_block),
        }
        runs: dict[str, list[Run]] = {name: [] for name in contenders}
        for seed in range(repeat):
            healthy = self._limit(workload.product)  # afresh, since a machine's speed drifts
            phases = phases_of(scenario, self._arena.workers, healthy, seed)
            limit = limit_seconds(phases, healthy)
            for name, contender in contenders.items():
                if 2 * sum(math.isinf(run.seconds) for run in runs[name]) >= repeat:
                    continue  # its median is settled
                lap = self._track.time(contender, workload, phases, course.give_up)
                runs[name].append(Run(lap.seconds, limit, lap.tiles_decoded))
                if scenario == "one-dies":
                    self._track.warm_up()
        label = "as it is" if self._settings.scheduler else scenario
        product = str(workload.product)
        return Case(shape, label, product, course.dask_block, course.give_up, runs)

    def _limit(self, product: Product) -> float:
        """The seconds that BLAS alone would need on healthy workers."""
        seconds = _PROBE_SECONDS * min(self._settings.scale, 1)
        return product.flops / self._arena.blas_rate(product.working, seconds)


def _disk_bytes(product: Product) -> int:
    """At most: eight bytes an entry, of both operands and the result."""
    rows, inner, columns = product.extent
    return 8 * (rows * inner + inner * columns + rows * columns)


@contextmanager
def scratch_folder(parent: Path | None, size: int) -> Iterator[Path]:
    try:
        scratch = tempfile.TemporaryDirectory(
            prefix="hcmm-bench-", dir=parent, ignore_cleanup_errors=True
        )
    except OSError as error:
        raise StorageError(f"{parent} cannot be written ({error.strerror}); set --folder") from None
    with scratch as name:
        if size > (free := shutil.disk_usage(name).free):
            raise InputError(
                f"the bench needs up to {format_size(size)}, and {Path(name).parent} has "
                f"{format_size(free)} free; lower --scale or choose another --folder"
            )
        yield Path(name).absolute()
