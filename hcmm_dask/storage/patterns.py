"""Finding the files that a pattern such as `tas_*.nc` names."""

from __future__ import annotations

import glob
import os
import re
from pathlib import Path

from hcmm_dask.storage.locations import Location


def is_pattern(location: Location) -> bool:
    """Return whether a name has wildcards, names no file as it is, and can be searched for."""
    return not location.web and glob.has_magic(location.url) and not location.exists()


def matches(location: Location) -> list[str]:
    """Return the paths or URLs that match, in order of name, with 2 before 10."""

    def search() -> list[str]:
        if not location.remote:
            return _local_matches(Path(location.url))
        # File systems leave the protocol, and some the host, out of the paths that they list.
        start = location.url.removesuffix(location.path())
        return [start + path for path in location.filesystem.glob(location.path())]

    return sorted(location.attempt("list", "", search), key=_natural)


def _local_matches(pattern: Path) -> list[str]:
    """Search below the deepest folder that exists, so that its name is taken literally."""
    root = next(folder for folder in pattern.parents if os.path.isdir(folder))  # noqa: PTH112
    found = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    return [str(root / name) for name in found]


def _natural(name: str) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if number % 2 else part for number, part in enumerate(parts)], name
