"""The one result of planning. It is frozen, and `summary.json` is made from it here alone."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self

import pandas as pd

from leverwise.arrays import Floats
from leverwise.planning.pacing import Goal, Pacing
from leverwise.planning.retrospect import Retrospect

Summary = dict[str, Any]  # what a result's JSON file holds; the manual lists the keys
MONEY = ["reference", "budget", "floor", "ceiling", "nudge"]  # the columns that hold amounts
WITH_INTERVALS = ("outcome", "own_outcome", "gain", "profit_gain")


@dataclass(frozen=True)
class Figure:
    """One of the posterior's figures. None includes a charge for caution."""

    value: float
    # "outcome" is in money where `markets.value` is set, and "own outcome" never is.
    unit: Literal["money", "outcome", "own outcome", "outcome per money"]
    span: Literal["planned weeks", "with later weeks"]
    against: Literal["reference", "no spend"] | None = None  # None for a level
    reach: float = math.nan  # half of its 90% interval, where it has one

    @property
    def low(self) -> float:
        return self.value - self.reach

    @property
    def high(self) -> float:
        return self.value + self.reach

    def within(self, reach: float) -> Self:
        """With an interval."""
        return replace(self, reach=reach)


@dataclass(frozen=True)
class Figures:
    """What a plan is expected to bring. Those of profit need `markets.value`."""

    outcome: Figure
    own_outcome: Figure
    reference_outcome: Figure
    gain: Figure
    average_return: Figure
    marginal_return: Figure
    profit: Figure | None = None
    whole_profit: Figure | None = None  # two plans' differ by just what their `profit_gain`s do
    profit_gain: Figure | None = None


@dataclass(frozen=True)
class Facts:
    """What was planned, the money, and what the model rests on."""

    week: str  # the first
    period: str
    cities: int
    outcome_name: str
    own_outcome_name: str
    display: dict[str, object]
    reference: str  # where it came from: see `budget.reference.Source`
    total: float
    spent: float  # already, within a fixed period
    reference_total: float
    moved: float
    most_seen: float  # the total if each budget spent the most that it ever has, within its limits
    experiments: int
    confounding: dict[str, float]
    pinned_levers: dict[str, str]
    commissions: list[str]
    outcome_floors: list[dict[str, Any]]
    exploration: dict[str, float] | None
    solver: dict[str, Any] | None
    smoothing: dict[str, Any]
    limits_digest: str  # of the limits table


@dataclass(frozen=True)
class Tables:
    """A brief plan leaves `frontier` and `next_experiments` empty."""

    calendar: pd.DataFrame
    levers: pd.DataFrame
    binding_limits: pd.DataFrame
    not_followed: pd.DataFrame
    flags: pd.DataFrame
    beliefs: pd.DataFrame
    recent: pd.DataFrame  # the outcomes that lead up to the forecast
    bookings: pd.DataFrame  # `week, city, lever` of the budgets that are committed
    frequencies: pd.DataFrame  # see `best_frequencies`
    outcomes: pd.DataFrame  # see `planning.outcomes`
    frontier: pd.DataFrame = field(default_factory=pd.DataFrame)
    next_experiments: pd.DataFrame = field(default_factory=pd.DataFrame)
    platforms: pd.DataFrame = field(default_factory=pd.DataFrame)  # see `planning.campaigns`


@dataclass(frozen=True)
class Score:
    """Budgets that were made by hand, beside the best ones within the limits."""

    best_outcome: float
    best_gain: float
    broken_limits: list[str]


@dataclass(frozen=True)
class Origin:
    """The registered model that a plan comes from."""

    status: Literal["promoted", "kept_champion", "held", "what_if"]
    model_version: int | None
    impact: dict[str, float] | None = None  # of that model's replayed plans, by unseen tests


@dataclass(frozen=True)
class Publication:
    """What a plan that is put out has besides. The last three come with some."""

    name: str
    run: str
    fingerprint: str
    pending: bool
    checks: list[dict[str, Any]]
    budget: dict[str, Any]  # the section that it was planned by
    changes: Summary | None
    share_moved: float  # from the plan in force: see `changes.share_moved`
    decision: str | None  # the one that it keeps to, in words
    candidate_version: int | None
    backtest: Summary | None = None
    monitor: Summary | None = None
    by_hand: Summary | None = None


@dataclass(frozen=True)
class Plan:
    """`cells` and `forecast` have the columns of `plan.csv` and `forecast.csv`."""

    cells: pd.DataFrame
    forecast: pd.DataFrame
    spend: Floats  # the budgets, as (markets, levers)
    yields: Floats  # what each unit of them is worth, once it is split among campaigns
    decimals: int
    facts: Facts
    figures: Figures
    tables: Tables
    goal: Goal
    pacing: Pacing | None
    warnings: tuple[str, ...]
    reasons: pd.DataFrame  # a row for each of the `cells`: see `planning.reasons`
    spent: pd.DataFrame  # `week, city, lever, spend` so far, within a fixed period
    curves: pd.DataFrame | None = None  # see `planning.curves`; a brief plan has none
    campaigns: pd.DataFrame | None = None  # those of `campaigns.csv`: see `planning.campaigns`
    score: Score | None = None
    past: Retrospect | None = None
    origin: Origin | None = None
    publication: Publication | None = None

    @cached_property
    def summary(self) -> Summary:
        """All of it as plain values, under the keys of `summary.json`."""
        summary: Summary = {}
        for part in (self.origin, self.facts, self.goal, self.score, self.publication):
            summary |= vars(part) if part else {}
        for name in ("backtest", "monitor", "by_hand"):
            if summary.get(name) is None:
                summary.pop(name, None)
        summary["figures"] = {}
        for name, figure in vars(self.figures).items():
            summary[name] = figure and figure.value
            if figure and name in WITH_INTERVALS:
                summary |= {f"{name}_low": figure.low, f"{name}_high": figure.high}
            if figure:
                summary["figures"][name] = {k: vars(figure)[k] for k in ("unit", "span", "against")}
        summary |= {name: table.to_dict("records") for name, table in vars(self.tables).items()}
        summary |= self.past.summary(summary["levers"]) if self.past else {}
        return summary | {"pacing": self.pacing and vars(self.pacing), "warnings": [*self.warnings]}
