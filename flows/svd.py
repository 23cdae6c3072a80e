"""The flow `coded-svd`."""

from typing import Annotated, Unpack

from prefect import flow
from prefect.runtime import flow_run
from pydantic import Field

from hcmm_dask.staged import StoredSvdKeywords, SvdCall, SvdReport, Verb

from . import stages
from .clusters import cluster_of
from .parameters import OPERAND_HELP, FlowKeywords, Operand, Text, options_from, with_options


class DecompositionKeywords(StoredSvdKeywords, FlowKeywords, total=False):
    """The keywords of `coded_svd`, as a type checker sees them."""


def _run_name() -> str:
    a, out = (stages.short_name(flow_run.parameters[key]) for key in ("a", "out"))
    return f"SVD of {a} → {out}"


@flow(name="coded-svd", flow_run_name=_run_name)
@with_options(Verb.STORED_SVD, first=("dim", "center", "skipna", "redundancy"))
def coded_svd(
    a: Annotated[Operand, Field(description=f"The matrix. {OPERAND_HELP}")],
    out: Annotated[Text, Field(description="A path or URL for a Zarr group of u, s and vt.")],
    rank: Annotated[int, Field(description="How many singular triplets.")],
    **parameters: Unpack[DecompositionKeywords],
) -> SvdReport | None:
    """Find the leading singular triplets of a stored array, without waiting for stragglers.

    Nothing is done if the output is up to date, unless `overwrite` is true. On a schedule, set
    `overwrite` to "outdated".
    """
    options = options_from(parameters, Verb.STORED_SVD)
    decomposition = stages.if_needed(SvdCall(a, rank, out, options))
    if decomposition is None:
        return None
    with cluster_of(parameters) as cluster:
        stages.connect(cluster, options.timeout)
        return stages.decompose(decomposition, cluster)
