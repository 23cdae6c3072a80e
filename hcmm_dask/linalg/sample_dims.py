"""Noticing when the first dimension alone is unlikely to be the rows that a user means."""

from __future__ import annotations

import re
from collections.abc import Sequence

from hcmm_dask.errors import option, warn
from hcmm_dask.operands.operand import Operand

_PRODUCT_SUFFIX = "_b"  # a product adds it to a dimension of B whose name A has taken
_HORIZONTAL_NAME = re.compile(r"(r?lat|r?lon|latitude|longitude|[xy])(_\w+|\d+)?", re.IGNORECASE)
_HORIZONTAL_UNITS = re.compile(r"degrees?_?(north|east|N|E)")


def warn_if_rows_are_doubtful(operand: Operand) -> None:
    """Warn, for an SVD without `dim`, if the default rows split a product's side or a map."""
    dims = [name or "" for name in operand.dims]
    if len(dims) < 3:
        return
    if (count := _dims_before_repeat(dims)) > 1:
        meant = dims[:count]
    elif _is_horizontal(operand, dims[0]) and not count:
        grid = [name for name in dims if _is_horizontal(operand, name)]
        if len(grid) < 2:
            return
        meant = [name for name in dims if name not in grid] if len(grid) == 2 else grid[:2]
    else:
        return
    advice = option("dim", meant if len(meant) > 1 else meant[0])
    warn(
        f"Without {option('dim', ...)}, only {dims[0]!r} is taken as the rows of "
        f"{operand.source.name}, and {', '.join(map(repr, dims[1:]))} as the columns; pass "
        f"{advice} if you mean that, or {option('dim', dims[0])} to keep these rows"
    )


def _dims_before_repeat(dims: Sequence[str]) -> int:
    """Count the dimensions before the first that repeats an earlier one, or return 0 for none."""
    for axis, name in enumerate(dims):
        if name.endswith(_PRODUCT_SUFFIX) and name.removesuffix(_PRODUCT_SUFFIX) in dims[:axis]:
            return axis
    return 0


def _is_horizontal(operand: Operand, dim: str) -> bool:
    """Tell by its name, or by the CF attributes of its labels, whether `dim` is a map's axis."""
    attributes = operand.coordinates[dim].attributes if dim in operand.coordinates else {}
    return bool(
        _HORIZONTAL_NAME.fullmatch(dim)
        or _HORIZONTAL_UNITS.fullmatch(str(attributes.get("units")))
        or str(attributes.get("axis")) in ("X", "Y")
    )
