"""Making real workers freeze, die, fail, lie or dawdle. For POSIX systems."""

from __future__ import annotations

import os
import signal
import time
from collections.abc import Callable, Iterator, Mapping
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
from hcmm_dask.errors import StorageError
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.selection import Selection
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
"""Settings for many workers on few cores, where their watch on themselves adds up."""
_NAP = 0.01


class FaultyWorkers(LocalWorkers):
    """A local cluster whose workers can be signalled by name."""

    def freeze(self, *names: str) -> None:
        self._signal(names, signal.SIGSTOP)

    def thaw(self, *names: str) -> None:
        self._signal(names, signal.SIGCONT)

    def kill(self, *names: str) -> None:
        self._signal(names, signal.SIGKILL)

    @contextmanager
    def frozen(self, *names: str) -> Iterator[None]:
        self.freeze(*names)
        try:
            yield
        finally:
            self.thaw(*names)

    def _signal(self, names: tuple[str, ...], number: int) -> None:
        for name in names:
            self.processes[name].send_signal(number)


class Hooks:
    """Where experiments pace a worker or make it fail. These do nothing."""

    def around(
        self, step: Step, work: Work, checkpoint: Callable[[], None]
    ) -> AbstractContextManager[object]:
        """Wraps each step on its worker. `checkpoint` raises once the task is abandoned."""
        return nullcontext()

    def before_writing(self, values: Array) -> Array:
        return values

    def session(self, client: Client) -> Session:
        """Whose tasks all pass through these hooks."""
        return Session(client, partial(_HookedContext, self))


class _HookedContext(TaskContext):
    def __init__(self, hooks: Hooks, *arguments: Any) -> None:
        self._hooks = hooks
        super().__init__(*arguments)

    def step(self, step: Step) -> AbstractContextManager[object]:
        self.checkpoint()
        return self._hooks.around(step, self.spec.work, self.checkpoint)

    def put_cells(self, region: Region, part: int | None, values: Array) -> None:
        super().put_cells(region, part, self._hooks.before_writing(values))

    def put_selection(self, row: int, strip: int | None, selection: Selection) -> None:
        values = self._hooks.before_writing(selection.values)
        super().put_selection(row, strip, selection._replace(values=values))

    def put_share(self, share: Share, values: Array, *exponents: Array) -> None:
        super().put_share(share, self._hooks.before_writing(values), *exponents)


@dataclass(frozen=True)
class Paced(Hooks):
    """Stretches each multiply node to a set time, so that few cores can emulate many."""

    seconds: float
    slowness: Mapping[str, float] = field(default_factory=dict)
    """By worker name; 1 for all others."""

    def duration(self, work: Work) -> float:
        return self.seconds * self.slowness.get(str(get_worker().name), 1.0)

    @contextmanager
    def around(self, step: Step, work: Work, checkpoint: Callable[[], None]) -> Iterator[None]:
        end = time.monotonic() + (self.duration(work) if step == "multiply" else 0)
        yield
        while (left := end - time.monotonic()) > 0:
            checkpoint()
            time.sleep(min(left, _NAP))


@dataclass(frozen=True)
class Strike(Hooks):
    """Strikes the first worker to reach a step, and writes its name to the file `record`.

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
            time.sleep(_NAP)
