"""The old name of `Annotations`."""

from hcmm_dask.cluster.annotations import Annotations as Terms

__all__ = ["Terms"]
