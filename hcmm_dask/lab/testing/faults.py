"""These tools make real workers freeze, die, fail, lie or run slowly, on POSIX systems."""

from __future__ import annotations

import os
import signal
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal

from distributed import Client, get_worker

from hcmm_dask.cluster.local import LocalWorkers
from hcmm_dask.cluster.session import Session
from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.messages import Work
from hcmm_dask.errors import ClusterError, StorageError
from hcmm_dask.lab.testing.confinement import confining_launcher
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.planning.tiling import Region
from hcmm_dask.worker.context import Step, TaskContext

QUIET_WORKERS = {
    f"DASK_DISTRIBUTED__{name}": value
    for name, value in [
        ("ADMIN__SYSTEM_MONITOR__GIL__ENABLED", "False"),
        ("ADMIN__SYSTEM_MONITOR__INTERVAL", "3s"),
        ("ADMIN__TICK__INTERVAL", "500ms"),
        ("WORKER__MEMORY__MONITOR_INTERVAL", "2s"),
        ("WORKER__PROFILE__ENABLED", "False"),
    ]
}
"""These settings make workers monitor themselves less, for many workers on few cores."""
_POLL_SECONDS = 0.01


class FaultyWorkers(LocalWorkers):
    """A local cluster whose workers can be frozen, killed and retired by name.

    Signals go only to this object's own child processes, and never to one that has been reaped. On
    Linux no worker outlives this process, even if it is frozen and this process is killed.
    """

    def __init__(
        self,
        workers: int | None = None,
        threads: int | None = None,
        *,
        hard_memory_limit: int | None = None,
        most_workers: int = 64,
        **settings: Any,
    ) -> None:
        """Dask only pauses a worker at its `memory_limit`. At the hard one, allocations fail."""
        super().__init__(workers, threads, **settings)
        self._confinement = confining_launcher(hard_memory_limit)
        self._most_workers = most_workers
        # A worker is killed when the thread that started it ends, so one thread starts them all.
        self._starter = ThreadPoolExecutor(1, "hcmm-worker-starter")

    def __exit__(self, *error: object) -> None:
        with self._starter:
            super().__exit__(*error)

    def add_worker(
        self, name: str | None = None, *, threads: int | None = None, launcher: Sequence[str] = ()
    ) -> str:
        """Start one more worker, unless `most_workers` are already running."""
        if len(self.living()) >= self._most_workers:
            raise ClusterError(f"{self._most_workers} workers are running; raise most_workers")
        confined = *self._confinement, *launcher
        start = partial(super().add_worker, name, threads=threads, launcher=confined)
        return self._starter.submit(start).result()

    def living(self) -> list[str]:
        """Return the names of the workers whose processes have not ended."""
        return sorted(name for name, one in self.processes.copy().items() if one.poll() is None)

    def freeze(self, *names: str) -> None:
        self._signal(names, signal.SIGSTOP)

    def thaw(self, *names: str) -> None:
        self._signal(names, signal.SIGCONT)

    def kill(self, *names: str) -> None:
        """Kill these workers at the same moment, and wait until their processes have ended."""
        self._signal(names, signal.SIGKILL)
        for name in names:
            self.processes[name].wait()

    def retire(self, *names: str) -> None:
        """Have the scheduler retire these workers, as an adaptive cluster does. Do not wait."""
        scheduler = self.cluster.scheduler
        scheduler.loop.add_callback(scheduler.retire_workers, names=list(names), close_workers=True)

    @contextmanager
    def frozen(self, *names: str) -> Iterator[None]:
        """Keep these workers frozen for the length of a block."""
        self.freeze(*names)
        try:
            yield
        finally:
            self.thaw(*names)

    def _signal(self, names: tuple[str, ...], number: int) -> None:
        for name in names:
            self.processes[name].send_signal(number)


class Hooks:
    """Subclasses slow a worker's tasks down or make them fail. This base changes nothing."""

    def around(
        self, step: Step, work: Work, checkpoint: Callable[[], None]
    ) -> AbstractContextManager[object]:
        """Wrap each step on its worker. `checkpoint` raises once the task is abandoned."""
        return nullcontext()

    def before_writing(self, values: Array) -> Array:
        """Return what a task writes in place of the values that it computed."""
        return values

    def session(self, client: Client) -> Session:
        """Return a session whose tasks all pass through these hooks."""
        return Session(client, partial(_HookedContext, self))


class _HookedContext(TaskContext):
    """A task's context that passes its steps and the values that it writes through hooks."""

    def __init__(self, hooks: Hooks, *arguments: Any) -> None:
        self._hooks = hooks
        super().__init__(*arguments)

    def step(self, step: Step) -> AbstractContextManager[object]:
        self.checkpoint()
        return self._hooks.around(step, self.spec.work, self.checkpoint)

    def put_cells(self, region: Region, part: int | None, values: Array, *others: Array) -> None:
        super().put_cells(region, part, self._hooks.before_writing(values), *others)

    def put_share(self, share: Share, values: Array, *exponents: Array) -> None:
        super().put_share(share, self._hooks.before_writing(values), *exponents)


@dataclass(frozen=True)
class Paced(Hooks):
    """These hooks stretch a step to a set time, so that few cores can emulate many."""

    seconds: float
    slowness: Mapping[str, float] = field(default_factory=dict)
    """This multiplies the time, by worker name. It is 1 for all other workers."""
    steps: tuple[Step, ...] = ("multiply",)

    def duration(self, work: Work) -> float:
        return self.seconds * self.slowness.get(str(get_worker().name), 1.0)

    @contextmanager
    def around(self, step: Step, work: Work, checkpoint: Callable[[], None]) -> Iterator[None]:
        end = time.monotonic() + (self.duration(work) if step in self.steps else 0)
        yield
        while (left := end - time.monotonic()) > 0:
            checkpoint()
            time.sleep(min(left, _POLL_SECONDS))


@dataclass(frozen=True)
class Strike(Hooks):
    """These hooks strike the first worker to reach a step, and name it in the file `record`.

    "hang" blocks the thread until that file is removed. "fail" and "lie" last for the whole job.
    """

    step: Step
    fault: Literal["freeze", "die", "hang", "fail", "lie"]
    record: Path
    pace: Hooks = field(default_factory=Hooks)

    @property
    def victim(self) -> str:
        return str(self.record.readlink())

    @contextmanager
    def around(self, step: Step, work: Work, checkpoint: Callable[[], None]) -> Iterator[None]:
        if step == self.step:
            self._strike(first=self._claim())
        with self.pace.around(step, work, checkpoint):
            yield

    def before_writing(self, values: Array) -> Array:
        if self.fault != "lie" or not self._is_victim():
            return values
        wrong = values.copy()
        wrong[-1:, -1:] = 2 * wrong[-1:, -1:] + 1000
        return wrong

    def _claim(self) -> bool:
        try:
            self.record.symlink_to(str(get_worker().name))  # atomic, and holds the name
        except FileExistsError:
            return False
        return True

    def _is_victim(self) -> bool:
        return self.record.is_symlink() and self.victim == str(get_worker().name)

    def _strike(self, first: bool) -> None:
        if self.fault == "fail" and self._is_victim():
            raise StorageError(f"{self.victim} cannot read, because a fault was injected")
        if first and self.fault in ("freeze", "die"):
            os.kill(os.getpid(), signal.SIGSTOP if self.fault == "freeze" else signal.SIGKILL)
        while first and self.fault == "hang" and self.record.is_symlink():
            time.sleep(_POLL_SECONDS)
