"""The page `/hcmm` of a Dask dashboard, added by `dask scheduler --preload hcmm_dask.dashboard`."""

from __future__ import annotations

from distributed import Scheduler

from hcmm_dask.dashboard.page import install


def dask_setup(scheduler: Scheduler) -> None:
    """Add the page. Dask calls this when it preloads the module."""
    install(scheduler)
