"""What the user asked of `hcmm bench`, and the folder that it works in."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from hcmm_dask.errors import InputError, StorageError
from hcmm_dask.lab.bench.cases import Scenario
from hcmm_dask.planning.plan import format_size


@dataclass(frozen=True)
class Settings:
    """The flags of `hcmm bench`, whose help explains each."""

    shapes: Sequence[str]
    scenarios: Sequence[Scenario]
    """If this is empty, each shape is run under its own scenarios."""
    repeat: int
    scale: float
    workers: int
    threads: int
    give_up: float | None
    scheduler: str | None
    folder: Path | None


@contextmanager
def scratch_folder(parent: Path | None, size: int) -> Iterator[Path]:
    """Give a temporary folder in `parent`, if its disk has room for `size` bytes."""
    try:
        scratch = tempfile.TemporaryDirectory(
            prefix="hcmm-bench-", dir=parent, ignore_cleanup_errors=True
        )
    except OSError as error:
        raise StorageError(f"{parent} cannot be written ({error.strerror}); set --folder") from None
    with scratch as name:
        if size > (free := shutil.disk_usage(name).free):
            raise InputError(
                f"the bench needs up to {format_size(size)}, and {Path(name).parent} has "
                f"{format_size(free)} free; lower --scale or choose another --folder"
            )
        yield Path(name).absolute()
