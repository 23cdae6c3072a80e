"""The harness that times every benchmark, under scripted faults, and checks every result."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from hcmm_dask.errors import ClusterError
from hcmm_dask.lab.bench.cases import Phase
from hcmm_dask.lab.bench.clusters import BenchCluster

LONGEST_SECONDS = 3600.0


class OutOfTimeError(Exception):
    """A contender was given up. The harness records this as an infinite time."""


@dataclass(frozen=True)
class Contender:
    """One way to do a benchmark's job. Only `run` is timed."""

    name: str
    run: Callable[[float], Any]
    """This does the job. It may raise `OutOfTimeError` after the seconds that it is given."""
    is_right: Callable[[Any], bool]
    """This checks what `run` returned."""
    reset: Callable[[], object] = lambda: None
    """This is called after each run, so that the next one starts from the same state."""


class Timing(NamedTuple):
    """What one run of one contender took."""

    seconds: float
    """This is infinite if the run was given up."""
    tiles_decoded: int = 0


def median_seconds(timings: Iterable[Timing]) -> float:
    return statistics.median(timing.seconds for timing in timings)


class Harness:
    """Times contenders on one cluster."""

    def __init__(self, cluster: BenchCluster) -> None:
        self.cluster = cluster
        self._warm_ups: Sequence[Contender] = ()

    def warm_up(self, contenders: Sequence[Contender]) -> None:
        """Run small jobs now and after each death, so that nobody is timed while workers import."""
        self._warm_ups = contenders
        self.cluster.preload("dask.array")
        for contender in contenders:
            self.time(contender)

    def time(
        self, contender: Contender, faults: Sequence[Phase] = (), give_up: float = LONGEST_SECONDS
    ) -> Timing:
        """Time one run, and raise if its result is wrong. Without `faults`, workers are healthy."""
        timing, result = Timing(math.inf), None
        with self.cluster.under(faults), suppress(OutOfTimeError):
            began = time.monotonic()
            result = contender.run(give_up)
            timing = Timing(time.monotonic() - began, getattr(result, "tiles_decoded", 0))
        if math.isfinite(timing.seconds) and not contender.is_right(result):
            raise ClusterError(f"the contender {contender.name} gave a wrong result")
        contender.reset()
        if faults and None in faults[-1].speeds:  # a new worker has replaced a dead one
            self.warm_up(self._warm_ups)
        return timing

    def rounds(
        self,
        contenders: Sequence[Contender],
        count: int,
        faults: Callable[[int], Sequence[Phase]] = lambda number: (),
        give_up: float = LONGEST_SECONDS,
    ) -> Mapping[str, list[Timing]]:
        """Let the contenders take turns, since a machine's speed drifts. Return timings by name.

        All meet the same faults in a round, which `faults` gives for the round's number. One that
        was given up in half of the rounds sits out the rest, because its median is settled.
        """
        timings: dict[str, list[Timing]] = {contender.name: [] for contender in contenders}
        for number in range(count):
            phases = faults(number)
            for contender in contenders:
                own = timings[contender.name]
                if 2 * sum(math.isinf(timing.seconds) for timing in own) < count:
                    own.append(self.time(contender, phases, give_up))
        return timings
