"""The steps of a truncated SVD. The function, the command and the flow all come through here."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hcmm_dask.cluster.in_process import is_small_to_decompose
from hcmm_dask.cluster.session import Session
from hcmm_dask.errors import InputError, option
from hcmm_dask.linalg.sample_dims import warn_if_rows_are_doubtful
from hcmm_dask.linalg.svd import triplets
from hcmm_dask.memory.delivery import Delivery, needs_workers, taken
from hcmm_dask.memory.routes import LARGE_BYTES
from hcmm_dask.memory.waiting import require_repeatable
from hcmm_dask.numerics.buffers import Array
from hcmm_dask.operands.contraction import require_dimension
from hcmm_dask.operands.opening import open_operand
from hcmm_dask.operands.operand import Operand
from hcmm_dask.options import Options, parse_count
from hcmm_dask.output.metadata import FACTORS, LabelledArray, group_objects, labels_digest
from hcmm_dask.output.provenance import read_provenance
from hcmm_dask.output.target import Output, made_now, output_location, warn_if_misnamed
from hcmm_dask.persisted.loading import require_entries, size_of, working_precision
from hcmm_dask.report.displays import metered
from hcmm_dask.report.progress import logger
from hcmm_dask.report.records import printable
from hcmm_dask.report.report import OperatorReport, SvdReport
from hcmm_dask.sources.coordinates import Coordinate
from hcmm_dask.sources.derived import as_stored
from hcmm_dask.sources.formats.container import digest
from hcmm_dask.sources.source import Side, Source
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.patience import requests_limited_to
from hcmm_dask.worker.shares import source_changed

if TYPE_CHECKING:
    from hcmm_dask.operands.arrays import Inputs, Purpose

MODE = "mode"


@dataclass(frozen=True, repr=False)
class SvdCall:
    """One truncated SVD, from its arguments to its factors or its committed output.

    It has no `repr`, because its URLs may hold credentials. A method's `client` is a session, or
    anything that `svd` takes as its client.
    """

    a: Any
    rank: int
    out: Any
    options: Options

    def as_arrays(self, client: object = None) -> tuple[Any, Any, Any]:
        """Return `u, s, vt` in memory, with labels if the operand has named dimensions."""
        with self._opened(client) as (operand, inputs):
            factors, _ = self._compute(operand, inputs, client)
        if not any(operand.dims):
            return factors["u"].values, factors["s"].values, factors["vt"].values
        from hcmm_dask.operands.labels.restoring import labelled

        u, s, vt = (labelled(one.values, one, name) for name, one in factors.items())
        return u, s, vt

    def is_up_to_date(self) -> bool:
        """Tell, without a cluster, whether `out` already holds this SVD. Bad input is refused."""
        with self._opened() as (operand, _):
            stored = read_provenance(self._location) or {}
            return bool(stored.get("fingerprint") == self._fingerprint(operand))

    def run(self, client: object = None) -> SvdReport:
        """Compute the factors, and commit them to `out` as one Zarr group."""
        began = time.monotonic()
        with requests_limited_to(self.options.timeout):
            output = Output(self._location, overwrite=bool(self.options.overwrite))
        with self._opened(client) as (operand, inputs):
            source, side = operand.source, self._samples(operand)
            size = size_of(side, working_precision(source.dtype, self._in_floats(source)))
            nbytes = self.rank * (size.rows + size.columns) * size.coded_itemsize
            output.admit(operand.places, nbytes)
            warn_if_misnamed(output.location, "u")
            with output.occupied():
                before = self._fingerprint(operand)
                factors, report = self._compute(operand, inputs, client)
                attributes = made_now(a=source.name, options=self._settings, fingerprint=before)
                objects = group_objects(factors, attributes)
                output.commit({}, objects, lambda: self._fingerprint(operand) == before)
        logger.info("Committed %s", printable(output.location.name))
        values = tuple(factors["s"].values.tolist())
        return SvdReport(output.location.name, time.monotonic() - began, values, report)

    @property
    def _location(self) -> Location:
        return output_location(self.out, self.options.storage_options)

    @property
    def _settings(self) -> dict[str, Any]:
        names = "dim", "center", "skipna", "tolerance"
        settings = {name: getattr(self.options, name) for name in names}
        return {"operation": "svd", "rank": self.rank, "dtype": str(self.options.dtype), **settings}

    def _fingerprint(self, operand: Operand) -> str:
        """Return a digest of the operand and the settings. Stored groups depend on its form."""
        dims = tuple(map(str, operand.dims))
        labels = labels_digest(LabelledArray(np.empty(0), dims, operand.coordinates))
        return digest(operand.source.name, operand.source.fingerprint(), labels, self._settings)

    @contextmanager
    def _opened(self, client: object = None) -> Iterator[tuple[Operand, Inputs | None]]:
        """Open and check the operand. For a stored SVD, a copy is identified by its values."""
        purpose: Purpose = "matmul" if self.out is None else "multiply"
        with (
            requests_limited_to(self.options.timeout),
            taken(self.options, purpose, self.a, client=client) as ((given,), inputs),
        ):
            operand = open_operand(given, self.options.storage_options)
            with closing(operand.source):
                self._require_possible(operand)
                yield operand, inputs

    def _require_possible(self, operand: Operand) -> None:
        """Refuse an operand that has no SVD of this rank, or whose names the result needs."""
        source = operand.source
        require_entries(source)
        side = self._samples(operand)
        if not side.inner:
            raise InputError(
                f"{source.name} has shape {source.shape}, which leaves no dimension for the "
                f"columns; give a matrix, or name fewer in {option('dim', ...)}"
            )
        size = size_of(side, working_precision(source.dtype, self._in_floats(source)))
        if parse_count("rank", self.rank, least=1) > min(size.rows, size.columns):
            raise InputError(
                f"{option('rank')} is {self.rank:,}, but a {size.rows:,} × {size.columns:,} "
                f"matrix has only {min(size.rows, size.columns):,} singular values; lower it"
            )
        if taken_names := {MODE, *FACTORS} & {*operand.dims, *operand.coordinates}:
            raise InputError(
                f"{source.name} has a dimension or coordinate {min(taken_names)!r}, which the "
                "result needs for itself; rename it"
            )

    def _samples(self, operand: Operand) -> Side:
        """Return the operand as a matrix whose rows are `dim`, or else its first dimension."""
        for name in self.options.dim or ():
            require_dimension("The operand", operand, name)
        axes = range(len(operand.dims))
        outer = [axis for axis in axes if operand.dims[axis] in (self.options.dim or ())] or [0]
        return Side(operand.source, tuple(outer), tuple(one for one in axes if one not in outer))

    def _in_floats(self, source: Source) -> Options:
        """Return the options with a floating-point dtype, which is float64 for integers."""
        options = self.options
        if options.dtype is None:
            return replace(options, dtype=np.dtype(float) if source.dtype.kind in "biu" else None)
        if options.dtype.kind not in "fc" or options.dtype.itemsize < 4:
            raise InputError(
                f"{option('dtype')} is {options.dtype}; give float32, float64 or a complex type"
            )
        return options

    def _compute(
        self, operand: Operand, inputs: Inputs | None, client: object
    ) -> tuple[dict[str, LabelledArray], OperatorReport]:
        """Return the three factors by name, folded back into the operand's dimensions."""
        if not self.options.dim:
            warn_if_rows_are_doubtful(operand)
        options, samples = self._in_floats(operand.source), self._samples(operand)
        nbytes = math.prod(operand.source.shape) * operand.source.dtype.itemsize
        small = is_small_to_decompose(nbytes) and not needs_workers(options, inputs)
        with (
            metered(options.progress) as meter,
            Session.open(client, options.workers, small) as session,
            closing(Delivery(session, inputs, options)) as delivery,
        ):
            delivery.choose_routes()
            # Where there is no disk to stream from, the passes can read the chunks in memory.
            spare = delivery.routes.new_bytes * (1 + options.redundancy)
            delivery.deliver(
                round(spare) if spare > LARGE_BYTES and delivery.routes.is_shared else 0
            )
            before = operand.source.fingerprint()
            (u, s, vt), report = triplets(delivery, as_stored(samples), self.rank, options, meter)
            require_repeatable(delivery.values)
            if operand.source.fingerprint() != before:
                raise source_changed(operand.source.name)
        modes = {MODE: Coordinate((MODE,), np.arange(self.rank), indexed=True)}

        def factor(values: Array, axes: tuple[int, ...], mode_first: bool) -> LabelledArray:
            dims = [operand.dims[axis] or f"dim_{axis}" for axis in axes]
            shape = [operand.source.shape[axis] for axis in axes]
            at = 0 if mode_first else len(axes)
            dims.insert(at, MODE)
            shape.insert(at, self.rank)
            kept = {
                name: one for name, one in operand.coordinates.items() if {*one.dims} <= {*dims}
            }
            return LabelledArray(values.reshape(shape), tuple(dims), kept | modes)

        factors = (
            factor(u, samples.outer, False),
            factor(s, (), True),
            factor(vt, samples.inner, True),
        )
        return dict(zip(FACTORS, factors, strict=True)), report
