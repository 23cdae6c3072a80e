"""An exhibit is what `hcmm paper` makes of an experiment: tables in Markdown, and a plot."""

from __future__ import annotations

import os
import platform
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# This is Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = {
    "polynomial": "#000000",
    "hierarchical": "#0072B2",
    "sum-rate": "#D55E00",
    "uncoded": "#E69F00",
    "adaptive": "#009E73",
}


@dataclass(frozen=True)
class Column:
    """One column of a table. A value of None leaves its cell empty."""

    heading: str
    values: Sequence[float | str | None]
    style: str = ""
    """This is a format specification for the numbers. A column without one is text."""

    def cells(self) -> list[str]:
        texts = ["" if value is None else format(value, self.style) for value in self.values]
        width = max(3, *map(len, [self.heading, *texts]))
        rule = "-" * (width - 1) + (":" if self.style else "-")
        align = str.rjust if self.style else str.ljust
        return [align(text, width) for text in (self.heading, rule, *texts)]


@dataclass(frozen=True)
class Table:
    caption: str
    columns: Sequence[Column]

    def markdown(self) -> str:
        rows = zip(*(column.cells() for column in self.columns), strict=True)
        lines = (f"| {' | '.join(row)} |" for row in rows)
        return "\n".join([textwrap.fill(self.caption, 100, break_on_hyphens=False), "", *lines])

    def to_dict(self) -> dict[str, Any]:
        columns = {column.heading: list(column.values) for column in self.columns}
        return {"caption": self.caption, "columns": columns}


@dataclass(frozen=True)
class Exhibit:
    """The tables of one experiment, and a function that draws its plot."""

    title: str
    tables: Sequence[Table]
    draw: Callable[[Figure], None]
    timed: bool = False
    """If its numbers depend on the machine, the page names the machine."""

    def markdown(self, picture: str | None = None) -> str:
        blocks = [f"# {self.title}"]
        if picture:
            blocks.append(f"![{self.title}]({picture})")
        blocks += [table.markdown() for table in self.tables]
        if self.timed:
            blocks.append(f"Measured on {_machine()}.")
        return "\n\n".join(blocks) + "\n"

    def to_dict(self) -> dict[str, Any]:
        return {"title": self.title, "tables": [table.to_dict() for table in self.tables]}

    def save(self, folder: Path, name: str) -> None:
        from matplotlib.figure import Figure

        page = f"{self.markdown(f'{name}.png')}\nMade by `hcmm paper --part {name}`.\n"
        (folder / f"{name}.md").write_text(page, encoding="utf-8")
        figure = Figure(figsize=(9, 4.5), layout="constrained")
        self.draw(figure)
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(axis="y", alpha=0.3)
            axes.set_axisbelow(True)
        figure.savefig(folder / f"{name}.png", dpi=110)


def _machine() -> str:
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return (
        f"{os.cpu_count()} cores ({next(models, platform.machine())}) with Python "
        f"{platform.python_version()}, NumPy {version('numpy')} and distributed "
        f"{version('distributed')}"
    )
