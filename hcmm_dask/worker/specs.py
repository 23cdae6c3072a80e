"""What the driver tells the workers of a job and its tasks, and what they answer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from hcmm_dask.coding.codes import Code
from hcmm_dask.dispatch.messages import Work
from hcmm_dask.errors import ClusterError, HcmmError, SetupError, Spelling, current_spelling
from hcmm_dask.numerics.moments import Moments
from hcmm_dask.numerics.precision import DType, Precision
from hcmm_dask.ops.operation import Operation
from hcmm_dask.output.encoding import CellFormat
from hcmm_dask.output.pieces import Pieces
from hcmm_dask.planning import memory
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.planning.tiling import Layer, Tiling
from hcmm_dask.sources.cached import ChunkCache
from hcmm_dask.sources.matrix import Matrix
from hcmm_dask.sources.source import Chunk
from hcmm_dask.storage.locations import Location

if TYPE_CHECKING:
    from hcmm_dask.operands.request import Request


@dataclass(frozen=True, repr=False)
class JobSpec:
    """What every task needs, sent to each worker once."""

    left: Matrix
    right: Matrix
    tiling: Tiling
    """It comes without its layers, which may be many, so each task brings its own."""
    precision: Precision
    operation: Operation
    form: CellFormat
    code: Code
    input_epsilon: float
    slabs_in_flight: int
    held_bytes: int
    cache: ChunkCache | None
    pieces: Location | None
    """The folder for what tasks make. Without one, that stays in memory as their values."""
    stored: tuple[Matrix, ...] = ()
    """The arrays of a stored result that is to be verified."""
    spelling: Spelling = field(default_factory=current_spelling)
    """How the caller writes options, for the errors that name one."""

    @property
    def extras(self) -> list[DType]:
        """The dtypes of the arrays that the result has beside its values."""
        return [dtype for _, dtype in self.operation.traits.extras]

    @classmethod
    def of(cls, plan: ExecutionPlan, request: Request, pieces: Location | None) -> JobSpec:
        tiling, problem, sides = plan.tiling, plan.problem, request.contraction
        cache = ChunkCache(size) if (size := plan.reuse.cache_bytes) else None
        rows, columns = (
            Matrix(
                side, axis, tiling.inner, problem.traits.fills_gaps, stored.density is not None
            ).through(cache)
            for side, axis, stored in (
                (sides.left, tiling.rows, problem.left),
                (sides.right, tiling.right, problem.right),
            )
        )
        return cls(
            left=rows,
            right=rows if tiling.symmetric else columns,
            tiling=replace(tiling, layers=()),
            precision=plan.problem.precision,
            operation=request.operation,
            form=CellFormat.of(tiling, request.chunks, problem.compressed),
            code=plan.code,
            input_epsilon=plan.input_epsilon,
            slabs_in_flight=memory.slabs_in_flight(plan.problem),
            held_bytes=plan.held_bytes,
            cache=cache,
            pieces=pieces,
        )


@dataclass(frozen=True, repr=False)
class TaskSpec:
    """What one task needs beside the job."""

    work: Work
    layer: Layer | None = None
    inputs: Pieces = field(default_factory=Pieces)
    seed: int = 0
    """The seed of the probes, so that a second audit repeats the first."""
    moments: tuple[tuple[range, Moments], ...] = ()
    """Some rows of A and of B with their moments, if a survey has found them."""
    chunks: tuple[Chunk, ...] = ()
    """The chunks of operands that are the first of the task's dependencies."""
    given: Mapping[str, Any] = field(default_factory=dict)
    """The pieces that its other dependencies hold, by name. Its worker fills this in."""


@dataclass
class TaskResult:
    """What a task wrote and found, and what that took."""

    pieces: Pieces = field(default_factory=Pieces)
    spent: Cost = field(default_factory=Cost)
    encode_seconds: float = 0.0
    upload_seconds: float = 0.0
    """The last part of `spent`, during which the thread has gone on to its next task."""
    bytes_read: int = 0
    bytes_written: int = 0
    error_bound: float = 0.0
    passed: bool = True
    damaged: list[str] = field(default_factory=list)
    moments: Moments | None = None
    made: dict[str, Any] = field(default_factory=dict)
    """The pieces themselves, if they stay in memory. They then become the task's value."""


@dataclass(frozen=True)
class Failure:
    """A task's error. It is returned and not raised, since the run recovers and needs no log."""

    error: HcmmError
    unfit: bool = False
    """Whether the worker is set up in such a way that it can do none of the job."""
    lost: bool = False
    """Whether the task or its answer went missing, as when a worker dies."""
    out_of_memory: bool = False
    """Whether the task raised `MemoryError`."""

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        if isinstance(error, TaskFailedError):
            return error.failure
        if isinstance(error, SetupError):
            return cls(ClusterError(f"is not set up for the job ({error})"), unfit=True)
        if isinstance(error, HcmmError):
            return cls(error)
        if isinstance(error, ImportError):
            return cls(ClusterError(f"cannot import what the job needs ({error})"), unfit=True)
        wrapped = ClusterError(f"a task raised {type(error).__name__}: {error}")
        return cls(wrapped, out_of_memory=isinstance(error, MemoryError))


class TaskFailedError(ClusterError):
    """A failure that is raised, because others would take what the task returns for numbers."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure)
        self.failure = failure

    def __str__(self) -> str:
        return str(self.failure.error)
