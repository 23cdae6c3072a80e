"""The driver's account of a persisted matrix: what is known of its tiles, and what has come in."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np

from hcmm_dask.coding.codes import Grid, Share, Vector
from hcmm_dask.coding.solving import Recipe, solve
from hcmm_dask.coding.thin import ForwardProduct, ThinProduct, Tiles, TransposedProduct
from hcmm_dask.coding.tiles import TileFacts, powers
from hcmm_dask.dispatch.messages import Decode, Work
from hcmm_dask.dispatch.persisted.holdings import Holdings
from hcmm_dask.dispatch.persisted.passes import Settled
from hcmm_dask.dispatch.persisted.work import Apply, Load
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.precision import Precision, epsilon
from hcmm_dask.planning.placement import Placement
from hcmm_dask.worker.shares import ShareResult, ShareSpec, TileSpec, source_changed
from hcmm_dask.worker.specs import TaskResult

_MOST_DRIFT = 0.2  # of the tolerance, since a later decode may make it a few times as large


@dataclass
class Pending:
    """A product that a caller waits for."""

    product: ThinProduct
    count: bool = False
    """Whether the workers also count the entries that are not NaN."""
    delivered: dict[Apply, Array] = field(default_factory=dict)
    """The results that have arrived and are not yet part of the product."""
    done: Future[None] = field(default_factory=Future)


class ShareIndex:
    """The sink of a persisted matrix: it puts the workers' results into the pending product."""

    def __init__(self, name: str, holdings: Holdings, precision: Precision) -> None:
        self._name, self._holdings, self._precision = name, holdings, precision
        self._placement = holdings.placement
        self._checksums: dict[tuple[int, int], int] = {}
        self._facts: dict[tuple[int, int], TileFacts] = {}
        self.pending: Pending | None = None
        self.decoded: Counter[int] = Counter()
        """How many tiles of each layer have been decoded, over all products."""
        self.tiles_multiplied = self.tiles_read = self.bytes_read = 0
        self.error_bound = 0.0
        self._rebuilt: Counter[int] = Counter()
        self.drift: defaultdict[int, float] = defaultdict(float)
        """This bounds, for each layer, the error of the shares that were rebuilt from parity."""
        self._recipe = lru_cache(4096)(partial(_solve, self._placement))

    @property
    def tiles(self) -> Tiles:
        """A copy of what is known of the tiles, which another thread may use."""
        size, rows = self._placement.size, [layer.rows for layer in self._placement.layers]
        return Tiles(rows, dict(self._facts), (size.rows, size.columns))

    def is_accurate(self, layer: int, coded: tuple[Share, ...], missing: tuple[int, ...]) -> bool:
        return self._bound(Decode(layer, coded, missing)) <= self._precision.tolerance

    def can_rebuild(self, layer: int, coded: tuple[Share, ...], missing: tuple[int, ...]) -> bool:
        """Say whether decoded tiles would be good enough to keep. Integers must come out exact."""
        facts = [self._facts.get((layer, tile)) for tile in missing]
        known = [one for one in facts if one is not None and one.infinities is not None]
        decode = Decode(layer, coded, missing)
        if len(known) < len(facts) or not self.is_accurate(layer, coded, missing):
            return False
        if self._precision.exact:
            exponent = max(int(powers(one.exponents).max()) for one in known)
            return math.ldexp(self._bound(decode), exponent) < 0.25
        drift = self.drift[layer] + self._drift_of(decode)
        return drift <= _MOST_DRIFT * self._precision.tolerance

    def spec(self, work: Work, audited: TaskResult | None) -> ShareSpec | None:
        if isinstance(work, Load) and work.inputs:
            whole = replace(work.share, rows=range(self._grid(work.share).tiles))
            return ShareSpec(work, self._tile_specs(whole), weights=self._weights(work))
        if isinstance(work, Load):
            return ShareSpec(work, self._tile_specs(work.share), self._coefficients(work.share))
        if not isinstance(work, Apply):
            return None
        assert self.pending is not None
        product, substitution = self.pending.product, work.substitution
        if substitution is None:
            thin = product.operand(work.share)
        else:
            assert isinstance(product, TransposedProduct)
            thin = product.term(work.share, self._recipe(substitution.decode), substitution.tiles)
        return ShareSpec(
            work,
            tiles={} if work.in_memory else self._tile_specs(work.share),
            thin=thin,
            transposed=product.transposed,
            normalised=product.normalises(work.share),
            dtype=product.dtype,
            count=self.pending.count,
        )

    def keep(self, work: Work, result: TaskResult) -> None:
        assert isinstance(work, Load | Apply)
        assert isinstance(result, ShareResult)
        layer = work.share.layer
        self.bytes_read += result.bytes_read
        for tile, checksum in result.checksums.items():
            if self._checksums.setdefault((layer, tile), checksum) != checksum:
                raise source_changed(self._name)
        for tile, facts in result.facts.items():
            agreed = self._facts.setdefault((layer, tile), facts)
            if not np.array_equal(agreed.exponents, facts.exponents):
                self._holdings.lose(work.worker, work.share)  # it is loaded again, with these
        if (
            isinstance(work, Load)
            and (decode := self._decode_for(work))
            and not self._precision.exact
        ):
            self.drift[layer] += self._drift_of(decode)
            self._rebuilt[layer] += 1
            self.error_bound = max(self.error_bound, self.drift[layer])
        if isinstance(work, Apply) and self.pending is not None and result.values is not None:
            self.pending.delivered[work] = result.values

    def settle(self, step: Settled) -> None:
        """Put results that now count into the pending product, decoding them if need be."""
        assert self.pending is not None
        product = self.pending.product
        for work in step.works:
            product.add(work.share, self.pending.delivered.pop(work))
            self.tiles_read += not work.in_memory
        if (decode := step.decode) is None:
            self.tiles_multiplied += 1
            return
        if isinstance(product, ForwardProduct):
            product.decode(decode.layer, self._recipe(decode))
        substitution = step.works[0].substitution
        tiles = substitution.tiles if substitution else frozenset(decode.missing)
        self.tiles_multiplied += len(tiles)
        self.decoded[decode.layer] += len(tiles.intersection(decode.missing))
        self.error_bound = max(self.error_bound, self._bound(decode))

    def _bound(self, decode: Decode) -> float:
        recipe, drift = self._recipe(decode), self.drift.get(decode.layer, 0.0)
        rounding = recipe.error_bound(epsilon(self._precision.coded))
        return rounding + drift * (1 + recipe.amplification)

    def _drift_of(self, decode: Decode) -> float:
        """Bound what one more rebuilding adds. The roundings of earlier ones are independent."""
        recipe, roundings = self._recipe(decode), 1 + self._rebuilt[decode.layer]
        rounding = epsilon(self._precision.coded) * math.sqrt(roundings)
        return rounding * recipe.amplification + recipe.residual

    def _decode_for(self, load: Load) -> Decode | None:
        """Return the decode that a load from other shares needs, if it needs one."""
        shares = [share for share, _ in load.inputs if share != load.share]
        coded = sorted((share for share in shares if not share.plain), key=lambda one: one.index)
        known = {share.index for share in shares if share.plain}
        missing = tuple(tile for tile in range(self._grid(load.share).tiles) if tile not in known)
        return Decode(load.share.layer, tuple(coded), missing) if coded else None

    def _weights(self, load: Load) -> list[float]:
        """Return the weights with which the inputs of a load add up to its share."""
        wanted, weights = self._coefficients(load.share), defaultdict[Share | int, float](float)
        weights.update(enumerate(wanted.tolist()))
        if decode := self._decode_for(load):
            recipe = self._recipe(decode)
            through_missing = wanted[list(recipe.missing)] @ recipe.weights
            terms: list[Share | int] = [*recipe.coded, *recipe.known]
            for term, weight in zip(terms, through_missing, strict=True):
                weights[term] += float(weight)
        return [weights[share.index if share.plain else share] for share, _ in load.inputs]

    def _coefficients(self, share: Share) -> Vector:
        """Return the weight of each of a layer's tiles in one of its shares."""
        grid = self._grid(share)
        if share.plain:
            return np.eye(1, grid.tiles, share.index).ravel()
        weights: Vector = np.multiply(*self._placement.codes[share.layer].coefficients(share, grid))
        return weights

    def _grid(self, share: Share) -> Grid:
        return self._placement.layers[share.layer].grid

    def _tile_specs(self, share: Share) -> dict[int, TileSpec]:
        rows = self._placement.layers[share.layer].rows
        keys = {tile: (share.layer, tile) for tile in share.rows}
        return {
            tile: TileSpec(rows[tile], self._checksums.get(key), self._facts.get(key))
            for tile, key in keys.items()
        }


def _solve(placement: Placement, decode: Decode) -> Recipe:
    code, grid = placement.codes[decode.layer], placement.layers[decode.layer].grid
    return solve(code, grid, decode.coded, decode.missing)
