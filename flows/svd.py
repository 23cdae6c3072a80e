"""The flow `coded-svd`."""

from typing import Annotated

from prefect import flow, get_run_logger
from prefect.runtime import flow_run
from pydantic import Field

from hcmm_dask.staged import (
    DEFAULT_REDUNDANCY,
    DEFAULT_TIMEOUT,
    Decomposition,
    StoredSvdKeywords,
    SvdReport,
    shown,
)

from . import parameters as shared
from . import stages
from .clusters import cluster_of


def _run_name() -> str:
    a, out = (stages.short_name(flow_run.parameters[key]) for key in ("a", "out"))
    return f"SVD of {a} → {out}"


@flow(name="coded-svd", flow_run_name=_run_name)
def coded_svd(
    a: Annotated[
        shared.Operand, Field(description=f"The matrix. {shared.OPERAND} {shared.JOINED}")
    ],
    out: Annotated[
        str, shared.PATH, Field(description="A path or URL for a Zarr group of u, s and vt.")
    ],
    rank: Annotated[int, Field(description="How many singular triplets.")],
    *,
    dim: Annotated[
        str | list[str] | None,
        Field(description="The dimension of the samples. By default the first."),
    ] = None,
    center: Annotated[bool, Field(description="Take off each column's mean.")] = False,
    skipna: Annotated[
        bool, Field(description="Count a gap as its column's mean, or as 0 without center.")
    ] = False,
    redundancy: Annotated[
        float, Field(description="Extra memory for parity, as a fraction of the matrix.")
    ] = DEFAULT_REDUNDANCY,
    overwrite: shared.Overwrite = False,
    scheduler: shared.Scheduler = None,
    workers: shared.Workers = None,
    cluster_class: shared.ClusterClass = None,
    cluster_kwargs: shared.ClusterKwargs = None,
    adapt_kwargs: shared.AdaptKwargs = None,
    dtype: shared.Dtype = None,
    tolerance: shared.Tolerance = None,
    timeout: shared.Timeout = DEFAULT_TIMEOUT,
    storage_secret: shared.StorageSecret = None,
    scratch: shared.Scratch = None,
    progress: shared.Progress = True,
    scheme: shared.Scheme = "adaptive",
    code: shared.Code = "khatri-rao",
    history: shared.History = None,
) -> SvdReport | None:
    """Find the leading singular triplets of a stored array, without waiting for stragglers.

    Nothing is done if the output is up to date, unless `overwrite` is set.
    """
    decomposition = Decomposition(a, rank, out, shared.options_from(locals(), StoredSvdKeywords))
    if stages.inspect(decomposition) and not overwrite:
        get_run_logger().info("%s is up to date", shown(out))
        return None
    with cluster_of(locals()) as cluster:
        stages.connect(cluster, timeout)
        return stages.decompose(decomposition, cluster)
