"""The command `hcmm`."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import NoReturn

import click

from hcmm_dask.cli.flags import logging_flags
from hcmm_dask.cli.terminal import run_command


class _Commands(click.Group):
    """Each command is a module of its name, which is imported only when it is called for."""

    def list_commands(self, context: click.Context) -> list[str]:
        return ["bench", "multiply", "paper", "plan", "simulate", "svd", "verify"]

    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        if name not in self.list_commands(context):
            return None
        command: click.Command = getattr(importlib.import_module(f"{__name__}.{name}"), name)
        return command


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="hcmm-dask")
@logging_flags
def hcmm() -> None:
    """Large matrix products on Dask that finish on time when workers are slow, frozen or gone.

    A and B are paths or URLs of Zarr, NetCDF, HDF5 or .npy arrays, followed by #variable where
    one holds several. Sparse .npz and AnnData matrices work too, and a quoted pattern joins files.
    """


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    run_command(hcmm, "hcmm", arguments)
