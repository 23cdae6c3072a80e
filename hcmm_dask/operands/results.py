"""A product in scratch storage, as the kind of array that its operands were."""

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
from hcmm_dask.output.metadata import Labels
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
    """Hands a product over as an array, and refuses at once one that would not fit in memory."""

    def __init__(self, a: object, b: object, request: Request, scratch: Scratch) -> None:
        self._kind, self._labels, self._scratch = _Kind.of(a, b), request.result, scratch
        self._names = list(request.dtypes)
        self.location = scratch.folder / _OUTPUT
        has_chunks = request.problem.entries > 0 and request.result.shape != ()
        self.chunked = has_chunks and (self._kind.dask or self._kind.stored)
        """Whether the result stays in the scratch folder, which it then removes in the end."""
        if not self.chunked:
            _require_memory(request.problem.result_bytes)

    def take(self) -> Any:
        """Return the finished product, or a tuple if it has several arrays."""
        self._scratch.remove(OPERANDS)
        store = _leased(self.location, self._scratch) if self.chunked else None
        arrays = []
        for name in self._names:
            values = (
                _loaded(self.location, name)
                if store is None
                else zarr.open_array(store, path=name, mode="r")
            )
            arrays.append(
                _as_kind(values, self._kind, self.chunked, self._labels.of_variable, name)
            )
        return tuple(arrays) if len(arrays) > 1 else arrays[0]


def _as_kind(values: Any, kind: _Kind, chunked: bool, labels: Labels, name: str) -> Any:
    if kind.dask or (kind.labelled and chunked):
        chunks = "auto" if chunked else -1
        values = dask.array.from_array(values, chunks, name=f"hcmm-product-{uuid.uuid4().hex}")
    if kind.labelled:
        from hcmm_dask.operands.labels.restoring import labelled

        return labelled(values, labels, name)
    return values[()] if isinstance(values, np.ndarray) and not values.ndim else values


def _require_memory(size: int) -> None:
    if size > MEMORY_LIMIT:
        raise InputError(
            f"the product takes {format_size(size)}, but this machine has "
            f"{format_size(MEMORY_LIMIT)} of memory; store it with multiply, or pass a dask array"
        )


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
