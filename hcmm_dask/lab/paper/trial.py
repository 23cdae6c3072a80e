"""Take one layer in memory through the scaling, code and decoder that workers use."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from hcmm_dask.coding.codes import Code, Grid, Share
from hcmm_dask.coding.decoding import CodedShare, LayerInputs, decode
from hcmm_dask.coding.scaling import Exponents, RowNorms, factors, widest_exponent
from hcmm_dask.coding.solving import Recipe, solve
from hcmm_dask.lab.testing.errors import largest_error
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.precision import choose_precision

_DOUBLE = np.dtype(np.float64)
PRECISION = choose_precision(_DOUBLE, _DOUBLE, dtype=None, tolerance=None, always_decoded=True)


class Trial:
    """A layer of Gaussian blocks, of which only the shares with the given indices have arrived."""

    def __init__(
        self,
        code: Code,
        grid: Grid,
        indices: Iterable[int],
        shape: tuple[int, int, int],
        rng: np.random.Generator,
    ) -> None:
        """`shape` is a tile's height, the inner dimension and a tile's width."""
        height, depth, width = shape
        self._code, self._grid, self._shape = code, grid, (height, width)
        self._left = rng.standard_normal((grid.rows, height, depth))
        self._right = rng.standard_normal((grid.columns, width, depth))
        shares = [code.share(0, index, grid) for index in indices]
        self._plain = {share.index: self._tile(share.index) for share in shares if share.plain}
        self._coded = self._encode([share for share in shares if not share.plain])

    def solve(self) -> Recipe:
        missing = set(range(self._grid.tiles)) - self._plain.keys()
        return solve(self._code, self._grid, list(self._coded), missing)

    def decode(self, recipe: Recipe) -> dict[int, Array]:
        inputs = LayerInputs(
            grid=self._grid,
            share_shape=self._shape,
            tile_shape=lambda tile: self._shape,
            load_share=self._coded.__getitem__,
            load_tile=self._plain.__getitem__,
            compute=lambda tile, rows, columns: self._tile(tile)[rows, columns],
        )
        return dict(decode(recipe, inputs, PRECISION))

    def error(self, tiles: dict[int, Array]) -> float:
        """Return the largest error of these decoded tiles, in units of ‖aᵢ‖·‖bⱼ‖."""
        pairs = ((values, *self._blocks(tile)) for tile, values in tiles.items())
        return max(largest_error(values, a, b.T) for values, a, b in pairs)

    def _blocks(self, tile: int) -> tuple[Array, Array]:
        row, column = divmod(tile, self._grid.columns)
        return self._left[row], self._right[column]

    def _tile(self, tile: int) -> Array:
        a, b = self._blocks(tile)
        product: Array = a @ b.T
        return product

    def _encode(self, shares: Sequence[Share]) -> dict[Share, CodedShare]:
        (left, rows), (right, columns) = _scaled(self._left), _scaled(self._right)
        coded = {}
        for share in shares:
            a, b = self._code.coefficients(share, self._grid)
            values = np.tensordot(a, left, 1) @ np.tensordot(b, right, 1).T
            coded[share] = CodedShare(values, rows, columns)
        return coded


def _scaled(blocks: Array) -> tuple[Array, Exponents]:
    rows = blocks.reshape(-1, blocks.shape[-1])
    norms = RowNorms(len(rows))
    norms.add(rows)
    exponents = norms.exponents(widest_exponent(PRECISION)).reshape(blocks.shape[:-1])
    return blocks * factors(exponents)[..., None], exponents
