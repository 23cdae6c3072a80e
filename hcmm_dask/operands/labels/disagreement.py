"""Warning where a product by position is not what xarray, pandas or AnnData would give by label."""

from __future__ import annotations

from typing import Any

from hcmm_dask.errors import InputError, option, warn
from hcmm_dask.operands.kinds import is_instance
from hcmm_dask.operands.labels.alignment import label_order
from hcmm_dask.operands.labels.values import (
    are_positions,
    as_index,
    decoded,
    in_common_precision,
    shown,
)
from hcmm_dask.operands.operand import AxisIndex, Operand


def warn_of_ignored_labels(
    a: Operand, b: Operand, summed: tuple[int, int], *, transposed: bool
) -> None:
    """Give at most one warning for a product that sums these axes of A and B by position."""
    stacked = zip(range(len(a.dims) - 2)[::-1], range(len(b.dims) - 2)[::-1], strict=False)
    reasons = (_of_labels(a, b, *axes) for axes in (summed, *stacked))
    reason = next(filter(None, reasons), None)
    # Only DataArrays have an `@` of their own, which users may expect to choose the dimensions.
    if not (reason or transposed) and a.is_data_array and b.is_data_array:
        reason = _of_names(a, b, *summed)
    if reason:
        warn(reason)


def warn_of_thin_labels(matrix: Operand, axis: int, thin: Any, thin_axis: int) -> None:
    """Warn if a pandas or xarray object has other labels than the axis that it is summed with."""
    if is_instance(thin, "pandas", "DataFrame", "Series"):
        index = AxisIndex("pandas", thin.axes[thin_axis].view)
    elif is_instance(thin, "xarray", "DataArray") and thin.dims[thin_axis] in thin.indexes:
        index = AxisIndex("xarray", thin.indexes[thin.dims[thin_axis]].view)
    else:
        return
    if reason := _of_labels(matrix, Operand(matrix.source, (None,), indexes={0: index}), axis, 0):
        warn(reason)


def _of_labels(a: Operand, b: Operand, axis_a: int, axis_b: int) -> str | None:
    """Explain how the labels differ along two axes that are paired by position, if they do."""
    dim = a.dims[axis_a]
    if dim is not None and dim == b.dims[axis_b]:
        if _are_aligned(dim, a, b):
            return None
        name = "dim" if axis_a >= len(a.dims) - 2 else "batch"
        return (
            f"The labels of {dim!r} differ, and without {option('dim', ...)} they are ignored, "
            f"where xarray's @ would align them; pass {option(name, dim)} to align them"
        )
    one, other = _index(a, axis_a), _index(b, axis_b)
    if one is None or other is None or one is other:
        return None
    left, right = map(as_index, in_common_precision(one.read(), other.read()))
    if left.equals(right):
        return None
    if one.library == other.library == "pandas":
        return (
            "The labels along the summed axis differ, and are ignored, where pandas's @ would "
            "align them; reindex B first, or pass its to_numpy() to go by position"
        )
    if not left.isin(right).all():
        if any(map(are_positions, (left, right))):  # nobody chose them
            return None
        # Two names may well mean one axis, unless an operand has both or xarray's @ is at hand.
        crossed = dim in b.dims or b.dims[axis_b] in a.dims
        if one.library == other.library == "xarray" and (
            not crossed or (a.is_data_array and b.is_data_array)
        ):
            return None
    first = next(
        (at for at, (x, y) in enumerate(zip(left, right, strict=True)) if str(x) != str(y)), 0
    )
    return (
        f"The labels along the summed axis differ, and are ignored: from position {first}, A has "
        f"{shown(left[first:])} and B has {shown(right[first:])}; put B in the order of A's "
        "labels first, or pass its plain values to go by position"
    )


def _are_aligned(dim: str, a: Operand, b: Operand) -> bool:
    try:
        return label_order(dim, a.coordinates, b.coordinates) is None
    except InputError:
        return False


def _index(operand: Operand, axis: int) -> AxisIndex | None:
    dim = operand.dims[axis]
    if dim is None or (labels := operand.coordinates.get(dim)) is None:
        return operand.indexes.get(axis)

    def read() -> Any:
        if labels.original is not None:
            return labels.original.to_index()
        return labels.values if (dates := decoded(labels)) is None else dates

    return AxisIndex("xarray", read)


def _of_names(a: Operand, b: Operand, axis_a: int, axis_b: int) -> str | None:
    """Explain which dimensions xarray would sum instead, if it would choose others."""
    last, first = a.dims[axis_a], b.dims[axis_b]
    shared = [name for name in a.dims if name in b.dims]
    if shared == [last] == [first]:
        return None
    dim = option("dim", ...)
    advice = (
        option("dim", last) if last == first else f"{dim} once the summed dimensions share a name"
    )
    advice += f", and {option('batch', ...)}," if len(b.dims) > 2 else ""
    return (
        f"Without {dim}, A's {last!r} is summed with B's {first!r} by position, where xarray's @ "
        f"would sum over {shared or 'nothing'}; pass {advice} to say what you mean"
    )
