"""What an earlier run's report says of a cluster's speeds."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hcmm_dask.errors import InputError, option
from hcmm_dask.planning.fixed.profiles import DEFAULT_MODEL
from hcmm_dask.planning.fixed.timing import Measured, SpeedModel
from hcmm_dask.report.report import REPORT_FORMAT, OperatorReport, Report

_DID_NOT_FINISH = ("unresponsive", "lost", "failing", "wrong")


@dataclass(frozen=True)
class History:
    """The speeds of a cluster's workers in an earlier run, from which the planner starts."""

    slowness: Mapping[str, float] = field(default_factory=dict)
    """Each worker's time for a task over the median worker's, by the worker's name."""
    lost: int = 0
    """How many more workers did not see the run through."""

    @property
    def model(self) -> SpeedModel:
        if not self.slowness:
            return DEFAULT_MODEL
        return Measured((*self.slowness.values(), *[math.inf] * self.lost))


def load_history(report: object) -> History:
    """Read the speeds from a `Report`, its `to_dict()`, or a JSON file of that."""
    if isinstance(report, History):
        return report
    name = os.fsdecode(report) if isinstance(report, str | os.PathLike) else "the value given"
    try:
        if isinstance(report, str | os.PathLike):
            report = json.loads(Path(report).expanduser().read_bytes())
        if isinstance(report, Report | OperatorReport):
            return _from_workers([vars(worker) for worker in report.workers])
        if not isinstance(report, Mapping):
            raise TypeError(type(report))
        if report["format"] > REPORT_FORMAT:
            raise InputError(
                f"{option('history')}: {name} has format {report['format']}, and this release "
                f"reads up to {REPORT_FORMAT}; upgrade hcmm-dask"
            )
        return _from_workers(report["workers"])
    except InputError:
        raise
    except OSError as error:
        problem = f"cannot be read ({error.strerror})"
    except (KeyError, TypeError, ValueError):
        problem = "is not a run's report"
    raise InputError(
        f"{option('history')}: {name} {problem}; give what `hcmm multiply --json` printed"
    )


def _from_workers(workers: list[Mapping[str, Any]]) -> History:
    finished = [worker for worker in workers if worker["trouble"] not in _DID_NOT_FINISH]
    speeds = {str(worker["name"]): float(worker["speed"] or 0) for worker in finished}
    slowness = {name: 1 / speed for name, speed in speeds.items() if 0 < speed < math.inf}
    return History(slowness, lost=len(workers) - len(finished))
