"""The file in which a report is saved as HTML."""

from __future__ import annotations

import os
import tempfile
import uuid
from pathlib import Path

from hcmm_dask.errors import InputError, StorageError

_MARK = b'<meta name="generator" content="hcmm-dask report 1">'
_HEAD_BYTES = 256


def report_path(name: str, output: str, option: str = "--report") -> Path:
    """Resolve the path of a report, refusing one that is unwritable or would destroy something."""
    path = Path(os.path.realpath(os.path.expanduser(name)))  # noqa: PTH111 - Path's may raise
    try:
        problem = _problem(path, output) if "://" not in name else "is a URL; give a local file"
    except OSError as error:
        problem = f"cannot be written ({error.strerror}); choose a file in a folder that can"
    if problem:
        raise InputError(f"{option} {name!r} {problem}")
    return path


def write_page(page: str, path: Path) -> None:
    """Write a page to `path`, where an earlier one stays until the new one is whole."""
    draft = path.with_name(f".hcmm-{uuid.uuid4().hex}")
    try:
        try:
            draft.write_text(page, encoding="utf-8")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(
            f"the product is complete, but its report {path} was not written ({error.strerror})"
        ) from None


def _problem(path: Path, output: str) -> str | None:
    product = os.path.realpath(os.path.expanduser(output.removeprefix("file://")))  # noqa: PTH111
    if path.is_relative_to(product):
        return "is the product or lies within it; choose a file beside it"
    if path.exists() and not path.is_file():
        return "is not a file; give a name such as report.html"
    if path.exists():
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if head and _MARK not in head:
            return "exists and is not an earlier report; remove it or choose another name"
    tempfile.TemporaryFile(dir=path.parent).close()
    return None
