"""What a product records of its making, which is also how a product of ours is recognised."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from typing import Any

from hcmm_dask.errors import InputError
from hcmm_dask.sources.formats.zarr_store import UNFINISHED
from hcmm_dask.storage.locations import Location

PRODUCT_FORMAT = 1
STAGE_SUFFIX = ".hcmm-partial"
_ATTRIBUTE = "hcmm"


def product_attributes(provenance: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes of a product's group.

    Released readers index `hcmm` as a mapping, so it stays one, though NetCDF cannot hold that.
    """
    return {_ATTRIBUTE: {"format": PRODUCT_FORMAT, **provenance}}


def read_provenance(location: Location) -> dict[str, Any] | None:
    """Return what the product at `location` records of its making, or None if none is there."""
    return parse_provenance(location.read("zarr.json"))


def parse_provenance(group: bytes | None) -> dict[str, Any] | None:
    """Return the provenance in a group's `zarr.json`, or None unless it is a product of ours."""
    try:
        provenance = json.loads(group or b"")["attributes"][_ATTRIBUTE]
    except (KeyError, TypeError, ValueError):
        return None
    return provenance if isinstance(provenance, dict) and "format" in provenance else None


def commit_marker(members: Iterable[str]) -> bytes:
    """Return a `zarr.json` that no reader opens, to stand in while a group is being replaced."""
    marker = {"zarr_format": 3, "node_type": UNFINISHED, "format": PRODUCT_FORMAT}
    return json.dumps(marker | {"members": sorted(members)}).encode()


def marked_members(group: bytes | None) -> set[str]:
    """Return the members that an interrupted commit may have left, if `group` is its marker."""
    try:
        marker = json.loads(group or b"")
        return set(marker["members"]) if marker["node_type"] == UNFINISHED else set()
    except (KeyError, TypeError, ValueError):
        return set()


def require_apart(output: Location, inputs: Iterable[str | None]) -> None:
    """Raise if the output or its stage would lie inside an input, or around one."""
    for name in filter(None, inputs):
        for written in (output.name, output.name + STAGE_SUFFIX):
            one, other = sorted((name.rstrip("/") + "/", written.rstrip("/") + "/"), key=len)
            if other.startswith(one):
                raise InputError(
                    f"the output {output.name} overlaps the input {name}; choose another output"
                )
