"""Noticing that joined files overlap along their first dimension, or are out of order."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hcmm_dask.numerics.buffers import Array
from hcmm_dask.operands.labels.values import are_positions, decoded, shown
from hcmm_dask.sources.conventions import holds_times
from hcmm_dask.sources.coordinates import Coordinate

_TIME_NAME = re.compile(r"^t$|time|date|year|month|week|day|hour|step", re.IGNORECASE)


class JoinedLabels(NamedTuple):
    """A coordinate along the joined dimension, both whole and as one piece for each file."""

    name: str
    whole: Coordinate
    files: list[str]
    pieces: list[Array]

    @property
    def is_time(self) -> bool:
        dated = holds_times(self.whole.attributes) or self.whole.values.dtype.kind in "mM"
        return dated or _TIME_NAME.search(self.name) is not None


def ordering_labels(dim: str | None, along: Mapping[str, JoinedLabels]) -> JoinedLabels | None:
    """Return the labels that tell where each file belongs, if there are any."""
    if dim is not None and (labels := along.get(dim)):
        # Shards that each number their rows from 0 do not overlap.
        numbered = not labels.is_time and all(map(are_positions, labels.pieces))
        return None if numbered and len(set(labels.files)) == len(labels.files) else labels
    # Some models keep their time under another name than its dimension's. Beside other labels, or
    # where it does not rise, it is a column of a table and may well repeat.
    is_axis = all(
        holds_times(one.whole.attributes) and all((x[:-1] < x[1:]).all() for x in one.pieces)
        for one in along.values()
    )
    return next(iter(along.values()), None) if is_axis else None


def disorder(labels: JoinedLabels) -> str | None:
    """Explain how the files overlap or are out of order, if they do or are."""
    owners = np.repeat(np.arange(len(labels.pieces)), [len(piece) for piece in labels.pieces])
    return _overlap(labels, owners) or _step_backwards(labels, owners)


def _overlap(labels: JoinedLabels, owners: Array) -> str | None:
    values = labels.whole.values
    order = np.argsort(values, kind="stable")
    earlier, later = order[:-1], order[1:]
    repeated = (values[earlier] == values[later]) & (owners[earlier] != owners[later])
    if not repeated.any():
        return None
    one, other = (labels.files[owners[side[repeated][0]]] for side in (earlier, later))
    remedy = f"leave out the repeats, as xarray's drop_duplicates({labels.name!r}) does"
    if all(np.array_equal(piece, labels.pieces[0]) for piece in labels.pieces):
        remedy = (
            "to join or stack the files along another dimension, pass the variable of "
            "xarray.open_mfdataset(paths, combine='nested', concat_dim=...)"
        )
    return (
        f"The files overlap along {labels.name!r}, first {one} and {other}: {repeated.sum():,} "
        f"labels come again ({_text(labels, later[repeated])}) and count each time; {remedy}"
    )


def _step_backwards(labels: JoinedLabels, owners: Array) -> str | None:
    values = labels.whole.values
    if values.dtype.kind not in "iufmM":
        return None
    between_files = owners[1:] != owners[:-1]
    rises, falls = values[1:] > values[:-1], values[1:] < values[:-1]
    rises_within, falls_within = ((steps & ~between_files).any() for steps in (rises, falls))
    if labels.is_time:
        descending = falls_within and not rises_within
    elif rises_within and falls_within:  # with no order within the files, there is none between
        return None
    else:  # files of one step each, such as pressure levels, may descend throughout
        descending = falls_within or not rises.any()
    wrong = between_files & (rises if descending else falls)
    if not wrong.any():
        return None
    step = wrong.argmax() + np.arange(2)
    one, other = (labels.files[owner] for owner in owners[step])
    return (
        f"{labels.name!r} runs backwards where {other} follows {one} ({_text(labels, step)}). The "
        "files are joined as listed, or as their names sort; list them in order, or use "
        "xarray.open_mfdataset"
    )


def _text(labels: JoinedLabels, positions: Array) -> str:
    chosen = replace(labels.whole, values=labels.whole.values[positions])
    return shown(chosen.values if (dates := decoded(chosen)) is None else dates)
