"""The public functions. Their options are declared and explained in `hcmm_dask.options`."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, Unpack

from hcmm_dask.cluster.nesting import outside_thread_pool
from hcmm_dask.options import (
    Keywords,
    PersistKeywords,
    RunKeywords,
    SvdKeywords,
    Verb,
    parse_options,
)
from hcmm_dask.options.docstrings import with_options_documented
from hcmm_dask.planning.plan import Plan
from hcmm_dask.product.multiplication import Multiplication
from hcmm_dask.report.report import Report, Verification

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster

    from hcmm_dask.linalg.operator import PersistedMatrix


@outside_thread_pool()
@with_options_documented(Verb.MULTIPLY)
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
    **options
    """
    return Multiplication(a, b, out, parse_options(options)).run(client)


@outside_thread_pool()
def matmul(
    a: Any,
    b: Any,
    *,
    client: Client | Cluster | str | None = None,
    **options: Unpack[RunKeywords],
) -> Any:
    """Multiply two arrays on a Dask cluster, and return the same kind of array.

    It computes at once, and takes the options of `multiply`. Arrays go to the workers in the
    cluster's memory, or through `scratch` if you pass one or they do not fit.

    The result is a DataArray if either operand is one. Otherwise it is a dask array if either is
    one, a read-only Zarr array if either is a Zarr array or a path, and else a NumPy array or
    scalar. A chunked result stays in the cluster's memory or in `scratch` for as long as it, or
    anything derived from it, is in use. With `top_k` there are two such arrays: `(values, index)`.
    """
    return Multiplication(a, b, None, parse_options(options)).as_array(client)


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
    would use. For array objects it is the plan of `matmul`, which may keep the result in memory.
    """
    return Multiplication(a, b, None, parse_options(options)).plan(client, workers)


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
    return Multiplication(a, b, product, parse_options(options)).verify(client)


@outside_thread_pool()
@with_options_documented(Verb.PERSIST)
def persist(
    a: Any, *, client: Client | Cluster | str | None = None, **options: Unpack[PersistKeywords]
) -> PersistedMatrix:
    """Keep a matrix in the workers' memory, for many products with thin ones.

    It returns once any one worker may freeze without holding up a product, where the redundancy
    allows for that. Close it, or use it in a `with`, to free the workers. The tolerance goes by
    the matrix's dtype, whatever it is multiplied by.

    Parameters
    ----------
    a
        Anything that `multiply` takes. Its last dimension is the columns, and the rest the rows.
    client
        As in `multiply`.
    **options

    Returns
    -------
    LinearOperator
        With `op @ x`, `op.T @ y` and `op.H @ y` for NumPy vectors and thin matrices, `op.report`
        and `op.close()`.
    """
    from hcmm_dask.linalg.operator import persisted  # workers need not import scipy.sparse

    return persisted(a, parse_options(options, Verb.PERSIST), client)


@outside_thread_pool()
@with_options_documented(Verb.SVD)
def svd(
    a: Any,
    rank: int,
    *,
    client: Client | Cluster | str | None = None,
    **options: Unpack[SvdKeywords],
) -> tuple[Any, Any, Any]:
    """Find the leading singular triplets `u, s, vt` of a matrix, and so its principal components.

    The matrix is persisted in the workers' memory if it fits, and otherwise read from storage pass
    by pass. Every triplet has residuals within 1e-4 of its own singular value, or there is a
    warning.

    Parameters
    ----------
    a
        Anything that `multiply` takes.
    rank
        How many triplets.
    client
        As in `multiply`.
    **options

    Returns
    -------
    tuple
        NumPy arrays, or DataArrays with the dimension `mode` if `a` has named dimensions.
    """
    from hcmm_dask.linalg.decomposition import SvdCall

    return SvdCall(a, rank, None, parse_options(options, Verb.SVD)).as_arrays(client)
