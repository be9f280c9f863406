"""From rows for each channel, campaign, device or day to one for each city and period."""

from dataclasses import replace

import numpy as np
import pandas as pd

from leverwise.errors import counted, listing
from leverwise.tables import spellings
from leverwise.tables.panel import Schema
from leverwise.tables.periods import DAY, Calendar
from leverwise.tables.shapes.absences import breaks_in_steady_channels
from leverwise.tables.shapes.campaigns import by_campaign
from leverwise.tables.shapes.rows import CELL, Rows, as_days, by_cell
from leverwise.tables.table import Findings, Table

REPEATED = 0.9  # of the groups of rows: so many with one figure throughout is no coincidence
SAMPLE = 100_000  # rows, by which that is judged


def over_channels(table: Table, rows: Rows, schema: Schema, headers: dict[str, str]) -> Rows:
    """A lever for each channel, summed over whatever else tells the rows apart.

    Args:
        table: The cells of the rows.
        rows: Those of one table.
        schema: It says which channels are levers.
        headers: The table's column for each internal one.
    """
    if not rows.parts:
        return rows
    frame = rows.frame
    wide = _averages(rows, frame)
    is_sparse = "outcome" not in frame
    by_channel = ["spend_any", *rows.exposures] if "channel" in frame else []
    for column in (column for column in rows.amounts + rows.steps if column not in by_channel):
        keys = _repeated_within(rows, column)
        if keys == [] and column in rows.spends and "campaign" in frame:  # their budgets are equal
            keys = None
        once = frame
        if keys is not None:
            first = by_cell(frame, *keys)[column].transform("first")
            remedy = "differs from the figure that its other rows repeat. Make them agree."
            table.complain((frame[column] - first).abs() > 0, headers[column], remedy)
            once = frame.dropna(subset=column).drop_duplicates([*CELL, *keys])
        wide[column] = by_cell(once)[column].sum(min_count=1)
        is_sparse |= column == "outcome" and keys != []
        how = "differs between rows, and is summed" if keys is None else "is repeated: counted once"
        table.findings.notes.append(f"{table.name}, column {headers[column]!r} {how}.")
    if by_channel:
        levers, left_out = _levers(rows, schema, table.findings)
        wide = wide.assign(**levers)
        is_idle = frame["channel"].isin(left_out) | frame["spend_any"].isna()
        frame = frame[~is_idle] if is_idle.any() else frame
    fills_cities = is_sparse and (rows.grain == "day" or "outcome" not in frame)
    table.findings.warnings += breaks_in_steady_channels(replace(rows, frame=frame), fills_cities)
    campaigns = by_campaign(rows, schema) if "campaign" in frame and rows.spends else None
    return replace(rows, frame=wide.reset_index(), sparse=is_sparse, campaigns=campaigns)


def _levers(
    rows: Rows, schema: Schema, findings: Findings
) -> tuple[dict[str, pd.Series], list[str]]:
    """Each lever's spend and exposure by date and city; and the paid channels that are no lever."""
    sums = by_cell(rows.frame, "channel")[["spend_any", *rows.exposures]].sum(min_count=1).unstack()
    sums = sums.fillna(0.0).where(sums["spend_any"].notna().any(axis=1), axis=0)
    known = {spellings.fold(lever): i for i, lever in enumerate(schema.levers)}
    levers = {}
    left_out = []
    for channel, spend in sums["spend_any"].items():
        i = known.get(spellings.fold(channel))
        if i is not None:
            levers[f"spend_{i}"] = spend
        elif spend.any():
            left_out.append(channel)
        if f"exposure_{i}" in rows.exposures:
            levers[f"exposure_{i}"] = sums[f"exposure_{i}", channel]
    if left_out:
        findings.warnings.append(
            f"Spend on {listing(map(repr, left_out))} is left out. Add each to `markets.levers`, "
            "or to `markets.exclude`."
        )
    return dict.fromkeys(rows.exposures, 0.0) | levers, left_out


def _repeated_within(rows: Rows, column: str) -> list[str] | None:
    """The keys, beside date and city, within which `column` is one figure copied to each row."""
    frame = rows.frame
    dates = frame["week"].unique()[:: len(frame) // SAMPLE + 1]
    given = frame[frame["week"].isin(dates) & (frame[column].fillna(0) != 0)]
    for keys in ([], *([part] for part in rows.parts if part != "part_line")):
        groups = by_cell(given, *keys)[column].agg(["size", "nunique", "first"])
        several = groups[groups["size"] > 1]
        is_common = len(several) > (min(0.25 * len(groups), 20) if keys else 0.25 * len(groups))
        if is_common and (several["nunique"] == 1).mean() >= REPEATED:
            # Order lines agree too, where they have one price. But that stays from day to day.
            steps = groups["first"].groupby(["city", *keys], observed=True).diff().dropna()
            is_price = column == "outcome" and (steps == 0).mean() >= REPEATED
            return None if is_price else keys
    return None


def through_days(rows: Rows, target: Calendar, first: pd.Timestamp, findings: Findings) -> Rows:
    """From weeks to months, or the reverse. Each day takes an equal part of the amounts.

    A step may be a level, as a survey's is, so it keeps its size: a period has its days' mean.
    """
    calendar = Calendar("month" if rows.grain == "month" else "week")
    if rows.amounts:
        findings.warnings.append(
            f"{rows.name} has {calendar.noun}s, unlike the outcome, so each one's amounts are "
            "spread evenly over its days. Bursts within it are lost, and returns are less sure "
            "than they seem. Export it by day if you can."
        )
    days = as_days(rows.frame, calendar, rows.amounts)
    period = target.containing(days["week"], first)
    days[rows.steps] /= days.groupby([period, "city"], observed=True)[rows.steps].transform("count")
    is_sparse = rows.sparse or not rows.results  # a survey may skip a month
    return over_days(
        replace(rows, frame=days, grain="day", sparse=is_sparse), target, first, findings
    )


def over_days(rows: Rows, calendar: Calendar, first: pd.Timestamp, findings: Findings) -> Rows:
    """Whole periods, of which one starts on `first`. Results of a partial one are set aside."""
    frame = rows.frame.assign(day=rows.frame["week"])
    frame["week"] = calendar.containing(frame["day"], first)
    summed = _averages(rows, frame).join(by_cell(frame)[rows.amounts + rows.steps].sum(min_count=1))
    sizes = by_cell(frame).size()
    given = by_cell(frame)[rows.context].count()
    if ((given > 0) & given.lt(sizes, axis=0)).any(axis=None):
        findings.warnings.append(
            f"{rows.name} has days with blank context, so that of their {calendar.noun} is from "
            "its other days."
        )
    results = rows.results or rows.steps
    done = frame.dropna(subset=results)
    if not results or done.empty:
        return replace(rows, frame=summed.reset_index(), grain=calendar.period)

    # A business that never opens on Sundays has whole weeks of six days.
    weeks = pd.DatetimeIndex(summed.index.get_level_values("week"))
    start, end = (edge.to_numpy("datetime64[D]") for edge in (weeks, calendar.shift(weeks, 1)))
    opens = np.isin(range(7), done["day"].dt.weekday.unique()).tolist()
    due = np.busday_count(start, end, weekmask=opens)
    span = np.array([done["day"].min(), done["day"].max() + DAY], dtype="datetime64[D]")
    at_end = np.busday_count(start.clip(*span), end.clip(*span), weekmask=opens) < due
    held = by_cell(done).size().reindex(summed.index, fill_value=0).to_numpy()
    holed = ~at_end & (held > 0) & (held < due) & (not rows.sparse)
    for week in weeks[at_end & (held > 0)].unique().sort_values():
        days = done["day"][done["week"] == week].drop_duplicates()
        findings.notes.append(
            f"{rows.name} has only {counted(len(days), 'day')} of {calendar.phrase(week)}, from "
            f"{days.min():%Y-%m-%d}. That partial {calendar.noun} is set aside."
        )
    if holed.any():
        named = (f"{city!r} in {calendar.phrase(week)}" for week, city in summed.index[holed])
        findings.warnings.append(
            f"Days are missing, so these are left out: {listing(named, 3)}. "
            "Add a row for each day, with 0 where there was none."
        )
    priced = [*rows.exposures, *(c.replace("exposure", "spend") for c in rows.exposures)]
    planned = summed.loc[held == 0].filter(priced)  # these give a coming period's price
    summed.loc[at_end | holed, rows.results + rows.steps] = np.nan
    summed.update(planned)
    # A period that has begun is one to plan only if its remaining days have their context.
    whole = sizes.to_numpy() >= due
    kept = ~holed & (~at_end | whole | (held == 0))
    return replace(rows, frame=summed[kept].reset_index(), grain=calendar.period)


def _averages(rows: Rows, frame: pd.DataFrame) -> pd.DataFrame:
    """What does not add up, for each city and period: means, and the commonest category."""
    numbers = [c for c in frame if c.startswith(("number_", "utilization", "value", "frequency_"))]
    means = by_cell(frame)[numbers].mean()
    # So that the total value is that of the rows, and reach times frequency their impressions.
    for mean in frame.filter(regex="^value|^frequency"):
        weight = mean.replace("value", "outcome").replace("frequency", "exposure")
        if weight in frame:
            products = frame.assign(**{mean: frame[mean] * frame[weight]}).dropna(subset=mean)
            sums = by_cell(products)[[mean, weight]].sum()
            weighted = sums[mean] / sums[weight].replace(0, np.nan)
            means[mean] = weighted.reindex(means.index).fillna(means[mean])
    for column in (c for c in rows.context if c.startswith("category_")):
        counts = by_cell(frame, column).size().sort_values(kind="stable").reset_index()
        means[column] = by_cell(counts)[column].last()
    return means
