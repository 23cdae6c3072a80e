"""What the project's commands have in common: one-line errors, a progress bar, tidy exits."""

from __future__ import annotations

import json
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, Protocol

import click

from hcmm_dask.errors import HcmmError, InputError
from hcmm_dask.report.records import Progress, printable

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130

json_flag = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


class Printable(Protocol):
    def to_dict(self) -> dict[str, Any]: ...


def show(result: Printable, as_json: bool) -> None:
    click.echo(json.dumps(result.to_dict(), indent=1) if as_json else result)


def run_command(command: click.Command, name: str, arguments: Sequence[str] | None) -> NoReturn:
    """Anything that a user can cause ends in one line and a non-zero exit, never a traceback."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(command.main(arguments, prog_name=name, standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(BAD_INPUT)
    except click.ClickException as error:
        message, status = f"{error.format_message()} (see {name} --help)", BAD_INPUT
    except HcmmError as error:
        message, status = str(error), BAD_INPUT if isinstance(error, InputError) else FAILED
    except (click.Abort, KeyboardInterrupt):
        message, status = "interrupted", INTERRUPTED
    click.echo(f"{name}: {printable(message)}", err=True)
    sys.exit(status)


@contextmanager
def progress_bar() -> Iterator[Callable[[Progress], None] | None]:
    """An observer that draws on standard error, or None if that is not a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn("tiles"),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
        bars.TextColumn("{task.description}", markup=False, style="yellow"),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=None)

        def draw(progress: Progress) -> None:
            names = [printable(worker.name) for worker in progress.workers if worker.trouble]
            note = f"stragglers: {', '.join(names[:3])}{', …' * (len(names) > 3)}" if names else ""
            bar.update(task, total=progress.tiles, completed=progress.tiles_done, description=note)

        yield draw
