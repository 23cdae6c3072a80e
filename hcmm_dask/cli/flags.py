"""The commands' flags: those made from the model of the options, and those of commands alone."""

from __future__ import annotations

import json
import logging
import re
from collections.abc import Callable
from typing import Any, Literal, TypeVar, get_args, get_origin

import click

from hcmm_dask.cli.terminal import json_flag
from hcmm_dask.errors import InputError, flag_of
from hcmm_dask.options import Declaration, Verb, declarations
from hcmm_dask.report.progress import logger

F = TypeVar("F", bound=Callable[..., Any])

_OVERWRITE = flag_of("overwrite")


def flags_of(verb: Verb) -> Callable[[F], F]:
    """Give a command the flags of an verb's options, and those that every such command has."""
    return _together(
        click.option(
            "--scheduler",
            "--scheduler-file",
            "client",
            metavar="ADDRESS|FILE",
            help="A Dask scheduler. Default: that of Dask's settings, or else a local cluster.",
        ),
        *(_flag(name, declared, verb) for name, declared in declarations(verb).items()),
        json_flag,
        logging_flags,
    )


class WritingCommand(click.Command):
    """A command whose `--overwrite` may stand alone or be followed by `outdated`.

    Click would take whatever follows for the flag's value, even the path of an operand. Here it is
    the value only if the command has a word too many without it.
    """

    def parse_args(self, context: click.Context, args: list[str]) -> list[str]:
        end = args.index("--") if "--" in args else len(args)
        alone = [f"{arg}=true" if arg == _OVERWRITE else arg for arg in args[:end]] + args[end:]
        _, spare_words, _ = self.make_parser(context).parse_args(list(alone))
        return super().parse_args(context, args if spare_words else alone)


def _flag(name: str, declaration: Declaration, verb: Verb) -> Callable[[F], F]:
    """Make the flag of one option, whose kind follows from the option's plain type."""
    flag, kind = flag_of(name), declaration.plain_type
    meaning = _naming_flags(declaration.meaning(verb), verb)
    settings: dict[str, Any] = {"metavar": declaration.metavar}
    if name == "overwrite":
        flag_value = {"is_flag": False, "flag_value": "true"}
        settings |= {**flag_value, "metavar": "[outdated]", "callback": _overwrite}
    elif name == "progress":
        flag, meaning = "--progress/--no-progress", f"{meaning} Default: on."
        settings |= {"default": None, "callback": _unless_quiet}
    elif kind is bool:
        settings |= {"is_flag": True}
    elif kind in (int, float):
        settings |= {"type": kind}
    elif get_origin(kind) is Literal:
        settings |= {"type": click.Choice(get_args(kind))}
    elif get_origin(kind) is dict:
        settings |= {"callback": _json}
    elif kind == str | list[str]:
        meaning += " May be repeated."
        settings |= {"multiple": True, "callback": lambda context, flag, names: names or None}
    return click.option(flag, help=meaning, **settings)


def _naming_flags(text: str, verb: Verb) -> str:
    """Turn the options that a help text names in backticks into flags."""
    names = declarations(verb)
    return re.sub(r"`(\w+)`", lambda word: flag_of(word[1]) if word[1] in names else word[1], text)


def _overwrite(context: click.Context, flag: click.Parameter, text: str | None) -> bool | str:
    if text not in (None, "true", "outdated"):
        raise InputError(f"{_OVERWRITE} is {text!r}; give it alone, or as {_OVERWRITE}=outdated")
    return text if text == "outdated" else text is not None


def _json(context: click.Context, flag: click.Parameter, text: str | None) -> object:
    try:
        return json.loads(text) if text else None
    except ValueError:  # it may hold credentials, so it is not shown
        raise InputError(
            f"""{flag.opts[0]} is not JSON; write it as '{{"anon": true}}'"""
        ) from None


def _unless_quiet(context: click.Context, flag: click.Parameter, given: bool | None) -> bool:
    return logger.level <= logging.WARNING if given is None else given


def _together(*decorators: Callable[[F], F]) -> Callable[[F], F]:
    def apply(function: F) -> F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _level_flag(*names: str, level: int, meaning: str) -> Callable[[F], F]:
    return click.option(
        *names,
        is_flag=True,
        is_eager=True,
        expose_value=False,
        callback=lambda context, flag, given: logger.setLevel(level) if given else None,
        help=meaning,
    )


logging_flags = _together(
    _level_flag("--verbose", "-v", level=logging.INFO, meaning="Log what is planned and found."),
    _level_flag("--quiet", "-q", level=logging.ERROR, meaning="Show no progress or warnings."),
)
