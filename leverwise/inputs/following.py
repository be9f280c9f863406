"""Spend that rises when demand does, such as brand search, retargeting or a commission.

Such a lever would seem to bring much of the outcome. It shows in the quick changes of the two: the
spend moves about as much as the outcome, where a budget moves many times as much as what it brings.

A `follower` keeps a return, which history cannot tell: see `estimator/terms/confounding.py`. A
commission is the extreme. It follows the outcome itself, with all that the other levers add to it,
so it has no return, and its ups and downs must explain nothing.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, ratio
from leverwise.inputs.knowledge import Knowledge
from leverwise.tables.panel import Schema

# Of the outcome to the whole budget. Where returns fall with the root of spend, a budget with this
# elasticity brings the whole outcome. No lever is believed to have more than its share of it.
WHOLE_ELASTICITY = 0.5
# Spend that follows demand moves up to twice as much as it. From three times, it is a budget.
PROPORTIONATE = (2.0, 3.0)
LIKELY = 2.0  # standard errors
SURE = 4.0  # likewise
COMMISSION_ELASTICITY = 0.3  # of the outcome within the week: beyond what any one lever has
STEADY = 0.1  # how far a commission's rate strays from the usual, in three weeks of four
PROPORTION = 0.5  # the least that a commission moves with the outcome, where in full it is 1
TRIMMED = 0.025  # of the changes at each end, so that a few holidays on which all leap do not count
UNVARIED = 1e-6  # a standard deviation of log spend that only rounding gives
LINEAR_BELOW = 0.1  # of a column's usual size: its log turns linear, so that zero is allowed


class Changes(NamedTuple):
    """Quick changes in logs, less what context explains of them."""

    outcome: Floats  # (rows,)
    spends: Floats  # (rows, levers)
    lever: int  # the position of the one in question

    @property
    def spend(self) -> Floats:
        """That lever's, as (rows,)."""
        return self.spends[:, self.lever]

    @property
    def independent(self) -> float:
        """How many rows they are worth. Second differences overlap, so it is about half."""
        return max(len(self.outcome) - self.spends.shape[1] - 1, 0) / 2

    def by_others(self, changes: Floats) -> Floats:
        """The part of some `changes` (rows,) that the other levers' spend explains."""
        others = np.delete(self.spends, self.lever, axis=1)
        return others @ np.linalg.lstsq(others.T @ others, others.T @ changes)[0]


def followers(rows: pd.DataFrame, schema: Schema, knowledge: Knowledge) -> dict[str, float]:
    """The levers that move with the outcome by more than they could cause, in the screened `rows`.

    A commission is not among them, nor a lever of which the team has said how far it follows.

    Returns:
        For each, the elasticity that it would seem to have if it caused nothing, and rose in
        proportion to demand. That figure fades to zero as what the lever seems to cause becomes
        believable, so no small change in the data can switch it on.
    """
    totals = rows[schema.spend_columns].abs().sum().to_numpy()
    believable = WHOLE_ELASTICITY * ratio(totals, totals.sum())
    found = {}
    for (lever, changes), most in zip(_quick_changes(rows, schema).items(), believable):
        if lever in knowledge.commissions or "follows_demand" in knowledge.beliefs.get(lever, {}):
            continue
        outcome = changes.outcome - changes.by_others(changes.outcome)
        spend = changes.spend - changes.by_others(changes.spend)
        if not changes.independent or np.std(spend) < UNVARIED:
            continue
        elasticity = _slope(outcome, spend)
        error = np.std(outcome - elasticity * spend) / np.std(spend) / np.sqrt(changes.independent)
        excess = (elasticity - LIKELY * error) / most - 1
        if excess > 0:
            if_following = float(np.var(outcome) / np.var(spend))
            # Where the levers bring most of the outcome, a mere budget has a high elasticity too.
            is_proportionate = np.interp(_slope(spend, outcome), PROPORTIONATE, (1.0, 0.0))
            weight = min(float(excess), 1.0) * float(is_proportionate)
            if weight:
                found[lever] = weight * min(if_following, 1.0)
    return found


def commissions(
    rows: pd.DataFrame, schema: Schema, vouched: set[str], warnings: list[str]
) -> list[str]:
    """The levers that look like commissions in the screened `rows`, each with a warning.

    Those that tests or the configuration have `vouched` for are not.
    """
    changes = _quick_changes(rows, schema)
    columns = dict(zip(schema.levers, schema.spend_columns))
    found = [
        lever
        for lever, column in columns.items()
        if lever not in vouched and _has_steady_rate(rows, column)
        if _follows_the_outcome(changes[lever])
    ]
    if len(found) == len(schema.levers):  # there is no other lever to protect, and nothing to plan
        warnings.append(
            f"Every lever ({', '.join(map(repr, found))}) moves in proportion to the outcome, as a "
            "commission does. History cannot tell what such spend causes: only a test can."
        )
        return []
    for lever in found:
        rate = ratio(rows[columns[lever]].sum(), rows["outcome"].sum())
        warnings.append(
            f"{lever!r} moves in proportion to {schema.outcome!r}, at {rate:.3g} for each "
            "unit, as a commission does. It is taken to be caused by the outcome: it gets no "
            "credit, and stays as it was. List it in `markets.commissions` to confirm "
            "that, or set that key to [] if it is a lever."
        )
    return found


def _has_steady_rate(rows: pd.DataFrame, column: str) -> bool:
    """Whether a `column` of spend is nearly a fixed share of each city's outcome."""
    paid = rows[(rows[column] > 0) & (rows["outcome"] > 0) & ~rows["discounted"]]
    rate = np.log(paid[column] / paid["outcome"])
    wander = (rate - rate.groupby(paid["city"]).transform("median")).abs().quantile(0.75)
    return bool(len(paid) > len(rows) / 4 and wander < STEADY)


def _follows_the_outcome(changes: Changes) -> bool:
    """Whether spend moves in proportion to it, and also to the part that other levers bring."""
    elasticity = _slope(changes.outcome, changes.spend)
    proportion = _slope(changes.spend, changes.outcome)
    squared_correlation = elasticity * proportion
    is_sure = squared_correlation * changes.independent > SURE**2
    brought = changes.by_others(changes.outcome)
    pays_on_others = not brought.any() or _slope(changes.spend, brought) > PROPORTION
    in_proportion = elasticity > COMMISSION_ELASTICITY and proportion > PROPORTION
    return is_sure and in_proportion and pays_on_others


def _quick_changes(rows: pd.DataFrame, schema: Schema) -> dict[str, Changes]:
    """For each lever. Second differences leave out trend and season, which budgets follow too."""
    city = rows["city"]
    amounts = rows[["outcome", *schema.spend_columns]].mask(rows["discounted"], axis=0)
    usual = amounts.abs().mask(amounts == 0).groupby(city).transform("median").fillna(1.0)
    logs = np.arcsinh(amounts / usual / LINEAR_BELOW).join(rows[schema.number_columns])
    quick = logs.groupby(city).diff().groupby(city).diff().dropna()
    by_week = quick.groupby(rows["week"])
    # Cities are compared within a week, which leaves out what they all share. A national buy, like
    # a lone market, differs only from week to week.
    across_weeks = _beyond_context(by_week.mean(), amounts.shape[1])
    within_weeks = _beyond_context(quick - by_week.transform("mean"), amounts.shape[1])
    changes = {}
    for i, lever in enumerate(schema.levers):
        is_shared = city.nunique() == 1 or lever in schema.national
        table = across_weeks if is_shared else within_weeks
        changes[lever] = Changes(table[:, 0], table[:, 1:], i)
    return changes


def _beyond_context(changes: pd.DataFrame, count: int) -> Floats:
    """The first `count` columns, less what the later ones explain, and trimmed: (rows, count)."""
    amounts, context = np.split(changes.to_numpy(float), [count], axis=1)
    if not len(amounts):
        return amounts
    own = amounts - context @ np.linalg.lstsq(context, amounts)[0]
    return own.clip(*np.quantile(own, [TRIMMED, 1 - TRIMMED], axis=0))


def _slope(target: Floats, regressor: Floats) -> float:
    """Of a line through the origin; zero if the `regressor` is."""
    return float(ratio(target @ regressor, regressor @ regressor))
