"""The old names of `hcmm_dask.persisted.loading`."""

from hcmm_dask.persisted.loading import load, require_entries, working_precision
from hcmm_dask.persisted.loading import size_of as stock_of

__all__ = ["load", "require_entries", "stock_of", "working_precision"]
