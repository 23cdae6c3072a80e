"""Recovering tiles from shares."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hcmm_dask.coding.codes import Grid, Share
from hcmm_dask.coding.scaling import IRREGULAR, ZERO, Exponents, factors, inverse_factors
from hcmm_dask.coding.solving import Recipe
from hcmm_dask.numerics.blas import multiply_into
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.precision import Precision, widest

STACK_BYTES = 32 * 2**20
"""Inputs are combined in batches of about this size, which bounds memory for any K."""


@dataclass(frozen=True)
class CodedShare:
    """A computed share, with the row exponents of each block that it mixes."""

    values: Array
    row_exponents: Exponents
    column_exponents: Exponents


@dataclass(frozen=True)
class LayerInputs:
    """Where a decoder gets its numbers. Tiles come without padding."""

    grid: Grid
    share_shape: tuple[int, int]
    tile_shape: Callable[[int], tuple[int, int]]
    load_share: Callable[[Share], CodedShare]
    load_tile: Callable[[int], Array]
    compute: Callable[[int, slice, slice], Array]
    """Computes some rows and columns of a tile, straight from the operands."""


def decode(
    recipe: Recipe, inputs: LayerInputs, precision: Precision
) -> Iterator[tuple[int, Array]]:
    """Yield the number and the values of each missing tile."""
    scales = _AgreedScales()

    def load(term: Share | int, slot: Array) -> None:
        if isinstance(term, Share):
            coded = inputs.load_share(term)
            scales.learn(term, coded)
            slot[...] = coded.values
        else:
            _scale_known(slot, inputs.load_tile(term), *scales.of_tile(term, inputs))

    scaled = combine(recipe, inputs.share_shape, widest(precision.coded), load)
    for tile, padded in zip(recipe.missing, scaled, strict=True):
        if scales.disputed:
            yield tile, inputs.compute(tile, slice(None), slice(None))
            continue
        rows, columns = scales.of_tile(tile, inputs)
        values = padded[: len(rows), : len(columns)]
        values *= inverse_factors(rows)[:, None]
        values *= inverse_factors(columns)
        if precision.exact:
            values = np.rint(values).astype(np.int64)
        yield tile, _with_irregular_entries(values, tile, rows, columns, inputs)


class _AgreedScales:
    """The exponents of each block. Shares that were scaled differently cannot be combined."""

    def __init__(self) -> None:
        self._rows: dict[int, Exponents] = {}
        self._columns: dict[int, Exponents] = {}
        self._seen: set[tuple[Hashable, ...]] = set()
        self.disputed = False

    def learn(self, share: Share, coded: CodedShare) -> None:
        scales = coded.row_exponents.tobytes(), coded.column_exponents.tobytes()
        if (claim := (share.rows, share.columns, *scales)) in self._seen:
            return
        self._seen.add(claim)
        for agreed, blocks, exponents in (
            (self._rows, share.rows, coded.row_exponents),
            (self._columns, share.columns, coded.column_exponents),
        ):
            for block, own in zip(blocks, exponents, strict=True):
                self.disputed |= not np.array_equal(agreed.setdefault(block, own.copy()), own)

    def of_tile(self, tile: int, inputs: LayerInputs) -> tuple[Exponents, Exponents]:
        row, column = divmod(tile, inputs.grid.columns)
        height, width = inputs.tile_shape(tile)
        return self._rows[row][:height], self._columns[column][:width]


def combine(
    recipe: Recipe,
    shape: tuple[int, int],
    dtype: np.dtype[Any],
    load: Callable[[Share | int, Array], None],
) -> Array:
    """Return a recipe's missing tiles, still scaled and padded to `shape`.

    `load` puts a coded share, or the known tile with a given number, into the array that it is
    given, scaled as it entered the code. `dtype` is float64 or complex128.
    """
    terms: list[Share | int] = [*recipe.coded, *recipe.known]
    scaled = np.zeros((len(recipe.missing), *shape), dtype)
    batch = max(1, min(len(terms), STACK_BYTES // max(scaled[0].nbytes, 1)))
    stack = np.empty((batch, *shape), dtype)
    for start in range(0, len(terms), batch):
        for slot, term in zip(stack, terms[start : start + batch], strict=False):
            load(term, slot)
        weights = recipe.weights[:, start : start + batch]
        multiply_into(_flat(scaled), weights, _flat(stack[: weights.shape[1]]).T, add=True)
    return scaled


def _flat(tiles: Array) -> Array:
    """View each tile as one row of reals. The weights are real, so no complex product is needed."""
    return tiles.reshape(len(tiles), tiles[0].size).view(np.float64)


def _scale_known(slot: Array, tile: Array, rows: Exponents, columns: Exponents) -> None:
    slot[len(rows) :] = slot[:, len(columns) :] = 0
    values = slot[: len(rows), : len(columns)]
    with np.errstate(invalid="ignore", over="ignore"):  # only in entries that stay out of the code
        np.multiply(tile, factors(rows)[:, None], out=values, casting="unsafe")
    values[rows > ZERO] = 0
    values[:, columns > ZERO] = 0
    values *= factors(columns)


def _with_irregular_entries(
    values: Array, tile: int, rows: Exponents, columns: Exponents, inputs: LayerInputs
) -> Array:
    everything = slice(None)
    for box in ((_irregular_span(rows), everything), (everything, _irregular_span(columns))):
        if values[box].size:
            direct = inputs.compute(tile, *box)
            values = values.astype(np.result_type(values, direct), copy=False)
            values[box] = direct
    return values


def _irregular_span(exponents: Exponents) -> slice:
    found = np.flatnonzero(exponents == IRREGULAR)
    return slice(int(found[0]), int(found[-1]) + 1) if len(found) else slice(0, 0)
