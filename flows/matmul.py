"""The flow `coded-matmul`."""

from typing import Annotated, Unpack

from prefect import flow
from prefect.runtime import flow_run
from pydantic import Field

from hcmm_dask import Report
from hcmm_dask.staged import Multiplication, RunKeywords, Verb

from . import stages
from .clusters import cluster_of
from .parameters import OPERAND_HELP, FlowKeywords, Operand, Text, options_from, with_options


class ProductKeywords(RunKeywords, FlowKeywords, total=False):
    """The keywords of the flows that multiply, as a type checker sees them."""


def _run_name() -> str:
    a, b, out = (stages.short_name(flow_run.parameters[key]) for key in ("a", "b", "out"))
    return f"{a} × {b} → {out}"


@flow(name="coded-matmul", flow_run_name=_run_name)
@with_options(Verb.MULTIPLY)
def coded_matmul(
    a: Annotated[Operand, Field(description=f"The left operand. {OPERAND_HELP}")],
    b: Annotated[Operand, Field(description="The right operand, as for a.")],
    out: Annotated[Text, Field(description="A path or URL for the product, a Zarr group.")],
    **parameters: Unpack[ProductKeywords],
) -> Report | None:
    """Multiply two stored arrays on a Dask cluster, without waiting for its stragglers.

    After a failure or a cancellation, the same parameters continue from the finished tiles.
    Nothing is done if the product is up to date, unless `overwrite` is true. On a schedule, set
    `overwrite` to "outdated".
    """
    product = stages.if_needed(Multiplication(a, b, out, options_from(parameters)))
    if product is None:
        return None
    with cluster_of(parameters) as cluster:
        stages.connect(cluster, product.options.timeout)
        return stages.make(product, cluster)
