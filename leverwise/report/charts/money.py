"""Charts of amounts: what moves where, what other totals would bring, and a bridge."""

import altair as alt
import numpy as np
import pandas as pd

from leverwise.report.charts import style
from leverwise.report.charts.style import Chart, Heading
from leverwise.report.units import amount, rounded


def moves(rows: pd.DataFrame, heading: Heading, symbol: str) -> Chart:
    """A bar for each row of `name, reference, budget`. A rise is solid, and a cut is hollow."""
    change = rows["budget"] - rows["reference"]
    ends = rows[["reference", "budget"]]
    rows = rows.assign(
        kept=ends.min(axis=1).clip(lower=0) + ends.max(axis=1).clip(upper=0),
        end=ends.max(axis=1).clip(lower=0),
        is_cut=change < 0,
        label=[
            rounded(budget, symbol=symbol) + (f" ({rounded(move, True, symbol)})" if move else "")
            for budget, move in zip(rows["budget"], change.round(9))
        ],
        tip=[
            f"{name}: {amount(budget, symbol=symbol)}, usually {amount(usual, symbol=symbol)}"
            for name, budget, usual in zip(rows["name"], rows["budget"], rows["reference"])
        ],
    )
    base = alt.Chart(rows).encode(y=style.names(rows["name"]), **style.tips())
    moved = base.encode(x=alt.X("reference:Q"), x2=alt.X2("budget:Q"))
    size = 22 if len(rows) < 6 else 16
    parts = [
        base.mark_bar(color=style.PALE, size=size).encode(x=alt.X("kept:Q", axis=None)),
        moved.transform_filter("!datum.is_cut").mark_bar(color=style.UP, size=size),
        moved.transform_filter("datum.is_cut").mark_bar(
            fill=style.PAPER, stroke=style.DOWN, strokeDash=[3, 2], size=size - 1
        ),
        base.mark_text(align="left", dx=6, color=style.SOFT).encode(
            x=alt.X("end:Q"), text=alt.Text("label:N")
        ),
    ]
    return style.framed(parts, heading, min(style.HEIGHT, 3 * style.ROW * len(rows)))


def frontier(
    curve: pd.DataFrame, plans: pd.DataFrame, heading: Heading, symbols: tuple[str, str]
) -> Chart:
    """The best `gain` for each `total`, with some plans beside it.

    Args:
        curve: Rows of `total, gain`.
        plans: Rows of `name, total, gain, gain_low, gain_high`.
        heading: The chart's.
        symbols: The units of the total and of the gain.
    """
    money, unit = symbols

    def tip(rows: pd.DataFrame) -> list[str]:
        return [
            f"{name}: {amount(gain, True, unit)} on a total of {amount(total, symbol=money)}"
            for name, total, gain in zip(rows["name"], rows["total"], rows["gain"])
        ]

    curve = curve[["total", "gain"]].assign(name="The best plan")
    x = alt.X("total:Q", scale=alt.Scale(zero=False), axis=style.amounts(money, title="Spend"))
    y = alt.Y("gain:Q", axis=style.amounts(unit, signed=True))
    best = alt.Chart(curve.assign(tip=tip(curve))).encode(x=x, y=y)
    marked = alt.Chart(plans.assign(tip=tip(plans))).encode(x=x, y=y)
    order = list(plans["name"])
    legend = alt.Legend(title=None, orient="top", columns=3, labelLimit=115, symbolOpacity=1)
    shapes = alt.Scale(domain=order, range=["circle", "square", "diamond", "triangle-up", "cross"])
    colour = alt.Color("name:N", scale=alt.Scale(domain=order, range=style.SERIES), legend=legend)
    parts = [
        best.mark_line(color=style.SOFT, strokeWidth=1.5, interpolate="monotone"),
        best.mark_circle(size=200, opacity=0).encode(**style.tips()),
        marked.mark_rule(opacity=0.6, strokeWidth=1.5).encode(
            y=alt.Y("gain_low:Q"), y2=alt.Y2("gain_high:Q"), color=colour
        ),
        marked.mark_point(filled=True, size=120, opacity=1).encode(
            color=colour, shape=alt.Shape("name:N", scale=shapes, legend=legend), **style.tips()
        ),
    ]
    return style.framed(parts, heading)


def waterfall(steps: pd.DataFrame, heading: Heading, symbol: str) -> Chart:
    """Rows of `name, change, change_low, change_high`, one after another, and then their sum."""
    ends = steps["change"].cumsum()
    tips = [
        f"{row.name}: {amount(row.change, True, symbol)} (90% interval "
        f"{amount(row.change_low, True, symbol)} to {amount(row.change_high, True, symbol)})"
        for row in steps.itertuples()
    ]
    whole = float(ends.iloc[-1])
    total = {"name": "In all", "change": whole, "start": 0.0, "end": whole, "kind": "total"}
    rows = steps.assign(
        start=ends - steps["change"],
        end=ends,
        kind=np.where(steps["change"] < 0, "fall", "rise"),
        tip=tips,
    )
    rows = pd.concat([rows, pd.DataFrame([total | {"tip": amount(whole, True, symbol)}])])
    rows["right"] = rows[["start", "end"]].max(axis=1)
    rows["label"] = [rounded(change, True, symbol) for change in rows["change"]]
    kinds = ["rise", "fall", "total"]
    fills = alt.Scale(domain=kinds, range=[style.UP, style.PAPER, style.PLAN])
    strokes = alt.Scale(domain=kinds, range=[style.UP, style.DOWN, style.PLAN])
    base = alt.Chart(rows).encode(y=style.names(rows["name"]), **style.tips())
    parts = [
        base.mark_bar(size=18).encode(
            x=alt.X("start:Q", axis=style.amounts(symbol, signed=True, ticks=4)),
            x2=alt.X2("end:Q"),
            fill=alt.Fill("kind:N", scale=fills, legend=None),
            stroke=alt.Stroke("kind:N", scale=strokes, legend=None),
        ),
        base.mark_text(align="left", dx=5, color=style.SOFT).encode(
            x=alt.X("right:Q"), text=alt.Text("label:N")
        ),
    ]
    return style.framed(parts, heading, 28 * len(rows))
