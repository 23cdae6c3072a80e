"""The names under which cli/bench.py still imports `persisted`."""

from hcmm_dask.lab.bench.persisted import run_persisted as run_held
from hcmm_dask.lab.bench.results import PersistedResults as HeldResults

__all__ = ["HeldResults", "run_held"]
