"""A product in scratch storage, as the kind of array that its operands were."""

from __future__ import annotations

import os
import uuid
from contextlib import closing
from typing import Any, NamedTuple

import dask.array
import numpy as np
import zarr
from distributed import Client
from distributed.system import MEMORY_LIMIT
from zarr.storage import FsspecStore, LocalStore

from hcmm_dask.arrays.inputs import OPERANDS, Inputs
from hcmm_dask.arrays.lease import Lease, LeasedStore
from hcmm_dask.arrays.scratch import Scratch
from hcmm_dask.cluster.request import Request
from hcmm_dask.cluster.run import run_product
from hcmm_dask.errors import InputError
from hcmm_dask.options import Options
from hcmm_dask.planning.plan import format_size
from hcmm_dask.storage.boxes import whole
from hcmm_dask.storage.contraction import PRODUCT
from hcmm_dask.storage.formats.zarr_store import ZarrStore
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.operands import is_instance, open_operands

_OUTPUT = "product.zarr"
_LABELLED = ("DataArray", "Variable")


class _Kind(NamedTuple):
    """The richest that either operand has."""

    labelled: bool
    dask: bool
    stored: bool

    @classmethod
    def of(cls, *operands: Any) -> _Kind:
        return cls(
            any(is_instance(one, "xarray", name) for one in operands for name in _LABELLED),
            any(map(dask.is_dask_collection, operands)),
            any(isinstance(one, str | os.PathLike | zarr.Array) for one in operands),
        )


def product_of(a: object, b: object, options: Options, client: object) -> Any:
    kind, inputs = _Kind.of(a, b), Inputs(options, "matmul")
    scratch, output = inputs.scratch, inputs.scratch.folder / _OUTPUT
    operands = open_operands(inputs.take(a), inputs.take(b), options.storage_options)
    with closing(Request.open(*operands, options)) as request:
        contraction, problem = request.contraction, request.problem
    chunked = (kind.dask or kind.stored) and problem.entries > 0 and contraction.shape != ()
    if not chunked:
        _require_memory(problem.entries * problem.precision.result.itemsize)

    def prepare(own: Client) -> None:
        scratch.require_seen(own)
        inputs.store(own)

    try:
        scratch.create()
        run_product(*operands, output.url, options, client=client, prepare=prepare)
        scratch.remove(OPERANDS)
        values = _leased(output, scratch) if chunked else _loaded(output)
    except BaseException:
        scratch.remove()
        raise
    if not chunked:
        scratch.remove()
    if kind.dask or (kind.labelled and chunked):
        chunks = "auto" if chunked else -1
        values = dask.array.from_array(values, chunks, name=f"hcmm-product-{uuid.uuid4().hex}")
    if kind.labelled:
        from hcmm_dask.arrays.labels import labelled

        return labelled(values, contraction)
    return values[()] if isinstance(values, np.ndarray) and not values.ndim else values


def _require_memory(size: int) -> None:
    if size > MEMORY_LIMIT:
        raise InputError(
            f"the product takes {format_size(size)}, but this machine has "
            f"{format_size(MEMORY_LIMIT)} of memory; store it with multiply, or pass a dask array"
        )


def _loaded(output: Location) -> np.ndarray[Any, Any]:
    variable = ZarrStore(output).variable(PRODUCT)
    assert variable is not None
    values = np.empty(variable.source.shape, variable.source.dtype)
    variable.source.read_into(whole(values.shape), values)
    return values


def _leased(output: Location, scratch: Scratch) -> zarr.Array[Any]:
    store = (
        FsspecStore.from_url(output.url, dict(output.options), read_only=True)
        if output.remote
        else LocalStore(output.url, read_only=True)
    )
    return zarr.open_array(LeasedStore(store, Lease(scratch)), path=PRODUCT, mode="r")
