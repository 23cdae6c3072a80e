"""The steps of a product. The functions, the command and the flows all come through here."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from distributed import span

from hcmm_dask.cluster.in_process import is_small
from hcmm_dask.cluster.session import Session
from hcmm_dask.cluster.sharing import require_seen
from hcmm_dask.dashboard.feed import Feed
from hcmm_dask.errors import same_call
from hcmm_dask.memory.delivery import Delivery, inputs_of, needs_workers, taken
from hcmm_dask.operands.request import Request
from hcmm_dask.ops.choice import choose_operation
from hcmm_dask.options import Options
from hcmm_dask.output.metadata import PRODUCT
from hcmm_dask.output.provenance import read_provenance
from hcmm_dask.output.target import Output, destination_of, output_location, warn_if_misnamed
from hcmm_dask.planning.plan import Plan, summarise
from hcmm_dask.product.forecast import forecast
from hcmm_dask.product.routing import returns_through_memory, routed_plan
from hcmm_dask.product.run import ProductRun
from hcmm_dask.product.verification import verify_product
from hcmm_dask.report.displays import metered
from hcmm_dask.report.report import Report, Verification
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.patience import requests_limited_to

if TYPE_CHECKING:
    from hcmm_dask.operands.arrays import Inputs, Purpose
    from hcmm_dask.operands.results import ArrayResult


@dataclass(frozen=True, repr=False)
class Multiplication:
    """One product, from its arguments to its committed output.

    It has no `repr`, because its URLs may hold credentials. The `client` of each method is a
    `Session`, or anything that `hcmm_dask.multiply` takes as one.
    """

    a: Any
    b: Any
    out: Any
    options: Options

    def is_up_to_date(self) -> bool:
        """Say whether `out` was made from these very inputs and options.

        This refuses bad operands, and needs no cluster.
        """
        with self._opened("multiply") as (request, _):
            return self._matching_provenance(request) is not None

    def plan(self, client: object = None, workers: int | None = None) -> Plan:
        """Plan the product for so many `workers`, or else for the cluster that `run` would use."""
        destination = destination_of(None if self.out is None else self._location)
        with self._opened("plan", client) as (request, inputs):
            result = None
            if self.out is None and inputs is not None:
                from hcmm_dask.operands.results import ArrayResult

                result = ArrayResult(self.a, self.b, request, inputs.scratch)
            return summarise(forecast(request, inputs, result, destination, client, workers))

    def run(self, client: object = None) -> Report:
        """Compute and commit the product. Bad input is refused before a cluster is reached."""
        began, output = time.monotonic(), self._output()
        with self._opened("multiply", client) as (request, inputs):
            if self.options.overwrite == "outdated" and (
                made := self._matching_provenance(request)
            ):
                return _up_to_date_report(request, output.location.name, made, began)
            output.admit(request.places, request.problem.result_bytes)
            warn_if_misnamed(output.location, PRODUCT)
            try:
                with self._running(request, inputs, client) as (session, delivery, feed):
                    on_disk = destination_of(output.location)
                    plan = routed_plan(request, delivery.routes, session.plan, on_disk)
                    return ProductRun(request, plan, output, session, began).execute(delivery, feed)
            except KeyboardInterrupt as interrupt:
                if inputs is None or not inputs.computed:
                    interrupt.add_note(f"{same_call()} resumes from the finished tiles")
                raise

    def as_array(self, client: object = None) -> Any:
        """Compute the product into the cluster's memory or scratch, and return it as an array."""
        from hcmm_dask.operands.results import ArrayResult
        from hcmm_dask.product.in_memory import MemoryRun

        began, inputs = time.monotonic(), inputs_of(self.options, "matmul", client)
        with requests_limited_to(self.options.timeout), ExitStack() as scratch:
            request = Request.open(inputs.take(self.a), inputs.take(self.b), self.options)
            scratch.enter_context(closing(inputs))
            result = ArrayResult(self.a, self.b, request, inputs.scratch)
            if not result.chunked:
                result.require_memory()
            # A folder that is certain to be needed is tried before a cluster is reached.
            is_stored = self.options.scratch is not None or result.needs_storage
            output = _in_scratch(result, inputs) if is_stored else None
            with (
                closing(request),
                self._running(request, inputs, client) as (session, delivery, feed),
            ):
                to_memory = returns_through_memory(result, delivery.routes, session.client)
                on_disk = destination_of(result.location)
                plan = routed_plan(
                    request, delivery.routes, session.plan, on_disk, to_memory=to_memory
                )
                if plan.problem.destination.in_memory:
                    if not (stays := result.chunked and session.is_borrowed):
                        result.require_memory()
                    run = MemoryRun(request, plan, session, delivery)
                    return result.of(run.execute(feed, began, stays=stays))
                output = output or _in_scratch(result, inputs)
                require_seen(inputs.scratch, session.client, self.options.timeout)
                ProductRun(request, plan, output, session, began).execute(delivery, feed)
            array = result.from_scratch()
            if result.chunked:
                scratch.pop_all()
            return array

    def verify(self, client: object = None) -> Verification:
        """Check the product that is stored at `out` against the operands."""
        has_extras = choose_operation(self.options).traits.extras
        result = self.out if has_extras and isinstance(self.out, tuple) else (self.out,)
        with (
            requests_limited_to(self.options.timeout),
            taken(self.options, "verify", self.a, self.b, *result, client=client) as (
                (a, b, *stored),
                inputs,
            ),
        ):
            return verify_product(a, b, stored, self.options, client, inputs)

    @contextmanager
    def _running(
        self, request: Request, inputs: Inputs | None, client: object
    ) -> Iterator[tuple[Session, Delivery, Feed]]:
        """Reach the cluster, and show the product's progress for the length of a block."""
        options = self.options
        small = is_small(request.problem) and not needs_workers(options, inputs)
        with (
            metered(options.progress) as meter,
            Session.open(client, options.workers, small) as session,
            closing(Delivery(session, inputs, options)) as delivery,
            Feed(session.client, lambda x: meter.update(x.tiles_done, x.tiles, x.workers)) as feed,
            span("hcmm-multiply"),
        ):
            yield session, delivery, feed

    def _matching_provenance(self, request: Request) -> dict[str, Any] | None:
        """Return what `out` records of its making, if that was by this very request."""
        provenance = read_provenance(self._location) or {}
        if "fingerprint" in provenance and provenance["fingerprint"] == request.fingerprint():
            return provenance
        return None

    @property
    def _location(self) -> Location:
        return output_location(self.out, self.options.storage_options)

    def _output(self) -> Output:
        with requests_limited_to(self.options.timeout):  # it starts to look at once
            return Output(self._location, overwrite=bool(self.options.overwrite))

    @contextmanager
    def _opened(
        self, purpose: Purpose, client: object = None
    ) -> Iterator[tuple[Request, Inputs | None]]:
        with (
            requests_limited_to(self.options.timeout),
            taken(self.options, purpose, self.a, self.b, client=client) as ((a, b), inputs),
            closing(Request.open(a, b, self.options)) as request,
        ):
            yield request, inputs


def _in_scratch(result: ArrayResult, inputs: Inputs) -> Output:
    inputs.scratch.create()
    output = Output(result.location, overwrite=False)
    output.admit((), result.nbytes)
    return output


def _up_to_date_report(
    request: Request, output: str, provenance: dict[str, Any], began: float
) -> Report:
    """Report a run that did nothing. It describes the stored product, and counts no work."""
    problem, options = request.problem, request.options
    plan = Plan(
        shape=problem.shape,
        dtype=problem.precision.result.name,
        inner=problem.depth,
        scheme=options.scheme,
        code=options.code,
        tolerance=problem.precision.tolerance,
        workers=0,
        threads=0,
        profile=None,
        layers=0,
        tiles=0,
        tile_shape=(0, 0),
        inner_parts=0,
        symmetric=False,
        losses_tolerated=0,
        overhead=0.0,
        result_bytes=problem.result_bytes,
        bytes_read=0,
        bytes_written=0,
        peak_memory=0,
    )
    return Report(
        output=output,
        seconds=time.monotonic() - began,
        tiles=0,
        tiles_decoded=0,
        tiles_resumed=0,
        error_bound=0.0,
        bytes_read=0,
        bytes_written=0,
        plan=plan,
        workers=(),
        layers=(),
        timeline=(),
        inputs=request.names,
        created=provenance.get("created", ""),
        release=provenance.get("version", ""),
        up_to_date=True,
    )
