"""Adds the page `/hcmm` to a Dask dashboard: `dask scheduler --preload hcmm_dask.dashboard`."""

from __future__ import annotations

from distributed import Scheduler

from hcmm_dask.dashboard.page import install


def dask_setup(scheduler: Scheduler) -> None:
    install(scheduler)
