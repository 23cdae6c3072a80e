"""The command `hcmm paper`."""

from __future__ import annotations

from pathlib import Path

import click

from hcmm_dask.cli.terminal import json_flag, show
from hcmm_dask.lab.paper.figures import PARTS, reproduce


@click.command()
@click.option(
    "--part",
    "parts",
    type=click.Choice(list(PARTS)),
    multiple=True,
    help="What to regenerate. May be repeated. Default: all.",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="hcmm-paper",
    metavar="FOLDER",
    show_default=True,
    help="Gets PART.md and PART.png, in place of earlier ones.",
)
@json_flag
def paper(parts: tuple[str, ...], out: Path, as_json: bool) -> None:
    """Regenerate the paper's figures, with its values beside ours.

    All parts take some minutes. Those that are timed (figure-2, figure-3, scale) start local Dask
    workers and need an otherwise idle machine.
    """
    show(reproduce(parts or tuple(PARTS), out, lambda line: click.echo(line, err=True)), as_json)
