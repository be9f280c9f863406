"""What the team knows of its levers, beside its tables. None of it counts as an experiment."""

from dataclasses import dataclass, field
from statistics import mode
from typing import Any

import pandas as pd

from leverwise.config import Config
from leverwise.config.tables import Markets
from leverwise.errors import InputError, suggest
from leverwise.inputs.holidays import is_country
from leverwise.tables.panel import Panel

FEWEST_READINGS = 4  # of a step
LONGEST = 3  # years, for which an effect is followed


@dataclass(frozen=True)
class Knowledge:
    """By the levers' names."""

    beliefs: dict[str, dict[str, Any]] = field(default_factory=dict)  # the keys set in `priors`
    changes: dict[str, list[str]] = field(default_factory=dict)  # days on which a return jumped
    commissions: list[str] = field(default_factory=list)  # spend that the outcome causes
    feeds: dict[str, list[str]] = field(default_factory=dict)  # the levers whose spend each raises
    countries: dict[str, str] = field(default_factory=dict)  # each city's ISO code
    step_beliefs: dict[str, dict[str, float]] = field(default_factory=dict)  # by the steps' names

    def countries_of(self, cities: pd.Index) -> pd.Index:
        """Each one's code. A new city is taken to lie where most do."""
        return cities.map(self.countries).fillna(mode(self.countries.values()))

    @property
    def believed(self) -> set[str]:
        """The levers with a belief about their return."""
        return {lever for lever, belief in self.beliefs.items() if "std_error" in belief}


def stated_knowledge(config: Config, panel: Panel) -> Knowledge:
    """What the configuration says, checked against the table's levers and calendar."""
    markets = config.markets
    schema = panel.schema
    calendar = schema.calendar
    beliefs = {name: b.model_dump(exclude_none=True) for name, b in config.priors.items()}
    step_beliefs = {name: beliefs.pop(name) for name in schema.steps if name in beliefs}
    named = {
        "priors": [*beliefs],
        "markets.changes": [*markets.changes],
        "markets.commissions": markets.commissions or [],
        "markets.feeds": [name for one, fed in markets.feeds.items() for name in (one, *fed)],
    }
    problems = [
        f"{key} names {name!r}, which is not a lever. {suggest(name, schema.levers)}"
        for key, names in named.items()
        for name in names
        if name not in schema.levers
    ]
    problems += [
        f"{key} names {name!r}, which markets.commissions says has no effect. Keep one."
        for key, names in named.items()
        for name in names
        if key != "markets.commissions" and name in named["markets.commissions"]
    ]
    problems += [
        f"markets.feeds has {name!r} both feeding and fed. Name only each path's two ends."
        for name in markets.feeds
        if any(name in fed for fed in markets.feeds.values())
    ]
    problems += [
        f"priors.{name} is of a step, which has only a `worth` and `lasts`. Take out `{key}`."
        for name, belief in step_beliefs.items()
        for key in belief.keys() - {"worth", "std_error", "lasts"}
    ]
    problems += [
        f"priors.{name} is of a lever, and only a step has a `worth`. Give an iob or an roi."
        for name, belief in beliefs.items()
        if "worth" in belief
    ]
    problems += [
        f"priors.{name}.step is {belief['step']!r}. Name a column of `markets.through`."
        for name, belief in beliefs.items()
        if "step" in belief and belief["step"] not in schema.steps
    ]
    longest = round(LONGEST * calendar.per_year)
    for lever, belief in config.priors.items():
        if belief.lasts and belief.lasts > longest:
            problems.append(
                f"priors.{lever}.lasts is {belief.lasts:g}, and effects are followed for "
                f"{longest} {calendar.noun}s. Give at most that."
            )
        for key, part in (("lasts", "carryover"), ("follows_demand", "confounding")):
            if getattr(belief, key) is not None and not getattr(config.model, part):
                problems.append(f"priors.{lever}.{key} needs `model.{part}`. Turn that on.")
    first, last = panel.history["week"].agg(["min", "max"])
    problems += [
        f"markets.changes.{lever} has {day}, and it takes results from before and after a change "
        f"to learn it. Give a day after {calendar.label(first)}, up to {calendar.label(last)}."
        for lever, days in markets.changes.items()
        for day in days
        if not first < calendar.day(day, f"markets.changes.{lever}") <= last
    ]
    problems += [
        f"priors.{lever}.roi is an average over past spend, and there has been none. Give an iob."
        for lever, column in zip(schema.levers, schema.spend_columns)
        if lever in config.priors and config.priors[lever].roi is not None
        if not panel.history[column].any()
    ]
    problems += [
        f"markets.through names {name!r}, which has fewer than {FEWEST_READINGS} different figures "
        "in the history. Take it out until it has more."
        for name, column in zip(schema.steps, schema.step_columns)
        if panel.history[column].nunique() < FEWEST_READINGS
    ]
    if problems:
        raise InputError(*problems)
    return Knowledge(
        beliefs=beliefs,
        step_beliefs=step_beliefs,
        changes={
            lever: [f"{calendar.day(day, f'markets.changes.{lever}'):%Y-%m-%d}" for day in days]
            for lever, days in markets.changes.items()
        },
        commissions=sorted(markets.commissions or []),
        feeds=markets.feeds,
        countries=_countries(markets, panel),
    )


def _countries(markets: Markets, panel: Panel) -> dict[str, str]:
    if markets.country is None:
        return {}
    schema = panel.schema
    if schema.period == "numbered":
        raise InputError(
            "markets.country needs dates, and the weeks are numbered. Give their dates."
        )
    codes = pd.Series(markets.country, panel.cities)
    if name := markets.country_column:
        column = {own: inner for inner, own in schema.labels().items()}[name]
        rows = pd.concat([panel.history, panel.future])
        codes = rows.groupby("city")[column].last().astype(str)
    for code in codes.unique():
        if not is_country(code):
            place = f"The column {name!r} has" if name else "markets.country is"
            raise InputError(
                f"{place} {code!r}, for which no holidays are known. Give an ISO code such as GB, "
                "or one with its region, such as US-CA."
            )
    return dict(codes.str.upper())
