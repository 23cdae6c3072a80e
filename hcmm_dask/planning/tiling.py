"""How a product is cut into layers and tiles, and how those lie on the output's chunks."""

from __future__ import annotations

import itertools
import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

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
    """The layers and tiles of a product whose every entry goes to the result."""

    rows: Axis
    """A block of `rows` and a block of `columns` make a cell."""
    columns: Axis
    inner: Axis
    """Its blocks are the slabs."""
    parts: tuple[range, ...]
    """The spans of the inner dimension. With several, each cell is the sum of their products."""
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

    sweeps: ClassVar[bool] = False
    """Whether a tile is computed a cell at a time."""

    @cached_property
    def right(self) -> Axis:
        """The axis of B's rows: the batch, and then the columns."""
        stacks = self._stacks
        return Axis(stacks.shape + self.columns.shape, stacks.block + self.columns.block)

    @property
    def result(self) -> Tiling:
        """The cells of the result, which here are those of the product."""
        return self

    @property
    def summands(self) -> int:
        """How many partial results make a cell of the result; 0 if tiles write it themselves."""
        return len(self.parts) if len(self.parts) > 1 else 0

    def results(self, region: Region, part: int) -> list[tuple[Region, int | None]]:
        """List the regions of the result that some tiles write, each with its summand's number.

        The number is None where what they write is finished.
        """
        return [(region, part if self.summands else None)]

    def source_of(self, region: Region, summand: int | None) -> tuple[Region, range]:
        """Return the region of the product and the span of the sum behind one of `results`."""
        return region, range(self.inner.size) if summand is None else self.parts[summand]

    def block_of(self, shape: tuple[int, int]) -> tuple[int, int]:
        """Return the shape of what is in memory at once, for a tile of this shape."""
        return shape

    @property
    def carried_rows(self) -> int:
        """How many rows of results a task carries from one block to the next."""
        return 0

    @property
    def partial_entries(self) -> int:
        """How many entries all partial results have together."""
        return sum(math.prod(layer.region.shape) for layer in self.layers) if self.summands else 0

    def stack(self, rows: range) -> range:
        """Return the matrices of the batch that these rows belong to."""
        if not self.batch:
            return range(1)
        number = self.rows.blocks(rows).start // (self.rows.count // self._stacks.count)
        return self._stacks.span(number, number + 1)

    def right_rows(self, region: Region) -> range:
        """Return the positions in `right` that a region needs."""
        stack = self.stack(region.rows)
        start = stack.start * self.columns.size + len(stack) * region.columns.start
        return range(start, start + len(stack) * len(region.columns))

    @cached_property
    def _stacks(self) -> Axis:
        return Axis(self.rows.shape[: self.batch], self.rows.block[: self.batch])

    @property
    def tiles(self) -> int:
        return sum(layer.grid.tiles for layer in self.layers)

    def cells(self, region: Region) -> Iterator[Cell]:
        """Yield the cells of a region that are computed."""
        pairs = itertools.product(
            self.rows.blocks(region.rows), self.columns.blocks(region.columns)
        )
        return (Cell(row, column) for row, column in pairs if row <= column or not self.symmetric)

    def region(self, cell: Cell) -> Region:
        return Region(
            self.rows.span(cell.row, cell.row + 1), self.columns.span(cell.column, cell.column + 1)
        )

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
        return {
            "axes": [[axis.shape, axis.block] for axis in (self.rows, self.columns, self.inner)],
            "parts": _pairs(self.parts),
            "layers": [[_pairs(x.rows), _pairs(x.columns), x.part, x.rank] for x in self.layers],
            "gathered": self.gathered,
            "symmetric": self.symmetric,
            "holds_rows": self.holds_rows,
            "batch": self.batch,
        }

    @staticmethod
    def from_json(stored: dict[str, Any]) -> Tiling:
        rows, columns, inner = (Axis(tuple(shape), tuple(block)) for shape, block in stored["axes"])
        layers = (Layer(_spans(r), _spans(c), part, rank) for r, c, part, rank in stored["layers"])
        common = rows, columns, inner, _spans(stored["parts"]), tuple(layers)
        flags = stored["gathered"], stored["symmetric"], stored["holds_rows"]
        batch = stored.get("batch", 0)
        if width := stored.get("kept"):
            return Sweep(*common, *flags, batch, width, _spans(stored["strips"]))
        return Tiling(*common, *flags, batch)


@dataclass(frozen=True)
class Sweep(Tiling):
    """The tiling of a product whose rows are each reduced to `width` entries."""

    width: int = 1
    strips: tuple[range, ...] = ()
    """The columns behind each partial result. There are none if every tile has whole rows."""

    sweeps = True

    @cached_property
    def result(self) -> Tiling:
        return Tiling(self.rows, Axis((self.width,), (self.width,)), self.inner, self.parts, ())

    @property
    def summands(self) -> int:
        return len(self.strips)

    def results(self, region: Region, part: int) -> list[tuple[Region, int | None]]:
        mirror = Region(region.columns, region.rows)
        views = [region, mirror] if self.symmetric and region != mirror else [region]
        return [
            (self.result.region(Cell(row, 0)), strip)
            for rows, columns in views
            for strip in (self._strips_in(columns) if self.strips else [None])
            for row in self.rows.blocks(rows)
        ]

    def source_of(self, region: Region, summand: int | None) -> tuple[Region, range]:
        columns = range(self.columns.size) if summand is None else self.strips[summand]
        return Region(region.rows, columns), range(self.inner.size)

    def block_of(self, shape: tuple[int, int]) -> tuple[int, int]:
        height, width = math.prod(self.rows.block), math.prod(self.columns.block)
        return min(shape[0], height), min(shape[1], width)

    @property
    def carried_rows(self) -> int:
        if self.symmetric:
            return 2 * max(map(len, self.strips), default=self.columns.size)
        return math.prod(self.rows.block)

    @property
    def partial_entries(self) -> int:
        return self.rows.size * sum(min(len(strip), self.width) for strip in self.strips)

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"kept": self.width, "strips": _pairs(self.strips)}

    def _strips_in(self, columns: range) -> range:
        first, stop = (
            bisect_left(self.strips, at, key=lambda span: span.start)
            for at in (columns.start, columns.stop)
        )
        return range(first, stop)


def _pairs(spans: tuple[range, ...]) -> list[list[int]]:
    return [[span.start, span.stop] for span in spans]


def _spans(pairs: list[list[int]]) -> tuple[range, ...]:
    return tuple(itertools.starmap(range, pairs))
