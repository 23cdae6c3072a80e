"""Reused memory. Fresh arrays would spend up to a third of the CPU on page faults."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Buffers:
    """Named blocks of memory that grow on demand. Only one thread may use them at a time."""

    def __init__(self) -> None:
        self._blocks: dict[Hashable, NDArray[np.uint8]] = {}

    def take(self, name: Hashable, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        """Return an uninitialised C-ordered array, valid until `name` is taken again."""
        size = math.prod(shape) * dtype.itemsize
        if name not in self._blocks or self._blocks[name].size < size:
            self._blocks.pop(name, None)
            self._blocks[name] = np.empty(size, np.uint8)
        return self._blocks[name][:size].view(dtype).reshape(shape)

    def give_up(self) -> None:
        """Leave the arrays that were taken so far to their users, for whom they stay valid."""
        self._blocks.clear()

    def take_like(
        self,
        name: Hashable,
        shape: tuple[int, ...],
        like: Array,
        dtype: np.dtype[Any] | None = None,
    ) -> Array:
        """Take an array with the dtype and order of `like`, so that copying never transposes."""
        dtype = like.dtype if dtype is None else dtype
        if like.strides[0] < like.strides[1]:
            return self.take(name, shape[::-1], dtype).T
        return self.take(name, shape, dtype)


class Slices(Buffers):
    """Arrays that all stay valid, cut from one block, which the system can give in huge pages."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self._rest = np.empty(size, np.uint8)

    def take(self, name: Hashable, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        taken, self._rest = np.split(self._rest, [math.prod(shape) * dtype.itemsize])
        return taken.view(dtype).reshape(shape)
