"""The command `hcmm plan`."""

from __future__ import annotations

from typing import Any

import click

from hcmm_dask import api
from hcmm_dask.cli.flags import flags_of
from hcmm_dask.cli.terminal import show
from hcmm_dask.options import Verb


@click.command()
@click.argument("a")
@click.argument("b")
@flags_of(Verb.PLAN)
def plan(a: str, b: str, as_json: bool, **options: Any) -> None:
    """Say what multiply would do, from metadata alone."""
    show(api.plan(a, b, **options), as_json)
