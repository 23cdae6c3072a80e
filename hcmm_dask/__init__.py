"""Large matrix products on Dask that finish on time when workers are slow, frozen or gone."""

from hcmm_dask.api import matmul, multiply, persist, plan, svd, verify
from hcmm_dask.errors import ClusterError, HcmmError, InputError, StorageError
from hcmm_dask.planning.plan import Plan
from hcmm_dask.release import RELEASE
from hcmm_dask.report.report import Report, Verification

__version__ = RELEASE

__all__ = [
    "ClusterError",
    "HcmmError",
    "InputError",
    "Plan",
    "Report",
    "StorageError",
    "Verification",
    "matmul",
    "multiply",
    "persist",
    "plan",
    "svd",
    "verify",
]
