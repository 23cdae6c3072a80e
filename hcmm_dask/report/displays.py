"""Progress as a bar in a terminal or a notebook, or as lines in a log."""

from __future__ import annotations

import html
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from hcmm_dask.report.progress import Display, Meter, Status

_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 30.0
_WORTH_KEEPING_SECONDS = 1.0  # or a loop of small products would fill its cell with bars


@contextmanager
def metered(progress: bool | Display | None) -> Iterator[Meter]:
    """Open the display that the option `progress` asks for, and yield a meter that feeds it."""
    with _display_for(progress) as display:
        yield Meter(display)


def lines(write: Callable[[str], object]) -> Display:
    """Make a display that writes the first and last status, and others ever more rarely."""
    due, pause, finished = 0.0, _FIRST_PAUSE, False

    def display(status: Status) -> None:
        nonlocal due, pause, finished
        if not finished and (status.seconds >= due or status.done == status.total):
            write(str(status))
            finished = status.done == status.total
            due, pause = status.seconds + pause, min(2 * pause, _LONGEST_PAUSE)

    return display


def _display_for(progress: bool | Display | None) -> AbstractContextManager[Display]:
    if callable(progress):
        return nullcontext(progress)
    # Bars of several threads would draw over each other.
    if progress is not False and threading.current_thread() is threading.main_thread():
        if _in_notebook():
            return _notebook_bar(keep=bool(progress))
        if sys.stderr is not None and sys.stderr.isatty():
            return _terminal_bar()
    if progress:
        return nullcontext(lines(lambda text: print(f"hcmm: {text}", file=sys.stderr, flush=True)))
    return nullcontext(lambda status: None)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def _terminal_bar() -> Iterator[Display]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = BarColumn(), TextColumn("{task.description}", markup=False)
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda now: bar.update(task, total=100, completed=now.percent, description=str(now))


@contextmanager
def _notebook_bar(keep: bool) -> Iterator[Display]:
    """Show a bar in plain HTML, which needs no widgets. A brief one is erased unless `keep`."""
    began, show = time.monotonic(), sys.modules["IPython"].display.display

    def bar(text: str, value: str = "") -> dict[str, str]:
        markup = f'<progress max="100" {value}></progress> {html.escape(text)}'
        return {"text/plain": text, "text/html": markup}

    handle = show(bar("starting"), raw=True, display_id=True)
    try:
        yield lambda now: handle.update(bar(str(now), f'value="{now.percent}"'), raw=True)
    except BaseException:
        handle.update({"text/plain": ""}, raw=True)
        raise
    if not keep and time.monotonic() - began < _WORTH_KEEPING_SECONDS:
        handle.update({"text/plain": ""}, raw=True)
