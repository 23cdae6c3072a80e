"""The coordinator's vocabulary: kinds of work, the events it hears, the instructions it gives."""

from __future__ import annotations

from dataclasses import dataclass

from hcmm_dask.coding.codes import Share
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.tiling import Cell, Region


@dataclass(frozen=True, slots=True)
class Multiply:
    """Compute a share, encoding it first unless it is plain."""

    share: Share


@dataclass(frozen=True, slots=True)
class Decode:
    """Recover a layer's missing tiles from coded shares and from its other tiles."""

    layer: int
    coded: tuple[Share, ...]
    missing: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Add:
    """Sum a cell over the parts of the inner dimension, or merge its other partial results."""

    cell: Cell


@dataclass(frozen=True, slots=True)
class Audit:
    """Check what an attempt produced, before it counts."""

    attempt: int
    work: Multiply | Decode | Add


@dataclass(frozen=True, slots=True)
class Inspect:
    """Check that what an earlier run staged for a layer is intact."""

    layer: int


@dataclass(frozen=True, slots=True)
class Verify:
    """Check a region of a stored product."""

    region: Region


@dataclass(frozen=True, slots=True)
class Survey:
    """Find the moments of some rows of A, or of B, over a span of the inner dimension."""

    right: bool
    rows: range
    span: range


@dataclass(frozen=True, slots=True)
class Unpack:
    """Write some files of the plain copy of A, or of B."""

    right: bool
    files: range


@dataclass(frozen=True, slots=True)
class Ping:
    """Do nothing, which shows that a worker is alive and has a free thread."""


Work = Multiply | Decode | Add | Audit | Inspect | Verify | Survey | Unpack | Ping


@dataclass(frozen=True, slots=True)
class NewWorker:
    """A worker as the coordinator first hears of it."""

    name: str
    threads: int = 1
    slowness: float = 1.0
    """Its time for a task over a typical worker's, as far as is known from earlier runs."""


@dataclass(frozen=True, slots=True)
class Joined:
    """These workers can now be given work."""

    workers: tuple[NewWorker, ...]


@dataclass(frozen=True, slots=True)
class Left:
    """A worker died, retired or paused, and its unfinished work with it. It may join again."""

    worker: str


@dataclass(frozen=True, slots=True)
class Finished:
    """An attempt has delivered its result."""

    attempt: int
    spent: Cost | None
    """The seconds that it really took, if its worker has said so."""
    passed: bool = True
    """Whether an audit found the work right."""


@dataclass(frozen=True, slots=True)
class Failed:
    """An attempt has ended without a result."""

    attempt: int
    reason: str
    blames_data: bool = False
    unfit: bool = False
    """Whether the worker would fail at any other work too, and for good."""
    lost: bool = False
    """Whether it is only that no answer came, which says nothing of the work."""


@dataclass(frozen=True, slots=True)
class Stranded:
    """An attempt waits for data that will not come, through no fault of its own worker."""

    attempt: int
    suspects: tuple[str, ...] = ()
    """The workers that had the data, and seem to be frozen."""


@dataclass(frozen=True, slots=True)
class Tick:
    """Time has passed."""


Event = Joined | Left | Finished | Failed | Stranded | Tick


@dataclass(frozen=True, slots=True)
class Start:
    """Begin an attempt. A worker runs its attempts in the order of their numbers."""

    attempt: int
    worker: str
    work: Work
    spare: bool = False
    """Whether it only backs up work that is under way."""


@dataclass(frozen=True, slots=True)
class Stop:
    """Release an attempt that is no longer wanted."""

    attempt: int
    started: float
    """When it began to run, which is infinite if it never did."""


@dataclass(frozen=True, slots=True)
class Keep:
    """What this attempt produced counts. Nothing else that a worker writes ever does."""

    attempt: int


@dataclass(frozen=True, slots=True)
class GiveUp:
    """End the run, since some work fails on every worker that tries it."""

    reason: str
    blames_data: bool


Instruction = Start | Stop | Keep | GiveUp
