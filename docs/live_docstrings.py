"""A Griffe extension that gives the API page the docstrings that `help` shows.

Griffe reads source files, but the options join the functions' docstrings only on import.
"""

import inspect
from typing import Any

import griffe

from hcmm_dask import api


class LiveDocstrings(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if func.docstring and func.path == f"{api.__name__}.{func.name}":
            func.docstring.value = inspect.getdoc(getattr(api, func.name))
