"""The parsers that turn what a user gave for an option into one strict type.

Each takes the option's name and its value, and raises an `InputError` that says what to give.
"""

from __future__ import annotations

import math
import numbers
import operator
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, get_args

import numpy as np

from hcmm_dask.errors import InputError, option
from hcmm_dask.report.history import History, load_history

Parser = Callable[[str, Any], Any]
Overwrite = bool | Literal["outdated"]
Chunks = int | tuple[int, ...] | dict[str, int]
"""Chunks are one length, a length for each dimension in turn, or lengths by name. −1 is all."""

MOST_REDUNDANCY = 4
_MOST_WORKERS = 100_000


def parse_count(name: str, value: Any, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{option(name)} is {value!r}; give a whole number of at least {least}")
    return int(value)


def parse_workers(name: str, value: Any) -> int:
    if (count := parse_count(name, value, least=1)) > _MOST_WORKERS:
        raise InputError(
            f"{option(name)} is {count:,}, and the limit is {_MOST_WORKERS:,}; give fewer"
        )
    return count


def one_of(literal: Any) -> Parser:
    """Make a parser that accepts the values of a `Literal` type."""

    def parse(name: str, value: Any) -> Any:
        if not isinstance(value, str) or value not in get_args(literal):
            raise InputError(
                f"{option(name)} is {value!r}; choose from {', '.join(get_args(literal))}"
            )
        return value

    return parse


def parse_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{option(name)} is {value!r}; give True or False")
    return bool(value)


def parse_compress(name: str, value: Any) -> bool:
    return (isinstance(value, str) and value == "zstd") or parse_flag(name, value)


def parse_overwrite(name: str, value: Any) -> Overwrite:
    if isinstance(value, str) and value == "outdated":
        return "outdated"
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{option(name)} is {value!r}; give True or False, or 'outdated'")
    return bool(value)


def parse_history(name: str, value: Any) -> History:
    return load_history(value)


def parse_progress(name: str, value: Any) -> Any:
    if not callable(value) and not isinstance(value, bool | np.bool_):
        raise InputError(f"{option(name)} is {value!r}; give True, False or a callable")
    return value if callable(value) else bool(value)


def positive_number(below: float) -> Parser:
    """Make a parser for numbers between 0 and `below`. An infinite limit is itself allowed."""

    def parse(name: str, value: Any) -> float:
        real = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if real and (0 < value < below or value == below == math.inf):
            return float(value)
        limit = f" and below {below:g}" if below < math.inf else ""
        raise InputError(f"{option(name)} is {value!r}; give a number above 0{limit}")

    return parse


def parse_redundancy(name: str, value: Any) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and 0 <= value <= MOST_REDUNDANCY:
        return float(value)
    raise InputError(
        f"{option(name)} is {value!r}; give the extra memory as a fraction "
        f"from 0 to {MOST_REDUNDANCY}"
    )


def parse_profile(name: str, value: Any) -> tuple[int, ...]:
    try:
        if isinstance(value, str):
            profile = tuple(map(int, re.split(r"\s*,\s*|\s+", value.strip("()[], "))))
        else:
            profile = tuple(map(operator.index, value if isinstance(value, Iterable) else [value]))
    except (TypeError, ValueError):
        profile = ()
    if not profile or min(profile) < 1:
        raise InputError(
            f"{option(name)} is {value!r}; give whole numbers of at least 1, such as 8,4,3,1"
        )
    if (descending := tuple(sorted(profile, reverse=True))) != profile:
        raise InputError(
            f"{option(name)} {profile} rises, but fewer workers reach each later layer; "
            f"use {descending}"
        )
    return profile


def parse_dimensions(name: str, value: Any) -> tuple[str, ...]:
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(one, str) for one in names):
        raise InputError(f"{option(name)} is {value!r}; give a dimension's name or a list of names")
    return names


def parse_chunks(name: str, value: Any) -> Chunks:
    def length(given: Any) -> int:
        if (
            isinstance(given, bool)
            or (number := operator.index(-1 if given is None else given)) < -1
            or not number
        ):
            raise ValueError(given)
        return number

    try:
        parsed = _chunks_in(value) if isinstance(value, str) else value
        if isinstance(parsed, Mapping):
            return {str(dim): length(given) for dim, given in parsed.items()}
        return tuple(map(length, parsed)) if isinstance(parsed, Iterable) else length(parsed)
    except (TypeError, ValueError):
        raise InputError(
            f"{option(name)} is {value!r}; give one length, one for each dimension, "
            "or lengths by name. Each is at least 1, or -1 for all"
        ) from None


def _chunks_in(text: str) -> object:
    """Read chunks that are written as text, such as "500", "100,-1" or "time=1,lat=90"."""
    items = text.strip("()[], ").split(",")
    if "=" in text:
        return {dim.strip(): int(size) for dim, size in (item.rsplit("=", 1) for item in items)}
    return list(map(int, items)) if len(items) > 1 else int(items[0])


def parse_dtype(name: str, value: Any) -> np.dtype[Any]:
    try:
        dtype: np.dtype[Any] = np.dtype(value)
    except (SyntaxError, TypeError, ValueError):
        raise InputError(
            f"{option(name)} is {value!r}; give a NumPy dtype such as 'float64'"
        ) from None
    return dtype


def parse_storage_options(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):  # it holds credentials, so it is not shown
        raise InputError(
            f"{option(name)} is a {type(value).__name__}; give a dict of fsspec options"
        )
    return dict(value)


def parse_path(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{option(name)} is a {type(value).__name__}; give a path or URL")
    return os.fsdecode(value)
