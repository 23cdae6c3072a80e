"""The flow `coded-matmul`."""

from typing import Annotated

from prefect import flow
from prefect.runtime import flow_run
from pydantic import Field

from hcmm_dask import Report
from hcmm_dask.staged import DEFAULT_TIMEOUT, Multiplication, cluster_for

from . import parameters as shared
from . import stages


def _run_name() -> str:
    a, b, out = (stages.short_name(str(flow_run.parameters[key])) for key in ("a", "b", "out"))
    return f"{a} × {b} → {out}"


@flow(name="coded-matmul", flow_run_name=_run_name)
def coded_matmul(
    a: Annotated[str, Field(description=f"The left operand. {shared.OPERAND}")],
    b: Annotated[str, Field(description=f"The right operand. {shared.OPERAND}")],
    out: Annotated[str, Field(description="A path or URL for the product, a Zarr group.")],
    *,
    overwrite: shared.Overwrite = False,
    scheduler: shared.Scheduler = None,
    transpose_a: shared.TransposeA = False,
    transpose_b: shared.TransposeB = False,
    dim: shared.Dim = None,
    dtype: shared.Dtype = None,
    skipna: shared.Skipna = False,
    tolerance: shared.Tolerance = None,
    verify: shared.Verify = False,
    timeout: shared.Timeout = DEFAULT_TIMEOUT,
    storage_secret: shared.StorageSecret = None,
    scheme: shared.Scheme = "adaptive",
    code: shared.Code = "khatri-rao",
    profile: shared.Profile = None,
    losses: shared.Losses = None,
    history: shared.History = None,
) -> Report:
    """Multiply two stored arrays on a Dask cluster, without waiting for its stragglers.

    After a failure or a cancellation, the same parameters continue from the finished tiles.
    """
    product = Multiplication(a, b, out, shared.options_from(locals()))
    stages.inspect(product)
    with cluster_for(scheduler) as cluster:
        stages.connect(cluster, timeout)
        return stages.make(product, cluster)
