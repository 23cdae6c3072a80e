"""Which workers and layers to list when there are too many for a page."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hcmm_dask.report.records import LayerReport, WorkerReport


def notable_workers(workers: Sequence[WorkerReport], most: int) -> list[WorkerReport]:
    """Choose the stragglers and then the slowest workers, and keep them in their given order."""
    ranked = sorted(workers, key=lambda worker: (not worker.trouble, worker.speed or math.inf))
    chosen = {worker.address for worker in ranked[:most]}
    return [worker for worker in workers if worker.address in chosen]


def notable_layers(layers: Sequence[LayerReport], most: int) -> list[tuple[int, LayerReport]]:
    """Choose the layers under way, then the waiting, then the decoded, each with its number."""

    def rank(number: int) -> tuple[bool, bool]:
        layer = layers[number]
        return layer.done, not (layer.decoded if layer.done else layer.shares)

    chosen = sorted(range(len(layers)), key=rank)[:most]
    return [(number, layers[number]) for number in sorted(chosen)]
