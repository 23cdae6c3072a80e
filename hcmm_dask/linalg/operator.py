"""A persisted matrix as SciPy's `LinearOperator`."""

from __future__ import annotations

import weakref
from contextlib import ExitStack, closing
from typing import Any, NoReturn, Self

import dask
import numpy as np
from scipy.sparse.linalg import LinearOperator

from hcmm_dask.cluster.nesting import outside_thread_pool
from hcmm_dask.cluster.session import Session
from hcmm_dask.memory.delivery import Delivery, taken
from hcmm_dask.memory.waiting import require_repeatable
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.operands.in_memory import as_numpy
from hcmm_dask.operands.kinds import require_numbers
from hcmm_dask.operands.labels.disagreement import warn_of_thin_labels
from hcmm_dask.operands.opening import open_operand
from hcmm_dask.operands.operand import Operand
from hcmm_dask.options import Options
from hcmm_dask.persisted.loading import load, require_entries, working_precision
from hcmm_dask.persisted.matrix import Multiplier
from hcmm_dask.report.displays import metered
from hcmm_dask.report.report import OperatorReport
from hcmm_dask.sources.derived import as_stored
from hcmm_dask.sources.source import Side
from hcmm_dask.storage.patience import requests_limited_to


class _MaskAwareOperator(LinearOperator):
    """An operator that reads its thin operands as `multiply` reads any array.

    SciPy would drop a mask before the operator saw it, and use the values underneath. So every
    way in converts its operand first, and so does every expression such as `op.H @ op`.
    """

    _masked_as: float = np.nan

    def dot(self, x: Any) -> Any:
        return _wrapped(super().dot(self._operand(x)))

    def matvec(self, x: Any) -> Any:
        return super().matvec(self._operand(x))

    def rmatvec(self, x: Any) -> Any:
        return super().rmatvec(self._operand(x, summed=0))

    def matmat(self, X: Any) -> Any:  # noqa: N803 (SciPy's name)
        return super().matmat(self._operand(X))

    def rmatmat(self, X: Any) -> Any:  # noqa: N803
        return super().rmatmat(self._operand(X, summed=0))

    def __rmul__(self, x: Any) -> Any:
        return _wrapped(super().__rmul__(self._operand(x, summed=0, own=-1)))

    def __add__(self, x: Any) -> Any:
        return _wrapped(super().__add__(x))

    def __truediv__(self, other: Any) -> Any:
        return _wrapped(super().__truediv__(other))

    def __pow__(self, p: Any) -> Any:
        return _wrapped(super().__pow__(p))

    def __neg__(self) -> Any:
        return _wrapped(super().__neg__())

    def _compare_labels(self, given: Any, summed: int, own: int) -> None:
        """Warn if the operand's labels show that a product by position is not what was meant."""

    def _operand(self, given: Any, summed: int = 1, own: int = 0) -> Any:
        """Convert an operand whose axis `own` is summed with this operator's axis `summed`."""
        if isinstance(given, LinearOperator) or np.isscalar(given):
            return given
        if (shape := getattr(given, "shape", ())) and shape[own] == self.shape[summed]:
            self._compare_labels(given, summed, own)
        values = as_numpy(given.compute() if dask.is_dask_collection(given) else given)
        require_numbers("the thin operand", values.dtype)
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values + 0.0 if self._masked_as else values, self._masked_as)
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        return values.view(np.matrix) if isinstance(given, np.matrix) else values


class _Expression(_MaskAwareOperator):
    """A sum, product or multiple of operators, which SciPy's own classes compute."""

    def __init__(self, operator: Any) -> None:
        super().__init__(operator.dtype, operator.shape)  # type: ignore[call-arg]
        self._operator, self.args = operator, getattr(operator, "args", ())

    def _matmat(self, thin: Any) -> Any:
        return self._operator.matmat(thin)

    def _matvec(self, vector: Any) -> Any:
        return self._operator.matvec(vector)

    def _adjoint(self) -> Any:
        return _Expression(self._operator.H)

    def _transpose(self) -> Any:
        return _Expression(self._operator.T)


def _wrapped(result: Any) -> Any:
    return _Expression(result) if isinstance(result, LinearOperator) else result


class PersistedMatrix(_MaskAwareOperator):
    """A matrix in the workers' memory, which multiplies NumPy vectors and thin matrices.

    `op.T` and `op.H` are views, and the workers are freed when the last view goes. Products are as
    accurate as the matrix's dtype: a float32 matrix gives float32 accuracy with float64 vectors
    too, though a solver may report a smaller residual than that.
    """

    def __init__(
        self,
        matrix: Multiplier,
        labels: Operand,
        transposed: bool = False,
        conjugated: bool = False,
    ) -> None:
        rows, columns = matrix.shape
        shape = (columns, rows) if transposed else (rows, columns)
        super().__init__(matrix.dtype, shape)  # type: ignore[call-arg]  # the stubs have only __new__
        self._matrix, self._transposed, self._conjugated = matrix, transposed, conjugated
        self._labels = labels
        self._masked_as = 0 if matrix.options.skipna else np.nan

    @property
    def report(self) -> OperatorReport:
        """An account of all products so far."""
        return self._matrix.run.report()

    def close(self) -> None:
        """Free the workers' memory."""
        self._matrix.run.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a persisted matrix belongs to its process; persist it again in the other")

    def _compare_labels(self, given: Any, summed: int, own: int) -> None:
        rank = len(self._labels.dims)
        if summed != self._transposed:
            warn_of_thin_labels(self._labels, rank - 1, given, own)
        elif rank == 2:  # rows that span several dimensions have no one index
            warn_of_thin_labels(self._labels, 0, given, own)

    @outside_thread_pool()
    def _matmat(self, thin: Any) -> Array:
        values = np.asarray(thin)
        if not (self._conjugated and self._matrix.dtype.kind == "c"):
            return self._matrix.multiply(values, transposed=self._transposed)
        values = values.conj() if values.dtype.kind == "c" else values
        return self._matrix.multiply(values, transposed=self._transposed).conj()

    def _matvec(self, vector: Any) -> Array:
        return self._matmat(vector.reshape(-1, 1))

    def _rmatmat(self, thin: Any) -> Array:
        return self._adjoint()._matmat(thin)

    def _rmatvec(self, vector: Any) -> Array:
        return self._adjoint()._matvec(vector)

    def _transpose(self) -> PersistedMatrix:
        return PersistedMatrix(self._matrix, self._labels, not self._transposed, self._conjugated)

    def _adjoint(self) -> PersistedMatrix:
        return PersistedMatrix(
            self._matrix, self._labels, not self._transposed, not self._conjugated
        )


def persisted(a: object, options: Options, client: object) -> PersistedMatrix:
    """Open an operand and load it into the workers' memory, as `hcmm_dask.persist` describes."""
    with (
        requests_limited_to(options.timeout),
        metered(options.progress) as meter,
        ExitStack() as stack,
    ):
        (given,), inputs = stack.enter_context(taken(options, "matmul", a, client=client))
        operand = open_operand(given, options.storage_options)
        source = stack.enter_context(closing(operand.source))
        require_entries(source)
        working_precision(source.dtype, options)
        *outer, inner = range(len(source.shape))
        session = stack.enter_context(Session.open(client, options.workers))
        delivery = stack.enter_context(closing(Delivery(session, inputs, options)))
        delivery.choose_routes()
        side = as_stored(Side(source, tuple(outer), (inner,)))
        matrix = load(delivery, side, options, stack.pop_all(), observe=meter.update)
        stack.callback(matrix.run.close)
        require_repeatable(delivery.values)
        delivery.let_go()
        stack.pop_all()
    weakref.finalize(matrix, matrix.run.close, wait=False).atexit = False
    return PersistedMatrix(matrix, operand)
