"""What a scheme decides: which work is needed, and who is offered it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Protocol

from hcmm_dask.dispatch.messages import Multiply, Work
from hcmm_dask.planning.costs import Cost

Estimate = Callable[[Work], Cost]


@dataclass(frozen=True)
class Deadline:
    """An attempt is late after `grace` seconds plus `factor` times what it should take."""

    factor: float
    grace: float = 0.25

    def allowed(self, expected: float) -> float:
        """Return the seconds that work may take if it is expected to take so many."""
        return self.grace + self.factor * expected


@dataclass(frozen=True)
class Offer:
    """A thread that could take work."""

    worker: str
    now: float
    suits: Callable[[Work], bool]
    """Whether this worker would finish the work in good time, and has not failed at it."""
    ahead: bool = False
    """Whether the work would wait behind what the thread is doing."""
    is_own: Callable[[Work], bool] = lambda work: False
    """Whether another of its worker's threads is at the work, so that it would protect nothing."""
    done_at: Callable[[str, float], float] = lambda worker, cost: 0.0
    """When a worker would be through with what it has, and with more work of this cost."""


class Locality(Protocol):
    """Says where the data of some work is, for a job whose operands are in the workers' memory."""

    def home(self, work: Work) -> str | None:
        """Name the worker that has most of the data, if one does."""

    def moving(self, worker: str, work: Work) -> float:
        """Estimate the cost of bringing to a worker what it lacks for the work."""


@dataclass
class FollowUp:
    """What follows from a finished piece of work."""

    work_to_do: list[Work] = field(default_factory=list)
    """Work that is now needed, and that any worker may do."""
    obsolete: list[Work] = field(default_factory=list)


@dataclass
class Review:
    """What a policy has changed its mind about."""

    withdrawn: list[Work] = field(default_factory=list)
    workers: Iterable[str] = ()
    """The workers for whom there may be new work."""


class Policy:
    """A scheme, as the coordinator sees it: what work is needed, and when the job is done.

    The coordinator sees to deadlines, retries and audits. This base class hands out no shares.
    """

    patience: Deadline | None = Deadline(factor=1.75)
    """If this is None, no attempt ever counts as late."""

    pinned = False
    """Whether each work is for one worker. The policy then deals with failures itself, and is
    offered only the threads of workers that answered or that its `review` names."""
    locality: Locality | None = None
    """If this is None, all work costs the same on any worker."""
    threads_wanted = 0
    """The threads that an adaptive cluster should provide, or 0 to go by the waiting work."""
    now = 0.0
    """The time of the latest event, which the coordinator sets."""

    @property
    def done(self) -> bool:
        raise NotImplementedError

    @property
    def next_review(self) -> float:
        return math.inf

    def review(self) -> Review:
        """Reconsider the work under way. This is called after every event and at `next_review`."""
        return Review()

    @property
    def backlog(self) -> float:
        """The cost of the shares that any worker could still be given."""
        return 0.0

    def initial_work(self) -> Iterable[Work]:
        """List the work that any worker may do from the start."""
        return ()

    def needed(self, offer: Offer) -> Multiply | None:
        """Choose a share that the job needs, for a thread that could take one."""
        return None

    def spare(self, offer: Offer) -> Multiply | None:
        """Choose a backup, for a thread that has nothing else to do."""
        return None

    def started(self, work: Work, expected_end: float) -> None:
        """Note that needed work has begun to run."""

    def measured(self, work: Work, spent: Cost) -> None:
        """Note how long a share took."""

    def finished(self, work: Work) -> FollowUp:
        """Count finished work, and say what follows from it."""
        raise NotImplementedError

    def lost(self, work: Multiply) -> None:
        """Note that nobody is expected to deliver this share, though a late worker still might."""

    def failed(self, work: Multiply, blames_data: bool) -> None:
        """Note that work raised an error. Only a pinned policy is told, just before `lost`."""

    def left(self, worker: str) -> None:
        """Note that a worker is gone, with whatever it held."""

    def set_available(self, worker: str, threads: int, available: bool) -> None:
        """Note that a worker has begun, or ceased, to be one that can be counted on."""


class TaskListPolicy(Policy):
    """The policy for a list of independent tasks, which any worker may do."""

    def __init__(self, work_to_do: Iterable[Work], locality: Locality | None = None) -> None:
        self._remaining, self.locality = dict.fromkeys(work_to_do), locality

    @property
    def done(self) -> bool:
        return not self._remaining

    def initial_work(self) -> Iterable[Work]:
        return list(self._remaining)

    def finished(self, work: Work) -> FollowUp:
        del self._remaining[work]
        return FollowUp()
