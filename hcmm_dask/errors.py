"""The errors and warnings that users see, and how their messages name an option.

Each message gives the value, the limit and the remedy. The remedy is spelled as its reader would
type it, which is `skipna=True` in Python or a flow and `--skipna` on the command line.
"""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

Spelling = Literal["python", "command"]

_process_spelling: Spelling = "python"
_task_spelling: ContextVar[Spelling] = ContextVar("spelling")
_NO_VALUE = object()


class HcmmError(Exception):
    """The base of every error that hcmm-dask raises."""


class InputError(HcmmError, ValueError):
    """An operand, option or output path is at fault. The same call will fail again."""


class StorageError(HcmmError):
    """Storage could not be read or written. Once it is mended, the same call resumes."""


class ClusterError(HcmmError):
    """The cluster is unreachable or makes no progress. Once it is mended, the same call resumes."""


class CorruptDataError(StorageError):
    """Stored bytes arrived but do not decode, so the data is at fault and not its reader."""


class AccessDeniedError(StorageError):
    """A store refused a request. One that may not be listed says so of missing objects too."""


class NoRoomError(InputError):
    """A matrix does not fit in the workers' memory."""


class SetupError(InputError):
    """This process lacks a package or a folder. On a worker, that is the worker's fault."""


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the caller's own line, however deep it arises."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("hcmm_dask", "contextlib")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)


def option(name: str, value: object = _NO_VALUE) -> str:
    """Spell an option for a message, as the current caller would type it.

    ==========================  ===================  ==================
    Call                        Python and flows     Command line
    ==========================  ===================  ==================
    `option("top_k")`           `top_k`              `--top-k`
    `option("scratch", ...)`    `scratch=`           `--scratch`
    `option("dim", "time")`     `dim='time'`         `--dim time`
    `option("profile", (2,))`   `profile=(2,)`       `--profile 2`
    `option("skipna", True)`    `skipna=True`        `--skipna`
    `option("skipna", False)`   `skipna=False`       `no --skipna`
    ==========================  ===================  ==================
    """
    if current_spelling() == "python":
        if value is _NO_VALUE:
            return name
        return f"{name}=" if value is ... else f"{name}={_literal(value, repr(value))}"
    flag = flag_of(name)
    if value is _NO_VALUE or value is ... or value is True:
        return flag
    if value is False:
        return f"no {flag}"
    if not isinstance(value, tuple | list):
        return f"{flag} {_literal(value, str(value))}"
    if all(isinstance(item, str) for item in value):  # names are given by repeating the flag
        return " ".join(f"{flag} {item}" for item in value) or flag
    return f"{flag} {','.join(map(str, value))}"


def same_call() -> str:
    """Say "the same call", or "the same command" to a user of the command line."""
    return "the same call" if current_spelling() == "python" else "the same command"


def flag_of(name: str) -> str:
    """Return the command's flag for the Python keyword `name`."""
    return "--scheduler" if name == "client" else f"--{name.replace('_', '-')}"


def current_spelling() -> Spelling:
    """Return the spelling of messages made here. A job sends it along to its workers."""
    return _task_spelling.get(_process_spelling)


@contextmanager
def process_spelling(spelling: Spelling) -> Iterator[None]:
    """Set the spelling for every thread of this process, as a command does while it runs."""
    global _process_spelling
    before, _process_spelling = _process_spelling, spelling
    try:
        yield
    finally:
        _process_spelling = before


@contextmanager
def task_spelling(spelling: Spelling) -> Iterator[None]:
    """Set the spelling for this thread alone, since one worker may serve callers of both kinds."""
    token = _task_spelling.set(spelling)
    try:
        yield
    finally:
        _task_spelling.reset(token)


def _literal(value: object, otherwise: str) -> str:
    return f"{value:g}" if isinstance(value, float) else otherwise
