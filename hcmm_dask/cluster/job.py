"""What travels between the driver and the workers. None of it is matrix data."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Literal

from hcmm_dask.coding.codes import Code
from hcmm_dask.dispatch.messages import Work
from hcmm_dask.errors import ClusterError, HcmmError
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.precision import Precision
from hcmm_dask.planning import costs
from hcmm_dask.planning.blueprint import Blueprint
from hcmm_dask.planning.costs import Cost
from hcmm_dask.planning.tiling import Layer, Tiling
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.panels import Matrix
from hcmm_dask.storage.pieces import Pieces
from hcmm_dask.storage.source import Side

Step = Literal["encode", "multiply", "decode", "add", "write", "check"]


class Hooks:
    """Where experiments pace a worker or make it fail. These do nothing."""

    def around(
        self, step: Step, work: Work, checkpoint: Callable[[], None]
    ) -> AbstractContextManager[object]:
        """Wraps each step on its worker. `checkpoint` raises once the task is abandoned."""
        return nullcontext()

    def before_writing(self, values: Array) -> Array:
        return values


@dataclass(frozen=True, repr=False)
class Job:
    """What every task needs, sent to each worker once."""

    left: Matrix
    right: Matrix
    tiling: Tiling
    """Without its layers, which may be many. Each order brings its own."""
    precision: Precision
    code: Code
    input_epsilon: float
    slabs_in_flight: int
    held_bytes: int
    pieces: Location
    hooks: Hooks
    product: Matrix | None = None
    """A stored product to verify."""

    @classmethod
    def of(
        cls,
        blueprint: Blueprint,
        left: Side,
        right: Side,
        pieces: Location,
        *,
        skipna: bool,
        hooks: Hooks,
    ) -> Job:
        tiling = blueprint.tiling
        rows = Matrix(left, tiling.rows, tiling.inner, skipna)
        return cls(
            left=rows,
            right=rows if tiling.symmetric else Matrix(right, tiling.columns, tiling.inner, skipna),
            tiling=replace(tiling, layers=()),
            precision=blueprint.problem.precision,
            code=blueprint.code,
            input_epsilon=blueprint.input_epsilon,
            slabs_in_flight=costs.slabs_in_flight(blueprint.problem),
            held_bytes=blueprint.held_bytes,
            pieces=pieces,
            hooks=hooks,
        )


@dataclass(frozen=True, repr=False)
class Order:
    work: Work
    layer: Layer | None = None
    inputs: Pieces = field(default_factory=Pieces)
    seed: int = 0
    """Of the probes, so that a second audit repeats the first."""


@dataclass
class Receipt:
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

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        if isinstance(error, HcmmError):
            return cls(error)
        if isinstance(error, ImportError):
            return cls(ClusterError(f"cannot import what the job needs ({error})"), unfit=True)
        return cls(ClusterError(f"a task raised {type(error).__name__}: {error}"))
