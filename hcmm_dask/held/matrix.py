"""The old name of `Multiplier`."""

from hcmm_dask.persisted.matrix import Multiplier as HeldMatrix

__all__ = ["HeldMatrix"]
