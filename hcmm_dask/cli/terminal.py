"""What the project's commands have in common: one-line errors and warnings, and tidy exits."""

from __future__ import annotations

import json
import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, Protocol

import click

from hcmm_dask.errors import HcmmError, InputError, process_spelling
from hcmm_dask.report.progress import logger
from hcmm_dask.report.records import printable

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130

json_flag = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


class Printable(Protocol):
    def to_dict(self) -> dict[str, Any]: ...


def show(result: Printable, as_json: bool) -> None:
    click.echo(json.dumps(result.to_dict(), indent=1) if as_json else result)


def run_command(command: click.Command, name: str, arguments: Sequence[str] | None) -> NoReturn:
    """Run a command and exit. Whatever a user can cause ends in one line, never a traceback."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with process_spelling("command"), _plain_messages(name):
            sys.exit(command.main(arguments, prog_name=name, standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(BAD_INPUT)
    except click.ClickException as error:
        message, status = f"{error.format_message()} (see {name} --help)", BAD_INPUT
    except HcmmError as error:
        message = str(error)
        status = BAD_INPUT if isinstance(error, InputError) else FAILED
    except (click.Abort, KeyboardInterrupt) as interrupt:
        notes = getattr(interrupt.__cause__ or interrupt, "__notes__", ())
        message, status = "; ".join(["interrupted", *notes]), INTERRUPTED
    click.echo(f"{name}: {printable(message)}", err=True)
    sys.exit(status)


@contextmanager
def _plain_messages(name: str) -> Iterator[None]:
    """Send warnings and the library's log to standard error, without Python's file and line."""
    handler, level = _EchoHandler(name), logger.level
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: logger.warning(
                "warning: %s", printable(str(message))
            )
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _EchoHandler(logging.Handler):
    def __init__(self, command: str) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter(f"{command}: %(message)s"))

    def emit(self, record: logging.LogRecord) -> None:
        # The stream is looked up each time, because a progress bar replaces it while it shows.
        print(self.format(record), file=sys.stderr)
