"""A chart as SVG within a page, so that it needs no script and fetches nothing."""

import re
from typing import TYPE_CHECKING, Any, NamedTuple
from xml.etree import ElementTree

from markupsafe import Markup

from leverwise.report.palette import PALETTE

if TYPE_CHECKING:
    from leverwise.report.charts import Chart

SVG = "http://www.w3.org/2000/svg"
SOFT = PALETTE["soft"].light
RULE = PALETTE["rule"].light
TEXT = {"labelColor": SOFT, "labelFontSize": 12, "titleColor": SOFT, "titleFontWeight": "normal"}
THEME: dict[str, Any] = {
    "font": "Arial, Helvetica, sans-serif",
    "background": None,
    "padding": {"left": 4, "top": 4, "right": 10, "bottom": 2},
    "view": {"stroke": None},
    "axis": {**TEXT, "domainColor": RULE, "gridColor": RULE, "tickColor": RULE, "labelFlush": True},
    "axisY": {"domain": False, "ticks": False, "labelPadding": 6},
    "legend": {**TEXT, "offset": 8},
    "text": {"fontSize": 12},
}
NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
LONG_DECIMALS = re.compile(r"(?<=\.\d\d)\d+")


class Drawing(NamedTuple):
    """A page sets the `title` and the `key` as its own text, which can wrap."""

    title: str
    key: str
    svg: Markup


def drawn(chart: "Chart") -> Drawing:
    """Each mark that has a tooltip gets it as a `title`, which a browser shows by itself."""
    import vl_convert

    spec = _printable(chart.to_dict(validate=False))  # the tests validate each chart
    heading = spec.pop("title")
    spec["config"] = THEME
    text = vl_convert.vegalite_to_svg(spec, allowed_base_urls=[])
    root = ElementTree.fromstring(text)
    tips = {row["tip"] for rows in spec["datasets"].values() for row in rows if "tip" in row}
    for node in list(root.iter()):
        node.tag = node.tag.removeprefix(f"{{{SVG}}}")
        label = node.get("aria-label")
        kept = {
            name: LONG_DECIMALS.sub("", value) if name in ("d", "transform") else value
            for name, value in node.attrib.items()
            if name not in ("class", "role") and not name.startswith("aria-")
        }
        node.attrib = kept
        if label in tips:
            ElementTree.SubElement(node, "title").text = label
    size = root.attrib["viewBox"]
    root.attrib = {"xmlns": SVG, "viewBox": size, "role": "img", "aria-label": heading["text"]}
    svg = ElementTree.tostring(root, "unicode")
    return Drawing(heading["text"], heading["subtitle"], Markup(svg))


def _printable(part: Any) -> Any:
    """Without the characters that XML cannot hold, on which vl-convert ends the whole process."""
    if isinstance(part, dict):
        return {key: _printable(value) for key, value in part.items()}
    if isinstance(part, list):
        return [_printable(value) for value in part]
    return NOT_IN_XML.sub(" ", part) if isinstance(part, str) else part
