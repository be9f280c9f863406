"""The best split of each lever's budget among its campaigns, and what that split is worth.

A campaign's effect is `worth x share ^ (1 - p) x budget ^ p`, where p is its lever's elasticity. So
any split does what some other amount would do in today's shares: its `effective` spend. The fitted
model is asked about that amount, and so carry-over, the season and the intervals need nothing new.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Self

import numpy as np
import pandas as pd

from leverwise.arrays import Bools, Floats, Ints, ratio
from leverwise.budget.campaigns import box, wanted
from leverwise.budget.limits import Limits
from leverwise.budget.nearest import nearest_point
from leverwise.campaigns.reports import ELASTICITY, PLANNED, SPREAD, Reports
from leverwise.campaigns.sharing import in_cents, shared, sums
from leverwise.campaigns.trust import trust, worth
from leverwise.estimator.teacher import Teacher
from leverwise.optimizer.bonus import Bonus
from leverwise.planning.levers import mean_by_lever
from leverwise.tables.panel import Panel

POINTS = 13  # along each budget's range, at which the best split is found for the optimizer
STEEPEST = 10.0  # a campaign's return is not followed below this part of its share
UNKNOWN = {"worth": 1.0, "doubt": SPREAD, "trust": 0.0, "trust_error": 0.0, "reliability": 0.0}
UNKNOWN |= {"elasticity": float(ELASTICITY.mean()), "reported_return": np.nan}


@dataclass(frozen=True)
class Platforms:
    """The platforms' reports, and how far one model and the history bear each one out."""

    reports: Reports
    levers: pd.DataFrame  # see `campaigns.trust`

    @classmethod
    def of(cls, reports: Reports | None, panel: Panel, teacher: Teacher) -> Self | None:
        if reports is None:
            return None
        returns = mean_by_lever(teacher.iob(teacher.base_plan), teacher.base_plan)
        return cls(reports, trust(reports, panel, returns, teacher.response.lags()))


@dataclass(frozen=True)
class Split:
    """For one set of limits that has campaigns. Arrays are (rows,) unless they say otherwise."""

    limits: Limits
    rows: pd.DataFrame  # the limits' campaigns, with the columns of `UNKNOWN`
    move: float  # how far a campaign's budget may go, as a share
    risk: float  # the quantile of the gain to plan for
    # (markets, levers) what a unit of effective spend wins. Where that is 0, shares are kept.
    returns: Floats

    @classmethod
    def of(
        cls, limits: Limits, platforms: Platforms | None, move: float, risk: float, returns: Floats
    ) -> Self:
        rows = limits.campaigns
        assert rows is not None
        if platforms:
            rows = worth(rows, platforms.reports, platforms.levers)
        rows = rows.assign(**{name: np.nan for name in UNKNOWN if name not in rows}).fillna(UNKNOWN)
        # The fitted model's return is that of today's mix.
        mean = sums(rows["group"].to_numpy(), (rows["share"] * rows["worth"]).to_numpy())
        rows["worth"] /= mean[rows["group"]]
        return cls(limits, rows, move, risk, returns)

    def keeping_shares(self) -> Self:
        """With every campaign as near its share as the limits allow."""
        return replace(self, returns=0 * self.returns)

    def budgets(self, plan: Floats) -> Floats:
        """Each campaign's part of a `plan` (markets, levers), in whole cents."""
        return in_cents(self._parts(plan, plan.sum()), self.group, self.limits.decimals)

    def yields(self, plan: Floats, total: float | None = None) -> Floats:
        """The effective spend for each unit of a `plan`, which is 1 where there are no campaigns.

        Both are (markets, levers). Ranges are those of its own `total`, unless another is given.
        """
        parts = self._parts(plan, plan.sum() if total is None else total)
        by_buy = np.ones(len(self.limits.buys))
        by_buy[self._buys] = ratio(self._effective(parts), sums(self.group, parts), 1.0)
        return by_buy[self.limits.buys.of_cell].reshape(plan.shape)

    def slopes(self, budgets: Floats) -> Floats:
        """The effective spend that one more unit for each campaign adds, at these `budgets`."""
        own = self._column("share") * self._effective(budgets * self._is_running)[self.group]
        thinness = ratio(own, budgets, STEEPEST).clip(0, STEEPEST)
        return self._column("worth") * np.where(own > 0, thinness, 1.0) ** (1 - self._power)

    def bonus(self, limits: Limits) -> Bonus:
        """What the best split adds to each budget, over its range in some `limits`."""
        plans = np.linspace(limits.floor, limits.ceiling, POINTS)
        yields = np.array([self.yields(plan, limits.total) for plan in plans])
        return Bonus.through(plans, self.returns * plans * (yields - 1))

    def in_rows(self, cells: Floats) -> Floats:
        """Each campaign's lever's figure, from (markets, levers)."""
        return cells.ravel()[self.limits.buys.first[self.rows["buy"]]]

    @cached_property
    def group(self) -> Ints:
        return self.rows["group"].to_numpy()

    @cached_property
    def may_move(self) -> Bools:
        return self.in_rows(self.limits.pooled(self.returns)) > 0

    def ranges(self, total: float) -> tuple[Floats, Floats]:
        """Each campaign's floor and ceiling. They give way where its lever's own limits need it.

        With a `max_change` they lie around the reference. Without, they move with the `total`, as
        their lever's do.
        """
        total = round(float(total), self.limits.decimals)
        if total not in self._ranges:
            self._ranges.clear()
            self._ranges[total] = self._around(self._centres(total))
        return self._ranges[total]

    @cached_property
    def _ranges(self) -> dict[float, tuple[Floats, Floats]]:
        return {}

    def _centres(self, total: float) -> Floats:
        if not self.limits.possible_totals:
            return self._column("reference")
        amounts = (self._usual_amounts * ratio(total, self.limits.total, 1.0)).clip(min=0)
        ends = self._column("least"), self._column("most")
        return shared(amounts, self.group, self._column("share"), *ends)

    @cached_property
    def _usual_amounts(self) -> Floats:
        return self._amounts(nearest_point(wanted(self.limits)))

    def _around(self, centre: Floats) -> tuple[Floats, Floats]:
        cents = 10.0**self.limits.decimals
        low = np.ceil(centre * max(1 - self.move, 0) * cents - 1e-6) / cents
        high = np.floor(centre * (1 + self.move) * cents + 1e-6) / cents
        return box(self.rows, low, np.maximum(low, high))

    def _parts(self, plan: Floats, total: float) -> Floats:
        group = self.group
        amounts = self._amounts(plan)
        share = self._column("share")
        low, high = self.ranges(total)
        # Beyond what the ranges hold, campaigns share the rest as they do today.
        is_under = (amounts < sums(group, low))[group]
        is_over = (amounts > sums(group, high))[group]
        parts = shared(
            amounts.clip(min=0),
            group,
            np.where(is_under | is_over, share, self._weights),
            np.select([is_under, is_over], [self._column("least"), high], low),
            np.select([is_under, is_over], [low, self._column("most")], high),
        )
        # Budgets made by hand may break even the user's own limits, or be below zero.
        is_missed = ~np.isclose(sums(group, parts), amounts, rtol=1e-9, atol=self.limits.cent / 10)
        return np.where(is_missed[group], share * amounts[group], parts)

    @cached_property
    def _weights(self) -> Floats:
        """In these proportions all marginal returns are equal, once caution has had its say."""
        caution = -NormalDist().inv_cdf(self.risk)
        doubt = ratio(self._column("trust_error"), self._column("trust"))
        boldness = (1 - caution * doubt).clip(min=0) * self.may_move
        believed = 1 + boldness * (self._column("worth") - 1)
        return self._column("share") * believed ** (1 / (1 - self._power))

    def _effective(self, parts: Floats) -> Floats:
        """(groups,). Money for a campaign that a limit starts counts as any of its lever's does."""
        power = self._power
        effects = self._column("worth") * self._column("share") ** (1 - power) * abs(parts) ** power
        of_group = power[np.unique(self.group, return_index=True)[1]]
        running = np.sign(sums(self.group, parts)) * sums(self.group, effects) ** (1 / of_group)
        return running + sums(self.group, parts * ~self._is_running)

    def _amounts(self, plan: Floats) -> Floats:
        return self.limits.buys.summed(plan)[self._buys]

    def _column(self, name: str) -> Floats:
        return self.rows[name].to_numpy(float)

    @cached_property
    def _buys(self) -> Ints:
        return self.rows["buy"].unique()

    @cached_property
    def _power(self) -> Floats:
        return self._column("elasticity").clip(*PLANNED)

    @cached_property
    def _is_running(self) -> Bools:
        return self._column("share") > 0
