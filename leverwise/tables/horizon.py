"""Which cities and weeks are planned, and the context that they are planned on."""

from dataclasses import replace

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, ratio
from leverwise.config.schema import Budget
from leverwise.errors import InputError, counted, listing
from leverwise.tables.panel import Panel, Schema
from leverwise.tables.periods import DAY, Calendar
from leverwise.tables.prices import with_coming_prices

ACTIVE_WEEKS = 4  # a city with an outcome this recently is planned when no rows say which to plan
LATE_WEEKS = 4  # by which outcomes may come in after their spend
MOST_YEARS = 2


def period_of(budget: Budget, calendar: Calendar) -> tuple[pd.Timestamp, pd.Timestamp] | None:
    """The first and last day of a fixed period, if the budget has one."""
    if budget.start is None or budget.end is None:
        return None
    start = calendar.day(budget.start, "budget.start")
    end = calendar.day(budget.end, "budget.end")
    if end < start:
        raise InputError(f"budget.end, {budget.end}, is before budget.start. Swap them.")
    return start, end


def weeks_to_plan(budget: Budget, calendar: Calendar, last: pd.Timestamp) -> pd.DatetimeIndex:
    """Those after the `last` one with an outcome."""
    most = MOST_YEARS * round(calendar.per_year)
    coming = calendar.shift(last, 1)
    period = period_of(budget, calendar)
    weeks = calendar.span(coming, period[1] if period else calendar.shift(last, budget.weeks))
    if len(weeks) > most:
        raise InputError(
            f"The plan would end {counted(len(weeks), calendar.noun)} after the last outcome, and "
            f"{most} is the most. Shorten `budget.{'end' if period else 'weeks'}`."
        )
    weeks = weeks[weeks >= period[0]] if period else weeks
    if weeks.empty:
        raise InputError(
            f"No {calendar.noun} of the budget's period, {budget.start} to {budget.end}, is left "
            f"to plan: outcomes run to {calendar.phrase(last)}. `leverwise review CONFIG` gives "
            "its account. Give the next period's dates, in the configuration or in a scenario for "
            "`leverwise propose CONFIG`."
        )
    return weeks


def over_period(panel: Panel, budget: Budget) -> Panel:
    """The same tables, with the `future` of another period."""
    rows = pd.concat([panel.reported, panel.unreported], ignore_index=True)
    warnings: list[str] = []
    future = rows_to_plan(rows, panel.schema, budget, warnings)
    if panel.schema.exposure and panel.unreported is not None:
        future = with_coming_prices(future, panel.history, panel.unreported, panel.schema)
    return replace(panel, future=future, future_warnings=warnings)


def rows_to_plan(
    rows: pd.DataFrame, schema: Schema, budget: Budget, warnings: list[str]
) -> pd.DataFrame:
    """`week, city` and the context. Where the table has no such row, the context is the usual.

    The cities are those with a row in the first week, or else those that are active. Any other is
    planned from its first row on.
    """
    calendar = schema.calendar
    noun = calendar.noun
    history = rows[rows["outcome"].notna()]
    last = history["week"].max()
    weeks = weeks_to_plan(budget, calendar, last)
    warnings += _mismatch_of_period(budget, calendar, weeks)
    weeks = _unspent(weeks, rows[rows["week"].isin(weeks)], schema, budget, warnings)
    given = rows[rows["week"].isin(weeks)]

    active = {*history["city"][history["week"] > calendar.shift(last, -ACTIVE_WEEKS)]}
    starts = given.groupby("city")["week"].min()
    if not (starts[starts.index.isin(active)] == weeks[0]).any():
        starts = pd.Series(weeks[0], sorted(active)).combine_first(starts)
    reporting = {*history["city"][history["week"] == last]}
    if left_out := reporting - {*starts.index[starts == weeks[0]]}:
        said = f"Not planned, for want of a row in the coming {noun}: {listing(sorted(left_out))}."
        if len(weeks) > 1:
            said += " A city is planned from its first row on."
        warnings.append(said)
    future = pd.MultiIndex.from_product([sorted(starts.index), weeks], names=["city", "week"])
    future = future.to_frame(index=False)[["week", "city"]]
    future = future[future["week"] >= future["city"].map(starts)]
    future = future.merge(given[["week", "city", *schema.context_columns]], "left")
    for column in schema.category_columns:  # such as a city's country, which is never in doubt
        by_city = history.groupby("city")[column]
        if future[column].isna().any() and by_city.nunique().max() == 1:
            future[column] = future[column].combine_first(future["city"].map(by_city.last()))
    missing = future[schema.context_columns].isna().any(axis=1)
    if missing.any():
        known = rows[rows["outcome"].notna() | rows["week"].isin(weeks)]
        usual = _usual_context(known, future.loc[missing, ["week", "city"]], last, schema)
        future = future.fillna(usual)
        absent = future["week"][missing].drop_duplicates().sort_values().map(calendar.label)
        warnings.append(
            f"Context is missing for {counted(missing.sum(), f'planned city-{noun}')} "
            f"({listing(absent, 3)}), so it is taken to be as usual for the time of year."
        )
    return future


def _unspent(
    weeks: pd.DatetimeIndex,
    given: pd.DataFrame,
    schema: Schema,
    budget: Budget,
    warnings: list[str],
) -> pd.DatetimeIndex:
    """The `weeks` to plan, less the first few of a fixed period if their money is already spent.

    Spend is known sooner than the outcome. Spend that is `given` far ahead is only an intention.
    """
    spent = given[schema.spend_columns].fillna(0) != 0
    for i in schema.exposed:  # with its exposure, it gives a price
        spent[f"spend_{i}"] &= ~(given[f"exposure_{i}"] > 0)
    has_spend = weeks.isin(given["week"][spent.any(axis=1)])
    count = int(has_spend.sum())
    if budget.start and 0 < count < min(LATE_WEEKS + 1, len(weeks)) and has_spend[:count].all():
        paid = listing(map(schema.calendar.label, weeks[:count]))
        warnings.append(f"There is spend but no outcome yet for {paid}. That counts as spent.")
        return weeks[count:]
    if count:
        warnings.append("Spend in rows that have no outcome yet is ignored.")
    return weeks


def _mismatch_of_period(budget: Budget, calendar: Calendar, weeks: pd.DatetimeIndex) -> list[str]:
    """A warning, where a fixed period that has not begun starts or ends in the middle of a week."""
    period = period_of(budget, calendar)
    if period is None or calendar.period == "numbered" or calendar.shift(weeks[0], -1) >= period[0]:
        return []
    last_day = calendar.shift(weeks[-1], 1) - DAY
    if weeks[0] == period[0] and period[1] in (weeks[-1], last_day):
        return []
    return [
        f"The plan is for whole {calendar.noun}s, so its total covers {weeks[0]:%Y-%m-%d} to "
        f"{last_day:%Y-%m-%d}, and not exactly {budget.start} to {budget.end}."
    ]


def _usual_context(
    known: pd.DataFrame, wanted: pd.DataFrame, last: pd.Timestamp, schema: Schema
) -> pd.DataFrame:
    """For the `wanted` rows. A city with no history keeps that of its own first row."""
    calendar = schema.calendar
    past = known[known["week"] <= last]
    span = calendar.span(past["week"].min(), last)
    year = round(calendar.per_year)
    ahead = calendar.between(last, wanted["week"]).to_numpy()
    usual = {}
    for column in schema.context_columns:
        table = past.pivot(index="week", columns="city", values=column).reindex(span)
        if column in schema.number_columns:
            path = _projected(table.to_numpy(float), year, ahead.max())
        else:
            path = _repeated(table, year, ahead.max())
        place = table.columns.get_indexer(wanted["city"])
        first = wanted["city"].map(known.groupby("city")[column].first())
        usual[column] = first.mask(place >= 0, path[ahead - 1, place])
    return pd.DataFrame(usual)


def _projected(values: Floats, year: int, count: int) -> Floats:
    """The next so many rows of `values` (weeks, cities), which may have gaps.

    Each is the last year's mean, plus as much of earlier years' departures at that time of year as
    has come back from year to year, plus as much of the latest departure as has lasted.
    """
    table = pd.DataFrame(values)
    age = np.arange(len(table))[::-1]
    means = table.rolling(year, min_periods=1).mean()
    # Within the first year, the mean is that of all of it.
    means.iloc[:year] = means.iloc[min(year, len(table)) - 1]
    departures = table - means
    repeats = _persistence(departures, year) if len(table) >= 1.25 * year else 1.0
    by_time = departures.groupby(-age % year)
    years = by_time.count().reindex(range(year), fill_value=0)
    # Spearman and Brown's reliability of a mean over so many years.
    trust = ratio(years * repeats, 1 + (years - 1) * repeats)
    season = by_time.mean().reindex(range(year)).fillna(0).to_numpy() * trust
    rest = departures - season[-age % year]
    ahead = np.arange(1, count + 1)
    lasting = _persistence(rest, 1) ** ahead[:, None] * rest.iloc[-1].fillna(0).to_numpy()
    path = means.ffill().iloc[-1].to_numpy() + season[ahead % year] + lasting
    return np.clip(path, table.min().to_numpy(), table.max().to_numpy())


def _persistence(departures: pd.DataFrame, lag: int) -> float:
    """Their correlation at a `lag`, over all cities, from 0 to 1."""
    earlier = departures.shift(lag)
    squares = ((departures**2 + earlier**2) / 2).sum().sum()
    return float(np.clip(ratio((departures * earlier).sum().sum(), squares), 0, 1))


def _repeated(table: pd.DataFrame, year: int, count: int) -> np.ndarray:
    """Likewise a category: as a year before if that has held better than the recent commonest."""
    commonest = table.apply(lambda own: own.dropna().tail(year // 4).mode().iloc[0])

    def agreement(lag: int) -> float:
        return float((table == table.shift(lag)).iloc[year:].to_numpy().sum())

    if len(table) < year or agreement(year) < agreement(year // 4):
        return np.tile(commonest.to_numpy(), (count, 1))
    return table.tail(year).fillna(commonest).to_numpy()[np.arange(count) % year]
