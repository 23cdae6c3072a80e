"""What travels between the driver and the workers. None of it is matrix data."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from hcmm_dask.coding.codes import Code
from hcmm_dask.dispatch.messages import Work
from hcmm_dask.errors import ClusterError, HcmmError, SetupError
from hcmm_dask.numerics.kernels import Kernel
from hcmm_dask.numerics.precision import Precision
from hcmm_dask.output.pieces import Pieces
from hcmm_dask.planning import costs
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.planning.tiling import Layer, Tiling
from hcmm_dask.sources.cached import ChunkCache
from hcmm_dask.sources.matrix import Matrix
from hcmm_dask.sources.source import Side
from hcmm_dask.storage.locations import Location


@dataclass(frozen=True, repr=False)
class JobSpec:
    """What every task needs, sent to each worker once."""

    left: Matrix
    right: Matrix
    tiling: Tiling
    """Without its layers, which may be many. Each task brings its own."""
    precision: Precision
    kernel: Kernel
    code: Code
    input_epsilon: float
    slabs_in_flight: int
    held_bytes: int
    cache: ChunkCache | None
    pieces: Location
    product: Matrix | None = None
    """A stored product to verify."""

    @classmethod
    def of(
        cls,
        plan: ExecutionPlan,
        left: Side,
        right: Side,
        pieces: Location,
        *,
        skipna: bool,
    ) -> JobSpec:
        tiling = plan.tiling
        cache = ChunkCache(size) if (size := plan.reuse.cache_bytes) else None
        rows = Matrix(left, tiling.rows, tiling.inner, skipna).through(cache)
        columns = Matrix(right, tiling.columns, tiling.inner, skipna).through(cache)
        return cls(
            left=rows,
            right=rows if tiling.symmetric else columns,
            tiling=replace(tiling, layers=()),
            precision=plan.problem.precision,
            kernel=plan.problem.kernel,
            code=plan.code,
            input_epsilon=plan.input_epsilon,
            slabs_in_flight=costs.slabs_in_flight(plan.problem),
            held_bytes=plan.held_bytes,
            cache=cache,
            pieces=pieces,
        )


@dataclass(frozen=True, repr=False)
class TaskSpec:
    work: Work
    layer: Layer | None = None
    inputs: Pieces = field(default_factory=Pieces)
    seed: int = 0
    """Of the probes, so that a second audit repeats the first."""


@dataclass
class TaskResult:
    """What a task wrote and found, and what that took."""

    pieces: Pieces = field(default_factory=Pieces)
    spent: Cost = field(default_factory=Cost)
    encode_seconds: float = 0.0
    upload_seconds: float = 0.0
    """The end of `spent`, when the thread has gone on to its next task."""
    bytes_read: int = 0
    bytes_written: int = 0
    error_bound: float = 0.0
    passed: bool = True
    damaged: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Failure:
    """Returned and not raised: the run recovers, so workers' logs need no traceback."""

    error: HcmmError
    unfit: bool = False
    """Whether the worker is set up in such a way that it can do none of the job."""
    lost: bool = False
    """Whether the task or its answer went missing, as when a worker dies."""

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        if isinstance(error, SetupError):
            return cls(ClusterError(f"is not set up for the job ({error})"), unfit=True)
        if isinstance(error, HcmmError):
            return cls(error)
        if isinstance(error, ImportError):
            return cls(ClusterError(f"cannot import what the job needs ({error})"), unfit=True)
        return cls(ClusterError(f"a task raised {type(error).__name__}: {error}"))
