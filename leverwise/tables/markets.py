"""The panel of city-weeks, checked and put under internal column names."""

import numpy as np
import pandas as pd

from leverwise.config import Config
from leverwise.config.tables import Ignored
from leverwise.errors import InputError, counted, listing
from leverwise.tables import completeness, guards, maturity
from leverwise.tables.anomalies import (
    erratic_outcomes,
    refuse_unit_changes,
    scrambled_weeks,
    unit_steps,
)
from leverwise.tables.horizon import rows_to_plan
from leverwise.tables.panel import MIN_WEEKS, Panel, Schema, gaps_in
from leverwise.tables.periods import DAY, WEEK
from leverwise.tables.prices import with_coming_prices, with_prices
from leverwise.tables.shapes.context import with_context_filled
from leverwise.tables.shapes.days import why_not_by_day
from leverwise.tables.shapes.money import shared_out
from leverwise.tables.shapes.reading import read_rows
from leverwise.tables.table import Findings
from leverwise.tables.values import valued, values_in

__all__ = ["WEEK", "Panel", "Schema", "read_markets"]

MAX_WEEKS = 1560
MAX_CITIES = 20_000


def read_markets(
    config: Config,
    findings: Findings,
    frame: pd.DataFrame | None = None,
    fewest: int = MIN_WEEKS,
    vintages: pd.DataFrame | None = None,
) -> Panel:
    """The table that `markets` names, or else the `frame`. It must have the `fewest` periods.

    `vintages` are the newest outcomes as earlier runs saw them: see `maturity`.
    """
    spec = config.markets
    (schema, read) = read_rows(config, findings, frame)
    rows = read.frame.sort_values(["city", "week"], ignore_index=True)
    calendar = schema.calendar
    _check_size(rows[rows["outcome"].notna()], schema, read.name, fewest)
    rows = with_context_filled(rows, schema, findings.warnings)
    values = None
    if schema.outcomes:  # it is their sum that fills in
        values = values_in(rows, schema)
        rows = valued(rows, values, schema)
    vintage = maturity.vintage_of(rows, calendar)
    schedule = spec.maturity or []
    if spec.maturity is None and vintages is not None:
        schedule = maturity.learned_schedule(vintages, vintage, calendar, findings.warnings)
    shares = maturity.shares_in(rows["week"], vintage["as_of"].max(), schedule, calendar)
    outcomes = ["outcome", *schema.outcome_columns]
    rows[outcomes] = rows[outcomes].div(shares, axis=0)
    if (shares != 1).any():
        is_learned = spec.maturity is None
        findings.warnings.append(maturity.completion_warning(schedule, is_learned, calendar))
    if schema.value and not schema.outcomes:
        values = values_in(rows, schema)
        rows = valued(rows, values, schema)
    if values is not None:
        values = values.dropna().reset_index(drop=True)
    partial = completeness.partial_period(rows, schema)
    doubts = guards.doubts(rows, schema) + completeness.doubts(rows, schema, bool(partial))
    if partial:
        week, finding = partial
        if spec.partial_period == "set_aside":
            rows.loc[rows["week"] >= week, schema.result_columns] = np.nan
            _check_size(rows[rows["outcome"].notna()], schema, read.name, fewest)
            remedy = "It is set aside. If it is whole, set `markets.partial_period: warn`."
        else:
            remedy = "If so, delete its rows, or set `markets.partial_period: set_aside`."
        doubts.append(f"{finding} {remedy}")
    history = rows[rows["outcome"].notna()]
    refuse_unit_changes(history, schema, spec.max_jump, read.name)
    doubts += unit_steps(history, schema, spec.max_jump)
    if schema.national:
        history = shared_out(history, schema, read.name)
        findings.notes.append(
            f"{listing(schema.national)}: a national buy, counted once and planned as one figure."
        )
    about_future: list[str] = []
    future = rows_to_plan(rows, schema, config.budget, about_future)
    unreported = rows[rows["outcome"].isna()].reset_index(drop=True)
    if schema.exposure:
        history, unreported = with_prices(
            history, unreported, schema, spec.max_jump, findings.warnings
        )
        future = with_coming_prices(future, history, unreported, schema)
    if spec.ignore:
        history = history.assign(ignored=_ignored(history, spec.ignore, schema, findings))
    if gaps := gaps_in(history, calendar):
        spans = (f"{g['weeks']} for {g['city']!r} from {calendar.label(g['first'])}" for g in gaps)
        findings.warnings.append(
            f"The model learns nothing from missing {calendar.noun}s: {listing(spans, 3)}."
        )
    scrambled = history["week"].isin(scrambled_weeks(history))
    if scrambled.any():
        weeks = listing(map(calendar.label, history["week"][scrambled].unique()))
        findings.warnings.append(
            f"The outcomes of {weeks} look scrambled: they bear no relation to each city's own "
            f"history. That {calendar.noun} is set aside. Check how its rows were joined, and "
            "restate it."
        )
    findings.warnings += doubts
    kept = history[~scrambled].reset_index(drop=True)
    findings.warnings += filter(None, [erratic_outcomes(kept, schema)])
    if read.grain == "day":
        reason = why_not_by_day(read.days, len(kept), schema)
        by = f"by {calendar.noun}, since {reason}" if reason else "by day"
        findings.notes.append(f"The model learns {by}.")
    days = None
    if read.days is not None:
        days = _days(read.days, kept, values, schema)
        weeks_of_days = calendar.containing(days["week"], kept["week"].iloc[0])
        shares = maturity.shares_in(weeks_of_days, vintage["as_of"].max(), schedule, calendar)
        days = days.assign(**days.filter(outcomes).div(shares, axis=0))
    return Panel(
        schema,
        kept,
        future,
        history[scrambled],
        values,
        days,
        vintage,
        unreported,
        about_future,
        campaigns=read.campaigns,
    )


def _days(
    days: pd.DataFrame,
    history: pd.DataFrame,
    values: pd.DataFrame | None,
    schema: Schema,
) -> pd.DataFrame:
    """The days, with the value, the `ignored` and any further context of their periods.

    Those of a period that was set aside are left out, unless it only has not ended yet.
    """
    cells = days.assign(week=schema.calendar.containing(days["week"], history["week"].iloc[0]))
    cells = cells[["week", "city"]]
    weekly = cells.merge(history, how="left").filter(["ignored", *schema.context_columns])
    days = days.assign(**weekly.drop(columns=days.columns, errors="ignore")).fillna(weekly)
    days[schema.context_columns] = days.groupby("city")[schema.context_columns].ffill()
    if values is not None:
        of_weeks = cells.merge(values, how="left").set_axis(days.index)
        days = valued(days, of_weeks.groupby("city").ffill(), schema)
    periods = pd.MultiIndex.from_frame(cells)
    kept = periods.isin(pd.MultiIndex.from_frame(history[["week", "city"]]))
    ended = days["week"].max() + DAY >= schema.calendar.shift(cells["week"], 1)
    return days[(kept | ~ended) & days["city"].isin(history["city"])]


def too_short(weeks: int, schema: Schema, name: str) -> str:
    """Why so many `weeks` of history cannot be planned from, and the remedy."""
    noun = schema.calendar.noun
    return (
        f"{name} has outcomes for {counted(weeks, noun)}: too short a history to learn from and "
        f"test on. Add earlier {noun}s, to make at least {MIN_WEEKS}."
    )


def _ignored(
    history: pd.DataFrame, spans: list[Ignored], schema: Schema, findings: Findings
) -> pd.Series:
    """1 in each row that `markets.ignore` names, and 0 in the others."""
    calendar = schema.calendar
    cities = dict.fromkeys(history["city"])
    ignored = pd.Series(False, history.index)
    for span in spans:
        start, end = (calendar.day(day, "markets.ignore") for day in (span.start, span.end))
        if end < start:
            raise InputError(f"markets.ignore has an end, {span.end}, before its start. Swap them.")
        for city in {*(span.cities or ())} - cities.keys():
            unknown = findings.unknown(city, cities)
            raise InputError(f"markets.ignore names the city {city!r}, which is {unknown}")
        named = (history["week"] <= end) & (calendar.shift(history["week"], 1) > start)
        named &= history["city"].isin(span.cities or cities)
        if not named.any():
            findings.warnings.append(
                f"markets.ignore has {span.start} to {span.end}, which lies outside the "
                "history. Check its dates."
            )
        ignored |= named
    left = history["week"][~ignored].nunique()
    if left < MIN_WEEKS <= history["week"].nunique():
        raise InputError(
            f"markets.ignore leaves {counted(left, calendar.noun)}, and it takes {MIN_WEEKS} to "
            "learn from. Ignore fewer."
        )
    return ignored.astype(float)


def _check_size(history: pd.DataFrame, schema: Schema, name: str, fewest: int) -> None:
    weeks = history["week"].nunique()
    cities = history["city"].nunique()
    calendar = schema.calendar
    if weeks < fewest:
        raise InputError(too_short(weeks, schema, name))
    first = history["week"].min()
    last = history["week"].max()
    if calendar.between(first, last) >= MAX_WEEKS:
        raise InputError(
            f"{name} runs from {calendar.label(first)} to {calendar.label(last)}, over the limit "
            f"of {MAX_WEEKS:,} {calendar.noun}s. Check those two dates, or drop the oldest rows."
        )
    if cities > MAX_CITIES:
        raise InputError(
            f"{name} has {cities:,} cities, over the limit of {MAX_CITIES:,}. "
            "Check `markets.city`, or plan each group of cities apart."
        )
    if not history["outcome"].any():
        raise InputError(f"{name}: every outcome is zero. Check `markets.outcome`.")
