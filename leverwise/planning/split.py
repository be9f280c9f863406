"""A plan's campaigns under one model and one set of limits: between its cells and their `Mix`."""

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
from leverwise.campaigns.mix import Mix
from leverwise.campaigns.reports import ELASTICITY, PLANNED, SPREAD, Reports
from leverwise.campaigns.sharing import in_cents, shared, sums
from leverwise.campaigns.trust import trust, worth
from leverwise.estimator.teacher import Teacher
from leverwise.optimizer.bonus import Bonus
from leverwise.planning.levers import mean_by_lever
from leverwise.tables.panel import Panel

POINTS = 13  # along each budget's range, at which the best split is found for the optimizer
UNKNOWN = {"worth": 1.0, "doubt": SPREAD, "trust": 0.0, "trust_error": 0.0, "reliability": 0.0}
UNKNOWN |= {"elasticity": ELASTICITY.mean, "reported_return": np.nan}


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
        parts = self.mix(plan.sum()).parts(self._amounts(plan))
        return in_cents(parts, self.group, self.limits.decimals)

    def yields(self, plan: Floats, total: float | None = None) -> Floats:
        """The effective spend for each unit of a `plan`, which is 1 where there are no campaigns.

        Both are (markets, levers). Ranges are those of its own `total`, unless another is given.
        """
        mix = self.mix(plan.sum() if total is None else total)
        return np.append(mix.yields(mix.parts(self._amounts(plan))), 1.0)[self.group_of_cell]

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

    @cached_property
    def group_of_cell(self) -> Ints:
        """(markets, levers), with -1 where there are no campaigns."""
        groups = pd.Index(self._buys).get_indexer(self.limits.buys.of_cell)
        return groups.reshape(self.limits.floor.shape)

    def mix(self, total: float) -> Mix:
        """With each campaign's range, in whole cents.

        With a `max_change` those lie around the reference. Without, they move with the `total`, as
        their lever's do.
        """
        total = round(float(total), self.limits.decimals)
        if total not in self._latest:
            self._latest.clear()
            self._latest[total] = self._mix(total)
        return self._latest[total]

    @cached_property
    def _latest(self) -> dict[float, Mix]:
        return {}

    def _mix(self, total: float) -> Mix:
        own = {
            name: self.rows[name].to_numpy(float) for name in ("share", "worth", "least", "most")
        }
        centre = self.rows["reference"].to_numpy()
        if self.limits.possible_totals:
            amounts = (self._usual_amounts * ratio(total, self.limits.total, 1.0)).clip(min=0)
            centre = shared(amounts, self.group, own["share"], own["least"], own["most"])
        cents = 10.0**self.limits.decimals
        low = np.ceil(centre * max(1 - self.move, 0) * cents - 1e-6) / cents
        high = np.floor(centre * (1 + self.move) * cents + 1e-6) / cents
        low, high = box(self.rows, low, np.maximum(low, high))
        # Nearly all the doubt about a split's gain is doubt about its platform.
        doubt = ratio(self.rows["trust_error"], self.rows["trust"])
        boldness = (1 + NormalDist().inv_cdf(self.risk) * doubt).clip(min=0) * self.may_move
        return Mix(
            group=self.group,
            believed=1 + boldness * (own["worth"] - 1),
            power=self.rows["elasticity"].to_numpy(float).clip(*PLANNED),
            low=low,
            high=high,
            **own,
        )

    @cached_property
    def _usual_amounts(self) -> Floats:
        return self._amounts(nearest_point(wanted(self.limits)))

    def _amounts(self, plan: Floats) -> Floats:
        return self.limits.buys.summed(plan)[self._buys]

    @cached_property
    def _buys(self) -> Ints:
        return self.rows["buy"].unique()
