"""A tile that was computed again, and how far another honest result may be from it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from hcmm_dask.numerics.buffers import Array
from hcmm_dask.numerics.precision import WORST_ROUNDING, epsilon
from hcmm_dask.ops.panels import Panels


class Expected:
    """The error bound takes another pass over the operands, so it is found only if needed."""

    def __init__(
        self, values: Array, panels: Panels, error_bound: Callable[[Panels, float], Array | float]
    ) -> None:
        self._panels, self._precision, self._error_bound = panels, panels.precision, error_bound
        self.values = values

    def admits(self, claimed: Array, where: Any = ...) -> bool:
        """Check whether `claimed` can be the entries at the index `where`."""
        direct = self.values[where] != 0 if claimed.dtype == bool else self.values[where]
        if (alike := np.asarray(claimed == direct, bool)).all() or self._precision.exact:
            return bool(alike.all())
        allowed = self.allowed[where]
        with np.errstate(all="ignore"):
            if (alike := alike | (abs(claimed - direct) <= allowed)).all():
                return True
            alike |= np.isnan(claimed) & np.isnan(direct)
            if claimed.dtype.kind == "c":  # BLAS libraries differ on complex Inf
                alike |= ~np.isfinite(claimed) & ~np.isfinite(direct)
            alike |= self._may_overflow(allowed) & ~(np.isfinite(claimed) & np.isfinite(direct))
        return bool(alike.all())

    @cached_property
    def allowed(self) -> Array:
        """How far each entry of another honest result may be from `values`."""
        tiny = float(np.finfo(self._precision.result).smallest_subnormal)
        with np.errstate(all="ignore"):
            own = np.nan_to_num(self._tolerance * abs(self.values), copy=False, posinf=0)
            bound = self._error_bound(self._panels, self._tolerance)
            allowed: Array = np.maximum(own, bound, dtype=np.float64)
        allowed += tiny * max(1, len(self._panels.span))
        return allowed

    @property
    def lowest(self) -> Array:
        """The least value that an honest result can have for each entry."""
        if self._precision.exact:
            return self.values
        with np.errstate(all="ignore"):
            overflowed = self._may_overflow(self.allowed) & ~np.isfinite(self.values)
            return np.where(overflowed, np.nan, self.values - self.allowed)

    @property
    def _tolerance(self) -> float:
        """Both results may be off by the tolerance, or by what rounding does on the worst data."""
        return 2 * max(self._precision.tolerance, WORST_ROUNDING * epsilon(self._precision.slab))

    def _may_overflow(self, allowed: Array) -> Array:
        """Find the entries whose sums may overflow in one order of the terms and not in another."""
        return allowed > self._tolerance * float(np.finfo(self._precision.result).max)
