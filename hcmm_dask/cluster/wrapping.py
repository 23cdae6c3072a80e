"""Sending our code to a worker that may not have this release of this package.

A worker that cannot unpickle a task shuts down, and logs the message with any credentials in it.
So the first task that a worker gets is one of the standard library, which unpickles the real call.
"""

from __future__ import annotations

import operator
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle

from hcmm_dask.release import RELEASE, require


class _Call:
    """An object that makes a call when it is unpickled."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


def wrapped_call(
    function: Callable[..., Any], *arguments: Any
) -> tuple[Callable[[bytes], Any], bytes]:
    """Wrap a call as a function and an argument that any worker can unpickle and run as a task."""
    in_order = _Call(require, (RELEASE,)), _Call(function, arguments)
    return pickle.loads, cloudpickle.dumps(_Call(operator.getitem, (in_order, 1)))
