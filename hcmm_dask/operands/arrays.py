"""Turning array objects into operands, before it is settled how they reach the workers.

Nothing is written here. A new kind of object gets a branch in `Inputs.take`, and a kind of file
that the client must load gets one in `Inputs._open_file`.
"""

from __future__ import annotations

import hashlib
import itertools
import sys
import threading
import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, Literal

import dask.array
import numpy as np
import zarr
from distributed import futures_of

from hcmm_dask import internals
from hcmm_dask.errors import InputError
from hcmm_dask.numerics.precision import DType
from hcmm_dask.operands import views
from hcmm_dask.operands.in_memory import as_numpy
from hcmm_dask.operands.kinds import (
    is_instance,
    is_scipy_sparse,
    paths_of,
    refusal_of,
    require_numbers,
)
from hcmm_dask.operands.npz import is_npz, load_sparse
from hcmm_dask.operands.opening import open_operand, open_paths, open_stored, place_of
from hcmm_dask.operands.operand import AxisIndex, Operand
from hcmm_dask.operands.temporary.copies import Copy, Indexable, chunk_boxes, even_chunks
from hcmm_dask.operands.temporary.given import ArraySource, GivenArray
from hcmm_dask.operands.temporary.scratch import Scratch
from hcmm_dask.ops.choice import choose_operation
from hcmm_dask.options import Options
from hcmm_dask.sources.derived import transposed
from hcmm_dask.sources.duplicates import as_csr
from hcmm_dask.sources.memory import MemorySource
from hcmm_dask.sources.source import Source
from hcmm_dask.sources.sparse import SparseSource
from hcmm_dask.storage.credentials import redact
from hcmm_dask.storage.locations import Location

OPERANDS = "operands"
_ASSUMED_DENSITY = 0.1  # of sparse chunks, until they have been computed

Purpose = Literal["multiply", "matmul", "plan", "verify"]


def with_chunk_sizes(array: dask.array.Array) -> dask.array.Array:
    """Compute the unknown chunk sizes of a copy, on the cluster that holds its data if any does."""
    futures = futures_of(array)
    try:
        with dask.config.set({"scheduler": futures[0].client} if futures else {}):
            sized: dask.array.Array = array.copy().compute_chunk_sizes()
    except Exception as error:
        raise InputError(
            "The chunk sizes of a dask array are unknown and could not be computed "
            f"({redact(f'{type(error).__name__}: {error}')}); call its compute_chunk_sizes() first"
        ) from error
    return sized


class Inputs:
    """The array objects of one call. Each array is stored once, however it is transposed."""

    def __init__(
        self,
        options: Options,
        purpose: Purpose,
        with_sizes: Callable[[dask.array.Array], dask.array.Array] = with_chunk_sizes,
    ) -> None:
        """`with_sizes` returns a dask array whose chunk sizes are unknown with them computed."""
        self._with_sizes = with_sizes
        self.scratch = Scratch(options)
        self._options, self._purpose = options, purpose
        self._skipna = choose_operation(options).traits.fills_gaps and not options.center
        self._masked_as = 0 if self._skipna else np.nan
        self._dim = (options.dim or ()) + (options.batch or ())
        self._known: dict[Hashable, tuple[Operand, object]] = {}
        """The operands made so far. Each keeps its array alive, so no address is reused."""
        self._lock = threading.Lock()
        self._copies = itertools.count()
        self.arrays: list[GivenArray] = []
        """The arrays that have to be brought to the workers."""

    def take(self, given: object) -> object:
        """Return the operand for an array object. Paths that workers can read pass through."""
        paths = paths_of(given)
        if any(map(is_npz, paths)):
            opening = partial(open_paths, paths, self._options.storage_options, self._open_file)
            return self._once(tuple(paths), given, opening)
        if paths or isinstance(given, Operand):
            return given
        if is_scipy_sparse(given):
            return self._sparse(given, "a SciPy sparse array")
        if is_instance(given, "h5netcdf", "Variable"):
            given = internals.h5py_dataset(given)
        if _is_sliceable(given):
            return self._once(("opened", id(given)), given, lambda: self._opened(given))
        if is_instance(given, "xarray", "Dataset"):
            names = ", ".join(map(repr, list(given)[:20]))  # type: ignore[call-overload]
            raise InputError(
                f"An operand is an xarray Dataset; choose one of its variables: {names}"
            )
        if is_instance(given, "xarray", "Variable"):
            given = sys.modules["xarray"].DataArray(given)
        if is_instance(given, "xarray", "DataArray"):
            return self._labelled(given)
        if is_instance(given, "pandas", "DataFrame", "Series"):
            return self._table(given)
        return self._unlabelled(given)

    @property
    def computed(self) -> bool:
        """Return whether an operand is the result of a Dask graph, which may be of any size."""
        return any(array.is_dask for array in self.arrays)

    def forget(self) -> None:
        """Drop the objects that were kept only to recognise them, once no more will be taken."""
        self._known.clear()

    def close(self) -> None:
        self.scratch.remove()

    def _open_file(self, location: Location, fragment: str) -> Operand:
        """Open any file. A `.npz` is deflated, so only a copy of it can be read in parts."""
        with self._lock:  # the files behind URLs are opened on several threads
            if not fragment and location in self._known:
                return self._known[location][0]
            if not fragment and (matrix := load_sparse(location)) is not None:
                operand = replace(self._sparse(matrix, location.name), places=(place_of(location),))
                return self._once(location, matrix, lambda: operand)
        return open_stored(location, fragment)

    def _sparse(self, matrix: Any, name: str) -> Operand:
        if matrix.ndim == 1:
            return self._unlabelled(matrix)
        if matrix.ndim > 2:
            raise refusal_of(matrix)
        if matrix.format == "csc":
            return _transposed(self._sparse(matrix.T, name), (1, 0))
        if matrix.format != "csr":
            return self._once(id(matrix), matrix, lambda: self._sparse(as_csr(matrix), name))
        arrays = matrix.data, matrix.indices, matrix.indptr

        def copied() -> Operand:
            copies = [(self._numpy_copy(array), array) for array in arrays]
            source = SparseSource(name, matrix.shape, *(copy for copy, _ in copies))
            return self._given(matrix, source, copies)

        return self._once((matrix.shape, *map(_memory_of, arrays)), arrays, copied)

    def _opened(self, array: object) -> Operand:
        operand = open_operand(array)
        if operand.address is not None:
            return operand
        source = operand.source
        values = Indexable(source)
        copied = self._dense(values, self._copy(source.name, values, source.dtype))
        return replace(operand, source=copied.source)

    def _labelled(self, array: Any) -> Operand:
        variable = array.variable
        if (data := internals.lazy_data(variable)) is not None:
            values = self._once(id(data), data, lambda: self._lazy(data, variable))
        else:
            values = self._unlabelled(variable.data)
        if self._purpose in ("plan", "verify"):  # labels may have to be computed, so take few
            summed = [(name,) for name in self._dim if self._purpose == "verify"]
            others = array.coords.keys() - array.xindexes.keys()
            array = array.drop_vars([name for name in others if array[name].dims not in summed])
        return replace(Operand.labelled(values.source, array), places=values.places)

    def _table(self, table: Any) -> Operand:
        indexes = {at: AxisIndex("pandas", index.view) for at, index in enumerate(table.axes)}
        return replace(self._unlabelled(table), indexes=indexes)

    def _unlabelled(self, array: Any) -> Operand:
        if isinstance(array, dask.array.Array):
            if parts := views.untransposed(array):
                return _transposed(self._unlabelled(parts[0]), parts[1])
            return self._once(array.name, array, lambda: self._chunked(array))
        if _is_sliceable(array):
            return self._once(id(array), array, lambda: self._lazy(array, array))
        values = as_numpy(array)
        order = sorted(
            range(values.ndim), key=lambda axis: (-abs(values.strides[axis]), -values.shape[axis])
        )
        laid = values.transpose(order)
        key = _memory_of(laid), np.ma.is_masked(laid) and _memory_of(np.ma.getmaskarray(laid))
        operand = self._once(key, laid, lambda: self._dense(laid, self._numpy_copy(laid)))
        return _transposed(operand, tuple(np.argsort(order).tolist()))

    def _once(self, key: Hashable, array: object, make: Callable[[], Operand]) -> Operand:
        if key not in self._known:
            self._known[key] = make(), array
        return self._known[key][0]

    def _numpy_copy(self, values: np.ndarray[Any, Any]) -> Copy:
        dtype = self._dtype(values.dtype, np.ma.is_masked(values))
        identify = partial(_digest, values) if self._purpose == "multiply" else None
        return self._copy("a NumPy array", values, dtype, identify=identify)

    def _lazy(self, lazy: Any, sliceable: Any) -> Operand:
        """Read a lazy array in place if workers can, or else plan to copy it from here."""
        return _in_place(lazy) or self._dense(
            sliceable, self._copy("a lazily read array", sliceable, sliceable.dtype)
        )

    def _chunked(self, array: dask.array.Array) -> Operand:
        meta = internals.meta_of(array)
        sparse = is_scipy_sparse(meta) and array.ndim == 2
        if not sparse and not isinstance(meta, np.ndarray | np.generic):
            raise refusal_of(meta)
        if any(np.isnan(size) for size in array.shape):
            array = self._with_sizes(array)
        if sparse:
            name = "a dask array of sparse chunks"
            require_numbers(name, array.dtype)
            source = MemorySource(name, array.chunks, array.dtype, 0, _ASSUMED_DENSITY)
            return self._given(array, source, ())
        original = views.wrapped(array)
        if _is_sliceable(original):
            return self._lazy(original, original)
        if original is not None and (operand := _in_place(original)):
            return operand
        dtype = self._dtype(array.dtype, isinstance(meta, np.ma.MaskedArray))
        # Part of a local file costs no more than its bytes, so there the array keeps its chunks.
        chunks = None if self.scratch.folder.remote else tuple(map(int, array.chunksize))
        return self._dense(array, self._copy("a dask array", array, dtype, chunks))

    def _dtype(self, dtype: DType, masked: bool) -> DType:
        """Return a copy's dtype. Masked integers become floats, for NaN, except with `skipna`."""
        needs_nan = masked and not self._skipna and dtype.kind in "biu"
        return np.dtype(np.float64) if needs_nan else dtype

    def _dense(self, values: Any, copy: Copy) -> Operand:
        return self._given(values, copy, [(copy, values)])

    def _given(self, values: Any, first: Source, copies: Sequence[tuple[Copy, Any]]) -> Operand:
        self.arrays.append(GivenArray(values, ArraySource(first), self._masked_as, copies))
        return Operand.unlabelled(self.arrays[-1].source)

    def _copy(
        self,
        name: str,
        values: Any,
        dtype: DType,
        chunks: tuple[int, ...] | None = None,
        identify: Callable[[], str] | None = None,
    ) -> Copy:
        """Plan the copy of `values` that is written if they go through scratch storage.

        `identify` returns the copy's fingerprint. Without it nothing shows that the values are the
        same the next time, so no run resumes.
        """
        require_numbers(name, dtype)
        shape = tuple(map(int, values.shape))
        return Copy(
            self.scratch.folder / f"{OPERANDS}/{next(self._copies)}",
            name,
            shape,
            dtype,
            chunks or even_chunks(shape, dtype.itemsize),
            masked_as=self._masked_as,
            identify=cache(identify or (lambda: uuid.uuid4().hex)),
        )


def _is_sliceable(array: object) -> bool:
    return isinstance(array, zarr.Array) or is_instance(array, "h5py", "Dataset")


def _in_place(lazy: Any) -> Operand | None:
    if (stored := views.stored_behind(lazy)) is None:
        return None
    require_numbers(stored.source.name, stored.source.dtype)
    return replace(Operand.unlabelled(stored.source), places=(place_of(stored.location),))


def _transposed(operand: Operand, axes: tuple[int, ...]) -> Operand:
    return replace(operand, source=transposed(operand.source, axes))


def _memory_of(values: np.ndarray[Any, Any]) -> Hashable:
    return values.ctypes.data, values.shape, values.strides, values.dtype


def _digest(values: np.ndarray[Any, Any]) -> str:
    total = hashlib.sha256(f"{values.shape} {values.dtype.str}".encode())
    for box in chunk_boxes(values.shape, even_chunks(values.shape, values.itemsize)):
        total.update(np.ascontiguousarray(values[box]).reshape(-1).view(np.uint8).data)
        if isinstance(values, np.ma.MaskedArray):
            total.update(np.ma.getmaskarray(values[box]).tobytes())
    return total.hexdigest()
