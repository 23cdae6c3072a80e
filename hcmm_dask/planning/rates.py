"""How fast one core reads, multiplies and writes."""

from __future__ import annotations

from dataclasses import dataclass

from hcmm_dask.numerics.precision import DType


@dataclass(frozen=True)
class Rates:
    """The speeds of one core. The defaults were measured on an AMD EPYC (Zen 3) with OpenBLAS.

    Only their ratios matter: the planner compares tilings with them, and the coordinator scales
    them by each worker's measured pace.
    """

    flops: float = 42e9
    """The floating-point operations a second, on values of 8 bytes."""
    copy: float = 6e9
    """The bytes a second of a copy in memory. The next five are in bytes a second too."""
    fresh: float = 8e8
    """The speed of memory that is touched for the first time."""
    decompress: float = 3e8
    network: float = 2e8
    moving: float = 5e8
    """The speed at which Dask brings a value from one worker to another, counting both."""
    write: float = 6e8
    task: float = 4e-3
    """The seconds that Dask adds to a task on its worker. All that follow are in seconds too."""
    dispatch: float = 6e-3
    """What a task takes in the client and the scheduler, which handle them one at a time."""
    file: float = 5e-5
    chunk: float = 4e-4
    request: float = 1e-2
    piece: float = 5e-2
    """The assumed wait for a piece on an object store. Unlike those for chunks, none overlap."""

    def compute_seconds(self, height: float, width: float, depth: float, dtype: DType) -> float:
        # A complex product is four real ones on values twice the size.
        per_flop = dtype.itemsize * (2 if dtype.kind == "c" else 1) / 8 / self.flops
        packing = self.copy_seconds((height + width) * depth * dtype.itemsize)
        return 2 * height * width * depth * per_flop + packing

    def copy_seconds(self, size: float) -> float:
        return size / self.copy

    def write_seconds(self, size: float) -> float:
        """Return the time to store this many bytes, with Dask's own cost for a task."""
        return self.task + size / self.write
