"""What every running node needs: a way to stop, a stopwatch, and a way to report a failure."""

from __future__ import annotations

import logging
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from distributed import get_worker

from hcmm_dask import internals
from hcmm_dask.errors import ClusterError, HcmmError
from hcmm_dask.planning.costs import Cost
from hcmm_dask.worker.specs import Failure

T = TypeVar("T")
logger = logging.getLogger("distributed.worker.hcmm")  # so the dashboard shows it


class Stopwatch:
    """Splits the time since it was made into reading, writing and the rest, which is computing."""

    def __init__(self) -> None:
        self._began = time.perf_counter()
        self._reading = self._writing = 0.0

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Count a block as reading. Blocks that are nested in it are not counted twice."""
        start, earlier = time.perf_counter(), self._reading
        yield
        self._reading = earlier + time.perf_counter() - start

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Count a block as writing."""
        start = time.perf_counter()
        yield
        self._writing += time.perf_counter() - start

    @property
    def spent(self) -> Cost:
        """The seconds of each kind that have passed so far."""
        computing = time.perf_counter() - self._began - self._reading - self._writing
        return Cost(self._reading, computing, self._writing)


class RunningTask:
    """The Dask task that the current thread is running."""

    def __init__(self) -> None:
        self.worker = get_worker()
        self.key = self.worker.get_current_task()
        self.stopwatch = Stopwatch()

    def checkpoint(self) -> None:
        """Raise if the task was released, since Dask cannot interrupt a thread."""
        if internals.is_released(self.worker, self.key):
            raise ClusterError("the task was released")


def guarded(work: Callable[[], T]) -> T | Failure:
    """Call `work`, and return any error as a `Failure`, from which the driver can recover."""
    try:
        return work()
    except Exception as error:
        if not isinstance(error, HcmmError):
            logger.error("A task failed:\n%s", traceback.format_exc())  # as text, without frames
        _drop_tracebacks(error)
        return Failure.of(error)


def _drop_tracebacks(error: BaseException | None) -> None:
    """Free the frames, which hold buffers in cycles that an idle worker may never collect."""
    while error is not None:
        earlier = error.__context__
        error.__traceback__ = error.__context__ = error.__cause__ = None
        error = earlier
