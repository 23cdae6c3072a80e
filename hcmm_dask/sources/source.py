"""The contract between a stored array, in whatever format, and the workers that read it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hcmm_dask.planning.axis import Box


class Chunk(NamedTuple):
    """One chunk of an array in the cluster's memory."""

    array: str
    """The token of its array."""
    position: tuple[int, ...]


class Source(ABC):
    """An N-dimensional array that is read a box at a time.

    A source pickles small, opens its storage on first use, and may be read from several threads.
    """

    name: str
    """Where it is stored, for messages and provenance. It never holds a credential."""
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    """The type of the decoded values, in native byte order."""
    chunks: tuple[int, ...]
    """The shape of one unit of storage, which for a contiguous array is the whole shape."""
    seekable: bool = False
    """Whether part of a chunk can be read without paying for the rest."""
    remote: bool = False
    """Whether every request waits for a network."""
    mappable: bool = False
    """Whether `view` can give a box that lies in one chunk."""
    fortran: bool = False
    """Whether the first axis varies fastest in storage."""
    density: float | None = None
    """The fraction of its elements that are stored, if it is a sparse matrix."""

    @abstractmethod
    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        """Fill `out` with the decoded values in `box`.

        `out` has the box's shape, but any strides and any dtype that the values cast to.
        Raises `StorageError`, or `CorruptDataError`, with the name of the chunk.
        """

    def view(self, box: Box) -> NDArray[Any] | None:
        """Return the values in `box` read-only and without a copy, or None if it cannot."""
        return None

    def read_sparse(self, box: Box, dtype: np.dtype[Any]) -> Any:
        """Return the values in `box` as a SciPy array. Only a source with a `density` can.

        The array is wider than `dtype` if repeated integer entries add up to more than that holds.
        """
        raise NotImplementedError

    def chunks_in_memory(self, box: Box) -> Iterator[Chunk]:
        """Yield the chunks that Dask has to bring to a task before it can read `box`."""
        return iter(())

    @abstractmethod
    def fingerprint(self) -> str:
        """Return a digest that changes whenever the stored values may have. It reads no values."""

    def close(self) -> None:  # noqa: B027
        """Let go of open files. A later read opens them again."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}>"


@dataclass(frozen=True)
class Side:
    """A source seen as a matrix: `outer` axes go to the product, `inner` axes are summed.

    Both sides of a product list their inner axes in the same order.
    """

    source: Source
    outer: tuple[int, ...]
    inner: tuple[int, ...]

    def maps_as(self, dtype: np.dtype[Any], *, skipna: bool) -> bool:
        """Return whether BLAS can take the stored values as they are."""
        plain = len(self.outer) == len(self.inner) == 1 and not skipna
        return plain and self.source.mappable and self.source.dtype == dtype

    @property
    def fastest_axis(self) -> int | None:
        """Return the axis along which neighbours are neighbours in storage."""
        axes = [axis for axis, size in enumerate(self.source.shape) if size > 1]
        return (axes[0] if self.source.fortran else axes[-1]) if axes else None
