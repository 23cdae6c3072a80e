"""The flags that several commands have."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable
from typing import Any, TypeVar, get_args

import click

from hcmm_dask.cli.terminal import json_flag
from hcmm_dask.coding.codes import CodeName
from hcmm_dask.errors import InputError
from hcmm_dask.numerics.moments import MeasureName
from hcmm_dask.options import DEFAULT_TIMEOUT
from hcmm_dask.planning.problem import Scheme
from hcmm_dask.report.progress import logger

F = TypeVar("F", bound=Callable[..., Any])


def _storage_options(context: click.Context, flag: click.Parameter, text: str | None) -> object:
    try:
        return json.loads(text) if text else None
    except ValueError:  # it may hold credentials, so it is not shown
        raise InputError(
            """--storage-options is not JSON; write it as '{"anon": true}'"""
        ) from None


def _together(*decorators: Callable[[F], F]) -> Callable[[F], F]:
    def apply(function: F) -> F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def dim_flag(meaning: str, name: str = "--dim") -> Callable[[F], F]:
    return click.option(
        name,
        multiple=True,
        metavar="NAME",
        callback=lambda context, flag, names: names or None,
        help=f"{meaning} May be repeated.",
    )


def _level_flag(*names: str, level: int, meaning: str) -> Callable[[F], F]:
    return click.option(
        *names,
        is_flag=True,
        is_eager=True,
        expose_value=False,
        callback=lambda context, flag, given: logger.setLevel(level) if given else None,
        help=meaning,
    )


def _unless_quiet(context: click.Context, flag: click.Parameter, given: bool | None) -> bool:
    return logger.level <= logging.WARNING if given is None else given


logging_flags = _together(
    _level_flag("--verbose", "-v", level=logging.INFO, meaning="Log what is planned and found."),
    _level_flag("--quiet", "-q", level=logging.ERROR, meaning="Show no progress or warnings."),
)
progress_flag = click.option(
    "--progress/--no-progress",
    default=None,
    callback=_unless_quiet,
    help="A bar in a terminal, and otherwise a line now and then. Default: on.",
)
running_flags = _together(
    click.option(
        "--scheduler",
        "--scheduler-file",
        "client",
        metavar="ADDRESS|FILE",
        help="A Dask scheduler. Default: that of Dask's settings, or else a local cluster.",
    ),
    click.option("--tolerance", type=float, help="Error allowed, over the row and column norms."),
    click.option(
        "--timeout",
        type=float,
        metavar="SECONDS",
        help=f"Give up after this long without progress. Default: {DEFAULT_TIMEOUT:g}.",
    ),
    click.option(
        "--storage-options", metavar="JSON", callback=_storage_options, help="For fsspec URLs."
    ),
    click.option("--scratch", metavar="FOLDER", help="Shared with the workers, to unpack a .npz."),
    json_flag,
    logging_flags,
)
product_flags = _together(
    click.option("--transpose-a", is_flag=True, help="Use the transpose of A."),
    click.option("--transpose-b", is_flag=True, help="Use the transpose of B."),
    dim_flag("Sum over this named dimension, aligned by label."),
    dim_flag("With --dim: match this named dimension of A and B, and do not cross it.", "--batch"),
    click.option("--measure", type=click.Choice(get_args(MeasureName)), help="Default: dot."),
    click.option("--top-k", type=int, metavar="K", help="Keep only each row's K largest entries."),
    click.option(
        "--skipna",
        is_flag=True,
        help="Count NaN as 0, or use complete pairs in a covariance or correlation.",
    ),
    running_flags,
)
scheme_flags = _together(
    click.option("--dtype", metavar="DTYPE", help="The result's dtype, such as float64."),
    click.option("--scheme", type=click.Choice(get_args(Scheme)), help="Default: adaptive."),
    click.option("--code", type=click.Choice(get_args(CodeName)), help="Default: khatri-rao."),
    click.option("--history", metavar="FILE", help="An earlier run's --json, to tune this one."),
)
strategy_flags = _together(
    scheme_flags,
    click.option("--profile", metavar="K1,K2,…", help="Tiles in each layer. Default: chosen."),
    click.option("--losses", type=int, help="Lost workers that a chosen profile allows for."),
)
output_flags = _together(
    click.option("--chunks", metavar="N,M|DIM=N,…", help="The product's chunks; -1 is all."),
    click.option("--compress", is_flag=True, help="Compress the product with zstd."),
)
overwrite_flag = click.option(
    "--overwrite", is_flag=True, help="Replace an earlier result once this one is whole."
)
