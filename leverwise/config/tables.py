"""The sections that say where each table is, and what its columns mean."""

import codecs
import re
from textwrap import shorten
from typing import Annotated, Literal, Self
from zoneinfo import available_timezones

from pydantic import Field, SecretStr, field_validator, model_validator

from leverwise.config.section import ConnectArgs, Day, Positive, Section

MAX_LEVERS = 60
MAX_CONTEXT = 100
MAX_SERIES = 6  # outcomes, and steps
Value = Annotated[Positive | str, Field(union_mode="left_to_right")]
OPEN = "choose_from"  # `init` leaves a key that it cannot settle as {choose_from: [...]}
Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
TestColumn = Literal[
    "week", "start", "end", "city", "lever", "iob", "lift", "spend", "base_spend",
    "std_error", "low", "high", "confidence", "p_value", "metric", "margin", "interval",
    "duration",
]  # fmt: skip
UnitColumn = Literal[
    "week", "city", "lever", "experiment", "treated", "cost", "outcome", "activity"
]


class Source(Section):
    """Where a table is, and the settings that settle what its file leaves ambiguous."""

    path: str = ""
    url: SecretStr | None = None  # of a database, with its `query`, in place of a `path`
    connect_args: ConnectArgs = {}
    query: str | None = Field(default=None, min_length=1)
    date_format: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    time_zone: str | None = None  # the owner's, where times are printed in another

    @field_validator("separator")
    @classmethod
    def _one_sign(cls, sign: str | None) -> str | None:
        if sign in ("tab", "\\t"):
            return "\t"
        if sign is not None and not re.fullmatch(r"[\t !#-~]", sign):
            raise ValueError("it must be one sign, such as ';', or the word tab")
        return sign

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None and name not in available_timezones():
            raise ValueError("it is not a time zone; write it as Europe/Berlin")
        return name

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError("it is not an encoding; try utf-8 or cp1252") from None

    @model_validator(mode="after")
    def _is_in_one_place(self) -> Self:
        if (self.url is None) != (self.query is None):
            raise ValueError("give it a url and a query together")
        if bool(self.path) == bool(self.query):
            raise ValueError("give it either a path, or a url and a query")
        return self

    @property
    def name(self) -> str:
        """What messages call it."""
        if self.query:
            return f"the query `{shorten(self.query, 50, placeholder=' ...')}`"
        return self.path.rstrip("/").rpartition("/")[2]

    @property
    def paths(self) -> list[str]:
        return [self.path] if self.path else []

    def advice(self, key: str, purpose: str, otherwise: str) -> str:
        """How this table's user can give the setting `key`; `otherwise` where they cannot."""
        return f"Set `{key}` {purpose}, in that table's own section."


class Argument(Source):
    """A table named on the command line, whose settings are flags."""

    def advice(self, key: str, purpose: str, otherwise: str) -> str:
        return f"Pass --{key.replace('_', '-')} {purpose}."


class Frame(Source):
    """A data frame passed to a function that takes no settings."""

    def advice(self, key: str, purpose: str, otherwise: str) -> str:
        return otherwise


class Layout(Source):
    """What tells apart the rows of one table of history."""

    also: list[str] = []  # further files with the same columns
    week: str = "week"
    year: str | None = None  # where `week` is a week or month within its year
    week_ending: bool = False  # each date is its week's last day
    city: str = "city"
    channel: str | None = None  # names each row's lever, whose money is in `spend`
    spend: str = "spend"
    campaign: str | None = None  # names each row's campaign, within its lever
    reported: str | None = None  # what the platform says that each row earned
    reported_is_money: bool | None = None  # None: it is in the outcome's own unit
    summed_over: list[str] = []
    add_repeats: bool = False  # rows that no column tells apart add up, as order lines do
    currency: str | None = None
    blank_spend_is_zero: bool = False
    columns: dict[str, str] = {}  # the file's header for a name used in the configuration

    @model_validator(mode="after")
    def _reports_on_campaigns(self) -> Self:
        if self.reported and not self.campaign:
            raise ValueError(
                "`reported` is read for each campaign; name their column as `campaign`"
            )
        return self

    @property
    def paths(self) -> list[str]:
        return [*super().paths, *self.also]


class Ignored(Section):
    """The periods that hold any day from `start` to `end`, in some cities or in all."""

    start: Day
    end: Day
    cities: list[str] | None = Field(default=None, min_length=1)


class Markets(Layout):
    """The history: where it is, and the role of each column."""

    # A column; or several, each with what a unit of it is worth: a number or a column.
    outcome: str | dict[str, Value] = "outcome"
    through: list[str] = Field(default=[], max_length=MAX_SERIES)  # steps on the way to it
    second_outcome: str | None = None  # a column that `budget.outcome_floors` may name
    levers: list[str] = Field(min_length=1, max_length=MAX_LEVERS)
    context: list[str] = Field(default=[], max_length=MAX_CONTEXT)
    region: str | None = None
    country: str | None = None  # an ISO code, or a column of them
    max_jump: Annotated[float, Field(gt=1)] = 20.0
    join: list[Layout] = []
    week_starts: Weekday | None = None  # of the weeks that daily rows are summed into
    value: Value | None = None
    exposure: dict[str, str] = {}  # the column of what each lever's money bought
    reach: dict[str, str] = {}  # that of the people whom each lever reached
    frequency: dict[str, str] = {}  # and of how often, on average
    ignore: list[Ignored] = []
    changes: dict[str, list[Day]] = {}  # the days on which each lever's return jumped
    commissions: list[str] | None = None  # spend that the outcome causes; None: find it
    feeds: dict[str, list[str]] = {}  # the levers whose spend each lever raises
    national: list[str] = []
    exclude: list[str] = []  # cities and channels
    rates: dict[str, Positive] = {}
    outcome_is_money: bool | None = None  # needed with `rates`
    # The share of its final outcome that each of the newest periods has, from the newest back.
    maturity: list[Annotated[float, Field(gt=0, le=2)]] | None = None  # None: learn it
    partial_period: Literal["warn", "set_aside"] = "warn"

    @field_validator("value", mode="before")
    @classmethod
    def _above_zero(cls, value: object) -> object:
        if _is_not_positive(value):
            raise ValueError("it must be above 0, or name a column")
        return value

    @field_validator("outcome", mode="before")
    @classmethod
    def _each_above_zero(cls, outcome: object) -> object:
        if isinstance(outcome, dict):
            if not 0 < len(outcome) <= MAX_SERIES:
                raise ValueError(f"it must have from 1 to {MAX_SERIES} columns")
            for name, value in outcome.items():
                if not isinstance(value, int | float | str) or _is_not_positive(value):
                    raise ValueError(f"the value of {name!r} must be above 0, or name a column")
        return outcome

    @model_validator(mode="after")
    def _is_valued_once(self) -> Self:
        if isinstance(self.outcome, dict) and self.value is not None:
            raise ValueError("`outcome` gives each column its value, so take out `value`")
        return self

    @model_validator(mode="after")
    def _reach_has_frequency(self) -> Self:
        for lever in self.reach:
            if lever not in self.frequency or lever in self.exposure:
                raise ValueError(
                    f"`reach` names {lever!r}, so give it a `frequency` too, and no `exposure`"
                )
        return self

    @property
    def bought(self) -> dict[str, str]:
        """The column that each lever's exposure comes from."""
        return dict(sorted((self.exposure | self.reach).items()))

    @property
    def outcomes(self) -> dict[str, float | str | None]:
        """Each column that counts, with its value if it has one."""
        return {self.outcome: self.value} if isinstance(self.outcome, str) else {**self.outcome}

    @property
    def first_outcome(self) -> str:
        """The column whose table says which rows are history."""
        return next(iter(self.outcomes))

    @property
    def is_valued(self) -> bool:
        return self.outcomes[self.first_outcome] is not None

    @property
    def country_column(self) -> str | None:
        is_code = re.fullmatch(r"[A-Z]{2,3}(-[A-Z\d]+)?", self.country or "")
        return None if is_code and self.country not in self.context else self.country

    @property
    def all_context(self) -> list[str]:
        """With any column of countries, since each has seasons and returns of its own."""
        return [*dict.fromkeys([*self.context, *filter(None, [self.country_column])])]

    @property
    def value_columns(self) -> list[str]:
        return [*dict.fromkeys(v for v in self.outcomes.values() if isinstance(v, str))]


def _is_not_positive(value: object) -> bool:
    return bool(re.fullmatch(r"-[\d.]+|[0.]+", str(value)))


class Experiments(Source):
    """The table with a row for each person in an experiment."""

    covariates: list[str] = []
    control: str | None = None
    columns: dict[UnitColumn, str] = {}
    in_money: bool = False


class Readouts(Source):
    """Finished market-level tests."""

    also: list[str] = []  # further files of tests, each in its own layout
    columns: dict[TestColumn, str] = {}
    confidence: Annotated[float, Field(gt=0, lt=1)] | None = None
    in_money: bool = False
