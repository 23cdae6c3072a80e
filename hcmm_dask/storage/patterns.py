"""The files that a pattern such as `tas_*.nc` names."""

from __future__ import annotations

import glob
import re

from hcmm_dask.storage.locations import Location


def is_pattern(location: Location) -> bool:
    """A name is taken as it is if something has it. A web server cannot be searched."""
    return not location.web and glob.has_magic(location.url) and not location.exists()


def matches(location: Location) -> list[str]:
    """Their paths or URLs in order of name, with 2 before 10."""

    def search() -> list[str]:
        if not location.remote:
            return glob.glob(location.url, recursive=True)  # noqa: PTH207 (it is no Path yet)
        # File systems leave the protocol, and some the host, out of the paths that they list.
        start = location.url.removesuffix(location.path())
        return [start + path for path in location.filesystem.glob(location.path())]

    return sorted(location.attempt("list", "", search), key=_natural)


def _natural(name: str) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if number % 2 else part for number, part in enumerate(parts)], name
