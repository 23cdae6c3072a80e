"""The kinds of work on a persisted matrix. Each is meant for one particular worker."""

from __future__ import annotations

from dataclasses import dataclass, field

from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.messages import Decode, Multiply


@dataclass(frozen=True, slots=True)
class Load(Multiply):
    """Read or encode a share and keep it in a worker's memory, or with `drop` let go of it."""

    worker: str
    drop: bool = False
    inputs: tuple[tuple[Share, str], ...] = field(default=(), compare=False)
    """The shares to make it from, each with a worker that holds it. Without any it is read."""


@dataclass(frozen=True, slots=True)
class Substitution:
    """Some shares of a layer that together stand in for its `tiles` in a transposed product."""

    number: int
    tiles: frozenset[int]
    decode: Decode


@dataclass(frozen=True, slots=True)
class Apply(Multiply):
    """Multiply a share by the thin operand of the product with the number `product`."""

    worker: str
    product: int
    in_memory: bool = True
    """Whether the worker holds the share. Otherwise it reads the tile from storage."""
    substitution: Substitution | None = None
