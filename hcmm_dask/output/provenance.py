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
    return {_ATTRIBUTE: {"format": PRODUCT_FORMAT, **provenance}}


def read_provenance(location: Location) -> dict[str, Any] | None:
    """None unless a product of ours is there."""
    return parse_provenance(location.read("zarr.json"))


def parse_provenance(group: bytes | None) -> dict[str, Any] | None:
    try:
        provenance = json.loads(group or b"")["attributes"][_ATTRIBUTE]
    except (KeyError, TypeError, ValueError):
        return None
    return provenance if isinstance(provenance, dict) and "format" in provenance else None


def commit_marker(members: Iterable[str]) -> bytes:
    """Stands in for `zarr.json` while a group's members are replaced. No reader opens it."""
    marker = {"zarr_format": 3, "node_type": UNFINISHED, "format": PRODUCT_FORMAT}
    return json.dumps(marker | {"members": sorted(members)}).encode()


def marked_members(group: bytes | None) -> set[str]:
    """What a commit that was cut off may have left, if this is its marker."""
    try:
        marker = json.loads(group or b"")
        return set(marker["members"]) if marker["node_type"] == UNFINISHED else set()
    except (KeyError, TypeError, ValueError):
        return set()


def require_apart(output: Location, inputs: Iterable[str | None]) -> None:
    for name in filter(None, inputs):
        for written in (output.name, output.name + STAGE_SUFFIX):
            one, other = sorted((name.rstrip("/") + "/", written.rstrip("/") + "/"), key=len)
            if other.startswith(one):
                raise InputError(
                    f"the output {output.name} overlaps the input {name}; choose another output"
                )
