"""The command `hcmm verify`."""

from __future__ import annotations

from typing import Any

import click

from hcmm_dask import api
from hcmm_dask.cli.flags import flags_of
from hcmm_dask.cli.terminal import FAILED, show
from hcmm_dask.options import Verb


@click.command()
@click.argument("a")
@click.argument("b")
@click.argument("product")
@flags_of(Verb.VERIFY)
def verify(a: str, b: str, product: str, as_json: bool, **options: Any) -> int:
    """Check a stored PRODUCT with random probes. Exits with 1 if it is wrong."""
    verification = api.verify(a, b, product, **options)
    show(verification, as_json)
    return 0 if verification.ok else FAILED
