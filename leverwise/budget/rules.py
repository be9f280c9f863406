"""From a scenario's rules to floors, ceilings and rows.

A rule on one budget takes the place of its floor or ceiling, but never of a booking. A rule on
several is a row on their sum, in which money that is already spent counts.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from leverwise.arrays import Bools, Floats
from leverwise.budget.limits import Limits
from leverwise.budget.ranges import Ranges
from leverwise.config.scenario import Rule
from leverwise.errors import InputError, suggest
from leverwise.tables.panel import EVERYWHERE
from leverwise.tables.periods import Calendar, Period, phrase


class Scope(NamedTuple):
    """A rule, with what it covers."""

    rule: Rule
    chosen: Bools  # (buys,) the planned budgets
    spent: float | None  # already, in its past weeks; None if it covers none

    @property
    def is_one_budget(self) -> bool:
        return self.chosen.sum() == 1 and self.spent is None

    def sides(self, decimals: int) -> tuple[float, float]:
        """The least and the most that its planned budgets may sum to."""
        left = round(self.rule.amount - (self.spent or 0.0), decimals)
        least = -np.inf if self.rule.bound == "at most" else left
        most = np.inf if self.rule.bound == "at least" else left
        return least, most


def subject(rule: Rule, period: Period) -> str:
    """What a rule bounds, as "Leeds / tv in the week of 2026-03-02"."""
    names = [name for name in (rule.city, rule.lever, rule.campaign) if name and name != EVERYWHERE]
    words = [" / ".join(names) or ("national buys" if rule.city else "all spend")]
    if rule.start and rule.start == rule.end:
        return f"{words[0]} in {phrase(period, rule.start)}"
    if rule.start:
        words.append(f"from {rule.start}")
    if rule.end:
        words.append(f"to the end of {phrase(period, rule.end)}")
    return " ".join(words)


def covered(rule: Rule, budgets: pd.DataFrame, calendar: Calendar) -> Bools:
    """Which rows of `week, city, lever` a rule sums. A national buy is in the city "all"."""
    chosen = np.ones(len(budgets), bool)
    if rule.city is not None:
        chosen &= budgets["city"].to_numpy() == rule.city
    if rule.lever is not None:
        chosen &= budgets["lever"].to_numpy() == rule.lever
    if rule.campaign is not None:  # a lever's own budget is no campaign's
        chosen &= "campaign" in budgets and budgets["campaign"].to_numpy() == rule.campaign
    if rule.start:
        chosen &= budgets["week"].to_numpy() >= calendar.day(rule.start, "A limit's start")
    if rule.end:
        chosen &= budgets["week"].to_numpy() <= calendar.day(rule.end, "A limit's end")
    return chosen


def scope_of(rule: Rule, buys: pd.DataFrame, spent: pd.DataFrame, calendar: Calendar) -> Scope:
    """What a rule covers.

    Args:
        rule: Any.
        buys: `week, city, lever` of each planned budget.
        spent: Likewise for the past weeks that it may cover, with their `spend`.
        calendar: The panel's.
    """
    for kind, name in (("city", rule.city), ("lever", rule.lever)):
        known = [*buys[kind].unique(), *spent[kind].unique()]
        if name is not None and name not in known:
            raise InputError(f"A limit names the {kind} {name!r}. {suggest(name, known)}")
    chosen = covered(rule, buys, calendar)
    past = spent["spend"][covered(rule, spent, calendar)]
    if not chosen.any() and past.empty:
        raise InputError(
            f"This plan has no budget for {subject(rule, calendar.period)}. Remove that limit, or "
            "change the period."
        )
    return Scope(rule, chosen, float(past.sum()) if len(past) else None)


def require_room(scope: Scope, name: str, limits: Limits) -> None:
    """Refuse a rule, so `name`d, that the money already spent has broken."""
    if scope.spent and scope.sides(limits.decimals)[1] < 0 and not limits.signed:
        raise InputError(
            f"The limit on {name} is below the {limits.money(scope.spent)} that is already spent, "
            "which counts in it. Raise it, or give it a later start."
        )


def with_single_budgets(
    ranges: Ranges, scopes: list[Scope], decimals: int, period: Period
) -> Ranges:
    """With the floor or the ceiling of each rule that is on one budget."""
    floor: Floats = np.full(len(ranges.floor), np.nan)
    ceiling = floor.copy()
    for scope in scopes:
        name = subject(scope.rule, period)
        least, most = scope.sides(decimals)
        lowest = np.minimum(ranges.least, ranges.floor)[scope.chosen].min(initial=0)
        if scope.rule.amount < 0 <= lowest and scope.rule.bound != "at least":
            raise InputError(f"The limit on {name} is below zero. Give zero or more.")
        if not scope.is_one_budget:
            continue
        buy = int(scope.chosen.argmax())
        if ranges.is_booked[buy]:
            if not least <= ranges.floor[buy] <= most:
                raise InputError(
                    f"The limit on {name} conflicts with its booking of {ranges.floor[buy]:,.2f}. "
                    "Remove the limit, or change the booking in the limits table."
                )
            continue
        if np.isfinite(least):
            floor[buy] = np.fmax(floor[buy], max(least, lowest))
        if np.isfinite(most):
            ceiling[buy] = np.fmin(ceiling[buy], most)
        if floor[buy] > ceiling[buy]:
            raise InputError(f"Two limits on {name} contradict each other. Remove one.")
    return ranges.stating(floor, ceiling)
