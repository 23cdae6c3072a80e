"""The steps of a product. The functions, the command and the flows all come through here."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from hcmm_dask.cluster.arguments import inputs_of, needs_workers, store, taken
from hcmm_dask.cluster.connection import default_cluster
from hcmm_dask.cluster.in_process import THIS_PROCESS, is_small
from hcmm_dask.cluster.local import default_workers
from hcmm_dask.cluster.roster import WorkerInfo, resources_of
from hcmm_dask.cluster.session import Session
from hcmm_dask.errors import same_call
from hcmm_dask.operands.request import Request
from hcmm_dask.ops.choice import choose_operation
from hcmm_dask.options import Options, parse_workers
from hcmm_dask.output.metadata import PRODUCT
from hcmm_dask.output.provenance import read_provenance
from hcmm_dask.output.target import Output, destination_of, output_location, warn_if_misnamed
from hcmm_dask.planning.plan import Plan, summarise
from hcmm_dask.planning.planner import make_plan
from hcmm_dask.planning.problem import Resources
from hcmm_dask.product.run import ProductRun
from hcmm_dask.product.verification import verify_product
from hcmm_dask.report.displays import metered
from hcmm_dask.report.report import Report, Verification
from hcmm_dask.storage.locations import Location
from hcmm_dask.storage.patience import requests_limited_to

if TYPE_CHECKING:
    from hcmm_dask.operands.arrays import Inputs, Purpose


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
            if workers is None and (client is not None or default_cluster() is not None):
                with Session.open(client) as session:
                    return summarise(session.plan(request, destination))
            problem = replace(request.problem, destination=destination)
            resources = _assumed_resources(workers, self._is_small(request, inputs))
            return summarise(make_plan(problem, resources, request.strategy))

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
                return self._execute(request, inputs, output, client, began)
            except KeyboardInterrupt as interrupt:
                if inputs is None or not inputs.computed:
                    interrupt.add_note(f"{same_call()} resumes from the finished tiles")
                raise

    def as_array(self, client: object = None) -> Any:
        """Compute the product into scratch space in place of `out`, and return it as an array."""
        from hcmm_dask.operands.results import ArrayResult

        began, inputs = time.monotonic(), inputs_of(self.options, "matmul", client)
        with requests_limited_to(self.options.timeout), ExitStack() as stack:
            request = Request.open(inputs.take(self.a), inputs.take(self.b), self.options)
            stack.enter_context(closing(inputs))
            result = ArrayResult(self.a, self.b, request, inputs.scratch)
            inputs.scratch.create()
            output = Output(result.location, overwrite=False)
            output.admit((), request.problem.result_bytes)
            with closing(request):
                self._execute(request, inputs, output, client, began)
            array = result.take()
            if result.chunked:
                stack.pop_all()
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

    def _execute(
        self, request: Request, inputs: Inputs | None, output: Output, client: object, began: float
    ) -> Report:
        options, small = self.options, self._is_small(request, inputs)
        with (
            metered(options.progress) as meter,
            Session.open(client, options.workers, small) as session,
        ):
            run = ProductRun(request, output, session, began)
            return run.execute(partial(store, inputs, options), meter)

    def _matching_provenance(self, request: Request) -> dict[str, Any] | None:
        """Return what `out` records of its making, if that was by this very request."""
        provenance = read_provenance(self._location) or {}
        if "fingerprint" in provenance and provenance["fingerprint"] == request.fingerprint():
            return provenance
        return None

    def _is_small(self, request: Request, inputs: Inputs | None) -> bool:
        return is_small(request.problem) and not needs_workers(self.options, inputs)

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


def _assumed_resources(workers: int | None, small: bool) -> Resources:
    """Describe so many workers of one thread, or else the cluster that would be started."""
    if workers is None:
        return resources_of([THIS_PROCESS] if small else default_workers())
    return resources_of([WorkerInfo("", 1, None)] * parse_workers("workers", workers))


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
