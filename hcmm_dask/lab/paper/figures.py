"""Regenerate the paper's figures and our additions to them."""

from __future__ import annotations

import importlib
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hcmm_dask.errors import StorageError
from hcmm_dask.lab.paper.exhibits import Exhibit
from hcmm_dask.report.records import printable

PAPER_FORMAT = 1

PARTS = {
    "figure-1": "finishing_times",
    "figure-2": "decoding_times",
    "figure-3": "cluster_times",
    "accuracy": "accuracy",
    "scale": "scale",
}
"""Each part is made by the `exhibit()` of this module, which is imported only when it is run."""


@dataclass(frozen=True, repr=False)
class Reproduction:
    """The exhibits that one call of `hcmm paper` made, by the name of their part."""

    exhibits: dict[str, Exhibit]

    def to_dict(self) -> dict[str, Any]:
        parts = {part: exhibit.to_dict() for part, exhibit in self.exhibits.items()}
        return {"format": PAPER_FORMAT, "parts": parts}

    def __repr__(self) -> str:
        return "\n".join(exhibit.markdown() for exhibit in self.exhibits.values())


def reproduce(parts: Iterable[str], out: Path, announce: Callable[[str], None]) -> Reproduction:
    """Make these parts. Each is written once it is done, so an interrupt keeps earlier ones."""
    with _writing(out):
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    exhibits: dict[str, Exhibit] = {}
    for part in dict.fromkeys(parts):
        announce(f"Making {part} in {printable(str(out))}")
        exhibits[part] = importlib.import_module(f"hcmm_dask.lab.paper.{PARTS[part]}").exhibit()
        with _writing(out):
            exhibits[part].save(out, part)
    return Reproduction(exhibits)


@contextmanager
def _writing(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"cannot write into {out} ({error.strerror}); give --out a folder that you can write"
        ) from None
