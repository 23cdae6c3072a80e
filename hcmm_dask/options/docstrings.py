"""The options as paragraphs of a function's docstring."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, Literal, TypeVar, get_args, get_origin

from hcmm_dask.options.declaration import Declaration, Verb
from hcmm_dask.options.model import declarations

F = TypeVar("F", bound=Callable[..., Any])

_PLACEHOLDER = "**options"
_INDENT, _WIDTH = " " * 4, 96


def with_options_documented(verb: Verb) -> Callable[[F], F]:
    """Replace the line `**options` of a NumPy-style docstring by the options of `verb`."""

    def document(function: F) -> F:
        if function.__doc__:  # `python -OO` drops docstrings
            paragraphs = "\n".join(
                f"{name}\n{_paragraph(declaration, verb)}"
                for name, declaration in declarations(verb).items()
            )
            function.__doc__ = inspect.cleandoc(function.__doc__).replace(_PLACEHOLDER, paragraphs)
        return function

    return document


def _paragraph(declaration: Declaration, verb: Verb) -> str:
    sentences = [declaration.meaning(verb), declaration.python_help]
    if get_origin(declaration.plain_type) is Literal:
        choices = ", ".join(f'"{choice}"' for choice in get_args(declaration.plain_type))
        sentences.append(f"Choose from {choices}.")
    text = " ".join(filter(None, sentences))
    return textwrap.fill(
        text, _WIDTH, initial_indent=_INDENT, subsequent_indent=_INDENT, break_on_hyphens=False
    )
