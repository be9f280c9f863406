"""What all charts share. Marks differ in shape or in dashes, so that colour is never needed."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import altair as alt
import pandas as pd

from leverwise.report.palette import PALETTE
from leverwise.report.units import LARGE

Chart = alt.LayerChart
WIDTH = 440
HEIGHT = 230
ROW = 34  # the height of each bar, where a chart has one for each name
NAME_WIDTH = 130
PAPER = PALETTE["paper"].light
SOFT = PALETTE["soft"].light
PLAN = PALETTE["plan"].light
PALE = PALETTE["pale"].light
UP = PALETTE["up"].light
DOWN = PALETTE["down"].light
TEST = PALETTE["test"].light
SERIES = [PLAN, DOWN, UP, TEST, PALETTE["olive"].light, SOFT]
DASHES = [[1, 0], [7, 3], [2, 2], [9, 3, 2, 3], [4, 4], [1, 4]]


class Heading(NamedTuple):
    """What a chart shows, and how to read its marks."""

    title: str
    key: str


def framed(parts: Sequence[alt.Chart], heading: Heading, height: int = HEIGHT) -> Chart:
    """Layers as one chart, whose size includes its axes. The first one's rows become its own."""
    rows = parts[0].data
    for part in parts:
        if part.data is rows:
            part.data = alt.Undefined  # Altair would do so too, but prints each table to hash it
    chart = alt.LayerChart(
        rows,
        title=alt.TitleParams(heading.title, subtitle=heading.key, anchor="start"),
        width=WIDTH,
        height=height,
        autosize=alt.AutoSizeParams(type="fit-x", contains="padding"),
    )
    chart.layer = list(parts)  # as an argument, each would be copied twice over
    return chart


def tips() -> dict[str, Any]:
    """The channels that show the column `tip` on a mark, and read it out."""
    return {
        "tooltip": alt.Tooltip("tip:N"),
        "description": alt.Description("tip:N"),
    }


def amounts(
    symbol: str = "", signed: bool = False, title: str | None = None, ticks: int = 5
) -> alt.Axis:
    """An axis whose labels are as "£1.8m"."""
    size = "abs(datum.value)"
    figure = f"format({size}, '~r')"
    for suffix, unit in reversed(LARGE.items()):
        figure = f"{size} >= {unit} ? format({size} / {unit}, '~r') + '{suffix}' : {figure}"
    sign = f"datum.value < 0 ? '-' : datum.value > 0 ? '{'+' if signed else ''}' : ''"
    label = f"({sign}) + {json.dumps(symbol)} + ({figure})"
    return alt.Axis(labelExpr=label, tickCount=ticks, title=title)


def names(order: Sequence[str], field: str = "name") -> alt.Y:
    """A row for each name, in this order."""
    axis = alt.Axis(title=None, ticks=False, domain=False, labelLimit=NAME_WIDTH, labelPadding=8)
    return alt.Y(f"{field}:N", scale=alt.Scale(domain=list(order)), axis=axis)


def series(order: Sequence[str]) -> dict[str, Any]:
    """The channels that tell the lines of the column `lever` apart."""
    legend = alt.Legend(
        title=None, orient="top", columns=3, labelLimit=110, symbolType="stroke", symbolSize=500
    )
    colours = alt.Scale(domain=list(order), range=SERIES)
    dashes = alt.Scale(domain=list(order), range=DASHES)
    return {
        "color": alt.Color("lever:N", scale=colours, legend=legend),
        "strokeDash": alt.StrokeDash("lever:N", scale=dashes, legend=legend),
    }


def level(value: float, label: str, is_under: bool = False) -> list[alt.Chart]:
    """A line across the chart, with its label over or under its right end."""
    base = alt.Chart(pd.DataFrame({"level": [value]})).encode(y=alt.Y("level:Q"))
    text = base.mark_text(align="right", x="width", dx=-4, dy=10 if is_under else -8, color=SOFT)
    return [base.mark_rule(color=SOFT, strokeWidth=1.5), text.encode(text=alt.TextValue(label))]
