"""The command `hcmm multiply`."""

from __future__ import annotations

from typing import Any

import click

from hcmm_dask.cli.flags import WritingCommand, flags_of
from hcmm_dask.cli.terminal import show
from hcmm_dask.options import Verb, parse_options
from hcmm_dask.product.multiplication import Multiplication
from hcmm_dask.report.report_file import report_path, write_page


@click.command(cls=WritingCommand)
@click.argument("a")
@click.argument("b")
@click.argument("out")
@flags_of(Verb.MULTIPLY)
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
    # The report of the run that made the product says more than one of a run that did nothing.
    if path is not None and not (report.up_to_date and path.exists()):
        write_page(report.to_html(), path)
