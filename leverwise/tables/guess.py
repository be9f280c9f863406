"""A first configuration: each column's role, guessed from its name and its values."""

import json
import re
from dataclasses import dataclass
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from leverwise.config.tables import MAX_LEVERS, Source
from leverwise.errors import InputError
from leverwise.runtime import storage
from leverwise.tables import columns, spellings
from leverwise.tables.files import SUFFIXES
from leverwise.tables.table import Findings, Table, read_table

WEEK = "week|date|time|period"
CITY = "city|market|geo|store|region|dma|zone|area|location"
# In order of preference.
OUTCOMES = ("outcome|kpi", "booking|conversion", "sold|sales|revenue|gmv", "trip|order|ride|unit")
LEVER = "spend|cost|budget|discount|incentive|promo|bonus|coupon|reward|subsid|guarantee|campaign"
RATE = r"(^|[\W_])(per|rate|share|pct|price|control)([\W_]|$)"
# Such a column is an effect of spend. As context, it would take the credit for it.
RESULT = "impression|click|reach|session|visit|supply|hours|utili[sz]ation|profit|" + "|".join(
    OUTCOMES
)
ERRATIC = 0.5  # a lever's weekly change, over its size: one week is then too rough a reference

TEMPLATE = """\
# Guessed by `leverwise init`. Check the outcome and the levers, then run `leverwise check`.
markets:
  path: {path}
  week: {week}
  city: {city}
  outcome: {outcome}  # what to maximise
  levers: {levers}  # money that you decide
  context: {context}  # only what is known before the week starts
  # Not used: {unused}
{experiments}
budget:
  # total: 100000  # by default, the reference's total
  reference_weeks: {reference_weeks}  # the reference is the mean of a city's last so many weeks
  max_change: 0.3  # how far each budget may move from it
gate:
  # Without experiments, returns are only correlations, and every plan is held at the reference.
  allow_observational: false  # true: plan on correlations anyway
"""
WITH_EXPERIMENTS = """\
experiments:  # if treated users compete with the others, add a `marketplace` section
  path: {}
  covariates: []  # columns known before each experiment"""
WITHOUT_EXPERIMENTS = """\
# readouts:  # experiments' results: week, city, lever, iob, std_error
#   path: readouts.csv"""


@dataclass(frozen=True)
class Roles:
    week: str
    city: str
    outcome: str
    levers: list[str]
    context: list[str]
    unused: list[str]
    reference_weeks: int
    experiments: str | None  # the name of such a file beside the table


def guess(location: str) -> Roles:
    table = read_table(Source(path=location), [], Findings(), optional=None)
    dated = [name for name in table.columns if _is_dated(table, name)]
    if not dated:
        raise InputError(
            f"{table.name} has no column of dates. Add each row's week, as 2025-03-31."
        )
    week = (_matching(WEEK, dated) or dated)[0]
    others = [name for name in table.columns if name != week]
    text = pd.DataFrame({name: columns.names(table, name) for name in table.columns})
    numeric = [name for name in others if columns.is_numeric(table, name)]

    def merit(name: str) -> tuple[float, bool, bool]:
        """Each row should be one city's week, and nearly every pair of the two should be a row."""
        pairs = len(text[[week, name]].drop_duplicates())
        filled = pairs / max(text[week].nunique() * text[name].nunique(), 1)
        keyed = round(pairs / len(text), 2) * (filled > 0.2)
        return keyed, bool(_matching(CITY, [name])), name not in numeric

    city = max(others, key=merit, default=week)
    numeric = [name for name in numeric if name != city]
    values = pd.DataFrame(columns.numbers(table, numeric, needed=False))
    varying = [n for n in numeric if values[n].groupby(text[city].cat.codes).nunique().max() > 2]
    amounts = [name for name in varying if not _matching(RATE, [name])]
    if len(amounts) < 2:
        raise InputError(
            f"{table.name} needs a row for each city and week, with columns for the city, the "
            "outcome and the spend on each lever. Add those that it lacks."
        )
    size, spends = values.abs().mean(), _matching(LEVER, amounts)
    named = [n for hint in OUTCOMES for n in _matching(hint, amounts) if n not in spends]
    outcome = named[0] if named else size[amounts].idxmax()
    rest = [name for name in amounts if name != outcome]
    spends = (
        [n for n in spends if n in rest] or [n for n in rest if not _matching(RESULT, [n])] or rest
    )
    levers = [name for name in spends if size[name] > 1e-3 * size[spends].max()][:MAX_LEVERS]

    ahead = values[outcome].isna()
    filled = text.notna().assign(**{name: values[name].notna() for name in numeric})
    left = [name for name in others if name not in (city, outcome, *levers)]
    context = [
        name
        for name in left
        if filled[name].all()
        and name not in dated
        and (name in numeric or text[name].nunique() <= text[city].nunique())
        and not (name in numeric and (values[name].diff().dropna() == 1).all())
        and (
            ahead.any() or name not in varying or not _matching(RESULT, [name]) or "control" in name
        )
    ]
    spend = values[levers].groupby(text[city].cat.codes)
    erratic = np.any(spend.diff().abs().mean() > ERRATIC * size[levers])
    unused = [name for name in left if name not in context]
    return Roles(
        week, city, outcome, levers, context, unused, 13 if erratic else 1, _experiments(location)
    )


def configuration_text(roles: Roles, path: str) -> str:
    def quoted(value: str | list[str]) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(quoted, value))}]"
        bare = re.fullmatch(r"[\w./][\w./-]*", value) and value.lower() != "null"
        return value if bare else json.dumps(value, ensure_ascii=False)

    beside = "".join(path.rpartition("/")[:2]) + (roles.experiments or "")
    names = ("week", "city", "outcome", "levers", "context", "unused")
    return TEMPLATE.format(
        path=quoted(path),
        experiments=WITH_EXPERIMENTS.format(quoted(beside))
        if roles.experiments
        else WITHOUT_EXPERIMENTS,
        reference_weeks=roles.reference_weeks,
        **{name: quoted(getattr(roles, name)) for name in names},
    )


def _matching(pattern: str, names: list[str]) -> list[str]:
    return [name for name in names if re.search(pattern, name, re.IGNORECASE)]


def _experiments(location: str) -> str | None:
    beside = map(PurePosixPath, storage.children(storage.absolute(location).rpartition("/")[0]))
    return next((f.name for f in beside if f.stem == "experiments" and f.suffix in SUFFIXES), None)


def _is_dated(table: Table, column: str) -> bool:
    sample = [value for value in columns.distinct(table, column)[1][:50] if value]
    dated = [any(spellings.day(v, order) for order in spellings.DATE_ORDERS) for v in sample]
    return sum(dated) > 0.9 * len(dated)
