"""Charts over time. The column `week` holds each period's label: its first day, or its number."""

import altair as alt
import pandas as pd

from leverwise.report.charts import style
from leverwise.report.charts.style import Chart, Heading
from leverwise.report.units import amount

MOST_DOTS = 40  # more actual figures than this are joined by a line alone
FIGURES = ["actual", "actual_low", "actual_high", "expected", "low", "high"]


def over_time(
    rows: pd.DataFrame,
    heading: Heading,
    symbol: str = "",
    level: tuple[float, str] | None = None,
    names: tuple[str, str] = ("Actual", "Forecast"),
) -> Chart:
    """What happened beside what was expected.

    Args:
        rows: `week`, and any of `actual` with its `actual_low` and `actual_high`, and `expected`
            with its band from `low` to `high`. Each may be missing in some weeks.
        heading: The chart's.
        symbol: The figures' unit.
        level: A figure to draw a line at, and its label.
        names: Of the actual and the expected figures, for their tooltips.
    """
    rows = rows.reindex(columns=["week", *FIGURES]).astype(dict.fromkeys(FIGURES, float))
    rows["tip"] = [_tip(row, symbol, names) for _, row in rows.iterrows()]
    rows["anchor"] = rows["actual"].fillna(rows["expected"])
    rows["is_last"] = rows.index == rows["expected"].last_valid_index()
    is_signed = level is not None and level[0] == 0
    axis = style.amounts(symbol, is_signed)

    def y(field: str) -> alt.Y:
        return alt.Y(f"{field}:Q", axis=axis, scale=alt.Scale(zero=False))

    def of(field: str) -> alt.Chart:
        return base.transform_filter(f"isValid(datum.{field})").encode(y=y(field))

    base = _by_week(rows)
    counts = rows.count()
    parts = []
    if counts["low"] > 1:
        parts.append(of("low").mark_area(color=style.PLAN, opacity=0.16).encode(y2=alt.Y2("high")))
    elif counts["low"]:
        band = of("low").mark_rule(color=style.PALE, strokeWidth=10)
        parts.append(band.encode(y2=alt.Y2("high")))
    if level:
        parts += style.level(*level, is_under=bool(rows["anchor"].iloc[-1] > level[0]))
    if counts["expected"] > 1:
        parts.append(of("expected").mark_line(color=style.PLAN, strokeWidth=2, strokeDash=[6, 3]))
    if 0 < counts["expected"] <= 2:  # one week's forecast is too short to read as dashes
        last = of("expected").transform_filter("datum.is_last")
        parts.append(last.mark_square(color=style.PLAN, size=70, opacity=1))
    if counts["actual_low"]:
        bars = of("actual_low").mark_rule(color=style.TEST, opacity=0.5, strokeWidth=1.5)
        parts.append(bars.encode(y2=alt.Y2("actual_high")))
        parts.append(of("actual").mark_point(shape="diamond", filled=True, color=style.TEST))
    elif counts["actual"]:
        parts.append(of("actual").mark_line(color=style.SOFT, strokeWidth=1.5))
        if counts["actual"] <= MOST_DOTS:
            parts.append(of("actual").mark_circle(color=style.SOFT, size=20, opacity=1))
    parts.append(of("anchor").mark_circle(size=250, opacity=0).encode(**style.tips()))
    return style.framed(parts, heading, style.HEIGHT - 25)


def layers(parts: pd.DataFrame, heading: Heading, symbol: str) -> Chart:
    """Rows of `week, lever, contribution`, stacked in the order in which the levers come."""
    order = list(parts["lever"].unique())
    said = parts["lever"] + " " + [amount(value, symbol=symbol) for value in parts["contribution"]]
    weeks = parts.assign(said=said).groupby("week", sort=False)
    totals = weeks.agg(total=("contribution", "sum"), said=("said", ", ".join)).reset_index()
    totals["tip"] = totals["week"] + ": " + totals.pop("said")
    legend = alt.Legend(title=None, orient="top", columns=3, labelLimit=115, symbolType="square")
    # Dark and light take turns, and a gap parts them, so that they keep their order in grey.
    fills = alt.Scale(
        domain=order, range=[style.PLAN, style.PALE, style.UP, style.DOWN, style.SOFT]
    )
    stacked = _by_week(parts.assign(place=parts["lever"].map(order.index)))
    areas = stacked.mark_area(stroke=style.PAPER, strokeWidth=0.4).encode(
        y=alt.Y("contribution:Q", axis=style.amounts(symbol)),
        fill=alt.Fill("lever:N", scale=fills, legend=legend),
        order=alt.Order("place:Q"),
    )
    columns = _by_week(totals).mark_rule(opacity=0, strokeWidth=style.WIDTH / len(totals))
    return style.framed([areas, columns.encode(y=alt.Y("total:Q"), **style.tips())], heading)


def _by_week(rows: pd.DataFrame) -> alt.Chart:
    weeks = rows["week"].astype(str)
    if weeks.str.fullmatch(r"-?\d+").all():
        axis = alt.Axis(title="Week", format="d", tickCount=6, grid=False, tickMinStep=1)
        x = alt.X("week:Q", axis=axis, scale=alt.Scale(zero=False, nice=False))
        return alt.Chart(rows.assign(week=weeks.astype(int))).encode(x=x)
    days = pd.to_datetime(weeks)
    is_long = days.max() - days.min() > pd.Timedelta(weeks=20)
    axis = alt.Axis(title=None, format="%b %Y" if is_long else "%-d %b", tickCount=5, grid=False)
    x = alt.X("week:T", axis=axis, scale=alt.Scale(type="utc"))
    return alt.Chart(rows.assign(week=weeks)).encode(x=x)


def _tip(row: pd.Series, symbol: str, names: tuple[str, str]) -> str:
    said = [str(row["week"])]
    for name, keys in zip(names, (FIGURES[:3], FIGURES[3:])):
        value, low, high = (amount(row[key], symbol=symbol) for key in keys)
        only_opens_a_fan = row[keys[1]] == row[keys[2]] == row["actual"] and keys[0] == "expected"
        if pd.notna(row[keys[0]]) and not only_opens_a_fan:
            interval = f" ({low} to {high})" if row[keys[1]] < row[keys[2]] else ""
            said.append(f"{name}: {value}{interval}")
    return ". ".join(said)
