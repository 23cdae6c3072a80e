"""Mixing a layer's blocks into the two operands of a coded share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hcmm_dask.coding.codes import Share, Vector
from hcmm_dask.coding.scaling import Exponents, RowNorms, add_scaled, widest_exponent
from hcmm_dask.numerics.buffers import Array, Buffers
from hcmm_dask.planning.tiling import Region
from hcmm_dask.sources.matrix import Matrix
from hcmm_dask.worker.context import TaskContext
from hcmm_dask.worker.panels import Panel


@dataclass(frozen=True)
class _Mixture:
    """The blocks of one operand that a coded share mixes, and their weights."""

    matrix: Matrix
    blocks: Sequence[range]
    coefficients: Vector
    height: int


class Encoder:
    """Makes the two encoded operands of one coded share."""

    def __init__(self, task: TaskContext, share: Share) -> None:
        self._task, self._dtype = task, task.job.precision.coded
        layer, (height, width) = task.layer, task.layer.share_shape
        a, b = task.job.code.coefficients(share, layer.grid)
        rows, columns = list(share.rows), list(share.columns)
        self._sides = (
            _Mixture(task.job.left, [layer.rows[i] for i in rows], a[rows], height),
            _Mixture(
                task.job.right,
                [
                    task.job.tiling.right_rows(Region(layer.rows[0], layer.columns[j]))
                    for j in columns
                ],
                b[columns],
                width,
            ),
        )

    def exponents(self) -> list[Exponents]:
        """Return, for each side, a row of exponents for each of its blocks."""
        return [
            np.array([self._exponents(side, block) for block in side.blocks])
            for side in self._sides
        ]

    def encode(self, span: range, buffers: Buffers) -> list[tuple[Array, Array]]:
        """Return the encoded slabs of both sides over a span of whole slabs, in `buffers`."""
        left, right = (self._mix(side, span, buffers) for side in self._sides)
        return list(zip(left, right, strict=True))

    def slabs(self) -> Iterator[tuple[Array, Array]]:
        """Stream the encoded slabs of the whole share, one pair at a time."""
        inner, buffers = self._task.job.tiling.inner, Buffers()
        for number in inner.blocks(self._task.span):
            yield from self.encode(inner.span(number, number + 1), buffers)

    def _slabs(self, side: _Mixture, panel: Panel) -> Iterator[tuple[Array, ...]]:
        return self._task.operands.slabs(panel, right_only=side is self._sides[1])

    def _mix(self, side: _Mixture, span: range, buffers: Buffers) -> list[Array]:
        encoded: list[Array] = []
        for block, coefficient in zip(side.blocks, side.coefficients, strict=True):
            exponents = self._exponents(side, block)
            panel = Panel(side.matrix, block, span, self._dtype)
            for number, (slab,) in enumerate(self._slabs(side, panel)):
                if number == len(encoded):
                    name = side is self._sides[0], number
                    encoded.append(buffers.take_like(name, (side.height, slab.shape[1]), slab))
                    encoded[number].fill(0)
                add_scaled(encoded[number], slab, exponents, coefficient)
        return encoded

    def _exponents(self, side: _Mixture, block: range) -> Exponents:
        """Find the scale of each row, which takes a pass over the panel before any is mixed."""
        known = self._task.workspace.exponents
        panel = Panel(side.matrix, block, self._task.span, self._dtype)
        if (panel, side.height) not in known:
            norms = RowNorms(side.height)
            for (slab,) in self._slabs(side, panel):
                norms.add(slab)
            known[panel, side.height] = norms.exponents(widest_exponent(self._task.job.precision))
        return known[panel, side.height]
