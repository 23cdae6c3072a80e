"""The options that the API, the command and the flows share, parsed once into one record."""

from __future__ import annotations

import difflib
import math
import numbers
import operator
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypedDict, get_args

import numpy as np
from numpy.typing import DTypeLike

from hcmm_dask.coding.codes import CodeName
from hcmm_dask.errors import InputError
from hcmm_dask.numerics.moments import Measure, MeasureName
from hcmm_dask.planning.problem import Scheme
from hcmm_dask.report.history import History, load_history
from hcmm_dask.report.progress import Display
from hcmm_dask.report.report import Report

DEFAULT_TIMEOUT = 600.0
_NAMES_FOR_CLIENT = ("scheduler", "scheduler_file", "scheduler_address", "address", "cluster")
_MOST_WORKERS = 100_000
DEFAULT_REDUNDANCY, _MOST_REDUNDANCY = 1 / 3, 4

Chunks = int | tuple[int, ...] | dict[str, int]
"""A length for every dimension, for each in turn, or by name. −1 is all of one."""


class CommonKeywords(TypedDict, total=False):
    """The options as users may give them. `hcmm_dask.multiply` explains each."""

    scheme: Scheme
    code: CodeName
    history: Report | Mapping[str, Any] | str | os.PathLike[str] | None
    dtype: DTypeLike | None
    skipna: bool
    tolerance: float | None
    timeout: float | None
    storage_options: Mapping[str, Any] | None
    scratch: str | os.PathLike[str] | None
    progress: bool | Display | None


class Keywords(CommonKeywords, total=False):
    profile: Sequence[int] | str | int | None
    losses: int | None
    transpose_a: bool
    transpose_b: bool
    dim: str | Iterable[str] | None
    batch: str | Iterable[str] | None
    measure: MeasureName
    top_k: int | None
    chunks: int | Sequence[int | None] | Mapping[str, int | None] | str | None
    compress: bool
    verify: bool
    overwrite: bool


class RunKeywords(Keywords, total=False):
    workers: int | None


class PersistKeywords(CommonKeywords, total=False):
    workers: int | None
    redundancy: float | None


class SvdKeywords(PersistKeywords, total=False):
    dim: str | Iterable[str] | None
    center: bool


class StoredSvdKeywords(SvdKeywords, total=False):
    overwrite: bool


@dataclass(frozen=True)
class Options:
    scheme: Scheme = "adaptive"
    code: CodeName = "khatri-rao"
    profile: tuple[int, ...] | None = None
    losses: int | None = None
    workers: int | None = None
    history: History = field(default_factory=History)
    transpose_a: bool = False
    transpose_b: bool = False
    dim: tuple[str, ...] | None = None
    batch: tuple[str, ...] | None = None
    measure: MeasureName = "dot"
    top_k: int | None = None
    chunks: Chunks | None = None
    compress: bool = False
    dtype: np.dtype[Any] | None = None
    skipna: bool = False
    tolerance: float | None = None
    verify: bool = False
    overwrite: bool = False
    redundancy: float = DEFAULT_REDUNDANCY
    center: bool = False
    timeout: float = DEFAULT_TIMEOUT
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    scratch: str | None = field(default=None, repr=False)
    progress: bool | Display | None = None

    @property
    def measure_of(self) -> Measure:
        return Measure(self.measure, self.skipna)


def parse_options(given: Mapping[str, Any], keywords: Any = RunKeywords) -> Options:
    """`keywords` are those that the operation has. None stands for an option's default."""
    known = [name for name in _PARSERS if name in keywords.__optional_keys__]
    for name in given.keys() - set(known):
        close = ["client="] * (name in _NAMES_FOR_CLIENT) or difflib.get_close_matches(
            name, known, 1
        )
        advice = f"did you mean {close[0]}?" if close else f"choose from {', '.join(known)}"
        raise InputError(f"there is no option {name!r}; {advice}")
    return Options(
        **{name: _PARSERS[name](name, value) for name, value in given.items() if value is not None}
    )


def parse_count(name: str, value: Any, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; give a whole number of at least {least}")
    return int(value)


def parse_workers(name: str, value: Any) -> int:
    if (count := parse_count(name, value, least=1)) > _MOST_WORKERS:
        raise InputError(f"{name} is {count:,}, and the limit is {_MOST_WORKERS:,}; give fewer")
    return count


def _choice(literal: Any) -> Callable[[str, Any], Any]:
    def parse(name: str, value: Any) -> Any:
        if not isinstance(value, str) or value not in get_args(literal):
            raise InputError(f"{name} is {value!r}; choose from {', '.join(get_args(literal))}")
        return value

    return parse


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}; give True or False")
    return bool(value)


def _progress(name: str, value: Any) -> Any:
    if not callable(value) and not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}; give True, False or a callable")
    return value if callable(value) else bool(value)


def _positive(below: float) -> Callable[[str, Any], float]:
    def parse(name: str, value: Any) -> float:
        real = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if real and (0 < value < below or value == below == math.inf):
            return float(value)
        limit = f" and below {below:g}" if below < math.inf else ""
        raise InputError(f"{name} is {value!r}; give a number above 0{limit}")

    return parse


def _redundancy(name: str, value: Any) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and 0 <= value <= _MOST_REDUNDANCY:
        return float(value)
    raise InputError(
        f"{name} is {value!r}; give the extra memory as a fraction from 0 to {_MOST_REDUNDANCY}"
    )


def _profile(name: str, value: Any) -> tuple[int, ...]:
    try:
        if isinstance(value, str):
            profile = tuple(map(int, re.split(r"\s*,\s*|\s+", value.strip("()[], "))))
        else:
            profile = tuple(map(operator.index, value if isinstance(value, Iterable) else [value]))
    except (TypeError, ValueError):
        profile = ()
    if not profile or min(profile) < 1:
        raise InputError(f"{name} is {value!r}; give whole numbers of at least 1, such as 8,4,3,1")
    if (descending := tuple(sorted(profile, reverse=True))) != profile:
        raise InputError(
            f"{name} {profile} rises, but fewer workers reach each later layer; use {descending}"
        )
    return profile


def _dimensions(name: str, value: Any) -> tuple[str, ...]:
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(one, str) for one in names):
        raise InputError(f"{name} is {value!r}; give a dimension's name or a list of names")
    return names


def _chunks(name: str, value: Any) -> Chunks:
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
            f"{name} is {value!r}; give one length, one for each dimension, or lengths by name. "
            "Each is at least 1, or -1 for all"
        ) from None


def _chunks_in(text: str) -> object:
    """Such as "500", "100,-1" or "time=1,lat=90"."""
    items = text.strip("()[], ").split(",")
    if "=" in text:
        return {dim.strip(): int(size) for dim, size in (item.rsplit("=", 1) for item in items)}
    return list(map(int, items)) if len(items) > 1 else int(items[0])


def _dtype(name: str, value: Any) -> np.dtype[Any]:
    try:
        dtype: np.dtype[Any] = np.dtype(value)
    except (SyntaxError, TypeError, ValueError):
        raise InputError(f"{name} is {value!r}; give a NumPy dtype such as 'float64'") from None
    return dtype


def _mapping(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):  # it holds credentials, so it is not shown
        raise InputError(f"{name} is a {type(value).__name__}; give a dict of fsspec options")
    return dict(value)


def _path(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} is a {type(value).__name__}; give a path or URL")
    return os.fsdecode(value)


_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    "scheme": _choice(Scheme),
    "code": _choice(CodeName),
    "profile": _profile,
    "losses": parse_count,
    "workers": parse_workers,
    "history": lambda _, value: load_history(value),
    "transpose_a": _flag,
    "transpose_b": _flag,
    "dim": _dimensions,
    "batch": _dimensions,
    "measure": _choice(MeasureName),
    "top_k": partial(parse_count, least=1),
    "chunks": _chunks,
    "compress": lambda name, value: (
        (isinstance(value, str) and value == "zstd") or _flag(name, value)
    ),
    "dtype": _dtype,
    "skipna": _flag,
    "tolerance": _positive(below=1),
    "verify": _flag,
    "overwrite": _flag,
    "redundancy": _redundancy,
    "center": _flag,
    "timeout": _positive(below=math.inf),
    "storage_options": _mapping,
    "scratch": _path,
    "progress": _progress,
}
