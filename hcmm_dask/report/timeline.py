"""A run's timeline as a picture: a lane for each thread, a bar for each task."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import groupby
from xml.etree.ElementTree import Element

from hcmm_dask.planning.plan import counted
from hcmm_dask.report import svg
from hcmm_dask.report.records import RunRecord, TaskReport, WorkerReport

_WIDTH, _MARGIN = 900, 14
_PLOT_HEIGHT = 640  # lanes shrink to fit this, down to the thinnest
_THICKEST_LANE, _THINNEST_LANE = 24.0, 2.0
_LINE = 14  # of text
_LONGEST_NAME = 26

# With these limits the picture stays under a megabyte, however large the run.
_MOST_WORKERS, _MOST_LANES = 250, 600
_MOST_BARS, _MOST_TOOLTIPS = 5000, 1500

_ABANDONED, _HATCH = "#c5cbd3", "hcmm-hatch"


@dataclass(frozen=True)
class _Row:
    """One worker's part of the picture, with its tasks in a lane for each thread."""

    worker: WorkerReport
    lanes: list[list[TaskReport]]

    @property
    def label(self) -> str:
        name, trouble = self.worker.name, self.worker.trouble
        if len(name) > _LONGEST_NAME:  # names tend to differ at the end
            name = f"…{name[1 - _LONGEST_NAME :]}"
        return f"{name} ({trouble})" if trouble else name


@dataclass(frozen=True)
class _Frame:
    """The scales of the picture, which turn seconds and lanes into pixels."""

    left: float
    lane_height: float
    seconds: float
    layers: int

    def x(self, seconds: float) -> float:
        return self.left + (_WIDTH - _MARGIN - self.left) * seconds / self.seconds


def timeline_svg(report: RunRecord) -> str:
    """Draw the timeline as an SVG document, which can also stand inside an HTML page."""
    rows = _rows(report)
    lanes = sum(len(row.lanes) for row in rows)
    tasks = sum(len(lane) for row in rows for lane in row.lanes)
    frame = _Frame(
        left=2 * _MARGIN + svg.LETTER_WIDTH * max((len(row.label) for row in rows), default=0),
        lane_height=min(max(_PLOT_HEIGHT / max(lanes, 1), _THINNEST_LANE), _THICKEST_LANE),
        seconds=max([report.seconds, 1e-3, *(task.stop for task in report.timeline)]),
        layers=len(report.layers),
    )
    notes = ["seconds since the call began"]
    if len(rows) < len(report.workers):
        notes.append(f"{len(rows)} of {len(report.workers):,} workers, stragglers first")
    if tasks > _MOST_BARS:
        notes.append("neighbouring tasks are merged")
        step = frame.seconds * lanes / _MOST_BARS
        rows = [replace(row, lanes=[_merged(lane, step) for lane in row.lanes]) for row in rows]

    top = _MARGIN + 2 * _LINE
    bottom = top + lanes * frame.lane_height
    description = f"Timeline of {counted(len(report.timeline), 'task')} by worker"
    root = svg.canvas(_WIDTH, bottom + 3 * _LINE, description)
    _draw_legend(root, report)
    _draw_rows(root, rows, frame, top, tooltips=tasks <= _MOST_TOOLTIPS)
    _draw_labels(root, rows, frame, top)
    _draw_axis(root, frame, bottom, "; ".join(notes))
    return svg.serialise(root)


def _rows(report: RunRecord) -> list[_Row]:
    shown = set(sorted(report.workers, key=lambda worker: not worker.trouble)[:_MOST_WORKERS])
    tasks = defaultdict(list)
    for task in sorted(report.timeline, key=lambda task: task.start):
        tasks[task.worker].append(task)
    most = _MOST_LANES // max(len(shown), 1)
    return [
        _Row(worker, _in_lanes(tasks[worker.address], max(1, min(worker.threads, most))))
        for worker in report.workers
        if worker in shown
    ]


def _in_lanes(tasks: list[TaskReport], count: int) -> list[list[TaskReport]]:
    """Put each task in the lane that is free first, since Dask does not say which thread ran it."""
    lanes: list[list[TaskReport]] = [[] for _ in range(count)]
    for task in tasks:
        min(lanes, key=lambda lane: lane[-1].stop if lane else -math.inf).append(task)
    return lanes


def _merged(lane: list[TaskReport], step: float) -> list[TaskReport]:
    """Merge the tasks that start within one step into a bar that looks like the most notable."""
    bars = []
    for _, neighbours in groupby(lane, key=lambda task: task.start // step):
        tasks = list(neighbours)
        notable = max(
            tasks, key=lambda t: (t.outcome == "failed", t.outcome != "kept", t.kind == "coded")
        )
        bars.append(replace(notable, start=tasks[0].start, stop=max(task.stop for task in tasks)))
    return bars


def _colour(task: TaskReport, layers: int) -> str:
    if task.outcome != "kept":
        return svg.ALARM if task.outcome == "failed" else _ABANDONED
    if task.kind in ("plain", "coded") and task.layer is not None:
        return svg.layer_colour(task.layer, layers)
    return svg.INK


def _tooltip(task: TaskReport) -> str:
    kind = {"plain": "plain share", "coded": "parity share"}.get(task.kind, task.kind)
    layer = "" if task.layer is None else f" of layer {task.layer + 1}"
    spare = "spare " if task.spare else ""
    return f"{spare}{kind}{layer}, {task.start:.2f} to {task.stop:.2f} s, {task.outcome}"


def _draw_rows(root: Element, rows: list[_Row], frame: _Frame, top: float, tooltips: bool) -> None:
    height = frame.lane_height * 0.85
    width = frame.x(frame.seconds) - frame.left
    for row in rows:
        group = svg.add(root, "g", class_="worker")
        band = frame.lane_height * (len(row.lanes) - 1) + height
        tint = "#fdeceb" if row.worker.trouble else svg.FAINT
        svg.add(group, "rect", x=frame.left, y=top, width=width, height=band, fill=tint)
        for lane in row.lanes:
            for task in lane:
                left = frame.x(task.start)
                length = frame.x(task.stop) - left
                length = length - 1 if length > 4 else max(length, 0.6)  # a gap, if there is room
                box = {"x": left, "y": top, "width": length, "height": height}
                colour = _colour(task, frame.layers)
                bar = _draw_bar(group, box, colour, hatched=task.kind == "coded")
                if tooltips:
                    bar.set("class", f"{task.kind} {task.outcome}")
                    svg.add(bar, "title", _tooltip(task))
            top += frame.lane_height


def _draw_bar(parent: Element, box: dict[str, float], colour: str, hatched: bool) -> Element:
    bar = svg.add(parent, "rect", None, **box, fill=colour)
    return svg.add(parent, "rect", None, **box, fill=f"url(#{_HATCH})") if hatched else bar


def _draw_labels(root: Element, rows: list[_Row], frame: _Frame, top: float) -> None:
    """Label as many rows as fit without touching, stragglers first."""
    labels = []
    for row in rows:
        height = frame.lane_height * len(row.lanes)
        labels.append((row, top + (height - 0.15 * frame.lane_height) / 2))
        top += height
    taken: list[float] = []
    group = svg.add(root, "g", text_anchor="end")
    for row, middle in sorted(labels, key=lambda label: not label[0].worker.trouble):
        if all(abs(middle - other) >= svg.FONT_SIZE for other in taken):
            taken.append(middle)
            colour = svg.ALARM if row.worker.trouble else svg.INK
            svg.add(group, "text", row.label, x=frame.left - 8, y=middle + 4, fill=colour)


def _draw_axis(root: Element, frame: _Frame, top: float, caption: str) -> None:
    power = 10.0 ** math.floor(math.log10(frame.seconds / 10))
    step = next(power * factor for factor in (1, 2, 5, 10) if frame.seconds <= 10 * power * factor)
    group = svg.add(root, "g", text_anchor="middle", fill=svg.MUTED)
    for number in range(int(frame.seconds / step) + 1):
        x = frame.x(number * step)
        svg.add(group, "rect", x=x - 0.5, y=top, width=1, height=4)
        svg.add(group, "text", f"{number * step:,g}", x=x, y=top + 3 + _LINE)
    svg.add(group, "text", caption, x=frame.x(frame.seconds / 2), y=top + 5 + 2 * _LINE)


def _draw_legend(root: Element, report: RunRecord) -> None:
    hatch = svg.add(svg.add(root, "defs"), "pattern", id=_HATCH, width=5, height=5)
    hatch.attrib |= {"patternUnits": "userSpaceOnUse", "patternTransform": "rotate(45)"}
    svg.add(hatch, "rect", width=1.8, height=5, fill="white")

    layers = svg.LAYER_COLOURS[: max(len(report.layers), 1)]
    together = svg.layers_per_colour(len(report.layers))
    by = "layer" if together == 1 else f"groups of {together:,} layers"
    entries = [
        (layers, False, f"plain share, by {by}"),
        (layers[:1], True, "parity share"),
        ((svg.INK,), False, "decode, add or check"),
        ((_ABANDONED,), False, "abandoned"),
        ((svg.ALARM,), False, "failed"),
    ]
    group, x = svg.add(root, "g", class_="legend"), float(_MARGIN)
    for colours, hatched, label in entries:
        for colour in colours:
            _draw_bar(group, {"x": x, "y": _MARGIN, "width": 14, "height": 14}, colour, hatched)
            x += 15
        svg.add(group, "text", label, x=x + 4, y=_MARGIN + 11, fill=svg.INK)
        x += svg.LETTER_WIDTH * len(label) + 20
