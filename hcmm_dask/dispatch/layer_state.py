"""What one layer of a product has and lacks, and whether its code can make up for the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from hcmm_dask.coding.codes import Grid, Share
from hcmm_dask.dispatch.messages import Decode, Multiply

IsAccurate = Callable[[int, tuple[Share, ...], tuple[int, ...]], bool]
"""Tells whether these coded shares of a layer give its missing tiles within the tolerance."""


@dataclass(slots=True)
class LayerState:
    """The progress of one layer, under any scheme."""

    number: int
    grid: Grid
    is_accurate: IsAccurate | None
    """This is None for a product that must not be decoded."""
    lacking: set[int] = field(init=False)
    """The tiles that have neither arrived nor been decoded."""
    coded: list[Share] = field(default_factory=list)
    """The coded shares that have arrived."""
    outstanding: dict[Multiply, None] = field(default_factory=dict)
    """The shares that were issued and have not arrived."""
    decode: Decode | None = None
    """The decode that will complete the layer, once enough shares have arrived for one."""
    decoded: int = 0
    done: bool = False

    def __post_init__(self) -> None:
        self.lacking = set(range(self.grid.tiles))

    @property
    def open(self) -> bool:
        """Whether the layer is still short of shares."""
        return not self.done and self.decode is None

    @property
    def shortfall(self) -> int:
        """How many more shares it needs, which is one if it has enough but they decode badly."""
        return max(1, len(self.lacking) - len(self.coded)) if self.open else 0

    @property
    def shares(self) -> int:
        """How many shares have arrived, plain or coded."""
        return self.grid.tiles - len(self.lacking) - self.decoded + len(self.coded)

    def decode_from(self, shares: Iterable[Share], missing: Iterable[int]) -> Decode | None:
        """Find a decode of the `missing` tiles from as few of the coded `shares` as are accurate.

        The layer's other tiles are taken to be known. The result is None if no decode would meet
        the tolerance, or if nothing is missing.
        """
        coded = tuple(sorted((one for one in shares if not one.plain), key=lambda one: one.index))
        tiles = tuple(sorted(missing))
        if self.is_accurate is None or not 0 < len(tiles) <= len(coded):
            return None
        if not self.is_accurate(self.number, coded, tiles):
            return None
        fewer = (coded[:count] for count in range(len(tiles), len(coded)))
        enough = (some for some in fewer if self.is_accurate(self.number, some, tiles))
        return Decode(self.number, next(enough, coded), tiles)
