"""The public functions."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, Unpack

from hcmm_dask.cluster.local import connected, current_client, default_members
from hcmm_dask.cluster.request import Request
from hcmm_dask.cluster.roster import Member, resources_of, wait_for_members
from hcmm_dask.cluster.run import run_product
from hcmm_dask.cluster.verification import verify_product
from hcmm_dask.errors import InputError
from hcmm_dask.options import Keywords, Options, parse_count, parse_options
from hcmm_dask.planning.blueprint import draw_up
from hcmm_dask.planning.plan import Plan, summarise
from hcmm_dask.planning.problem import Resources
from hcmm_dask.report.report import Report, Verification

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster

    from hcmm_dask.arrays.inputs import Purpose

MOST_WORKERS = 100_000


def multiply(
    a: Any,
    b: Any,
    out: str | os.PathLike[str],
    *,
    client: Client | Cluster | str | None = None,
    **options: Unpack[Keywords],
) -> Report:
    """Multiply two arrays on a Dask cluster, and store the product.

    After a crash or an interrupt, the same call continues from the finished tiles.

    Parameters
    ----------
    a, b
        A path or URL, with `#variable` where it holds several, or an array object.
    out
        Where to write a Zarr group with the variable `product`.
    client
        A Dask client, a cluster or a scheduler's address. By default the current client, or else
        a local cluster for the length of the call.
    transpose_a, transpose_b
        Transpose an operand first, at no cost.
    dim
        Sum over these named dimensions, aligned by label, and not by position as `@` does.
    dtype
        The product's. By default as in NumPy, but integers give int64 and float16 gives float32.
    skipna
        Count NaN as 0.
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
    scheme
        "adaptive" (default), "hierarchical", "polynomial", "sum-rate" or "uncoded".
    code
        "khatri-rao" (default), "chebyshev" or "monomial".
    profile
        How many tiles each layer has, such as (8, 4, 3, 1). By default the planner chooses.
    losses
        How many lost workers a chosen profile allows for. By default one in eight, at least one.
    history
        An earlier run's `Report`, or a JSON file of its `to_dict()`, whose speeds tune this run.
    """
    parsed = _parsed(a, b, options)
    with _taken(parsed, "multiply", a, b) as ((a, b), store):
        return run_product(a, b, out, parsed, client=client, prepare=store)


def matmul(
    a: Any,
    b: Any,
    *,
    client: Client | Cluster | str | None = None,
    **options: Unpack[Keywords],
) -> Any:
    """Multiply two arrays on a Dask cluster, and return the same kind of array.

    It computes at once, and takes the options of `multiply`. Arrays go to the workers by way of
    `scratch`, by default a temporary folder.

    Returns
    -------
    A DataArray if either operand is one. Otherwise a dask array if either is one, a read-only Zarr
    array if either is a Zarr array or a path, and else a NumPy array or scalar. A chunked result
    stays in `scratch` for as long as it, or anything derived from it, is in use.
    """
    from hcmm_dask.arrays.results import product_of

    return product_of(a, b, _parsed(a, b, options), client)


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
    parsed = _parsed(a, b, options)
    with (
        _taken(parsed, "plan", a, b) as ((a, b), _),
        closing(Request.open(a, b, parsed)) as request,
    ):
        resources = _resources(workers, client, parsed)
        return summarise(draw_up(request.problem, resources, request.strategy))


def verify(
    a: Any,
    b: Any,
    product: Any,
    *,
    client: Client | Cluster | str | None = None,
    **options: Unpack[Keywords],
) -> Verification:
    """Check a stored product with random probes, for about 3% of its arithmetic.

    Pass the `dim`, transposes and `skipna` that it was made with. The result's `ok` says whether
    it is right, and `bad_tiles` where it is not.
    """
    parsed = _parsed(a, b, options)
    with _taken(parsed, "verify", a, b, product) as ((a, b, product), store):
        return verify_product(a, b, product, parsed, client, store)


@contextmanager
def _taken(
    options: Options, purpose: Purpose, *given: object
) -> Iterator[tuple[Sequence[object], Callable[[Client], None]]]:
    """The operands, and the function that stores those of them that are only in memory."""
    if all(isinstance(operand, str | os.PathLike) for operand in given):
        yield given, lambda client: None
        return
    # Imported late, because every worker imports this module and dask.array takes half a second.
    from hcmm_dask.arrays.inputs import Inputs

    with closing(Inputs(options, purpose)) as inputs:
        yield [inputs.take(operand) for operand in given], inputs.store


def _parsed(a: Any, b: Any, given: Keywords) -> Options:
    """The options, with a warning where the operands' own `@` would give something else."""
    options = parse_options(given)
    if any(hasattr(a, labels) and hasattr(b, labels) for labels in ("coords", "axes")):
        from hcmm_dask.arrays.labels import disagreement

        if reason := disagreement(a, b, options):
            warnings.warn(reason, UserWarning, stacklevel=3)
    return options


def _resources(workers: int | None, client: object, options: Options) -> Resources:
    if workers is not None:
        if parse_count("workers", workers, least=1) > MOST_WORKERS:
            raise InputError(
                f"workers is {workers:,}, and the limit is {MOST_WORKERS:,}; give fewer"
            )
        return resources_of([Member("", 1, None)] * workers)
    if client is None and current_client() is None:
        return resources_of(default_members())
    with connected(client) as own:
        return resources_of(wait_for_members(own, options.timeout).values())
