"""What a scheme decides: which work is needed, and who is offered it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from hcmm_dask.dispatch.messages import Multiply, Work
from hcmm_dask.planning.costs import Cost

Estimate = Callable[[Work], Cost]


@dataclass(frozen=True)
class Deadline:
    """An attempt is late after `grace` seconds plus `factor` times what it should take."""

    factor: float
    grace: float = 0.25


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


@dataclass
class FollowUp:
    work_to_do: list[Work] = field(default_factory=list)
    """Work that is now needed, and that any worker may do."""
    obsolete: list[Work] = field(default_factory=list)


@dataclass
class Review:
    withdrawn: list[Work] = field(default_factory=list)
    workers: Iterable[str] = ()
    """Those for whom there may be new work."""


class Policy:
    """The coordinator sees to deadlines, retries and audits. This base hands out no shares."""

    patience: Deadline | None = Deadline(factor=1.75)
    """None never counts an attempt as late."""

    pinned = False
    """Whether each work is for one worker. The policy then deals with failures itself, and is
    offered only the threads of workers that answered or that its `review` names."""
    now = 0.0
    """Kept by the coordinator."""

    @property
    def done(self) -> bool:
        raise NotImplementedError

    @property
    def next_review(self) -> float:
        return math.inf

    def review(self) -> Review:
        """After every event, and at `next_review`."""
        return Review()

    @property
    def backlog(self) -> float:
        """The cost of the shares that any worker could still be given."""
        return 0.0

    def initial_work(self) -> Iterable[Work]:
        return ()

    def needed(self, offer: Offer) -> Multiply | None:
        return None

    def spare(self, offer: Offer) -> Multiply | None:
        """A backup, for a thread that has nothing else to do."""
        return None

    def started(self, work: Work, expected_end: float) -> None:
        """Needed work has begun to run."""

    def measured(self, work: Work, spent: Cost) -> None:
        """A share took this long."""

    def finished(self, work: Work) -> FollowUp:
        raise NotImplementedError

    def lost(self, work: Multiply) -> None:
        """Nobody is expected to deliver this share now, though a late worker still might."""

    def failed(self, work: Multiply) -> None:
        """Of a pinned policy, just before `lost`."""

    def left(self, worker: str) -> None:
        """A worker is gone, with whatever it held."""

    def set_available(self, worker: str, threads: int, available: bool) -> None:
        """A worker has begun, or ceased, to be one that can be counted on."""


class TaskListPolicy(Policy):
    """A list of independent tasks."""

    def __init__(self, work_to_do: Iterable[Work]) -> None:
        self._remaining = dict.fromkeys(work_to_do)

    @property
    def done(self) -> bool:
        return not self._remaining

    def initial_work(self) -> Iterable[Work]:
        return list(self._remaining)

    def finished(self, work: Work) -> FollowUp:
        del self._remaining[work]
        return FollowUp()
