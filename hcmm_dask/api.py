"""The public functions."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, Unpack

from hcmm_dask.cluster.nesting import outside_thread_pool
from hcmm_dask.errors import warn
from hcmm_dask.multiplication import Multiplication
from hcmm_dask.options import (
    Keywords,
    Options,
    PersistKeywords,
    RunKeywords,
    SvdKeywords,
    parse_options,
)
from hcmm_dask.planning.plan import Plan
from hcmm_dask.report.report import Report, Verification

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster

    from hcmm_dask.held.operator import PersistedMatrix


@outside_thread_pool()
def multiply(
    a: Any,
    b: Any,
    out: str | os.PathLike[str],
    *,
    client: Client | Cluster | str | None = None,
    **options: Unpack[RunKeywords],
) -> Report:
    """Multiply two arrays on a Dask cluster, and store the product.

    After a crash or an interrupt, the same call continues from the finished tiles.

    Parameters
    ----------
    a, b
        A path or URL, with `#variable` where it holds several, or an array object, dense or
        sparse. A list or a pattern of files is joined along its first dimension.
    out
        Where to write a Zarr group with the variable `product`.
    client
        A Dask client, a cluster, or a scheduler's address or file. By default the current client,
        the scheduler in Dask's settings, or else a local cluster for the length of the call.
        A small product then runs in this process.
    workers
        Plan for this many, though not all have arrived. A local cluster gets as many.
    transpose_a, transpose_b
        Transpose an operand first, at no cost.
    dim
        Sum over these named dimensions, aligned by label, and not by position as `@` does.
    batch
        With `dim`: named dimensions of both operands that are matched, not crossed. They come
        first in the result. Without `dim`, stacks of matrices broadcast as in `numpy.matmul`.
    measure
        "dot" (default), "covariance", "correlation" or "cosine", over the summed dimensions.
    top_k
        Keep only each row's K largest entries, in `product`, and their columns, in `index`.
    chunks
        The product's: one length, one for each dimension, or a dict by name. −1 is all of one.
    compress
        Compress the product with zstd.
    dtype
        The product's. By default as in NumPy, but integers give int64 and float16 gives float32.
    skipna
        Count NaN as 0. A covariance or correlation uses the complete pairs, as pandas does.
    tolerance
        Every entry is within `tolerance`·‖aᵢ‖·‖bⱼ‖ of the truth. By default 1e-12 for float64
        and 1e-4 for float32.
    verify
        Check every task's result on another worker, and stop trusting a worker that is wrong.
    overwrite
        Replace an earlier product at `out`, once the new one is whole.
    timeout
        Give up after this many seconds in which no task finished. By default 600.
    storage_options
        Passed to fsspec for URLs. Where they need different ones, key them by protocol or by the
        start of a URL, as in `{"s3://mine": {...}, "https": {...}}`.
    scratch
        A folder or URL that all workers see, for array objects that are not stored.
    progress
        True, False, or a callable that is given records with `done`, `total`, `seconds` and
        `seconds_left`. By default a bar shows in a terminal or a notebook. Elsewhere, True writes
        a line to standard error now and then.
    scheme
        "adaptive" (default), "hierarchical", "polynomial", "sum-rate" or "uncoded".
    code
        "khatri-rao" (default), or "chebyshev" or "monomial", which decode every tile.
    profile
        How many tiles each layer has, such as (8, 4, 3, 1): not rising, and no more than there are
        worker threads. By default the planner chooses.
    losses
        How many lost workers a chosen profile allows for. By default one in eight, at least one.
    history
        An earlier run's `Report`, or a JSON file of its `to_dict()`, whose speeds tune this run.
    """
    return Multiplication(a, b, out, _parsed(a, b, options)).run(client)


@outside_thread_pool()
def matmul(
    a: Any,
    b: Any,
    *,
    client: Client | Cluster | str | None = None,
    **options: Unpack[RunKeywords],
) -> Any:
    """Multiply two arrays on a Dask cluster, and return the same kind of array.

    It computes at once, and takes the options of `multiply`. Arrays go to the workers by way of
    `scratch`, by default a temporary folder.

    The result is a DataArray if either operand is one. Otherwise it is a dask array if either is
    one, a read-only Zarr array if either is a Zarr array or a path, and else a NumPy array or
    scalar. A chunked result stays in `scratch` for as long as it, or anything derived from it, is
    in use. With `top_k` there are two such arrays: `(values, index)`.
    """
    return Multiplication(a, b, None, _parsed(a, b, options)).as_array(client)


@outside_thread_pool()
def plan(
    a: Any,
    b: Any,
    *,
    workers: int | None = None,
    client: Client | Cluster | str | None = None,
    **options: Unpack[Keywords],
) -> Plan:
    """Say what `multiply` would do with the same options. Reads metadata and writes nothing.

    The plan is for `workers` workers of one thread each, or else for the cluster that `multiply`
    would use.
    """
    return Multiplication(a, b, None, _parsed(a, b, options)).plan(client, workers)


@outside_thread_pool()
def verify(
    a: Any,
    b: Any,
    product: Any,
    *,
    client: Client | Cluster | str | None = None,
    **options: Unpack[Keywords],
) -> Verification:
    """Check a stored product with random probes, for about 3% of its arithmetic.

    Pass the options that it was made with. The result's `ok` says whether it is right, and
    `bad_tiles` where it is not. What no probe can check is computed again: `top_k`, sparse
    operands, stacks of small matrices and complete pairs.
    """
    return Multiplication(a, b, product, _parsed(a, b, options)).verify(client)


@outside_thread_pool()
def persist(
    a: Any, *, client: Client | Cluster | str | None = None, **options: Unpack[PersistKeywords]
) -> PersistedMatrix:
    """Keep a matrix in the workers' memory, for many products with thin ones.

    It returns once any one worker may freeze without holding up a product, where the redundancy
    allows for that. Close it, or use it in a `with`, to free the workers.

    Parameters
    ----------
    a
        Anything that `multiply` takes. Its last dimension is the columns, and the rest the rows.
    redundancy
        The extra memory, as a fraction of the matrix. By default 1/3, and at most 4.
    workers
        Spread the matrix over this many. A local cluster gets as many.
    scheme, code, dtype, skipna, tolerance, timeout, history, storage_options, scratch, progress
        As in `multiply`. The tolerance goes by the matrix's dtype, whatever it is multiplied by.

    Returns
    -------
    LinearOperator
        With `op @ x`, `op.T @ y` and `op.H @ y` for NumPy vectors and thin matrices, `op.report`
        and `op.close()`.
    """
    from hcmm_dask.held.operator import persisted  # workers need not import scipy.sparse

    return persisted(a, parse_options(options, PersistKeywords), client)


@outside_thread_pool()
def svd(
    a: Any,
    rank: int,
    *,
    client: Client | Cluster | str | None = None,
    **options: Unpack[SvdKeywords],
) -> tuple[Any, Any, Any]:
    """The leading singular triplets `u, s, vt` of a matrix, and so its principal components.

    The matrix is held in the workers' memory as by `persist`, whose options it takes, or else read
    from storage pass by pass.

    Parameters
    ----------
    a
        Anything that `multiply` takes.
    rank
        How many triplets.
    dim
        The dimension of the samples, which become the rows. By default the first. The others
        become the columns, and are folded back in `vt`.
    center
        Take off each column's mean.
    skipna
        Count a gap as its column's mean, or as 0 without `center`. A column that is all gaps is
        NaN in `vt`.

    Returns
    -------
    tuple
        NumPy arrays, or DataArrays with the dimension `mode` if `a` has named dimensions.
    """
    from hcmm_dask.held.decomposition import Decomposition

    return Decomposition(a, rank, None, parse_options(options, SvdKeywords)).as_arrays(client)


def _parsed(a: Any, b: Any, given: Keywords) -> Options:
    """The options, with a warning where the operands' own `@` would give something else."""
    options = parse_options(given)
    if any(hasattr(a, labels) and hasattr(b, labels) for labels in ("coords", "axes")):
        from hcmm_dask.operands.labels import disagreement

        if reason := disagreement(a, b, options):
            warn(reason)
    return options
