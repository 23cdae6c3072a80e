"""A product as the kind of array that its operands were."""

from __future__ import annotations

import os
import uuid
from typing import Any, NamedTuple

import dask.array
import numpy as np
import zarr
from distributed.system import MEMORY_LIMIT
from zarr.storage import FsspecStore, LocalStore

from hcmm_dask.errors import InputError
from hcmm_dask.operands.arrays import OPERANDS
from hcmm_dask.operands.kinds import is_instance, is_path_list
from hcmm_dask.operands.request import Request
from hcmm_dask.operands.temporary.lease import Lease, LeasedStore
from hcmm_dask.operands.temporary.scratch import Scratch
from hcmm_dask.planning.plan import format_size
from hcmm_dask.sources.boxes import whole
from hcmm_dask.sources.formats.zarr_store import ZarrStore
from hcmm_dask.storage.locations import Location

_OUTPUT = "product.zarr"
_LABELLED = ("DataArray", "Variable")


class _Kind(NamedTuple):
    """The kind of array that a result comes as: the richest that either operand has."""

    labelled: bool
    dask: bool
    stored: bool

    @classmethod
    def of(cls, *operands: Any) -> _Kind:
        return cls(
            any(is_instance(one, "xarray", name) for one in operands for name in _LABELLED),
            any(map(dask.is_dask_collection, operands)),
            any(
                isinstance(one, str | os.PathLike | zarr.Array) or is_path_list(one)
                for one in operands
            ),
        )


class ArrayResult:
    """Hands a product over as an array, from scratch storage or from the cluster's memory."""

    def __init__(self, a: object, b: object, request: Request, scratch: Scratch) -> None:
        self._kind, self._labels, self._scratch = _Kind.of(a, b), request.result, scratch
        self._names = list(request.dtypes)
        self.location = scratch.folder / _OUTPUT
        has_chunks = request.problem.entries > 0 and request.result.shape != ()
        self.chunked = has_chunks and (self._kind.dask or self._kind.stored)
        """Whether the result stays where the workers put it, and does not come to the client."""
        self.needs_storage = self.chunked and not (self._kind.dask or self._kind.labelled)
        """Whether it is a Zarr array."""
        self.nbytes = request.problem.result_bytes

    def require_memory(self) -> None:
        """Refuse a result that is too large to come to the client."""
        if self.nbytes > MEMORY_LIMIT:
            raise InputError(
                f"the product takes {format_size(self.nbytes)}, but this machine has "
                f"{format_size(MEMORY_LIMIT)} of memory; store it with multiply, or pass a dask "
                "array"
            )

    def from_scratch(self) -> Any:
        """Return the product in the scratch folder. If it is chunked, it then owns that folder."""
        self._scratch.remove(OPERANDS)
        if not self.chunked:
            return self.of([_loaded(self.location, name) for name in self._names])
        store = _leased(self.location, self._scratch)
        return self.of([zarr.open_array(store, path=name, mode="r") for name in self._names])

    def of(self, arrays: list[Any]) -> Any:
        """Return the product with these values, or a tuple if it has several arrays."""
        results = list(map(self._as_kind, arrays, self._names))
        return tuple(results) if len(results) > 1 else results[0]

    def _as_kind(self, values: Any, name: str) -> Any:
        kind = self._kind
        if (kind.dask or (kind.labelled and self.chunked)) and not dask.is_dask_collection(values):
            chunks = "auto" if self.chunked else -1
            values = dask.array.from_array(values, chunks, name=f"hcmm-product-{uuid.uuid4().hex}")
        if kind.labelled:
            from hcmm_dask.operands.labels.restoring import labelled

            return labelled(values, self._labels.of_variable, name)
        return values[()] if isinstance(values, np.ndarray) and not values.ndim else values


def _loaded(output: Location, name: str) -> np.ndarray[Any, Any]:
    variable = ZarrStore(output).variable(name)
    assert variable is not None
    values = np.empty(variable.source.shape, variable.source.dtype)
    variable.source.read_into(whole(values.shape), values)
    return values


def _leased(output: Location, scratch: Scratch) -> LeasedStore:
    store = (
        FsspecStore.from_url(output.url, dict(output.options), read_only=True)
        if output.remote
        else LocalStore(output.url, read_only=True)
    )
    return LeasedStore(store, Lease(scratch))
