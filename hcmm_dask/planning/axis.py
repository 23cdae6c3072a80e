"""One or more dimensions of an array, seen as a single axis of a matrix."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

Shape = tuple[int, ...]
Box = tuple[slice, ...]


@dataclass(frozen=True)
class Axis:
    """Dimensions of the given `shape`, cut into blocks and numbered block by block.

    A run of positions is then a few boxes of storage, however many dimensions there are:

        shape (2, 5), block (2, 3)      0  1  2 | 6  7
                                        3  4  5 | 8  9
    """

    shape: Shape
    block: Shape

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def grid(self) -> Shape:
        return tuple(-(-size // step) for size, step in zip(self.shape, self.block, strict=True))

    @cached_property
    def count(self) -> int:
        """The number of blocks."""
        return math.prod(self.grid)

    def coordinates(self, block: int) -> Shape:
        return _unravel(block, self.grid)

    def box(self, block: int) -> Box:
        return block_box(self.coordinates(block), self.block, self.shape)

    def start(self, block: int) -> int:
        """Return a block's first position, or the axis's size for the block after the last."""
        if block >= self.count:
            return self.size
        position, thickness = 0, 1
        for dimension, edge in enumerate(self.box(block)):
            position += thickness * edge.start * math.prod(self.shape[dimension + 1 :])
            thickness *= edge.stop - edge.start
        return position

    def span(self, first: int, stop: int) -> range:
        """Return the positions of the blocks from `first` up to `stop`."""
        return range(self.start(first), self.start(stop))

    def blocks(self, span: range) -> range:
        """Return the blocks that a span touches."""
        return range(self._locate(span[0]), self._locate(span[-1]) + 1) if span else range(0)

    def boxes(self, span: range) -> Iterator[Box]:
        """Yield boxes that, each in C order and one after another, hold the positions of a span."""
        if len(self.shape) == 1:
            yield from [(slice(span.start, span.stop),)] if span else []
            return
        for block in self.blocks(span):
            start = self.start(block)
            yield from _within(self.box(block), span.start - start, span.stop - start)

    def _locate(self, position: int) -> int:
        block, thickness = 0, 1
        for dimension, step in enumerate(self.block):
            layer = thickness * step * math.prod(self.shape[dimension + 1 :])
            index, position = divmod(position, layer)
            block = block * self.grid[dimension] + index
            thickness *= min(step, self.shape[dimension] - index * step)
        return block


def box_shape(box: Box) -> Shape:
    return tuple(edge.stop - edge.start for edge in box)


def fit_block(shape: Shape, chunks: Shape, target: int) -> Shape:
    """Choose a block of about `target` elements, made of whole chunks or of equal parts of one."""
    block = [max(1, min(chunk, size)) for chunk, size in zip(chunks, shape, strict=True)]
    if math.prod(block) > target:
        for dimension, chunk in enumerate(block):
            parts = min(chunk, -(-math.prod(block) // target))
            if chunk < shape[dimension]:
                parts = next((n for n in range(parts, 2 * parts) if chunk % n == 0), parts)
            block[dimension] = -(-chunk // parts)
    else:
        for dimension in reversed(range(len(block))):
            count = max(1, -(-shape[dimension] // block[dimension]))
            groups = -(-count // max(1, target // math.prod(block)))
            block[dimension] = max(1, min(shape[dimension], block[dimension] * -(-count // groups)))
    return tuple(block)


def even_spans(span: range, count: int) -> tuple[range, ...]:
    """Cut a span into `count` spans whose lengths differ by one at most, the longer ones first."""
    length, longer = divmod(len(span), count)
    cuts = [span.start + i * length + min(i, longer) for i in range(count + 1)]
    return tuple(itertools.starmap(range, itertools.pairwise(cuts)))


def block_box(coordinates: Shape, block: Shape, shape: Shape) -> Box:
    corners = zip(coordinates, block, shape, strict=True)
    return tuple(slice(i * step, min((i + 1) * step, size)) for i, step, size in corners)


def _unravel(index: int, shape: Shape) -> Shape:
    digits = []
    for size in reversed(shape):
        index, digit = divmod(index, size)
        digits.append(digit)
    return tuple(reversed(digits))


def _within(box: Box, start: int, stop: int) -> Iterator[Box]:
    """Yield the boxes that hold a box's elements from `start` up to `stop`, in C order."""
    size = math.prod(box_shape(box))
    start, stop = max(start, 0), min(stop, size)
    if (start, stop) == (0, size):
        yield box
        return
    first, row = box[0].start, math.prod(box_shape(box[1:]))
    while start < stop:
        index, offset = divmod(start, row)
        if whole := 0 if offset else (stop - start) // row:
            yield (slice(first + index, first + index + whole), *box[1:])
        else:
            for rest in _within(box[1:], offset, stop - index * row):
                yield (slice(first + index, first + index + 1), *rest)
        start = (index + max(whole, 1)) * row
