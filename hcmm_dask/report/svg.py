"""The few shapes and colours that the pictures are drawn with."""

from __future__ import annotations

from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from hcmm_dask.report.records import printable

INK, MUTED, FAINT, ALARM = "#1f2933", "#616e7c", "#f0f2f5", "#c62828"
# No red and no grey: those mean failed and abandoned.
LAYER_COLOURS = (
    *("#4477aa", "#e69f00", "#2a9d8f", "#9467bd"),
    *("#56b4e9", "#8a9a2b", "#cc79a7", "#9c6b4e"),
)
_MOST_TOLD_APART = 64
FONT_SIZE = 12
LETTER_WIDTH = 7.0  # a little over the mean at that size


def layers_per_colour(layers: int) -> int:
    """Say how many neighbouring layers share a colour, since too many colours would blur."""
    return 1 if layers <= _MOST_TOLD_APART else -(-layers // len(LAYER_COLOURS))


def layer_colour(layer: int, layers: int) -> str:
    return LAYER_COLOURS[layer // layers_per_colour(layers) % len(LAYER_COLOURS)]


def canvas(width: float, height: float, description: str) -> Element:
    """Start a picture with a white background, so that it can be read on a dark page."""
    root = Element("svg", {"xmlns": "http://www.w3.org/2000/svg", "role": "img"})
    size = {"width": f"{width:.0f}", "height": f"{height:.0f}"}
    root.attrib |= size | {
        "viewBox": "0 0 {width} {height}".format(**size),
        "aria-label": description,
        "font-family": "system-ui, sans-serif",
        "font-size": str(FONT_SIZE),
    }
    add(root, "rect", width="100%", height="100%", fill="white")
    return root


def add(parent: Element, tag: str, text: str | None = None, **attributes: str | float) -> Element:
    """Add a child element. Underscores in the names of its attributes stand for hyphens."""
    spelt = {
        name.strip("_").replace("_", "-"): value if isinstance(value, str) else f"{value:.1f}"
        for name, value in attributes.items()
    }
    child = ElementTree.SubElement(
        parent, tag, {name: value.removesuffix(".0") for name, value in spelt.items()}
    )
    child.text = None if text is None else printable(text)
    return child


def serialise(root: Element) -> str:
    return ElementTree.tostring(root, encoding="unicode")
