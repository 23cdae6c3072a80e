"""What an operation sees of its operands while it runs on a worker."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Protocol

from hcmm_dask.numerics.buffers import Buffers
from hcmm_dask.numerics.moments import Moments
from hcmm_dask.numerics.precision import DType, Precision
from hcmm_dask.planning.tiling import Region, Tiling

Slab = Any
"""A NumPy array, or a SciPy sparse one for an operation whose traits ask for that."""


class Panels(Protocol):
    """The rows of A and the columns of B behind a region of the product, over a span of the sum.

    Both come as rows, a slab at a time. With a batch, a slab holds the rows of `stack` matrices,
    one below the other. A slab is read-only, and valid until the next is asked for.
    """

    @property
    def region(self) -> Region: ...

    @property
    def span(self) -> range: ...

    @property
    def stack(self) -> int: ...

    @property
    def tiling(self) -> Tiling: ...

    @property
    def precision(self) -> Precision: ...

    @property
    def buffers(self) -> Buffers:
        """Memory that the operation may use, and that the thread's next tile will use again."""

    @property
    def sparse(self) -> tuple[bool, bool]:
        """Whether the slabs of A, and those of B, are SciPy arrays."""

    def slabs(self, dtype: DType | None = None) -> Iterator[tuple[Slab, Slab]]:
        """Stream matching slabs as the operation prepares them. Each call reads them anew.

        On the diagonal of a symmetric product, both are the same object.
        """

    def stored_slabs(self) -> Iterator[tuple[Slab, Slab]]:
        """Stream matching slabs that the operation has not prepared."""

    def moments(self) -> tuple[Moments, Moments]:
        """Return the survey of both panels' whole rows, however short the span is."""

    def within(self, region: Region) -> Panels:
        """Return the panels of a part of the region."""
