"""The command `hcmm svd`."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import click
import numpy as np

from hcmm_dask.cli.flags import WritingCommand, flags_of
from hcmm_dask.cli.terminal import show
from hcmm_dask.linalg.decomposition import SvdCall
from hcmm_dask.operands.opening import open_operand
from hcmm_dask.options import Verb, parse_options
from hcmm_dask.output.target import output_location
from hcmm_dask.report.report import SvdReport


@click.command(cls=WritingCommand)
@click.argument("a")
@click.argument("out")
@click.option("--rank", type=int, required=True, metavar="K", help="How many singular triplets.")
@flags_of(Verb.STORED_SVD)
def svd(a: str, out: str, rank: int, client: str | None, as_json: bool, **given: Any) -> None:
    """Write the leading singular triplets of A to the Zarr group OUT, as u, s and vt."""
    began, options = time.monotonic(), parse_options(given, Verb.STORED_SVD)
    decomposition = SvdCall(a, rank, out, options)
    if options.overwrite == "outdated" and decomposition.is_up_to_date():
        name = output_location(out, options.storage_options).name
        values = _stored_values(f"{out}#s", options.storage_options)
        show(SvdReport.of_up_to_date(name, time.monotonic() - began, values), as_json)
    else:
        show(decomposition.run(client), as_json)


def _stored_values(path: str, storage_options: Mapping[str, Any]) -> tuple[float, ...]:
    with closing(open_operand(path, storage_options).source) as source:
        values = np.empty(source.shape, source.dtype)
        source.read_into((slice(0, values.size),), values)
    return tuple(values.tolist())
