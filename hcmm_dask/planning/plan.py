"""What a product will take, for people to read before they run it."""

from __future__ import annotations

import html
import math
from dataclasses import asdict, dataclass
from typing import Any

from hcmm_dask.planning import moving, unpacking
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.planning.problem import FIXED_SCHEMES, IDLE_WORKER_BYTES
from hcmm_dask.planning.tiling import Layer


@dataclass(frozen=True, repr=False)
class Plan:
    """The shape of a run and its predicted cost. Sizes are in bytes."""

    shape: tuple[int, ...]
    dtype: str
    inner: int
    """The number of terms in each entry."""
    scheme: str
    code: str
    tolerance: float
    workers: int
    threads: int
    """The number of threads over all workers."""
    profile: tuple[int, ...] | None
    """The tiles in each layer, or None where the scheme settles that while it runs."""
    layers: int
    tiles: int
    tile_shape: tuple[int, int]
    """The shape of the largest tile."""
    inner_parts: int
    """Into how many parts the summed dimension is cut. Each has tiles of its own."""
    symmetric: bool
    """Whether only half of the product is computed."""
    losses_tolerated: int
    """How many workers can be lost with no more than their current tasks done again."""
    overhead: float
    """The most arithmetic that the workers are asked for, over that of an uncoded product."""
    result_bytes: int
    bytes_read: int
    """What is read of the operands, as decoded, leaving out spare shares."""
    bytes_written: int
    peak_memory: int
    """The most memory that one worker process takes."""
    unpacked_bytes: int = 0
    """The part of `bytes_written` that is a temporary plain copy of operands."""
    cluster_bytes: int = 0
    """The operands and results in the memory of all workers. `peak_memory` has one's share."""

    def to_dict(self) -> dict[str, Any]:
        return {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}

    def __repr__(self) -> str:
        return "\n".join(f"{label:<10}{text}" for label, text in plan_rows(self))

    def _repr_html_(self) -> str:
        row = '<tr><th>{}</th><td style="text-align: left">{}</td></tr>'
        rows = (row.format(label, html.escape(text)) for label, text in plan_rows(self))
        return f"<table>{''.join(rows)}</table>"


def plan_rows(plan: Plan) -> list[tuple[str, str]]:
    """Return a label and a sentence for each aspect of a plan."""
    shape, tile = format_shape(plan.shape), format_shape(plan.tile_shape)
    code = "" if plan.scheme == "uncoded" else f", {plan.code} code"
    profile = f", profile {plan.profile}" if plan.profile else ""
    parts = f", over {plan.inner_parts} parts of the sum" if plan.inner_parts > 1 else ""
    half = "; the other half is mirrored" if plan.symmetric else ""
    size, read, written = map(format_size, (plan.result_bytes, plan.bytes_read, plan.bytes_written))
    threads, layers = counted(plan.threads, "thread"), counted(plan.layers, "layer")
    copy = f", of which {format_size(plan.unpacked_bytes)} is a temporary copy of operands"
    kept = f", with its share of {format_size(plan.cluster_bytes)} of arrays"
    return [
        ("Product", f"{shape} {plan.dtype}, {size}, {counted(plan.inner, 'term')} an entry"),
        ("Scheme", f"{plan.scheme}{code}{profile}, tolerance {plan.tolerance:g}"),
        ("Tiles", f"{plan.tiles:,} of up to {tile} in {layers}{parts}{half}"),
        ("Workers", f"{plan.workers:,} with {threads}; {plan.losses_tolerated:,} may be lost"),
        ("Work", f"{plan.overhead:.2f} × the arithmetic of an uncoded product"),
        ("Storage", f"reads {read}, writes {written}{copy if plan.unpacked_bytes else ''}"),
        (
            "Memory",
            f"at most {format_size(plan.peak_memory)} a worker{kept * bool(plan.cluster_bytes)}",
        ),
    ]


def format_shape(shape: tuple[int, ...]) -> str:
    return " × ".join(f"{size:,}" for size in shape) or "scalar"


def format_size(size: float) -> str:
    """Write a number of bytes in the decimal units that disks are sold in."""
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.3g} TB" if size < 999.5 else f"{size:,.0f} TB"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def summarise(execution: ExecutionPlan) -> Plan:
    """Turn the planner's own plan into the public one."""
    problem, tiling, resources = execution.problem, execution.tiling, execution.resources
    losses, overhead = resources.workers - 1, 1.0
    if execution.scheme in FIXED_SCHEMES and execution.profile:
        profile = execution.profile
        needed = (
            math.ceil(sum(profile) / len(profile)) if execution.scheme == "sum-rate" else profile[0]
        )
        losses = max(0, resources.lanes - needed) // resources.threads
        overhead = resources.lanes * len(profile) / sum(profile)
    shares = problem.entries * len(tiling.parts) * problem.precision.partial.itemsize
    written = execution.disk_bytes + (shares if tiling.gathered else 0)
    kept = written if problem.destination.in_memory else 0
    cluster_bytes = kept + round(moving.operand_bytes(problem))
    working = IDLE_WORKER_BYTES + resources.threads * execution.memory_per_lane
    if problem.destination.in_memory and tiling.summands:  # what a merge fetches
        working += kept // (tiling.result.rows.count * tiling.result.columns.count)
    return Plan(
        shape=problem.shape,
        dtype=problem.precision.result.name,
        inner=problem.depth,
        scheme=execution.scheme,
        code=execution.code_name,
        tolerance=problem.precision.tolerance,
        workers=resources.workers,
        threads=resources.lanes,
        profile=execution.profile,
        layers=len(tiling.layers),
        tiles=tiling.tiles,
        tile_shape=max((x.share_shape for x in tiling.layers), key=math.prod, default=(0, 0)),
        inner_parts=len(tiling.parts),
        symmetric=tiling.symmetric,
        losses_tolerated=losses,
        overhead=overhead,
        result_bytes=problem.result_bytes,
        bytes_read=_bytes_read(execution),
        bytes_written=written - kept,
        peak_memory=working + cluster_bytes // resources.workers,
        cluster_bytes=cluster_bytes,
        unpacked_bytes=unpacking.disk_bytes(problem),
    )


def _bytes_read(execution: ExecutionPlan) -> int:
    problem, tiling, reuse = execution.problem, execution.tiling, execution.reuse
    size = reuse.bytes_read if tiling.layers else 0
    if tiling.gathered and not reuse.cache_bytes:
        size = sum(_gathered_reading(execution, layer) for layer in tiling.layers)
    if problem.traits.surveyed:  # one pass finds the means and norms
        sides = (problem.left, problem.right)[: 2 - tiling.symmetric]
        size += sum(
            side.size * problem.depth * side.itemsize
            for side in sides
            if not (side.cacheable and reuse.cache_bytes)
        )
    return round(size) + unpacking.disk_bytes(problem)


def _gathered_reading(execution: ExecutionPlan, layer: Layer) -> int:
    """Count the bytes that a layer reads. A coded share reads all of its panels twice."""
    problem, grid = execution.problem, layer.grid
    depth = len(execution.tiling.parts[layer.part])
    left, right = (
        length * depth * side.itemsize
        for length, side in zip(layer.region.shape, (problem.left, problem.right), strict=True)
    )
    if execution.code.systematic:
        return round(left * grid.columns + right * grid.rows)
    return round(2 * grid.tiles * (left + right))
