"""The command `hcmm svd`."""

from __future__ import annotations

from typing import Any

import click

from hcmm_dask.cli.flags import dim_flag, overwrite_flag, progress_flag, running_flags, scheme_flags
from hcmm_dask.cli.terminal import show
from hcmm_dask.held.decomposition import Decomposition
from hcmm_dask.options import StoredSvdKeywords, parse_options


@click.command()
@click.argument("a")
@click.argument("out")
@click.option("--rank", type=int, required=True, metavar="K", help="How many singular triplets.")
@dim_flag("The dimension of the samples. Default: the first.")
@click.option("--center", is_flag=True, help="Take off each column's mean.")
@click.option("--skipna", is_flag=True, help="Count a gap as its column's mean, or else as 0.")
@click.option("--redundancy", type=float, help="Extra memory, as a fraction. Default: 1/3.")
@click.option("--workers", type=int, help="Plan for this many. A local cluster gets as many.")
@running_flags
@scheme_flags
@overwrite_flag
@progress_flag
def svd(a: str, out: str, rank: int, client: str | None, as_json: bool, **options: Any) -> None:
    """Write the leading singular triplets of A to the Zarr group OUT, as u, s and vt."""
    show(
        Decomposition(a, rank, out, parse_options(options, StoredSvdKeywords)).run(client), as_json
    )
