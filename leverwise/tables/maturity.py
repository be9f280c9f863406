"""Outcomes that fill in over the weeks after they are first reported, as conversions do.

A week's age is how many periods it lies before the newest one with an outcome. A schedule gives the
share of the final outcome that is in at each age, and dividing by it completes the newest weeks.

Where the user states none, it is learned by the actuaries' chain ladder. A vintage is the newest
weeks' outcomes as one run saw them. Two vintages a period apart show how much each age grew.
"""

from itertools import pairwise

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, ratio
from leverwise.errors import counted
from leverwise.tables.periods import Calendar

AGES = 26  # that a vintage holds
VINTAGES = 10  # that are learned from
NEGLIGIBLE = 0.002  # growth of one age


def vintage_of(rows: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """`week, city, outcome` of the newest `rows`, `as_of` the last week that has an outcome."""
    known = rows.loc[rows["outcome"].notna(), ["week", "city", "outcome"]]
    as_of = known["week"].max()
    return known[known["week"] > calendar.shift(as_of, -AGES)].assign(as_of=as_of)


def learned_schedule(
    earlier: pd.DataFrame, newest: pd.DataFrame, calendar: Calendar, warnings: list[str]
) -> list[float]:
    """The schedule that the `earlier` vintages and the `newest` show; empty if they show none.

    A restatement also changes past weeks, but only once. So an age's growth is the median over
    pairs of vintages, with a pair of no growth added where that breaks a tie.
    """
    as_of = newest["as_of"].iloc[0]
    vintages = [rows for _, rows in earlier[earlier["as_of"] < as_of].groupby("as_of")] + [newest]
    pairs = [*pairwise(vintages)]
    growths = [_growth(*pair, calendar) for pair in pairs if _are_consecutive(*pair, calendar)]
    ties = [np.zeros(AGES)] * (max(len(growths) | 1, 3) - len(growths))
    usual = np.median(growths + ties, axis=0)
    ages = np.flatnonzero(np.abs(usual) > NEGLIGIBLE).max(initial=-1) + 1
    if pairs and _are_consecutive(*pairs[-1], calendar):
        warnings += _restated(growths[-1] - usual, len(growths) == 1, calendar)
    still_to_come = usual[:ages][::-1].cumsum()[::-1]
    return [float(share) for share in np.exp(-still_to_come)]


def shares_in(
    weeks: pd.Series, as_of: pd.Timestamp, schedule: list[float], calendar: Calendar
) -> pd.Series:
    """The share of its final outcome that each of the `weeks` has."""
    return calendar.between(weeks, as_of).map(dict(enumerate(schedule))).fillna(1.0)


def completion_warning(schedule: list[float], is_learned: bool, calendar: Calendar) -> str:
    """Tell the user which outcomes were scaled up, and by what schedule."""
    shares = ", ".join(f"{share:.0%}" for share in schedule[:4])
    if schedule[4:]:
        shares += " and so on"
    said = (
        f"Outcomes of the last {counted(len(schedule), calendar.noun)} are scaled to what they "
        f"will be when they have filled in. From the newest back, they are {shares} complete"
    )
    if is_learned:
        return f"{said}, as earlier runs have shown. `markets.maturity` overrides that."
    return f"{said}, as `markets.maturity` says."


def _are_consecutive(before: pd.DataFrame, after: pd.DataFrame, calendar: Calendar) -> bool:
    return bool(calendar.shift(before["as_of"].iloc[0], 1) == after["as_of"].iloc[0])


def _growth(before: pd.DataFrame, after: pd.DataFrame, calendar: Calendar) -> Floats:
    """The log of each age's growth (AGES,), over the cities that both vintages have."""
    both = before.merge(after, on=["week", "city"], suffixes=("", "_after"))
    ages = calendar.between(both["week"], both["as_of"].max())
    sums = both.groupby(ages)[["outcome", "outcome_after"]].sum().reindex(range(AGES))
    factor = ratio(sums["outcome_after"].to_numpy(), sums["outcome"].to_numpy(), 1.0)
    return np.log(np.where(factor > 0, factor, 1.0))


def _restated(unusual: Floats, is_first: bool, calendar: Calendar) -> list[str]:
    """A warning of the growth that no schedule explains."""
    changes = np.expm1(unusual[np.abs(unusual) > 5 * NEGLIGIBLE])
    if len(changes) < 2:
        return []
    said = (
        f"Since the last {calendar.noun}'s run, the outcomes of "
        f"{counted(len(changes), calendar.noun)} have been restated, by {changes.mean():+.0%} on "
        "average. The new figures are used."
    )
    advice = " If outcomes always fill in late, set `markets.maturity`, or the next run learns it."
    return [said + advice if is_first else said]
