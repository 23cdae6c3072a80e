"""The coefficients a and b of every share (Σ aᵢAᵢ)(Σ bⱼBⱼ)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

CodeName = Literal["khatri-rao", "chebyshev", "monomial"]
Vector = NDArray[np.float64]

_GOLDEN = (math.sqrt(5) - 1) / 2


class Grid(NamedTuple):
    """A layer's Mx × My tiles, which are numbered row by row."""

    rows: int
    columns: int

    @property
    def tiles(self) -> int:
        return self.rows * self.columns


@dataclass(frozen=True, slots=True)
class Share:
    """One product for one layer, over the given row and column blocks of its grid."""

    layer: int
    index: int
    rows: Sequence[int]
    columns: Sequence[int]
    plain: bool
    """Whether it is tile number `index` itself."""


@dataclass(frozen=True)
class Code:
    """An erasure code, which gives any number of shares for a layer of any shape."""

    name: CodeName
    planned_shares: int = 0
    """How many shares a layer is expected to have, if more than its tiles."""

    @property
    def systematic(self) -> bool:
        """Whether a layer's first shares are its tiles themselves."""
        return self.name == "khatri-rao"

    def share(self, layer: int, index: int, grid: Grid) -> Share:
        """Return share number `index` of a layer. There is one for every index."""
        if self.systematic and index < grid.tiles:
            row, column = divmod(index, grid.columns)
            return Share(layer, index, (row,), (column,), plain=True)
        return Share(layer, index, range(grid.rows), range(grid.columns), plain=False)

    def coefficients(self, share: Share, grid: Grid) -> tuple[Vector, Vector]:
        """Return a coded share's a and b, as unit vectors that are zero outside its blocks."""
        a, b = self._unscaled(share.index, grid)
        return _unit(a, share.rows), _unit(b, share.columns)

    def _unscaled(self, index: int, grid: Grid) -> tuple[Vector, Vector]:
        if self.name == "khatri-rao":
            # No coefficient is near zero, so one share recovers any one tile accurately.
            random = np.random.default_rng(index)
            count = grid.rows + grid.columns
            values = random.uniform(0.5, 1.5, count) * random.choice([-1.0, 1.0], count)
            return values[: grid.rows], values[grid.rows :]
        degrees = np.arange(grid.rows), np.arange(grid.columns) * grid.rows
        if self.name == "chebyshev":
            angle = _chebyshev_angle(index, max(self.planned_shares, grid.tiles))
            return np.cos(angle * degrees[0]), np.cos(angle * degrees[1])
        x = index + 1.0
        # Dividing by the highest power changes nothing but keeps large powers finite.
        return x ** (degrees[0] - degrees[0][-1]), x ** (degrees[1] - degrees[1][-1])


@dataclass(frozen=True)
class FrameCode(Code):
    """A systematic code for one column of tiles with a few parity shares, known in advance.

    Its parity checks are harmonics at evenly spaced angles. Any K shares then decode, and unlike
    with random coefficients no choice of them is nearly singular, which float32 could not afford.
    """

    def _unscaled(self, index: int, grid: Grid) -> tuple[Vector, Vector]:
        count, parity = self.planned_shares, self.planned_shares - grid.tiles
        angles = 2 * np.pi * np.arange(count) / count
        phases = np.outer(np.arange(parity) - (parity - 1) / 2, angles)
        checks = np.cos(phases) + np.sin(phases)
        spread = np.arange(parity) * count // parity
        weights = np.linalg.solve(checks[:, spread], np.delete(checks, spread, axis=1))
        # Alternating signs keep a share small where all tiles are alike.
        return weights[index - grid.tiles] * (-1.0) ** np.arange(grid.tiles), np.ones(1)


def _chebyshev_angle(index: int, points: int) -> float:
    """Return the arccos of a Chebyshev point, in an order that spreads neighbouring indices out."""
    if index >= points:
        return math.pi * (index * _GOLDEN % 1)
    stride = round(points * _GOLDEN)
    while math.gcd(stride, points) != 1:
        stride += 1
    return math.pi * (index * stride % points + 0.5) / points


def _unit(values: Vector, support: Sequence[int]) -> Vector:
    vector = np.zeros_like(values)
    vector[list(support)] = values[list(support)]
    return vector / float(np.linalg.norm(vector))
