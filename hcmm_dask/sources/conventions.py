"""Decoding stored numbers by the CF conventions: scale and offset, missing values and signs.

xarray is not used for this, because workers do it for every block. Importing xarray would cost each
worker about 0.5 s of CPU, and it takes four times as long to decode scaled int16 into a buffer. The
tests hold the results to `xarray.decode_cf`.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import distributed
import numpy as np
from numpy.typing import NDArray

from hcmm_dask.errors import InputError
from hcmm_dask.numerics.convert import copy_values
from hcmm_dask.planning.axis import Box
from hcmm_dask.sources import boxes
from hcmm_dask.sources.derived import DerivedSource
from hcmm_dask.sources.formats.container import Variable
from hcmm_dask.sources.source import Source

ENCODING_ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


class Encoding(NamedTuple):
    """How stored numbers become values of `dtype`.

    The bits are viewed as `interpreted`, the `missing` numbers become NaN, and the rest are
    multiplied by `scale` and shifted by `offset`.
    """

    interpreted: np.dtype[Any]
    missing: tuple[Any, ...]
    scale: float | None
    offset: float | None
    dtype: np.dtype[Any]

    @property
    def scaled(self) -> bool:
        return self.scale is not None or self.offset is not None

    def decode(self, stored: NDArray[Any], out: NDArray[Any]) -> None:
        """Fill `out`, which has this encoding's `dtype` and may be `stored` itself."""
        if stored is not out:
            stored = stored.view(self.interpreted)
            copy_values(out, stored)
        # Before unpacking, where a huge marker could overflow.
        for marker in self.missing:
            np.copyto(out, np.nan, where=stored == marker)
        if self.scale is not None:
            out *= self.scale
        if self.offset is not None:
            out += self.offset


class DecodedSource(DerivedSource):
    """A source of the values that another source's numbers stand for."""

    def __init__(
        self, stored: Source, encoding: Encoding, declared: Encoding | None = None
    ) -> None:
        """`declared` is the part of `encoding` that the file spells out, and is fingerprinted."""
        super().__init__(stored, declared or encoding)
        self._encoding, self.dtype = encoding, encoding.dtype

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        box = boxes.bounded(box, self.shape)
        for block in boxes.blocks(self, box):
            target = boxes.view(out, boxes.relative(block, box))
            in_place = target.dtype == self.dtype == self._stored.dtype
            stored = target if in_place else np.empty_like(target, self._stored.dtype)
            self._stored.read_into(block, stored)
            values = target if target.dtype == self.dtype else np.empty_like(target, self.dtype)
            self._encoding.decode(stored, values)
            if values is not target:
                copy_values(target, values)


class _WatchedSource(DerivedSource):
    """Another source's numbers as they are, with a warning if they include NetCDF's default fill.

    Integers have no NaN to stand for it, and as floats they would no longer multiply exactly.
    """

    def __init__(self, stored: Source, fill: Any) -> None:
        super().__init__(stored, None)
        self._fill, self._has_warned = fill, False

    def fingerprint(self) -> str:
        return self._stored.fingerprint()

    def read_into(self, box: Box, out: NDArray[Any]) -> None:
        self._stored.read_into(box, out)
        if self._has_warned or not out.size:
            return
        with np.errstate(over="ignore"):
            fill = self._fill.astype(out.dtype)
        # The fill lies at an end of its type's range, so one cheap reduction rules it out.
        suspect = not (out.min() > fill if self._fill < 0 else out.max() < fill)
        if suspect and (out == fill).any():
            self._has_warned = True
            distributed.warn(
                f"{self.name} holds {self._fill}, which NetCDF stores for a masked value, but has "
                "no _FillValue, so that counts as a number; set the attribute if it means missing"
            )


def decoded_source(variable: Variable) -> Source:
    """Return the values that a stored variable stands for."""
    stored, attributes, fill = variable.source, variable.attributes, variable.default_fill
    declared = parse_encoding(stored, attributes)
    if fill is None or "_FillValue" in attributes:
        return DecodedSource(stored, declared) if declared else stored
    if declared is None:
        return _WatchedSource(stored, stored.dtype.type(fill))
    if declared.dtype.kind != "f":
        return DecodedSource(_WatchedSource(stored, stored.dtype.type(fill)), declared)
    markers = _markers({"_FillValue": fill}, stored.dtype, declared.interpreted)
    return DecodedSource(stored, declared._replace(missing=(*declared.missing, *markers)), declared)


def parse_encoding(stored: Source, attributes: Mapping[str, Any]) -> Encoding | None:
    """Return the encoding that the attributes ask for, or None if the numbers are the values."""
    if stored.dtype.kind not in "iufc":
        return None
    if str(attributes.get("dtype")) == "bool":
        return Encoding(stored.dtype, (), None, None, np.dtype(bool))
    interpreted = stored.dtype
    kind = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
    if kind and interpreted.kind in "iu":
        interpreted = np.dtype(f"{kind}{interpreted.itemsize}")
    missing = tuple(dict.fromkeys(_markers(attributes, stored.dtype, interpreted)))
    scale, offset = (_factor(stored, attributes, key) for key in ("scale_factor", "add_offset"))
    dtype = _decoded_dtype(interpreted, scale, offset, bool(missing))
    encoding = Encoding(
        interpreted, missing, scale and float(scale), offset and float(offset), dtype
    )
    return encoding if encoding.scaled or missing or dtype != stored.dtype else None


def holds_times(attributes: Mapping[str, Any]) -> bool:
    """Return whether the numbers stand for dates or, as xarray writes them, for durations."""
    dates = re.match(r"\s*\w+\s+since\s+-?\d", str(attributes.get("units")))
    return bool(dates) or str(attributes.get("dtype")).startswith("timedelta64")


def _markers(
    attributes: Mapping[str, Any], stored: np.dtype[Any], interpreted: np.dtype[Any]
) -> Iterator[Any]:
    """Yield the missing values that the array can hold. Files often give them in another type."""
    for key in ("_FillValue", "missing_value"):
        for given in np.ravel(attributes.get(key, ())).tolist():
            marker = _number(given)
            if marker is None or marker != marker:
                continue
            if interpreted.kind in "fc":
                with np.errstate(over="ignore"):
                    rounded = interpreted.type(marker)
                if np.isfinite(rounded) or np.isinf(marker):
                    yield rounded
                continue
            for dtype in (interpreted, stored):
                if np.iinfo(dtype).min <= marker.real <= np.iinfo(dtype).max and not marker % 1:
                    yield np.array(marker, dtype).view(interpreted)[()]
                    break


def _number(given: object) -> Any:
    if isinstance(given, str | bytes):
        try:
            return float(given)
        except ValueError:
            return None
    return given if isinstance(given, int | float | complex) else None


def _factor(source: Source, attributes: Mapping[str, Any], key: str) -> Any:
    """Return a scale or offset, as float32 if the file has it so and else as float64."""
    if attributes.get(key) is None:
        return None
    given = np.ravel(attributes[key])
    number = _number(given.tolist()[0]) if given.size == 1 else None
    if not isinstance(number, int | float) or not np.isfinite(number):
        raise InputError(
            f"{source.name} has the {key} {given.tolist()[:3]}, which is not one finite number; "
            "mend the attribute"
        )
    return np.float32(number) if given.dtype.type is np.float32 else np.float64(number)


def _decoded_dtype(
    interpreted: np.dtype[Any], scale: Any, offset: Any, masked: bool
) -> np.dtype[Any]:
    """Return the narrowest type that holds the stored values, NaN if need be, and the factors."""
    factors = [factor.dtype for factor in (scale, offset) if factor is not None]
    if factors or (masked and interpreted.kind in "iu"):
        return np.result_type(interpreted, np.float32, *factors)
    return interpreted
