"""The records of a report, made from what the coordinator knows."""

from __future__ import annotations

import statistics
from collections import Counter, defaultdict
from collections.abc import Mapping

from hcmm_dask.dispatch.layers import LayeredPolicy
from hcmm_dask.dispatch.messages import Add, Decode, Multiply, Ping, Start, Unpack
from hcmm_dask.dispatch.workers import Pool, Worker, WorkerStatus
from hcmm_dask.report.records import (
    LayerReport,
    TaskKind,
    TaskOutcome,
    TaskReport,
    Trouble,
    WorkerReport,
)

_SLOW_SPEED = 0.6
_SECONDS_TO_JUDGE = 0.25  # the speeds of shorter work are mostly noise


class Recorder:
    """A recorder gathers a job's timeline and its workers' totals, over all its rounds of tasks."""

    def __init__(self) -> None:
        self.timeline: list[TaskReport] = []
        self._shares: Counter[str] = Counter()
        self._busy: defaultdict[str, float] = defaultdict(float)
        self._watched: defaultdict[str, float] = defaultdict(float)
        self._earlier: dict[str, Worker] = {}

    def round_ended(self, pool: Pool) -> None:
        """Remember the workers that were lost or failed, of which the next round knows nothing."""
        self._earlier |= {
            address: worker
            for address, worker in pool.workers.items()
            if worker.status is WorkerStatus.GONE or worker.failures
        }

    def task(
        self, order: Start, start: float, stop: float, outcome: TaskOutcome, encoding: float = 0.0
    ) -> None:
        """Note a task that has ended. One that never started leaves no trace."""
        if isinstance(order.work, Ping) or start > stop:
            return
        kind, layer = _describe(order)
        self.timeline.append(
            TaskReport(order.worker, kind, layer, start, stop, outcome, order.spare, encoding)
        )
        self._watched[order.worker] += stop - start
        if outcome == "kept":
            self._busy[order.worker] += stop - start
            self._shares[order.worker] += isinstance(order.work, Multiply)

    def workers(self, pool: Pool, names: Mapping[str, str]) -> tuple[WorkerReport, ...]:
        """Report on every worker so far. `names` gives each worker's name by its address."""
        paces = [worker.pace for worker in pool.workers.values() if worker.pace is not None]
        median = statistics.median_low(paces) if paces else 1.0
        reports = []
        for address, worker in (self._earlier | pool.workers).items():
            speed = None if worker.pace is None else median / worker.pace
            judged = speed if self._watched[address] >= _SECONDS_TO_JUDGE else None
            earlier = self._earlier.get(address, worker)
            trouble = _trouble(worker, judged) or _trouble(earlier, None)
            if trouble == "unresponsive" and not self._shares[address]:
                speed = None
            reports.append(
                WorkerReport(
                    name=names[address],
                    address=address,
                    threads=worker.threads,
                    shares=self._shares[address],
                    busy_seconds=self._busy[address],
                    speed=speed,
                    trouble=trouble,
                    cause=worker.cause or earlier.cause,
                )
            )
        return tuple(sorted(reports, key=lambda report: (len(report.name), report.name)))


def layer_reports(policy: LayeredPolicy) -> tuple[LayerReport, ...]:
    return tuple(
        LayerReport(
            rows=(layer.rows[0].start, layer.rows[-1].stop),
            columns=(layer.columns[0].start, layer.columns[-1].stop),
            grid=(state.grid.rows, state.grid.columns),
            part=layer.part,
            shares=state.shares,
            decoded=state.decoded,
            done=state.done,
        )
        for layer, state in zip(policy.tiling.layers, policy.layers, strict=True)
    )


def _describe(order: Start) -> tuple[TaskKind, int | None]:
    match order.work:
        case Multiply(share=share):
            return "plain" if share.plain else "coded", share.layer
        case Decode(layer=layer):
            return "decode", layer
        case Add():
            return "add", None
        case Unpack():
            return "unpack", None
    return "check", None


def _trouble(worker: Worker, speed: float | None) -> Trouble | None:
    findings: list[tuple[bool, Trouble]] = [
        (worker.status is WorkerStatus.DISTRUSTED, "wrong"),
        (worker.status is WorkerStatus.GONE, "lost"),
        (worker.failures > 0, "failing"),
        (worker.status is WorkerStatus.LATE or worker.outrun, "unresponsive"),
        (speed is not None and speed < _SLOW_SPEED, "slow"),
        (worker.stalls > 0, "stalled"),
    ]
    return next((trouble for found, trouble in findings if found), None)
