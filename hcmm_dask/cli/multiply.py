"""The command `hcmm multiply`."""

from __future__ import annotations

from typing import Any

import click

from hcmm_dask.cli.flags import (
    output_flags,
    overwrite_flag,
    product_flags,
    progress_flag,
    strategy_flags,
)
from hcmm_dask.cli.terminal import show
from hcmm_dask.multiplication import Multiplication
from hcmm_dask.options import parse_options
from hcmm_dask.report.report_file import report_path, write_page


@click.command()
@click.argument("a")
@click.argument("b")
@click.argument("out")
@product_flags
@output_flags
@strategy_flags
@click.option("--workers", type=int, help="Plan for this many. A local cluster gets as many.")
@click.option("--verify", is_flag=True, help="Check every result on another worker.")
@overwrite_flag
@progress_flag
@click.option("--report", "page", metavar="FILE", help="Also write a report of the run, as HTML.")
def multiply(
    a: str, b: str, out: str, client: str | None, as_json: bool, page: str | None, **options: Any
) -> None:
    """Multiply A by B into the Zarr group OUT.

    After a crash or Ctrl-C, the same command continues from the finished tiles.
    """
    path = None if page is None else report_path(page, out)
    report = Multiplication(a, b, out, parse_options(options)).run(client)
    show(report, as_json)
    if path is not None:
        write_page(report.to_html(), path)
