"""A held matrix as SciPy's `LinearOperator`."""

from __future__ import annotations

import weakref
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, NoReturn, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hcmm_dask.cluster.arguments import store, taken
from hcmm_dask.cluster.nesting import outside_thread_pool
from hcmm_dask.cluster.session import Session
from hcmm_dask.held.loading import load, require_entries, working_precision
from hcmm_dask.held.matrix import HeldMatrix
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.operands.npz import is_scipy_sparse
from hcmm_dask.operands.opening import open_operand, require_numbers
from hcmm_dask.options import Options
from hcmm_dask.report.displays import metered
from hcmm_dask.report.report import OperatorReport
from hcmm_dask.sources.derived import as_stored
from hcmm_dask.sources.source import Side
from hcmm_dask.storage.patience import requests_limited_to


class PersistedMatrix(LinearOperator):
    """`op.T` and `op.H` are views, and the workers are freed when the last of them goes."""

    def __init__(
        self, matrix: HeldMatrix, transposed: bool = False, conjugated: bool = False
    ) -> None:
        rows, columns = matrix.shape
        shape = (columns, rows) if transposed else (rows, columns)
        super().__init__(matrix.dtype, shape)  # type: ignore[call-arg]  # the stubs have only __new__
        self._matrix, self._transposed, self._conjugated = matrix, transposed, conjugated

    @property
    def report(self) -> OperatorReport:
        """Over all products so far."""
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

    @outside_thread_pool()
    def _matmat(self, thin: Any) -> Array:
        values = _as_numbers(thin)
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
        return PersistedMatrix(self._matrix, not self._transposed, self._conjugated)

    def _adjoint(self) -> PersistedMatrix:
        return PersistedMatrix(self._matrix, not self._transposed, not self._conjugated)


def persisted(a: object, options: Options, client: object) -> PersistedMatrix:
    with (
        requests_limited_to(options.timeout),
        metered(options.progress) as meter,
        ExitStack() as stack,
    ):
        (given,), inputs = stack.enter_context(taken(options, "matmul", a))
        source = stack.enter_context(closing(open_operand(given, options.storage_options).source))
        require_entries(source)
        working_precision(source.dtype, options)
        *outer, inner = range(len(source.shape))
        session = stack.enter_context(Session.open(client))
        matrix = load(
            session,
            as_stored(Side(source, tuple(outer), (inner,))),
            options,
            stack.pop_all(),
            prepare=partial(store, inputs, options),
            observe=meter.update,
        )
    weakref.finalize(matrix, matrix.run.close, wait=False).atexit = False
    return PersistedMatrix(matrix)


def _as_numbers(thin: Any) -> Array:
    if is_scipy_sparse(thin):
        thin = thin.toarray()
    require_numbers("the thin operand", thin.dtype)
    values = np.asarray(np.ma.filled(thin + 0.0, np.nan) if np.ma.is_masked(thin) else thin)
    return values.astype(values.dtype.newbyteorder("="), copy=False)
