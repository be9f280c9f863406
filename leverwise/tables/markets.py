"""The panel of city-weeks, checked and put under internal column names."""

import calendar
import hashlib
import json
from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd

from leverwise.config import Config
from leverwise.errors import InputError, listing, suggest
from leverwise.tables import columns, spellings
from leverwise.tables.anomalies import refuse_unit_changes, scrambled_weeks
from leverwise.tables.periods import Calendar, Period
from leverwise.tables.table import Findings, Table, read_table

WEEK = pd.Timedelta(days=7)
MIN_WEEKS = 16
MAX_WEEKS = 1560
MAX_CITIES = 20_000
ACTIVE_WEEKS = 4  # a city with an outcome this recently is planned when no rows say which to plan


@dataclass(frozen=True)
class Schema:
    """The user's names for the panel's columns.

    Inside, columns are `spend_0`, `number_0`, `category_0` and so on, in the sorted order of
    these lists. So no name can collide or reach a query, and the file's order cannot matter.
    """

    outcome: str
    levers: list[str]
    numbers: list[str]
    categories: list[str]
    sides: list[str]  # "supply", "demand" or "" for each lever; empty without a marketplace
    period: Period = "week"
    # Levers bought once for all cities. Each city's row holds its own share of the money.
    national: list[str] = field(default_factory=list)

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.period)

    @property
    def spend_columns(self) -> list[str]:
        return [f"spend_{i}" for i in range(len(self.levers))]

    @property
    def number_columns(self) -> list[str]:
        return [f"number_{i}" for i in range(len(self.numbers))]

    @property
    def category_columns(self) -> list[str]:
        return [f"category_{i}" for i in range(len(self.categories))]

    @property
    def context_columns(self) -> list[str]:
        return self.number_columns + self.category_columns

    @property
    def result_columns(self) -> list[str]:
        """What is known only once a week is over."""
        market = ["demand", "supply", "utilization"] if self.sides else []
        return ["outcome", *self.spend_columns, *market]

    @property
    def feature_service(self) -> str:
        return f"weekly_plan_{self.digest()[:8]}"

    def digest(self) -> str:
        """A field at its default plays no part, so a new one leaves stored digests as they are."""
        plain = asdict(Schema(self.outcome, self.levers, self.numbers, self.categories, self.sides))
        fields = [*asdict(self).items()]
        content = dict(fields[:5] + [(name, v) for name, v in fields[5:] if v != plain[name]])
        return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]

    def labels(self) -> dict[str, str]:
        """The user's name for each internal column."""
        inner = ["outcome", *self.spend_columns, *self.context_columns]
        return dict(zip(inner, [self.outcome, *self.levers, *self.numbers, *self.categories]))


@dataclass(frozen=True)
class Panel:
    """Rows of `week, city` and the schema's columns, sorted by city and week."""

    schema: Schema
    history: pd.DataFrame
    future: pd.DataFrame  # the rows to plan: context only
    set_aside: pd.DataFrame  # weeks whose outcomes look scrambled; nothing learns from them

    @property
    def week(self) -> pd.Timestamp:
        """The first week to plan."""
        return self.future["week"].min()

    @property
    def reported(self) -> pd.DataFrame:
        """History, with the weeks that were set aside: only their outcomes are in doubt."""
        return pd.concat([self.history, self.set_aside]).sort_values(["city", "week"])

    @property
    def newest_is_set_aside(self) -> bool:
        return bool((self.set_aside["week"] == self.week - WEEK).any())

    @property
    def cities(self) -> list[str]:
        return sorted({*self.history["city"].unique(), *self.future["city"]})


def read_markets(config: Config, findings: Findings, frame: pd.DataFrame | None = None) -> Panel:
    spec = config.markets
    table = read_table(spec, _columns_named(config), findings, frame=frame)
    numeric = [name for name in sorted(spec.context) if columns.is_numeric(table, name)]
    levers = sorted(spec.levers)
    sides = config.marketplace.sides if config.marketplace else None
    schema = Schema(
        outcome=spec.outcome,
        levers=levers,
        numbers=numeric,
        categories=sorted(set(spec.context) - set(numeric)),
        sides=[] if sides is None else [sides.get(lever, "") for lever in levers],
    )
    rows = _typed_rows(table, config, schema)
    findings.raise_problems()
    rows = rows.sort_values(["city", "week"], ignore_index=True)
    history = rows[rows["outcome"].notna()]
    _check_size(history, table.name)
    refuse_unit_changes(history, schema.labels(), spec.max_jump, table.name)
    future = _rows_to_plan(rows, schema, config.budget.weeks, findings)
    if gaps := gaps_in(history):
        spans = (f"{g['weeks']} for {g['city']!r} from {g['first']:%Y-%m-%d}" for g in gaps)
        findings.warnings.append(f"Missing weeks are left out, not filled in: {listing(spans, 3)}.")
    scrambled = history["week"].isin(scrambled_weeks(history))
    if scrambled.any():
        weeks = listing(f"{week:%Y-%m-%d}" for week in history["week"][scrambled].unique())
        findings.warnings.append(
            f"The outcomes of {weeks} look scrambled: they bear no relation to each city's own "
            "history. That week is set aside. Check how its rows were joined, and restate it."
        )
    return Panel(schema, history[~scrambled].reset_index(drop=True), future, history[scrambled])


def gaps_in(history: pd.DataFrame) -> list[dict[str, Any]]:
    """Each run of weeks that a city misses between two that it has."""
    step = history.groupby("city")["week"].diff()
    after = history[step > WEEK]
    return [
        {"city": city, "first": week - span + WEEK, "weeks": span // WEEK - 1}
        for city, week, span in zip(after["city"], after["week"], step[step > WEEK])
    ]


def check_weekday(table: Table, column: str, weeks: pd.Series, weekday: int, whose: str) -> None:
    """Every week must start on `weekday`. A table that is wholly off is one problem."""
    off = (weeks.dt.weekday != weekday) & weeks.notna()
    start = calendar.day_name[weekday]
    if off.all() and weeks.dt.weekday.nunique() == 1:
        table.findings.problems.append(
            f"{table.place(0)}, column {column!r}: weeks here start on {weeks.iloc[0]:%A} "
            f"({weeks.iloc[0]:%Y-%m-%d}), but {whose} start on {start}. Shift one table's dates."
        )
    else:
        remedy = f"is not a {start}, when {whose} start. Correct it, or sum daily rows by week."
        table.complain(off.to_numpy(), column, remedy)


def _columns_named(config: Config) -> list[str]:
    spec, market = config.markets, config.marketplace
    named = [spec.week, spec.city, spec.outcome, *spec.levers, *spec.context]
    named += [market.demand, market.supply, market.utilization] if market else []
    folded = [spellings.fold(name) for name in named]
    # A marketplace may maximise one of its own inputs.
    shared = {spec.outcome} & {market.demand, market.supply} if market else set()
    problems = [
        f"The column {name!r} has two roles in the configuration. Keep one."
        for name in dict.fromkeys(named)
        if folded.count(spellings.fold(name)) > 1 + (name in shared)
    ]
    problems += [
        f"marketplace.sides names {lever!r}, which is not a lever. {suggest(lever, spec.levers)}"
        for lever in (market.sides if market else ())
        if lever not in spec.levers
    ]
    if spec.region is not None and spec.region not in spec.context:
        problems.append(f"markets.region is {spec.region!r}. List it in markets.context too.")
    if problems:
        raise InputError(*problems)
    return named


def _typed_rows(table: Table, config: Config, schema: Schema) -> pd.DataFrame:
    spec, label = config.markets, schema.labels()
    if not len(table):
        raise InputError(f"{table.name} has a header and no rows. Add the weekly history.")
    if market := config.marketplace:
        label |= {name: getattr(market, name) for name in ("demand", "supply", "utilization")}
    numeric = schema.result_columns + schema.number_columns
    values = columns.numbers(table, list(dict.fromkeys(label[c] for c in numeric)), needed=False)
    rows = pd.DataFrame(
        {
            "week": columns.dates(table, spec.week),
            "city": columns.names(table, spec.city).astype(object),
            **{column: values[label[column]] for column in numeric},
            **{c: columns.names(table, label[c]).astype(object) for c in schema.category_columns},
        }
    )
    for column in ("city", *schema.category_columns):
        _warn_of_lookalikes(rows[column], label.get(column, spec.city), table.findings)
    if rows["week"].notna().any():
        usual = int(rows["week"].dt.weekday.mode()[0])
        check_weekday(table, spec.week, rows["week"], usual, "the other weeks")
    table.refuse_repeats(rows[["week", "city"]], "Keep one row for each city and week.")

    past = rows["week"] <= rows["week"][rows["outcome"].notna()].max()
    reported = past & rows[schema.result_columns].notna().any(axis=1)
    for column in numeric:
        needed = reported | (~past & (column in schema.number_columns))
        columns.require(table, label[column], (needed & rows[column].isna()).to_numpy())
    if market:
        busy = rows["utilization"].to_numpy()
        remedy = "is not a share between 0 and 1. Write 65% as 0.65."
        table.complain((busy <= 0) | (busy >= 1), market.utilization, remedy)
        for column in ("demand", "supply"):
            remedy = "is not above zero. Correct it, or delete the row."
            table.complain(rows[column].to_numpy() <= 0, label[column], remedy)
    if (silent := past & ~reported).any():
        table.findings.warnings.append(
            f"{silent.sum():,} past rows have neither spend nor an outcome, and count as missing "
            f"weeks: {listing(sorted(set(rows['city'][silent].dropna())))}."
        )
    return rows


def _warn_of_lookalikes(values: pd.Series, column: str, findings: Findings) -> None:
    names = pd.Series(sorted(values.dropna().unique()), dtype=object)
    alike = names.groupby(names.map(spellings.skeleton)).agg(list)
    if pairs := [
        " and ".join(map(repr, group)) for key, group in alike.items() if key and group[1:]
    ]:
        findings.warnings.append(
            f"In the column {column!r}, these are taken as different: {listing(pairs, 3)}. "
            "If they are one, spell them alike."
        )


def _check_size(history: pd.DataFrame, name: str) -> None:
    weeks, cities = history["week"].nunique(), history["city"].nunique()
    if weeks < MIN_WEEKS:
        raise InputError(
            f"{name} has outcomes for {weeks} weeks: too short a history to learn from and test "
            f"on. Add earlier weeks, to make at least {MIN_WEEKS}."
        )
    first, last = history["week"].min(), history["week"].max()
    if (last - first) // WEEK >= MAX_WEEKS:
        raise InputError(
            f"{name} runs from {first:%Y-%m-%d} to {last:%Y-%m-%d}, over the limit of "
            f"{MAX_WEEKS:,} weeks. Check those two dates, or drop the oldest rows."
        )
    if cities > MAX_CITIES:
        raise InputError(
            f"{name} has {cities:,} cities, over the limit of {MAX_CITIES:,}. "
            "Check `markets.city`, or plan each group of cities apart."
        )
    if not history["outcome"].any():
        raise InputError(f"{name}: every outcome is zero. Check `markets.outcome`.")


def _rows_to_plan(
    rows: pd.DataFrame, schema: Schema, weeks: int, findings: Findings
) -> pd.DataFrame:
    history = rows[rows["outcome"].notna()]
    last = history["week"].max()
    kept = ["week", "city", *schema.context_columns]
    future = rows[rows["week"].between(last + WEEK, last + weeks * WEEK)]
    if future[schema.spend_columns].notna().any(axis=None):
        findings.warnings.append("Spend in rows that have no outcome yet is ignored.")
    if weeks > 1 and future["week"].nunique() < weeks:
        raise InputError(
            f"budget.weeks is {weeks}, but only {future['week'].nunique()} of the weeks after "
            f"{last:%Y-%m-%d} have rows. Add rows with their context, or plan fewer weeks."
        )
    if future.empty:
        active = history[history["week"] > last - ACTIVE_WEEKS * WEEK]
        future = active.groupby("city").tail(1).assign(week=last + WEEK)
        findings.warnings.append(
            f"There are no rows for the week of {last + WEEK:%Y-%m-%d}, so the {len(future):,} "
            f"cities active in the last {ACTIVE_WEEKS} weeks are planned on carried-forward "
            "context."
        )
    elif left_out := set(history["city"][history["week"] == last]) - set(future["city"]):
        findings.warnings.append(
            f"Not planned, for want of a row in the coming week: {listing(sorted(left_out))}."
        )
    return future[kept].reset_index(drop=True)
