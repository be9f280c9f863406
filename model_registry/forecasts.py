"""From a request that may name only a city, to the rows that an estimator forecasts from."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from leverwise.errors import InputError, listing
from leverwise.inputs.features import recent_columns
from leverwise.model_registry.online import Lookup, OnlineStore
from leverwise.tables.panel import Schema
from leverwise.tables.periods import date_of
from leverwise.tables.presentation import shown

KEYS = ["week", "city"]


@dataclass(frozen=True)
class Known:
    """What a registered estimator carries besides its weights."""

    schema: Schema
    rows: pd.DataFrame  # the feature frame: history, and the weeks that it was registered to plan
    lookup: Lookup

    def accepted(self) -> dict[str, str]:
        """The column that each name in a request stands for: the user's own, or the frame's."""
        labels = self.schema.labels()
        names = {column: column for column in self.rows if column not in KEYS}
        return names | {labels[c]: c for c in labels if c != "outcome" and labels[c] not in KEYS}


class Forecaster:
    """What a request leaves out comes from the online store, or else from the model's own rows."""

    def __init__(self, known: Known, forecast: Callable[[pd.DataFrame], pd.DataFrame]) -> None:
        self.known, self.forecast, self.store = known, forecast, OnlineStore(known.lookup)
        self.rows = known.rows.set_index(KEYS)
        self.week = known.rows["week"][known.rows["outcome"].isna()].min()

    def answer(self, request: pd.DataFrame) -> pd.DataFrame:
        """A row for each one asked, but for a city's first week, which has no past to go by."""
        asked = self._read(request)
        given = asked.drop(columns=KEYS).dropna(axis=1, how="all")
        complete = {*self.known.schema.context_columns, "level"} <= {*given}
        online = [] if complete else self.store.latest(list(asked["city"].unique()))
        # Rows for one city and week are alternatives, so each is forecast without the others.
        answers = [
            self._answer(rows, online) for _, rows in asked.groupby(asked.groupby(KEYS).cumcount())
        ]
        return shown(pd.concat(answers).sort_index().rename_axis(None), self.known.schema)

    def _read(self, request: pd.DataFrame) -> pd.DataFrame:
        if request.empty:
            raise InputError("The request has no rows. Give one for each city.")
        names = self.known.accepted()
        if "spend_0" in request and "spend_0" not in self.known.schema.labels().values():
            names = {column: column for column in self.rows}  # a whole feature frame
        asked = request[[name for name in request if name in names]].rename(columns=names)
        dates = date_of if self.known.schema.period == "numbered" else pd.to_datetime
        week = dates(request["week"]).fillna(self.week) if "week" in request else self.week
        asked = asked.assign(week=week, city=request["city"]).reset_index(drop=True)
        calendar, weeks = self.known.schema.calendar, asked["week"].drop_duplicates()
        if odd := [
            w for w in weeks if calendar.shift(self.week, calendar.between(self.week, w)) != w
        ]:
            raise InputError(
                f"No {calendar.noun} starts on {odd[0]:%Y-%m-%d}. One starts on "
                f"{self.week:%Y-%m-%d}."
            )
        reported = asked.reindex(columns=["city", "outcome"]).dropna()
        known = {*self.known.rows["city"], *reported["city"]}
        if strangers := sorted({*asked["city"]} - known):
            raise InputError(
                f"This model has no history of {listing(map(repr, strangers))}. Check the spelling."
            )
        return asked

    def _answer(self, asked: pd.DataFrame, online: list[pd.DataFrame]) -> pd.DataFrame:
        schema, given = self.known.schema, asked.set_index(KEYS)
        at, context = given.index, schema.context_columns
        sources = {"request": given, "online store": given[[]], "model": self.rows}
        for table in online:  # it holds one week for each city, which may not be the one asked for
            sources["online store"] = sources["online store"].join(table.set_index(KEYS))
        rows = given.combine_first(sources["online store"]).combine_first(self.rows)
        rows = rows[list(self.rows)].astype(self.rows.dtypes).sort_index(level=["city", "week"])

        if len(lacking := at[rows.loc[at, context].isna().any(axis=1)]):
            names = listing(f"{city!r} in {schema.calendar.phrase(week)}" for week, city in lacking)
            raise InputError(
                f"There is no context for {names}, in the online store or in the model. "
                f"Give {listing(schema.numbers + schema.categories, 12)} in the request."
            )
        origin = pd.Series("model", at)
        for name in ("online store", "request"):
            origin[sources[name].reindex(columns=context).notna().any(axis=1)] = name

        recent = recent_columns(schema)
        rows[recent] = rows.groupby("city")[recent].ffill()
        for column in schema.spend_columns:
            rows.loc[at, column] = rows[column].fillna(rows[f"usual_{column}"])[at]
        found = self.forecast(rows.reset_index()).set_index(KEYS).join(origin.rename("context"))
        return asked[KEYS].join(found, on=KEYS, how="inner")
