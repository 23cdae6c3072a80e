"""The flow `coded-matmul`."""

from typing import Annotated

from prefect import flow, get_run_logger
from prefect.runtime import flow_run
from pydantic import Field

from hcmm_dask import Report
from hcmm_dask.staged import DEFAULT_TIMEOUT, Multiplication, shown

from . import parameters as shared
from . import stages
from .clusters import cluster_of


def _run_name() -> str:
    a, b, out = (stages.short_name(flow_run.parameters[key]) for key in ("a", "b", "out"))
    return f"{a} × {b} → {out}"


@flow(name="coded-matmul", flow_run_name=_run_name)
def coded_matmul(
    a: Annotated[
        shared.Operand, Field(description=f"The left operand. {shared.OPERAND} {shared.JOINED}")
    ],
    b: Annotated[shared.Operand, Field(description="The right operand, as for a.")],
    out: Annotated[
        str, shared.PATH, Field(description="A path or URL for the product, a Zarr group.")
    ],
    *,
    overwrite: shared.Overwrite = False,
    scheduler: shared.Scheduler = None,
    workers: shared.Workers = None,
    cluster_class: shared.ClusterClass = None,
    cluster_kwargs: shared.ClusterKwargs = None,
    adapt_kwargs: shared.AdaptKwargs = None,
    transpose_a: shared.TransposeA = False,
    transpose_b: shared.TransposeB = False,
    dim: shared.Dim = None,
    batch: shared.Batch = None,
    measure: shared.Measure = "dot",
    top_k: shared.TopK = None,
    chunks: shared.Chunks = None,
    compress: shared.Compress = False,
    dtype: shared.Dtype = None,
    skipna: shared.Skipna = False,
    tolerance: shared.Tolerance = None,
    verify: shared.Verify = False,
    timeout: shared.Timeout = DEFAULT_TIMEOUT,
    storage_secret: shared.StorageSecret = None,
    scratch: shared.Scratch = None,
    progress: shared.Progress = True,
    scheme: shared.Scheme = "adaptive",
    code: shared.Code = "khatri-rao",
    profile: shared.Profile = None,
    losses: shared.Losses = None,
    history: shared.History = None,
) -> Report | None:
    """Multiply two stored arrays on a Dask cluster, without waiting for its stragglers.

    After a failure or a cancellation, the same parameters continue from the finished tiles.
    Nothing is done if the product is up to date, unless `overwrite` is set.
    """
    product = Multiplication(a, b, out, shared.options_from(locals()))
    if stages.inspect(product) and not overwrite:
        get_run_logger().info("%s is up to date", shown(out))
        return None
    with cluster_of(locals()) as cluster:
        stages.connect(cluster, timeout)
        return stages.make(product, cluster)
