"""Charts of the levers: their curves, their marginal returns, and the price at which those meet."""

import altair as alt
import pandas as pd

from leverwise.report.charts import style
from leverwise.report.charts.style import Chart, Heading
from leverwise.report.units import amount


def curves(
    points: pd.DataFrame, marks: pd.DataFrame, heading: Heading, symbols: tuple[str, str]
) -> Chart:
    """Each lever's outcome against its spend, with a band. Beyond the spend seen it is faint.

    Args:
        points: Rows of `lever, spend, outcome, outcome_low, outcome_high, is_seen`.
        marks: Rows of `lever, name, spend, outcome, is_planned`, to be shown as dots.
        heading: The chart's.
        symbols: The units of spend and of the outcome.
    """
    money, unit = symbols
    order = list(points["lever"].unique())
    tips = [
        f"{row.lever}: {amount(row.spend, symbol=money)} brings {amount(row.outcome, symbol=unit)} "
        f"({amount(row.outcome_low, symbol=unit)} to {amount(row.outcome_high, symbol=unit)})"
        for row in points.itertuples()
    ]
    x = alt.X("spend:Q", axis=style.amounts(money, title="Spend"))
    y = alt.Y("outcome:Q", scale=alt.Scale(nice=False), axis=style.amounts(unit))
    base = alt.Chart(points.assign(tip=tips)).encode(x=x, y=y)
    series = style.series(order)
    fill = alt.Fill("lever:N", scale=alt.Scale(domain=order, range=style.SERIES), legend=None)
    # The layers share one legend, which is as the first of them has it.
    parts = [
        base.transform_filter("datum.is_seen")
        .mark_line(strokeWidth=2.5, interpolate="monotone")
        .encode(**series),
        base.mark_line(strokeWidth=1, interpolate="monotone").encode(**series),
        base.mark_area(opacity=0.1, interpolate="monotone").encode(
            y=alt.Y("outcome_low:Q"), y2=alt.Y2("outcome_high:Q"), fill=fill
        ),
        base.mark_circle(size=150, opacity=0).encode(**style.tips()),
        *_dots(marks, "outcome", symbols, order),
    ]
    return style.framed(parts, heading)


def price(
    points: pd.DataFrame, marks: pd.DataFrame, level: float | None, heading: Heading, symbol: str
) -> Chart:
    """Each lever's marginal return against its spend, and the plan's own as a `level`.

    `points` are rows of `lever, spend, marginal_return`, and `marks` are as for `curves`.
    """
    order = list(points["lever"].unique())
    tips = [
        f"{row.lever}: {amount(row.marginal_return)} at {amount(row.spend, symbol=symbol)}"
        for row in points.itertuples()
    ]
    base = alt.Chart(points.assign(tip=tips)).encode(
        x=alt.X("spend:Q", axis=style.amounts(symbol, title="Spend")),
        y=alt.Y(
            "marginal_return:Q",
            scale=alt.Scale(zero=False),
            axis=style.amounts(title="Marginal ROI"),
        ),
    )
    parts = [
        base.mark_line(strokeWidth=2, interpolate="monotone").encode(**style.series(order)),
        base.mark_circle(size=150, opacity=0).encode(**style.tips()),
        *([] if level is None else style.level(level, f"The plan's: {amount(level)}")),
        *_dots(marks, "marginal_return", (symbol, ""), order),
    ]
    return style.framed(parts, heading)


def returns(rows: pd.DataFrame, heading: Heading, title: str = "ROI") -> Chart:
    """Rows of `lever, name, value, low, high`, as dots with intervals under an axis's `title`.

    One that `is_other` than the model's own result, such as a test's, is a diamond.
    """
    order = list(rows["lever"].unique())
    tips = [
        f"{row.lever}, {row.name}: {amount(row.value)} ({amount(row.low)} to {amount(row.high)})"
        for row in rows.itertuples()
    ]
    place = rows.groupby("lever").cumcount()
    count = rows.groupby("lever")["value"].transform("size")
    rows = rows.assign(tip=tips, shift=10 * (place - (count - 1) / 2))
    kinds = [False, True]
    colours = alt.Scale(domain=kinds, range=[style.PLAN, style.TEST])
    shapes = alt.Scale(domain=kinds, range=["circle", "diamond"])
    x = alt.X("value:Q", axis=style.amounts(title=title))
    # An offset in pixels is a property of the mark, so that a lever's rows stay centred on it.
    offset = alt.ExprRef("datum.shift")
    base = alt.Chart(rows).encode(
        y=style.names(order, "lever"),
        color=alt.Color("is_other:N", scale=colours, legend=None),
        **style.tips(),
    )
    parts = [
        base.mark_rule(strokeWidth=2, opacity=0.55, yOffset=offset).encode(
            x=alt.X("low:Q"), x2=alt.X2("high:Q")
        ),
        base.mark_point(filled=True, size=80, opacity=1, yOffset=offset).encode(
            x=x, shape=alt.Shape("is_other:N", scale=shapes, legend=None)
        ),
    ]
    least = len(order) * (16 + 10 * int(count.max()))
    return style.framed(parts, heading, max(least, min(style.HEIGHT, 80 * len(order))))


def _dots(
    marks: pd.DataFrame, field: str, symbols: tuple[str, str], order: list[str]
) -> list[alt.Chart]:
    """Solid where they are planned, and hollow where they are usual."""
    tips = [
        f"{lever}, {name}: {amount(value, symbol=symbols[1])} at {amount(spend, symbol=symbols[0])}"
        for lever, name, spend, value in marks[["lever", "name", "spend", field]].to_numpy()
    ]
    colours = alt.Scale(domain=order, range=style.SERIES)
    base = alt.Chart(marks.assign(tip=tips)).encode(
        x=alt.X("spend:Q"),
        y=alt.Y(f"{field}:Q"),
        stroke=alt.Stroke("lever:N", scale=colours, legend=None),
        **style.tips(),
    )
    return [
        base.transform_filter("!datum.is_planned").mark_point(size=60, fill=style.PAPER, opacity=1),
        base.transform_filter("datum.is_planned")
        .mark_point(size=80, opacity=1)
        .encode(fill=alt.Fill("lever:N", scale=colours, legend=None)),
    ]
