"""A chart as SVG within a page, so that it needs no script and fetches nothing."""

import json
import re
import threading
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, NamedTuple
from xml.etree import ElementTree

from markupsafe import Markup

from leverwise.report import painter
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
    "axisX": {"labelSeparation": 10},
    "axisY": {"domain": False, "ticks": False, "labelPadding": 6},
    "legend": {**TEXT, "offset": 8},
    "text": {"fontSize": 12},
}
NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
FAILED = '<p class="note">This chart could not be drawn.</p>'
_WHILE_TRANSFORMING = threading.Lock()  # Altair has one setting for all threads
LONG_DECIMALS = re.compile(r"(?<=\.\d\d)\d+")


class Figure(NamedTuple):
    """A page sets the `title` and the `key` as its own text, which can wrap."""

    title: str
    key: str
    place: Markup  # where its SVG will go


class Drawings:
    """One page's charts. They are drawn while the rest of the page is made."""

    def __init__(self) -> None:
        self._begun: list[tuple[Future[str | None], str, set[str]]] = []

    def add(self, chart: "Chart") -> Figure:
        """Begin one."""
        spec = _printable(_spec(chart))
        heading = spec.pop("title")
        tips = {row["tip"] for rows in spec["datasets"].values() for row in rows if "tip" in row}
        svg = painter.painted(json.dumps(spec | {"config": THEME}))
        self._begun.append((svg, heading["text"], tips))
        place = Markup("<!--chart {}-->").format(len(self._begun) - 1)
        return Figure(heading["text"], heading["subtitle"], place)

    def put_into(self, page: str) -> str:
        """With each in its place. Users' text cannot mark one, since its "<" is escaped."""

        def finished(place: re.Match[str]) -> str:
            svg, title, tips = self._begun[int(place[1])]
            text = svg.result()
            return FAILED if text is None else _inline(text, title, tips)

        return re.sub(r"<!--chart (\d+)-->", finished, page)


def _spec(chart: "Chart") -> dict[str, Any]:
    """Unchecked, since the tests validate each chart. Altair's own way with frames is slower."""
    import altair as alt

    def records(data: Any) -> dict[str, Any]:
        return {"values": json.loads(data.to_json(orient="records", double_precision=15))}

    with _WHILE_TRANSFORMING:
        alt.data_transformers.register("leverwise", records)
        with alt.data_transformers.enable("leverwise"):
            return chart.to_dict(validate=False)


def _inline(text: str, title: str, tips: set[str]) -> str:
    """Each mark that has one of the `tips` gets it as a `title`, which browsers show."""
    root = ElementTree.fromstring(text)
    for node in list(root.iter()):
        node.tag = node.tag.removeprefix(f"{{{SVG}}}")
        label = node.get("aria-label")
        node.attrib = {
            name: LONG_DECIMALS.sub("", value) if name in ("d", "transform") else value
            for name, value in node.attrib.items()
            if name not in ("class", "role") and not name.startswith("aria-")
        }
        if label in tips:
            ElementTree.SubElement(node, "title").text = label
    size = root.attrib["viewBox"]
    root.attrib = {"xmlns": SVG, "viewBox": size, "role": "img", "aria-label": title}
    return ElementTree.tostring(root, "unicode")


def _printable(part: Any) -> Any:
    """Without the characters that XML cannot hold, on which vl-convert fails."""
    if isinstance(part, dict):
        return {key: _printable(value) for key, value in part.items()}
    if isinstance(part, list):
        return [_printable(value) for value in part]
    return NOT_IN_XML.sub(" ", part) if isinstance(part, str) else part
