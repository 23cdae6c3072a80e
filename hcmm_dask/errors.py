"""Everything that a user can cause. Each message gives the value, the limit and the remedy."""

import inspect
import warnings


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
    """A `UserWarning` that points at the caller's own line, however deep it arises."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("hcmm_dask", "contextlib")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)
