"""The one shape that every table of history is reduced to: a row for each city and period."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import Bools, Floats
from leverwise.tables.periods import Calendar, Period

MIN_WEEKS = 16
EVERYWHERE = "all"  # the city of a table that has one market, and of a national buy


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
    value: str | float | None = None  # the column or number that turned the outcome into money
    exposure: dict[str, str] = field(default_factory=dict)  # the column that some levers bought
    second: str | None = None  # the column of a second outcome
    # Where the outcome is the valued sum of several columns: each, with its value.
    outcomes: dict[str, float | str] = field(default_factory=dict)
    steps: list[str] = field(default_factory=list)  # what is measured on the way to the outcome
    # The column of how often each person was reached, for some levers.
    frequency: dict[str, str] = field(default_factory=dict)

    @property
    def outcome_name(self) -> str:
        return f"the value of {self.outcome}" if self.value else self.outcome

    @property
    def knows_profit(self) -> bool:
        """Whether the value has costs taken off. Several outcomes at face value are revenue."""
        return bool(self.value) and 1 not in self.outcomes.values()

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.period)

    @property
    def spend_columns(self) -> list[str]:
        return [f"spend_{i}" for i in range(len(self.levers))]

    @property
    def outcome_columns(self) -> list[str]:
        """Each of several outcomes, times its value."""
        return [f"outcome_{i}" for i in range(len(self.outcomes))]

    @property
    def step_columns(self) -> list[str]:
        """They are NaN where a step was not measured."""
        return [f"step_{i}" for i in range(len(self.steps))]

    @property
    def series(self) -> dict[str, str]:
        """The column of each outcome and step that the one model explains beside the whole."""
        return dict(zip([*self.outcomes, *self.steps], self.outcome_columns + self.step_columns))

    @property
    def others(self) -> dict[str, str]:
        """Those, and any second outcome: all else that is forecast."""
        return self.series | ({self.second: "second"} if self.second else {})

    @property
    def exposed(self) -> list[int]:
        """The positions of the levers that have a column of exposure."""
        return [i for i, lever in enumerate(self.levers) if lever in self.exposure]

    @property
    def price_columns(self) -> list[str]:
        """What a unit of each such lever's exposure cost. Rows to plan have these too."""
        return [f"price_{i}" for i in self.exposed]

    @property
    def frequency_columns(self) -> list[str]:
        """They are NaN or zero where a lever did not run, and in the rows to plan."""
        return [f"frequency_{self.levers.index(lever)}" for lever in self.frequency]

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
        return ["outcome", *self.spend_columns, *market, *self.others.values()]

    def digest(self) -> str:
        """It names these columns, in registered models too. An option that is off plays no part."""
        always = ("outcome", "levers", "numbers", "categories", "sides")
        plain = asdict(Schema("", [], [], [], []))
        content = {k: v for k, v in asdict(self).items() if k in always or v != plain[k]}
        return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]

    def labels(self) -> dict[str, str]:
        """The user's name for each internal column."""
        inner = ["outcome", *self.spend_columns, *self.context_columns]
        names = [self.outcome, *self.levers, *self.numbers, *self.categories]
        prices = {
            f"price_{i}": f"the price of {self.exposure[self.levers[i]]}" for i in self.exposed
        }
        prices |= dict(zip(self.frequency_columns, self.frequency.values()))
        return dict(zip(inner, names)) | prices | {own: name for name, own in self.others.items()}


@dataclass(frozen=True)
class Panel:
    """Rows of `week, city` and the schema's columns, sorted by city and week.

    Where `markets.ignore` is set, `history` also has `ignored`: 1 in the rows that it names.
    """

    schema: Schema
    history: pd.DataFrame
    future: pd.DataFrame  # the rows to plan: context only
    set_aside: pd.DataFrame  # weeks whose outcomes look scrambled; nothing learns from them
    values: pd.DataFrame | None = None  # what a unit of outcome was worth: see `values.py`
    # Where the outcome and some spend came by day: those rows, whose `week` is their day. A lever
    # that did not is NaN throughout. Once the tests are read, they stay only if the fit uses them.
    days: pd.DataFrame | None = None
    vintage: pd.DataFrame | None = None  # the newest outcomes, before they were completed
    # The table's rows with no outcome, from which `future` can be made for any other period.
    unreported: pd.DataFrame | None = None
    future_warnings: list[str] = field(default_factory=list)  # those that are about `future`
    campaigns: pd.DataFrame | None = None  # within the levers: see `shapes.campaigns`

    @property
    def week(self) -> pd.Timestamp:
        """The first week to plan."""
        return self.future["week"].min()

    @property
    def coming(self) -> pd.Timestamp:
        """The week after the last that was reported. A fixed period may start later."""
        weeks = [*self.set_aside["week"], self.history["week"].max()]
        return self.schema.calendar.shift(max(weeks), 1)

    @property
    def reported(self) -> pd.DataFrame:
        """History, with the weeks that were set aside: only their outcomes are in doubt."""
        return pd.concat([self.history, self.set_aside]).sort_values(["city", "week"])

    @property
    def paid(self) -> pd.DataFrame:
        """The `reported` rows, and those before the plan that have spend but no outcome yet."""
        if self.unreported is None:
            return self.reported
        columns = self.schema.spend_columns
        rows = self.unreported[self.unreported["week"] < self.week]
        rows = rows.dropna(subset=columns, how="all").fillna(dict.fromkeys(columns, 0.0))
        if rows.empty:
            return self.reported
        national = [columns[self.schema.levers.index(lever)] for lever in self.schema.national]
        rows[national] = rows[national].mul(self.shares(rows), axis=0)
        return pd.concat([self.reported, rows[["week", "city", *columns]]], ignore_index=True)

    @property
    def is_forecast(self) -> Bools:
        """For each row of `future`, whether its city has a history. A new one has no size."""
        return self.future["city"].isin(self.history["city"].unique()).to_numpy()

    def worth(self, rows: pd.DataFrame, name: str = "") -> Floats:
        """What a unit of the outcome is worth in each row of `week, city`: 1 with no `value`.

        Args:
            rows: A week for which the table gives no value has its city's latest.
            name: One of the schema's `others`; by default the whole.
        """
        column = self.schema.others.get(name, "outcome").replace("outcome", "value")
        if self.values is None or column not in self.values:
            return np.ones(len(rows))
        latest = self.values.groupby("city")[column].last()
        given = rows[["week", "city"]].merge(self.values, how="left")
        return given[column].fillna(given["city"].map(latest)).fillna(latest.median()).to_numpy()

    @property
    def newest_is_set_aside(self) -> bool:
        return bool((self.set_aside["week"] == self.schema.calendar.shift(self.coming, -1)).any())

    @property
    def cities(self) -> list[str]:
        return sorted({*self.history["city"].unique(), *self.future["city"]})

    def shares(self, rows: pd.DataFrame) -> pd.Series:
        """The share of its week's national buys that falls on each row's city."""
        return shares_of(rows, sizes_of(self.reported))


def gaps_in(history: pd.DataFrame, calendar: Calendar) -> list[dict[str, Any]]:
    """Each run of periods that a city misses between two that it has."""
    before = history.groupby("city")["week"].shift().fillna(history["week"])
    missed = calendar.between(before, history["week"]) - 1
    after = missed > 0
    return [
        {"city": city, "first": calendar.shift(week, 1), "weeks": int(count)}
        for city, week, count in zip(history["city"][after], before[after], missed[after])
    ]


def shares_of(rows: pd.DataFrame, sizes: pd.Series) -> pd.Series:
    """Each row's share of its week's national buys. A city with no size is taken as typical."""
    size = rows["city"].map(sizes).astype(float).fillna(sizes.median())
    return size / size.groupby(rows["week"]).transform("sum")


def sizes_of(history: pd.DataFrame) -> pd.Series:
    """Each city's mean absolute outcome, kept above zero."""
    sizes = history["outcome"].abs().groupby(history["city"]).mean()
    return sizes.clip(lower=1e-6 * sizes.max())
