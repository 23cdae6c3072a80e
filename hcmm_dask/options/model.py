"""Every option, declared once, and the parsing of a call's options into one record."""

# ruff: noqa: RUF009 (`declare` returns a dataclass field, and not a shared default)

from __future__ import annotations

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hcmm_dask.coding.codes import CodeName
from hcmm_dask.errors import InputError
from hcmm_dask.ops.choice import MeasureName
from hcmm_dask.options import parsers
from hcmm_dask.options.declaration import Declaration, Verb, declare
from hcmm_dask.planning.problem import Scheme
from hcmm_dask.report.history import History
from hcmm_dask.report.progress import Display

_NAMES_FOR_CLIENT = ("scheduler", "scheduler_file", "scheduler_address", "address", "cluster")

_PLANNED = Verb.MULTIPLY | Verb.PLAN
_PRODUCTS = _PLANNED | Verb.VERIFY
_SVDS = Verb.SVD | Verb.STORED_SVD
_PERSISTED = Verb.PERSIST | _SVDS
_ALL = _PRODUCTS | _PERSISTED


@dataclass(frozen=True, kw_only=True)
class Options:
    """The parsed options of one call. Those that its verb lacks keep their defaults.

    Prefect's forms list the options in this order, so a new one goes at the end.
    """

    overwrite: parsers.Overwrite = declare(
        parsers.Overwrite,
        parsers.parse_overwrite,
        Verb.MULTIPLY | Verb.STORED_SVD,
        'Replace an earlier result, once the new one is whole. With "outdated", replace it only if '
        "its inputs or options have changed, and otherwise do nothing.",
        default=False,
    )
    workers: int | None = declare(
        int,
        parsers.parse_workers,
        _PLANNED | _PERSISTED,
        "Plan for this many workers, though not all have arrived. A cluster that is started for "
        "the job gets as many.",
        help_for={Verb.PLAN: "Plan for this many workers of one thread each."},
    )
    transpose_a: bool = declare(
        bool,
        parsers.parse_flag,
        _PRODUCTS | Verb.BATCH_JOB,
        "Use the transpose of A, at no cost.",
        default=False,
    )
    transpose_b: bool = declare(
        bool,
        parsers.parse_flag,
        _PRODUCTS | Verb.BATCH_JOB,
        "Use the transpose of B, at no cost.",
        default=False,
    )
    dim: tuple[str, ...] | None = declare(
        str | list[str],
        parsers.parse_dimensions,
        _PRODUCTS | Verb.BATCH_JOB | _SVDS,
        "Sum over these named dimensions, aligned by label, and not by position.",
        help_for={
            _SVDS: "The dimension of the samples, which become the rows. By default the first. The "
            "others become the columns, and are folded back in vt."
        },
        metavar="NAME",
    )
    batch: tuple[str, ...] | None = declare(
        str | list[str],
        parsers.parse_dimensions,
        _PRODUCTS | Verb.BATCH_JOB,
        "With `dim`: named dimensions of both operands that are matched, not crossed.",
        python_help="They come first in the result. Without `dim`, stacks of matrices broadcast "
        "as in `numpy.matmul`.",
        metavar="NAME",
    )
    measure: MeasureName = declare(
        MeasureName,
        parsers.one_of(MeasureName),
        _PRODUCTS | Verb.BATCH_JOB,
        "What to compute over the summed dimensions.",
        default="dot",
    )
    top_k: int | None = declare(
        int,
        partial(parsers.parse_count, least=1),
        _PRODUCTS | Verb.BATCH_JOB,
        "Keep only each row's K largest entries, in `product`, and their columns, in `index`.",
        metavar="K",
    )
    chunks: parsers.Chunks | None = declare(
        int | list[int] | dict[str, int] | str,
        parsers.parse_chunks,
        _PLANNED,
        "The product's chunks: one length, one for each dimension as in 1000,-1, or lengths by "
        "name as in time=1. -1 is all of a dimension. By default they are the tiles.",
        python_help="A tuple or a dict may be given too.",
        metavar="N,M|DIM=N,…",
    )
    compress: bool = declare(
        bool, parsers.parse_compress, _PLANNED, "Compress the product with zstd.", default=False
    )
    dtype: np.dtype[Any] | None = declare(
        str,
        parsers.parse_dtype,
        _PLANNED | Verb.BATCH_JOB | _PERSISTED,
        "The result's dtype, such as float64. By default as in NumPy, but integers give int64 and "
        "float16 gives float32.",
        help_for={
            Verb.PERSIST: "The dtype of the products, such as float64. By default it follows "
            "from the matrix's.",
            _SVDS: "The dtype of the result, such as float64. By default it follows from the "
            "matrix's, and integers give float64.",
        },
        metavar="DTYPE",
    )
    skipna: bool = declare(
        bool,
        parsers.parse_flag,
        _ALL | Verb.BATCH_JOB,
        "Count NaN as 0. A covariance or correlation uses the complete pairs, as pandas does.",
        default=False,
        help_for={
            Verb.PERSIST: "Count NaN as 0.",
            _SVDS: "Count a gap as its column's mean, or as 0 without `center`. A column that is "
            "all gaps is NaN in vt, and such a row is NaN in u.",
        },
    )
    tolerance: float | None = declare(
        float,
        parsers.positive_number(below=1),
        _ALL,
        "The error allowed in an entry of a product, over the norms of its row of A and column of "
        "B. By default 1e-12 for float64 and 1e-4 for float32.",
    )
    verify: bool = declare(
        bool,
        parsers.parse_flag,
        Verb.MULTIPLY,
        "Check every task's result on another worker, and stop trusting a worker that is wrong.",
        default=False,
    )
    timeout: float = declare(
        float,
        parsers.positive_number(below=math.inf),
        _ALL,
        "Give up after this many seconds in which no task finished.",
        default=600.0,
        metavar="SECONDS",
    )
    storage_options: Mapping[str, Any] = declare(
        dict[str, Any],
        parsers.parse_storage_options,
        _ALL,
        "The options that fsspec gets for URLs.",
        python_help="Where they need different ones, key them by protocol or by the start of a "
        'URL, as in `{"s3://mine": {...}, "https": {...}}`.',
        metavar="JSON",
        empty=dict,
        secret=True,
    )
    scratch: str | None = declare(
        Path,
        parsers.parse_path,
        _ALL,
        "A folder or URL that all workers see, for copies of operands that they cannot read in "
        "place, such as a .npz file.",
        python_help="Array objects then go there too, and not into the cluster's memory.",
        metavar="FOLDER",
        secret=True,
    )
    progress: bool | Display | None = declare(
        bool,
        parsers.parse_progress,
        _ALL & ~Verb.PLAN,
        "Show progress, as a bar in a terminal or a notebook, and elsewhere as a line now and "
        "then.",
        python_help="By default only the bar shows. A callable is given records with `done`, "
        "`total`, `seconds` and `seconds_left`.",
    )
    scheme: Scheme = declare(
        Scheme,
        parsers.one_of(Scheme),
        _PLANNED | _PERSISTED,
        "The rule for which worker computes which share.",
        default="adaptive",
    )
    code: CodeName = declare(
        CodeName,
        parsers.one_of(CodeName),
        _PLANNED | _PERSISTED,
        "The coefficients of the coded shares. With chebyshev or monomial, every tile is decoded.",
        default="khatri-rao",
    )
    profile: tuple[int, ...] | None = declare(
        str | list[int] | int,
        parsers.parse_profile,
        _PLANNED,
        "How many tiles each layer has, such as 8,4,3,1: not rising, and no more than there are "
        "worker threads. By default the planner chooses.",
        metavar="K1,K2,…",
    )
    losses: int | None = declare(
        int,
        parsers.parse_count,
        _PLANNED,
        "How many lost workers a chosen profile allows for. By default one in eight, at least one.",
    )
    history: History = declare(
        Path,
        parsers.parse_history,
        _PLANNED | _PERSISTED,
        "A JSON file of an earlier run's report, whose speeds tune this run.",
        python_help="The `Report` itself, or its `to_dict()`, may be given too.",
        metavar="FILE",
        empty=History,
    )
    center: bool = declare(
        bool, parsers.parse_flag, _SVDS, "Take off each column's mean.", default=False
    )
    redundancy: float = declare(
        float,
        parsers.parse_redundancy,
        _PERSISTED,
        "The extra memory that protects the matrix, as a fraction of it from 0 to "
        f"{parsers.MOST_REDUNDANCY}.",
        default=1 / 3,
    )


def declarations(verb: Verb) -> dict[str, Declaration]:
    """Return the options that `verb` takes, by name, in the order of their declaration."""
    declared = {field.name: field.metadata[Declaration] for field in fields(Options)}
    return {name: one for name, one in declared.items() if verb in one.verbs}


def parse_options(given: Mapping[str, Any], verb: Verb = Verb.MULTIPLY) -> Options:
    """Check and convert the options of one call. None stands for an option's default."""
    known = declarations(verb)
    for name in given:
        if name not in known:
            raise InputError(f"there is no option {name!r}; {_advice(name, list(known))}")
    return Options(
        **{name: known[name].parse(name, v) for name, v in given.items() if v is not None}
    )


def _advice(unknown: str, known: list[str]) -> str:
    if unknown in _NAMES_FOR_CLIENT:
        return "did you mean client=?"
    if close := difflib.get_close_matches(unknown, known, 1):
        return f"did you mean {close[0]}?"
    return f"choose from {', '.join(known)}"
