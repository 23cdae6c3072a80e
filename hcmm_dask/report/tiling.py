"""The product as a picture, cut into its layers and their tiles."""

from __future__ import annotations

from dataclasses import dataclass
from xml.etree.ElementTree import Element

from hcmm_dask.planning.plan import counted
from hcmm_dask.report import svg
from hcmm_dask.report.records import LayerReport, RunRecord

_LONGEST_SIDE, _SHORTEST_SIDE = 340, 60  # a thin product is drawn out of proportion
_LEFT, _TOP = 22, 20
_FINEST = 5  # in pixels. Less cannot be seen, and leaving it out bounds the picture's size.


@dataclass
class _Patch:
    """A layer in pixels, stretched over any neighbours that are too small to draw."""

    number: int
    layer: LayerReport
    left: float
    top: float
    right: float
    bottom: float


def tiling_svg(report: RunRecord) -> str:
    """Draw the layers and tiles. If the summed dimension is cut into parts, draw the first."""
    rows = max((layer.rows[1] for layer in report.layers), default=1)
    columns = max((layer.columns[1] for layer in report.layers), default=1)
    height, width = (
        max(_LONGEST_SIDE * side / max(rows, columns), _SHORTEST_SIDE) for side in (rows, columns)
    )
    root = svg.canvas(_LEFT + width + 1, _TOP + height + 1, "The product's layers and tiles")
    svg.add(root, "rect", x=_LEFT, y=_TOP, width=width, height=height, fill=svg.FAINT)
    captions = svg.add(root, "g", fill=svg.MUTED, text_anchor="middle")
    svg.add(captions, "text", f"{columns:,}", x=_LEFT + width / 2, y=_TOP - 7)
    turned = f"translate({_LEFT - 7} {_TOP + height / 2:.0f}) rotate(-90)"
    svg.add(captions, "text", f"{rows:,}", transform=turned)

    patches: dict[tuple[float, float], _Patch] = {}
    for number, layer in enumerate(report.layers):
        if layer.part == 0:
            top, bottom = (_TOP + height * edge / rows for edge in layer.rows)
            left, right = (_LEFT + width * edge / columns for edge in layer.columns)
            own = _Patch(number, layer, left, top, right, bottom)
            patch = patches.setdefault((left // _FINEST, top // _FINEST), own)
            patch.right, patch.bottom = max(patch.right, right), max(patch.bottom, bottom)
    for patch in patches.values():
        _draw_patch(root, patch, svg.layer_colour(patch.number, len(report.layers)))
    return svg.serialise(root)


def _draw_patch(root: Element, patch: _Patch, colour: str) -> None:
    width, height = patch.right - patch.left, patch.bottom - patch.top
    box = {"x": patch.left, "y": patch.top, "width": width, "height": height}
    shape = svg.add(root, "rect", None, **box, fill=colour)
    if min(width, height) < 2 * _FINEST:
        return
    down, across = patch.layer.grid
    shape.attrib |= {"stroke": "white", "stroke-width": "2"}
    svg.add(shape, "title", f"layer {patch.number + 1}: {counted(down * across, 'tile')}")
    cuts = [f"M{patch.left:.0f} {y:.0f}h{width:.0f}" for y in _cuts(patch.top, height, down)]
    cuts += [f"M{x:.0f} {patch.top:.0f}v{height:.0f}" for x in _cuts(patch.left, width, across)]
    svg.add(root, "path", d="".join(cuts), stroke="white", stroke_opacity="0.45")
    label = str(patch.number + 1)
    if width > svg.LETTER_WIDTH * len(label) + 10 and height > svg.FONT_SIZE + 8:
        place = {"x": patch.left + 5, "y": patch.top + svg.FONT_SIZE + 3}
        svg.add(root, "text", label, **place, fill="white", font_weight="bold")


def _cuts(start: float, length: float, tiles: int) -> list[float]:
    """Place the lines between a layer's tiles, which are drawn as equal, if they can be seen."""
    if length < tiles * _FINEST:
        return []
    return [start + length * number / tiles for number in range(1, tiles)]
