"""Which operation a user's options and operands stand for."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, Protocol

from hcmm_dask.ops.batched import BatchedDot
from hcmm_dask.ops.complete_pairs import CompletePairs, PairwiseCorrelation, PairwiseCovariance
from hcmm_dask.ops.dot import Dot
from hcmm_dask.ops.measures import Correlation, Cosine, Covariance, Measure
from hcmm_dask.ops.operation import Operation
from hcmm_dask.ops.sparse import SparseDot
from hcmm_dask.ops.top_k import TopK

MeasureName = Literal["dot", "covariance", "correlation", "cosine"]

_MEASURES: dict[str, type[Measure]] = {x.name: x for x in (Covariance, Correlation, Cosine)}
_OVER_COMPLETE_PAIRS: dict[str, type[CompletePairs]] = {
    x.name: x for x in (PairwiseCovariance, PairwiseCorrelation)
}
_substitute: ContextVar[Operation | None] = ContextVar("substitute", default=None)


class OperationOptions(Protocol):
    """The options that choose an operation."""

    @property
    def measure(self) -> MeasureName: ...

    @property
    def skipna(self) -> bool: ...

    @property
    def top_k(self) -> int | None: ...


def choose_operation(
    options: OperationOptions, *, sparse: bool = False, batched: bool = False
) -> Operation:
    """Build the operation. The kind of operands changes only how it computes, and not what."""
    scores = _substitute.get() or _scores(options, sparse, batched)
    return TopK(scores, options.top_k) if options.top_k else scores


@contextmanager
def substituted(operation: Operation) -> Iterator[None]:
    """Make the calls within this block compute `operation` in place of their measure.

    This private door lets an operation that is defined elsewhere run through the whole engine.
    """
    token = _substitute.set(operation)
    try:
        yield
    finally:
        _substitute.reset(token)


def _scores(options: OperationOptions, sparse: bool, batched: bool) -> Operation:
    if options.skipna and options.measure in _OVER_COMPLETE_PAIRS:
        return _OVER_COMPLETE_PAIRS[options.measure]()
    product = (SparseDot if sparse else BatchedDot if batched else Dot)(options.skipna)
    return product if options.measure == "dot" else _MEASURES[options.measure](product)
