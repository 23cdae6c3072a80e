"""The command `hcmm plan`."""

from __future__ import annotations

from typing import Any

import click

from hcmm_dask import api
from hcmm_dask.cli.flags import output_flags, product_flags, strategy_flags
from hcmm_dask.cli.terminal import show


@click.command()
@click.argument("a")
@click.argument("b")
@click.option("--workers", type=int, help="Plan for this many workers of one thread each.")
@product_flags
@output_flags
@strategy_flags
def plan(a: str, b: str, as_json: bool, **options: Any) -> None:
    """Say what multiply would do, from metadata alone."""
    show(api.plan(a, b, **options), as_json)
