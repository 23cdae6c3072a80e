"""One product from start to finish: plan or resume, compute, commit, report."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version

from distributed import Client, span

from hcmm_dask.cluster.dashboard_feed import Feed
from hcmm_dask.cluster.driver import Driver
from hcmm_dask.cluster.graph import Graph
from hcmm_dask.cluster.job import Hooks, Job
from hcmm_dask.cluster.ledger import Ledger
from hcmm_dask.cluster.local import connected
from hcmm_dask.cluster.request import Request
from hcmm_dask.cluster.roster import resources_of, wait_for_members
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.estimates import Estimates
from hcmm_dask.dispatch.layers import LayeredPolicy
from hcmm_dask.dispatch.messages import Inspect
from hcmm_dask.dispatch.policy import Errands
from hcmm_dask.dispatch.schemes import policy_for
from hcmm_dask.errors import InputError, StorageError
from hcmm_dask.options import Options
from hcmm_dask.planning.blueprint import draw_up
from hcmm_dask.planning.plan import summarise
from hcmm_dask.report.recorder import layer_reports
from hcmm_dask.report.report import Progress, Report
from hcmm_dask.storage.boxes import meanwhile
from hcmm_dask.storage.journal import Journal
from hcmm_dask.storage.local_stage import LocalStage
from hcmm_dask.storage.locations import parse_location
from hcmm_dask.storage.metadata import product_metadata
from hcmm_dask.storage.pieces import Slot
from hcmm_dask.storage.provenance import product_attributes, require_apart
from hcmm_dask.storage.remote_stage import RemoteStage
from hcmm_dask.storage.stage import Manifest, Stage

Observer = Callable[[Progress], None]

_SECONDS_BETWEEN_OBSERVATIONS = 0.25
_VERSION = version("hcmm-dask")


def run_product(
    a: object,
    b: object,
    out: object,
    options: Options,
    *,
    client: object = None,
    observer: Observer | None = None,
    hooks: Hooks | None = None,
    prepare: Callable[[Client], None] = lambda client: None,
) -> Report:
    """Whatever can be refused without a cluster is refused before one is reached.

    `prepare` stores operands that are not stored yet, once nothing is left to refuse.
    """
    began = time.monotonic()
    stage = _stage_for(out, options)
    with closing(Request.open(a, b, options)) as request:
        require_apart(stage.output, request.locations)
        stage.require_replaceable()
        if stage.manifest() is None:
            stage.require_space(request.problem.entries * request.problem.precision.result.itemsize)
        with connected(client) as own:
            return _Run(request, stage, own, began, observer, hooks or Hooks()).execute(prepare)


def _stage_for(out: object, options: Options) -> Stage:
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"the output is a {type(out).__name__}; give a path or URL")
    location = parse_location(out, options.storage_options)
    return (RemoteStage if location.remote else LocalStage)(location, overwrite=options.overwrite)


class _Run:
    def __init__(
        self,
        request: Request,
        stage: Stage,
        client: Client,
        began: float,
        observer: Observer | None,
        hooks: Hooks,
    ) -> None:
        self._request, self._stage, self._client = request, stage, client
        self._began, self._hooks = began, hooks
        self._observers = [observer] if observer else []
        self._feed = Feed(client)
        self._observed = -math.inf
        self._members = wait_for_members(client, request.options.timeout)
        resources = resources_of(self._members.values())
        problem = replace(request.problem, remote_output=stage.output.remote)
        self._blueprint = draw_up(problem, resources, request.strategy)
        self._first_look = meanwhile(request.fingerprint)

    @property
    def _fingerprint(self) -> str:
        return self._first_look.result()

    def execute(self, prepare: Callable[[Client], None]) -> Report:
        with self._feed, self._stage.occupied(), span("hcmm-multiply"):
            staged = self._resume_or_begin()
            prepare(self._client)
            with self._driver() as driver, self._stage.journal() as journal:
                ledger = Ledger(self._blueprint.tiling, journal, staged)
                try:
                    policy, coordinator, resumed = self._compute(driver, ledger)
                except InputError:
                    journal.close()
                    self._stage.abandon()
                    raise
                driver.release()
                self._commit(ledger, journal)
            self._observe(driver, coordinator, policy, last=True)
        return Report(
            output=self._stage.output.name,
            seconds=driver.now,
            tiles=self._blueprint.tiling.tiles,
            tiles_decoded=policy.tiles_decoded,
            tiles_resumed=resumed,
            error_bound=ledger.error_bound,
            bytes_read=ledger.bytes_read,
            bytes_written=ledger.bytes_written,
            plan=summarise(self._blueprint),
            workers=driver.recorder.workers(coordinator.pool, driver.names),
            layers=layer_reports(policy),
            timeline=tuple(driver.recorder.timeline),
        )

    def _resume_or_begin(self) -> dict[Slot, str]:
        fresh, manifest = self._blueprint, self._stage.manifest()
        if manifest is not None and manifest.fingerprint == self._fingerprint:
            earlier = replace(fresh, profile=manifest.profile, tiling=manifest.tiling)
            room = max(fresh.resources.memory_per_lane, fresh.memory_per_lane)
            if earlier.memory_per_lane <= room and earlier.inaccuracy() is None:
                self._blueprint = earlier
                return self._stage.resume()
        self._stage.begin(Manifest(self._fingerprint, fresh.profile, fresh.tiling))
        self._stage.require_space(fresh.disk_bytes)
        return {}

    def _driver(self) -> Driver:
        request, options = self._request, self._request.options
        sides = request.contraction.left, request.contraction.right
        job = Job.of(
            self._blueprint, *sides, self._stage.pieces, skipna=options.skipna, hooks=self._hooks
        )
        return Driver(
            self._client,
            Graph(self._client, job, self._blueprint.encoded_bytes),
            self._members,
            timeout=options.timeout,
            slowness=options.history.slowness,
            began=self._began,
        )

    def _compute(self, driver: Driver, ledger: Ledger) -> tuple[LayeredPolicy, Coordinator, int]:
        estimate = Estimates(self._blueprint)
        if staged := ledger.finished_tiles():
            driver.run(Coordinator(Errands(map(Inspect, staged)), estimate), ledger)
        policy = policy_for(self._blueprint, estimate, ledger.finished_tiles())
        resumed = policy.tiles_done
        coordinator = Coordinator(policy, estimate, audit=self._request.options.verify)
        driver.run(coordinator, ledger, lambda: self._observe(driver, coordinator, policy))
        return policy, coordinator, resumed

    def _observe(
        self, driver: Driver, coordinator: Coordinator, policy: LayeredPolicy, last: bool = False
    ) -> None:
        due = last or driver.now - self._observed >= _SECONDS_BETWEEN_OBSERVATIONS
        if not due or not (self._observers or self._feed.wanted):
            return
        progress = Progress(
            output=self._stage.output.name,
            seconds=driver.now,
            tiles=self._blueprint.tiling.tiles,
            tiles_done=policy.tiles_done,
            workers=driver.recorder.workers(coordinator.pool, driver.names),
            layers=layer_reports(policy),
        )
        for observer in [*self._observers, self._feed.publish]:
            observer(progress)
        # With very many layers a snapshot takes a while, and then they come less often.
        self._observed = driver.now + 20 * (driver.now - progress.seconds)

    def _commit(self, ledger: Ledger, journal: Journal) -> None:
        last_look, last_page = meanwhile(self._request.fingerprint), meanwhile(journal.close)

        def approve() -> None:
            last_page.result()
            if last_look.result() != self._fingerprint:
                self._stage.abandon()
                raise StorageError(
                    "an input changed while it was being multiplied, so nothing was written; "
                    "run the same call again once it is complete"
                )

        self._stage.commit(ledger.chunks(), self._metadata(), approve)

    def _metadata(self) -> dict[str, bytes]:
        request, tiling = self._request, self._blueprint.tiling
        provenance = {
            "version": _VERSION,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "a": request.contraction.left.source.name,
            "b": request.contraction.right.source.name,
            "options": request.settings,
            "fingerprint": self._fingerprint,
        }
        return product_metadata(
            request.contraction,
            request.problem.precision.result,
            tiling.rows.block + tiling.columns.block,
            product_attributes(provenance),
        )
