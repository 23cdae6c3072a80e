"""The soak's cluster, and the saboteur that strikes its workers at random."""

from __future__ import annotations

import random
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from hcmm_dask import release
from hcmm_dask.lab.testing.faults import QUIET_WORKERS, FaultyWorkers

THREADS = 1, 1, 1, 1, 2, 3
"""The cluster has one sound worker for each of these numbers of threads."""
MOST_NEWCOMERS = 2
MEMORY_LIMIT, HARD_MEMORY_LIMIT = 2**30, 3 * 2**29

_OTHER_RELEASE = "of-another-release"
_FAULT_WEIGHTS = {"freeze": 6, "thaw": 3, "kill": 1}
_MEAN_SECONDS_BETWEEN_FAULTS = 0.12


class SoakCluster(FaultyWorkers):
    """Six sound workers, and one more that claims to run another release."""

    def __init__(self) -> None:
        super().__init__(
            1,
            THREADS[0],
            memory_limit=MEMORY_LIMIT,
            hard_memory_limit=HARD_MEMORY_LIMIT,
            most_workers=len(THREADS) + MOST_NEWCOMERS + 1,
            environment=QUIET_WORKERS,
        )
        self.sound: list[str] = []
        """This names the sound workers, in the order of `THREADS`."""

    def __enter__(self) -> SoakCluster:
        super().__enter__()
        try:
            self.sound = [*self.processes, *(self.add_worker(threads=n) for n in THREADS[1:])]
            self.wait_for([self.add_worker(_OTHER_RELEASE)])
            (odd,) = (at for at, one in self.members().items() if one.name == _OTHER_RELEASE)
            self.client.run(_change_release, workers=[odd])
        except BaseException:
            self.__exit__()
            raise
        return self

    def replace(self, name: str) -> None:
        """Kill a sound worker, and start one with as many threads in its place."""
        place = self.sound.index(name)
        self.kill(name)
        self.sound[place] = self.add_worker(threads=THREADS[place])

    def mend(self, asked_to_leave: set[str]) -> None:
        """Bring the cluster back to how it began, and wait until all of its workers are there."""
        self.thaw(*self.living())
        self.kill(*set(self.living()) - {*self.sound, _OTHER_RELEASE})
        for name in asked_to_leave.intersection(self.sound):
            self.replace(name)
        self.wait_for(self.sound)


class Saboteur:
    """Freezes, thaws and kills workers at random during one run, but leaves one alone."""

    def __init__(self, cluster: SoakCluster, seed: int) -> None:
        self._cluster, self._draw = cluster, random.Random(seed)
        self._survivor, *self._victims = self._draw.sample(cluster.sound, len(cluster.sound))
        self._lock = threading.Lock()
        self._may_begin, self._finished = threading.Event(), threading.Event()
        self.faults: list[tuple[float, str]] = []
        """This has the `time.monotonic` and the kind of each fault."""
        self.asked_to_leave: set[str] = set()

    @contextmanager
    def lurking(self) -> Iterator[None]:
        """Strike from another thread, from the first call of `begin` to the end of the block."""
        with ThreadPoolExecutor(1) as thread:
            striking = thread.submit(self._strike_until_finished)
            try:
                yield
            finally:
                self._finished.set()
                self._may_begin.set()
            striking.result()

    def begin(self, progress: object = None) -> None:
        """Let the faults begin. As a job's `progress`, this waits until the job is planned."""
        self._may_begin.set()

    def add_newcomers(self) -> None:
        """Start some more workers together, and wait until they have joined."""
        with self._lock:  # other faults pause, or they would leave no worker to remove afterwards
            count = self._draw.randint(1, MOST_NEWCOMERS)
            self._cluster.wait_for([self._cluster.add_worker() for _ in range(count)])
            self._record("join", count)

    def remove_several(self) -> None:
        """Make several workers leave at the same moment. Some retire and the others die."""
        with self._lock:
            joined = {member.name for member in self._cluster.members().values()}
            exposed = sorted(joined & {*self._cluster.living()} - {self._survivor, _OTHER_RELEASE})
            count = min(self._draw.randint(2, 4), len(exposed))
            leaving = self._draw.sample(exposed, count)
            self._victims = [name for name in self._victims if name not in leaving]
            self.asked_to_leave.update(leaving)
            retiring = self._draw.randint(0, count)
            self._cluster.retire(*leaving[:retiring])
            self._cluster.kill(*leaving[retiring:])
            self._record("retire", retiring)
            self._record("kill", count - retiring)

    def _strike_until_finished(self) -> None:
        self._may_begin.wait()
        delay = self._draw.uniform(0, _MEAN_SECONDS_BETWEEN_FAULTS)
        while not self._finished.wait(delay):
            with self._lock:
                if self._victims:
                    self._strike(self._draw.choice(self._victims))
                delay = self._draw.expovariate(1 / _MEAN_SECONDS_BETWEEN_FAULTS)

    def _strike(self, victim: str) -> None:
        (fault,) = self._draw.choices(list(_FAULT_WEIGHTS), list(_FAULT_WEIGHTS.values()))
        getattr(self._cluster, fault)(victim)
        self._record(fault)
        if fault == "kill":
            # Replacements are spared, which bounds the processes that one run can start.
            self._victims.remove(victim)
            self._cluster.replace(victim)

    def _record(self, fault: str, count: int = 1) -> None:
        self.faults += [(time.monotonic(), fault)] * count


def _change_release() -> None:
    release.RELEASE = "0"
