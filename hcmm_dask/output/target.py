"""The place where an operation's result goes, which it admits, resumes and commits."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import PurePosixPath
from typing import Any

from hcmm_dask.errors import InputError, StorageError, same_call, warn
from hcmm_dask.output.local_stage import LocalStage
from hcmm_dask.output.pieces import Slot
from hcmm_dask.output.provenance import product_attributes, require_apart
from hcmm_dask.output.remote_stage import RemoteStage
from hcmm_dask.output.stage import Manifest
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.planning.problem import Destination
from hcmm_dask.release import RELEASE
from hcmm_dask.storage.locations import Location, parse_location

_ARRAY = "xarray.open_zarr({zarr!r})[{variable!r}]"
_CONVERSIONS = {
    ".npy": f"numpy.save({{out!r}}, {_ARRAY})",
    ".npz": f"numpy.savez({{out!r}}, {_ARRAY})",
    ".csv": f"{_ARRAY}.to_pandas().to_csv({{out!r}})",
    **dict.fromkeys(
        (".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".hdf"),
        "xarray.open_zarr({zarr!r}).drop_attrs(deep=False).to_netcdf({out!r}, engine='h5netcdf')",
    ),
}


class Output:
    """A result's location with its stage, on a local disk or an object store."""

    def __init__(self, location: Location, *, overwrite: bool) -> None:
        kind = RemoteStage if location.remote else LocalStage
        self._stage = kind(location, overwrite=overwrite)
        self.location, self.pieces = location, self._stage.pieces
        self.occupied, self.journal = self._stage.occupied, self._stage.journal
        self.abandon = self._stage.abandon

    def admit(self, inputs: Iterable[str | None], size: int) -> None:
        """Refuse, before any work, an output that would destroy something or will not fit."""
        require_apart(self.location, inputs)
        self._stage.require_replaceable()
        if self._stage.manifest() is None:
            self._stage.require_space(size)

    def folder_for_copies(self) -> AbstractContextManager[Location]:
        assert isinstance(self._stage, LocalStage)
        return self._stage.folder_for_copies()

    def resume_or_begin(
        self, plan: ExecutionPlan, fingerprint: str
    ) -> tuple[ExecutionPlan, dict[Slot, str]]:
        """Return the plan to follow, which may be an earlier run's, and the pieces that it left."""
        manifest = self._stage.manifest()
        if manifest is not None and manifest.fingerprint == fingerprint:
            earlier = replace(plan, profile=manifest.profile, tiling=manifest.tiling)
            room = max(plan.resources.memory_per_lane, plan.memory_per_lane)
            suits = earlier.memory_per_lane <= room and earlier.inaccuracy() is None
            if suits and (staged := self._stage.resume()):
                return earlier, staged
        self._stage.begin(Manifest(fingerprint, plan.profile, plan.tiling))
        self._stage.require_space(plan.disk_bytes)
        return plan, {}

    def commit(
        self, chunks: Mapping[str, str], objects: Mapping[str, bytes], unchanged: Callable[[], bool]
    ) -> None:
        """Publish a Zarr group of staged `chunks` and other `objects`, by key.

        `unchanged` is asked about the inputs at the last moment.
        """

        def approve() -> None:
            if not unchanged():
                self._stage.abandon()
                raise StorageError(
                    "an input changed while it was being multiplied, so nothing was written; "
                    f"run {same_call()} again once it is complete"
                )

        self._stage.commit(chunks, objects, approve)


def destination_of(output: Location | None) -> Destination:
    """Describe an output to the planner, which may use half of a local disk's room for copies.

    None stands for an output that is not named yet.
    """
    if output is None:
        return Destination(spare_disk=math.inf)
    if output.remote:
        return Destination(remote=True)
    return Destination(spare_disk=LocalStage(output, overwrite=False).free_bytes() / 2)


def output_location(out: object, storage_options: Mapping[str, Any]) -> Location:
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"the output is a {type(out).__name__}; give a path or URL")
    return parse_location(out, storage_options)


def warn_if_misnamed(location: Location, variable: str) -> None:
    """Warn if an output's name promises another format, since it is always a Zarr group."""
    suffix = PurePosixPath(location.name).suffix.lower()
    if line := _CONVERSIONS.get(suffix):
        zarr = location.name[: -len(suffix)] + ".zarr"
        warn(
            f"{location.name} will be a Zarr folder and not a {suffix} file. Write to {zarr}, and "
            f"convert it with {line.format(out=location.name, zarr=zarr, variable=variable)}"
        )


def timestamp() -> str:
    """Return the present time in UTC, in ISO 8601."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def made_now(**provenance: Any) -> dict[str, Any]:
    """Return the attributes of a group that records its making."""
    return product_attributes({"version": RELEASE, "created": timestamp(), **provenance})
