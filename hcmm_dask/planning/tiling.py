"""How a product is cut into layers and tiles, and how those lie on the output's chunks."""

from __future__ import annotations

import itertools
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from hcmm_dask.coding.codes import Grid
from hcmm_dask.planning.axis import Axis


class Region(NamedTuple):
    """A rectangle of the product."""

    rows: range
    columns: range

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)


class Cell(NamedTuple):
    """A chunk of the output. No two tasks ever write parts of one."""

    row: int
    column: int


@dataclass(frozen=True)
class Layer:
    """The tiles `rows` × `columns` under one code, over one part of the inner dimension."""

    rows: tuple[range, ...]
    columns: tuple[range, ...]
    part: int = 0
    rank: int = 0
    """Layers of a higher rank have smaller tiles and go later, which shortens the tail."""

    @property
    def grid(self) -> Grid:
        return Grid(len(self.rows), len(self.columns))

    @property
    def region(self) -> Region:
        return Region(
            range(self.rows[0].start, self.rows[-1].stop),
            range(self.columns[0].start, self.columns[-1].stop),
        )

    @cached_property
    def share_shape(self) -> tuple[int, int]:
        """The shape to which a coded share pads every tile."""
        return max(map(len, self.rows)), max(map(len, self.columns))

    def tile(self, number: int) -> Region:
        row, column = divmod(number, len(self.columns))
        return Region(self.rows[row], self.columns[column])


@dataclass(frozen=True)
class Tiling:
    rows: Axis
    """With `columns`: their blocks are the cells."""
    columns: Axis
    inner: Axis
    """Its blocks are the slabs."""
    parts: tuple[range, ...]
    """Spans of the inner dimension. With several, each cell is the sum of their products."""
    layers: tuple[Layer, ...]
    gathered: bool = False
    """Whether only whole layers line up with cells, so that a decode node writes each. Otherwise
    every tile does, and a plain share goes straight to the output."""
    symmetric: bool = False
    """Whether the cells below the diagonal are mirrored and not computed."""
    holds_rows: bool = False
    """Whether a worker keeps A's panel from one tile to the next, and not B's."""
    batch: int = 0
    """How many of the first dimensions of `rows` are B's too. No layer spans two blocks of them."""
    kept: int = 0
    """How many entries of a row are kept, or 0 for all. A tile then sweeps over its cells."""
    strips: tuple[range, ...] = ()
    """With `kept`: the columns of the tiles, from left to right."""

    @cached_property
    def right(self) -> Axis:
        """B's rows: the batch, and then the columns."""
        stacks = self._stacks
        return Axis(stacks.shape + self.columns.shape, stacks.block + self.columns.block)

    @property
    def summands(self) -> int:
        """How many partial results make a cell of the output; 0 if tiles write it themselves."""
        if self.kept:
            return len(self.strips)
        return len(self.parts) if len(self.parts) > 1 else 0

    def stack(self, rows: range) -> range:
        """The matrices of the batch that these rows belong to."""
        if not self.batch:
            return range(1)
        number = self.rows.blocks(rows).start // (self.rows.count // self._stacks.count)
        return self._stacks.span(number, number + 1)

    def right_rows(self, region: Region) -> range:
        """The positions in `right` that a region needs."""
        stack = self.stack(region.rows)
        start = stack.start * self.columns.size + len(stack) * region.columns.start
        return range(start, start + len(stack) * len(region.columns))

    def contributions(self, region: Region, part: int) -> Iterable[tuple[Cell, int]]:
        """The cells for which a region has a partial result, each with that summand's number."""
        if not self.kept:
            return ((cell, part) for cell in self.cells(region))
        views = [region, Region(region.columns, region.rows)] if self.symmetric else [region]
        return {
            (Cell(row, 0), number): None
            for rows, columns in views
            for number in self._strips_in(columns)
            for row in self.rows.blocks(rows)
        }

    def _strips_in(self, columns: range) -> range:
        first, stop = (
            bisect_left(self.strips, at, key=lambda span: span.start)
            for at in (columns.start, columns.stop)
        )
        return range(first, stop)

    @cached_property
    def _stacks(self) -> Axis:
        return Axis(self.rows.shape[: self.batch], self.rows.block[: self.batch])

    @property
    def tiles(self) -> int:
        return sum(layer.grid.tiles for layer in self.layers)

    def cells(self, region: Region) -> Iterator[Cell]:
        """The cells of a region that are computed."""
        pairs = itertools.product(
            self.rows.blocks(region.rows), self.columns.blocks(region.columns)
        )
        return (Cell(row, column) for row, column in pairs if row <= column or not self.symmetric)

    def region(self, cell: Cell) -> Region:
        return Region(
            self.rows.span(cell.row, cell.row + 1), self.columns.span(cell.column, cell.column + 1)
        )

    def source_of(self, cell: Cell) -> Region:
        """The entries of the product from which a cell of the output is made."""
        region = self.region(cell)
        return Region(region.rows, range(self.columns.size)) if self.kept else region

    def transposed(self) -> Tiling:
        layers = tuple(replace(one, rows=one.columns, columns=one.rows) for one in self.layers)
        return replace(
            self,
            rows=self.columns,
            columns=self.rows,
            layers=layers,
            holds_rows=not self.holds_rows,
        )

    def to_json(self) -> dict[str, Any]:
        def pairs(spans: tuple[range, ...]) -> list[list[int]]:
            return [[span.start, span.stop] for span in spans]

        return {
            "axes": [[axis.shape, axis.block] for axis in (self.rows, self.columns, self.inner)],
            "parts": pairs(self.parts),
            "layers": [[pairs(x.rows), pairs(x.columns), x.part, x.rank] for x in self.layers],
            "gathered": self.gathered,
            "symmetric": self.symmetric,
            "holds_rows": self.holds_rows,
            "batch": self.batch,
            "kept": self.kept,
            "strips": pairs(self.strips),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Tiling:
        def spans(pairs: list[list[int]]) -> tuple[range, ...]:
            return tuple(itertools.starmap(range, pairs))

        rows, columns, inner = (Axis(tuple(shape), tuple(block)) for shape, block in stored["axes"])
        layers = (Layer(spans(r), spans(c), part, rank) for r, c, part, rank in stored["layers"])
        return cls(
            rows, columns, inner, spans(stored["parts"]), tuple(layers),
            stored["gathered"], stored["symmetric"], stored["holds_rows"],
            stored.get("batch", 0), stored.get("kept", 0), spans(stored.get("strips", [])),
        )  # fmt: skip
