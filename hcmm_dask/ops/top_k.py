"""Each row's K largest entries of another operation, and their columns."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hcmm_dask.errors import InputError, option
from hcmm_dask.numerics.buffers import Buffers
from hcmm_dask.numerics.moments import Moments
from hcmm_dask.numerics.precision import DType, Precision
from hcmm_dask.ops.expected import Expected
from hcmm_dask.ops.measures import require_real
from hcmm_dask.ops.operation import Arrays, ChoosePrecision, Operands, Operation
from hcmm_dask.ops.panels import Panels, Slab
from hcmm_dask.ops.selection import Selection
from hcmm_dask.planning import sweeps
from hcmm_dask.planning.candidate import Candidate
from hcmm_dask.planning.operation import Extent, Reduction, Traits
from hcmm_dask.planning.problem import Problem, Resources
from hcmm_dask.planning.tiling import Cell, Region

INDEX = "index"
"""The name of the array that holds the columns."""
RANK = "rank"
"""The name of the result's last dimension."""

_SCANNING_PASSES = 3  # over a cell, to find the few entries that can enter
_SORTING_PASSES = 12  # what merging an entry into a selection costs, in copies of one
_SORTING_COPIES = 12  # of a cell's selection, while entries are merged into it
_SECONDS_A_CELL = 5e-4


@dataclass(frozen=True)
class TopK(Operation):
    """A tile is swept a cell at a time, and leaves only the best of each row."""

    scores: Operation
    """Computes the entries that are chosen from."""
    k: int

    @property
    def traits(self) -> Traits:
        return replace(
            self.scores.traits,
            linear=False,
            additive=False,
            may_unpack=False,
            reduction=Reduction(RANK, self.k),
            extras=((INDEX, np.dtype(np.int64)),),
        )

    @property
    def settings(self) -> dict[str, Any]:
        return self.scores.settings | {"top_k": self.k}

    def require_valid(self, operands: Operands) -> None:
        name = option("top_k")
        require_real(operands, name)
        self.scores.require_valid(operands)
        if not operands.columns:
            raise InputError(
                f"{name} chooses among B's columns, and B has no dimension left for them; "
                "swap A and B"
            )
        if self.k > (width := math.prod(operands.columns)):
            raise InputError(
                f"{name} is {self.k:,}, but each row has only {width:,} entries; lower it"
            )

    def precision(self, a: DType, b: DType, choose: ChoosePrecision) -> Precision:
        return self.scores.precision(a, b, choose)

    def seconds(self, problem: Problem, block: Extent) -> float:
        scanned = _SCANNING_PASSES * block.entries * problem.precision.result.itemsize
        merging = self.merge_seconds(problem, block.height * self.k * problem.entry_bytes)
        selecting = _SECONDS_A_CELL + problem.rates.copy_seconds(scanned) + merging
        return self.scores.seconds(problem, block) + selecting

    def merge_seconds(self, problem: Problem, size: float) -> float:
        return problem.rates.copy_seconds(_SORTING_PASSES * size)

    def memory(self, problem: Problem, block: Extent) -> float:
        sorting = _SORTING_COPIES * block.height * self.k * problem.entry_bytes
        return self.scores.memory(problem, block) + 2 * block.entries + sorting

    def candidates(self, problem: Problem, resources: Resources) -> Iterable[Candidate]:
        return sweeps.candidates(problem, resources)

    def survey(self, slab: Slab) -> Moments:
        return self.scores.survey(slab)

    def prepared(
        self, slab: Slab, moments: Moments, dtype: DType, buffers: Buffers, *, right: bool
    ) -> Slab:
        return self.scores.prepared(slab, moments, dtype, buffers, right=right)

    def results(self, panels: Panels) -> dict[Region, Arrays]:
        tiling, tile = panels.tiling, panels.region
        best: dict[Region, Selection] = {}
        for cell in tiling.cells(tile):
            own = tiling.region(cell)
            values = panels.precision.finish(self.scores.results(panels.within(own))[own][0])
            views = [(Region(own.rows, tile.columns), values, own.columns.start)]
            if tiling.symmetric and cell.row != cell.column:
                views.append((Region(own.columns, tile.rows), values.T, own.rows.start))
            for source, block, start in views:
                best[source] = Selection.extended(best.get(source), block, start, self.k)
        return dict(best)

    def merged(self, partials: Iterable[Arrays], count: int, precision: Precision) -> Arrays:
        return Selection.merged((_selection(one, precision) for one in partials), self.k)

    def holds(self, claimed: Arrays, panels: Panels, random: np.random.Generator) -> bool:
        """Check that it is in order, has its columns' values, and passes over no larger one."""
        tiling, (rows, columns) = panels.tiling, panels.region
        selection = _selection(claimed, panels.precision)
        if not selection.is_well_formed(columns, min(self.k, len(columns))):
            return False
        row = tiling.rows.blocks(rows).start
        cells = (tiling.region(Cell(row, column)) for column in tiling.columns.blocks(columns))
        return all(
            _agrees(selection, self.scores.expected(panels.within(cell)), cell.columns)
            for cell in cells
        )


def _selection(stored: Arrays, precision: Precision) -> Selection:
    """Copy a selection out of the buffer that it was read into, where integers may be narrower."""
    values, columns = stored
    return Selection(values.astype(precision.result), columns.astype(np.int64))


def _agrees(claimed: Selection, expected: Expected, columns: range) -> bool:
    """Check a selection against the entries of its rows in some columns."""
    inside = (claimed.columns >= columns.start) & (claimed.columns < columns.stop)
    listed = np.nonzero(inside)[0], claimed.columns[inside] - columns.start
    if not expected.admits(claimed.values[inside], listed):
        return False
    last, last_column = claimed.values[:, -1:], claimed.columns[:, -1:]
    if last.dtype.kind != "f":
        values = expected.values != 0 if last.dtype == bool else expected.values
        better = (values > last) | ((values == last) & (np.array(columns) < last_column))
        better[listed] = False
        return not better.any()
    better = ~(expected.values <= last)  # this takes in every NaN, on either side
    better[listed] = False
    if not better.any():
        return True
    lowest = expected.lowest
    return not (better & ((lowest > last) | (np.isnan(last) & ~np.isnan(lowest)))).any()
