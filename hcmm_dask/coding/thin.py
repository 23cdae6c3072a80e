"""The client's part in a product with a persisted matrix: what to send, and the result.

A layer's shares are G·Â, where Â has the tiles' normalised rows, and a recipe's weights W turn
some shares back into the missing tiles. So

    A @ x      is decoded afterwards: missing tiles = W · (the shares' products with x)
    A.T @ y    is encoded beforehand: it is the sum of each share's transpose times Wᵀ·y
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hcmm_dask.coding.codes import Share
from hcmm_dask.coding.decoding import combine
from hcmm_dask.coding.scaling import ZERO
from hcmm_dask.coding.solving import Recipe
from hcmm_dask.coding.tiles import TileFacts, finite_part, is_moderate, powers, shifted
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.convert import copy_values
from hcmm_dask.numerics.precision import DType, widest
from hcmm_dask.numerics.sums import add_partials


@dataclass(frozen=True)
class Tiles:
    """The rows of each tile, by layer and then by its number there, and what is known of them."""

    rows: Sequence[Sequence[range]]
    facts: Mapping[tuple[int, int], TileFacts]
    shape: tuple[int, int]

    def __iter__(self) -> Iterator[tuple[range, TileFacts]]:
        return ((self.rows[layer][tile], one) for (layer, tile), one in self.facts.items())

    @property
    def codable(self) -> bool:
        """Whether every tile has been surveyed, and none has too many infinities for a code."""
        known = len(self.facts) == sum(map(len, self.rows))
        return known and all(facts.infinities is not None for _, facts in self)


class ThinProduct(ABC):
    """One product in the making: it gives each share's operand, and collects the results."""

    coded: ClassVar[bool]
    """Whether tiles can be decoded."""

    def __init__(self, tiles: Tiles, thin: Array, dtype: DType, transposed: bool) -> None:
        """The workers compute in `dtype`."""
        self._tiles, self._thin, self.dtype, self.transposed = tiles, thin, dtype, transposed
        self.width = thin.shape[1]

    def normalises(self, share: Share) -> bool:
        """Whether its worker has to normalise a plain share's rows."""
        return self.coded and share.plain and not self._facts(share).is_ordinary

    @abstractmethod
    def operand(self, share: Share) -> Array:
        """Return what a share is multiplied by, unless it stands in for other tiles."""

    @abstractmethod
    def add(self, share: Share, values: Array) -> None:
        """Take in the product of a share with its operand."""

    @abstractmethod
    def result(self) -> Array: ...

    def _facts(self, plain: Share) -> TileFacts:
        return self._tiles.facts[plain.layer, plain.index]

    def _unscaled_bits(self, plain: Share) -> Array:
        """Return by how many bits each row is larger in its worker's product than in the code."""
        facts = self._facts(plain)
        return powers(facts.exponents)[:, None] * facts.is_ordinary

    def _rows(self, layer: int, tile: int) -> slice:
        rows = self._tiles.rows[layer][tile]
        return slice(rows.start, rows.stop)


class PlainProduct(ThinProduct):
    """A product without decoding, which needs every tile and treats any value as NumPy does."""

    coded = False

    def __init__(self, tiles: Tiles, thin: Array, dtype: DType, transposed: bool) -> None:
        super().__init__(tiles, thin, dtype, transposed)
        self._parts: dict[int, Array] = {}

    def operand(self, share: Share) -> Array:
        return self._thin[self._rows(share.layer, share.index)] if self.transposed else self._thin

    def add(self, share: Share, values: Array) -> None:
        if self.transposed and self._parts:
            self._parts[0] = add_partials(iter([self._parts[0], values]))
        else:
            self._parts[0 if self.transposed else self._rows(share.layer, share.index).start] = (
                values
            )

    def result(self) -> Array:
        return np.concatenate([self._parts[start] for start in sorted(self._parts)])


class ForwardProduct(ThinProduct):
    """The product `A @ x`, whose missing tiles are decoded afterwards."""

    coded = True

    def __init__(self, tiles: Tiles, thin: Array, dtype: DType, result: DType) -> None:
        super().__init__(tiles, thin, dtype, transposed=False)
        self._bits = _column_bits(thin, np.zeros(1, np.int32), _has_moderate_columns(thin))
        self._x = _cast(shifted(finite_part(thin), -self._bits), dtype)
        self._products: dict[Share, Array] = {}
        self._plain: dict[tuple[int, int], Share] = {}
        self._out = np.empty((tiles.shape[0], self.width), result)

    def operand(self, share: Share) -> Array:
        return self._x

    def add(self, share: Share, values: Array) -> None:
        self._products[share] = values
        if share.plain:
            self._plain[share.layer, share.index] = share
            self._place(share.layer, share.index, values, scaled=self.normalises(share))

    def decode(self, layer: int, recipe: Recipe) -> None:
        """Recover a layer's missing tiles from the products that have been added."""

        def load(term: Share | int, slot: Array) -> None:
            share = term if isinstance(term, Share) else self._plain[layer, term]
            values = self._products[share]
            slot[: len(values)] = (
                shifted(values, -self._unscaled_bits(share)) if share.plain else values
            )
            slot[len(values) :] = 0

        rows = self._tiles.rows[layer]
        padded = combine(recipe, (max(map(len, rows)), self.width), widest(self.dtype), load)
        for tile, values in zip(recipe.missing, padded, strict=True):
            values = values[: len(rows[tile])]
            values[self._tiles.facts[layer, tile].exponents == ZERO] = 0
            self._place(layer, tile, values, scaled=True)

    def result(self) -> Array:
        for rows, facts in self._tiles:
            assert facts.infinities is not None
            at, columns, values = facts.infinities
            _add_infinities(self._out, rows.start + at, values, self._thin[columns])
            self._out[rows.start + facts.nan_rows] = np.nan
        self._out[:, np.isnan(self._thin).any(axis=0)] = np.nan
        return self._out

    def _place(self, layer: int, tile: int, values: Array, *, scaled: bool) -> None:
        bits = powers(self._tiles.facts[layer, tile].exponents)[:, None] * scaled
        wide = values.astype(np.result_type(values, self._out), copy=False)
        bits = bits + self._bits if self._bits.any() else bits
        copy_values(self._out[self._rows(layer, tile)], shifted(wide, bits))


class TransposedProduct(ThinProduct):
    """The product `A.T @ y`, which is a sum over the shares."""

    coded = True

    def __init__(self, tiles: Tiles, thin: Array, dtype: DType, result: DType) -> None:
        super().__init__(tiles, thin, dtype, transposed=True)
        exponents = np.empty(tiles.shape[0], np.int16)
        for rows, facts in tiles:
            exponents[rows.start : rows.stop] = facts.exponents
        self._moderate = _has_moderate_columns(thin)
        self._y = thin if self._moderate else finite_part(thin)
        if (zero := exponents == ZERO).any():  # a large y there would only add to the rounding
            self._y = np.where(zero[:, None], 0, self._y)
        self._row_bits = powers(exponents)[:, None]
        self._bits = _column_bits(self._y, self._row_bits, self._moderate and not zero.any())
        self._total, self._result = np.zeros((tiles.shape[1], self.width), widest(dtype)), result

    def operand(self, share: Share) -> Array:
        return _cast(self._scaled(share.layer, share.index, self._unscaled_bits(share)), self.dtype)

    def term(self, share: Share, recipe: Recipe, wanted: Collection[int]) -> Array:
        """Return a share's operand, such that a recipe's shares add up to the `wanted` tiles."""
        layer, tiles = share.layer, self._tiles.rows[share.layer]
        if share.plain:
            column, height = len(recipe.coded) + recipe.known.index(share.index), tiles[share.index]
        else:
            column, height = recipe.coded.index(share), max(tiles, key=len)
        weights = dict(zip(recipe.missing, recipe.weights[:, column].tolist(), strict=True))
        weights |= {share.index: 1.0} if share.plain else {}
        total = np.zeros((len(height), self.width), self.dtype)
        for tile in weights.keys() & wanted:
            values = self._scaled(layer, tile, 0)[: len(total)]
            total[: len(values)] += weights[tile] * values
        return shifted(total, -self._unscaled_bits(share)) if share.plain else total

    def add(self, share: Share, values: Array) -> None:
        self._total += values

    def result(self) -> Array:
        out = shifted(self._total, self._bits)
        for rows, facts in self._tiles:
            assert facts.infinities is not None
            at, columns, values = facts.infinities
            _add_infinities(out, columns, values, self._thin[rows.start + at])
            out[facts.nan_columns] = np.nan
        if not self._moderate:
            out[:, np.isnan(self._thin).any(axis=0)] = np.nan
        return _cast(out, self._result)

    def _scaled(self, layer: int, tile: int, less: Array | int) -> Array:
        rows = self._rows(layer, tile)
        bits = self._row_bits[rows] - less
        return shifted(self._y[rows], bits - self._bits if self._bits.any() else bits)


def _has_moderate_columns(thin: Array) -> bool:
    """Whether every column is finite, and has a norm within 2**±20 of one."""
    with np.errstate(all="ignore"):
        squares = abs(np.einsum("ij,ij->j", thin, thin.conj()))
    return bool(((squares > 2.0**-40) & (squares < 2.0**40)).all())


def _column_bits(thin: Array, row_bits: Array, moderate: bool) -> Array:
    """Find for each column the power of two that brings `thin * 2**row_bits` near one."""
    if moderate and is_moderate(row_bits):
        return np.zeros(thin.shape[1], np.int32)
    fractions, bits = np.frexp(np.maximum(abs(thin.real), abs(thin.imag)))
    present = np.isfinite(fractions) & (fractions != 0)
    peaks: Array = np.max(bits + row_bits, axis=0, where=present, initial=-ZERO)
    return np.where(peaks == -ZERO, 0, peaks)


def _add_infinities(out: Array, rows: Array, values: Array, factors: Array) -> None:
    if rows.size:
        with np.errstate(invalid="ignore", over="ignore"):
            np.add.at(out, rows, _cast(values[:, None] * factors, out.dtype))


def _cast(values: Array, dtype: DType) -> Array:
    with np.errstate(over="ignore"):
        return values.astype(dtype, copy=False)
