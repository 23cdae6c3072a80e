"""What is declared about each option, and the verbs that an option can belong to."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import Any

from hcmm_dask.options.parsers import Parser


class Verb(Flag):
    """The calls that take options. `|` combines them into a set."""

    MULTIPLY = auto()
    PLAN = auto()
    VERIFY = auto()
    BATCH_JOB = auto()
    """One job of the batch flow, which may set these options for itself."""
    PERSIST = auto()
    SVD = auto()
    STORED_SVD = auto()
    """The SVD of the command and the flow, which write their result to storage."""


@dataclass(frozen=True)
class Declaration:
    """Everything that the functions, the command and the flows need to know to offer an option."""

    plain_type: Any
    """The type in which a flag or a form gives the value. Python callers may pass more."""
    parse: Parser
    verbs: Verb
    help: str
    """What it means, in words that suit every caller. Other options are named in backticks."""
    default: Any = None
    """The value when it is not given. If this is None, `help` says what happens."""
    help_for: Mapping[Verb, str] = field(default_factory=dict)
    """Texts that replace `help` for the verbs in which the option means something else."""
    python_help: str = ""
    """What the docstrings add to `help`, for callers in Python."""
    metavar: str | None = None
    """The placeholder for the value in `--help`."""

    def meaning(self, verb: Verb) -> str:
        """Return the help for one verb, with the default where that is worth saying."""
        text = next((text for to, text in self.help_for.items() if verb in to), self.help)
        if self.default is None or isinstance(self.default, bool):
            return text
        default = f"{self.default:.3g}" if isinstance(self.default, float) else self.default
        return f"{text} Default: {default}."


def declare(
    plain_type: Any,
    parse: Parser,
    verbs: Verb,
    help: str,
    *,
    empty: Callable[[], Any] | None = None,
    secret: bool = False,
    **details: Any,
) -> Any:
    """Make a field of `Options` that carries a `Declaration` with these arguments.

    `empty` makes the parsed value of an option that was not given, where that is not its default.
    A `secret` value may hold credentials, and so is left out of the `repr`.
    """
    declaration = Declaration(plain_type, parse, verbs, help, **details)
    metadata = {Declaration: declaration}
    if empty is not None:
        return field(default_factory=empty, repr=not secret, metadata=metadata)
    return field(default=declaration.default, repr=not secret, metadata=metadata)
