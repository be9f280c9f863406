"""What each platform's figures say of its campaigns, each against those that ran beside it.

    reported = level[city, week] x quality[campaign] x spend x (daily / usual) ^ (elasticity - 1)

`daily` is the week's spend for each day that it ran, and `usual` the campaign's mean of that. The
level takes up the season, late attribution and however much the platform exaggerates. So only
comparisons within one lever, city and week are ever used.
"""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from leverwise.arrays import Floats, Ints, ratio
from leverwise.campaigns.sharing import sums
from leverwise.tables.panel import Panel
from leverwise.tables.shapes.campaigns import CAMPAIGN

ROUNDS = 12
HALF_LIFE = 91  # days: audiences tire, so older figures count for less
# At first a campaign's bidding is still learning, and most of its conversions have not come in.
SETTLING = pd.Timedelta(days=7)
ELASTICITY = NormalDist(0.65, 0.25)  # of a campaign's figures to its spend, before any are seen
UNRELATED = NormalDist(0, 0.1)  # likewise, of figures that spend does not cause
PLANNED = (0.3, 0.85)  # bidding follows demand, which makes curves look straighter than they are
SPREAD = 0.5  # of the logarithms of the true returns of one lever's campaigns


@dataclass(frozen=True)
class Reports:
    """Of the levers and the campaigns for which a platform reports anything."""

    # city, lever, campaign, and:
    #   quality          its return at its `usual` daily spend over its neighbours', drawn toward 1
    #   reliability      the share of that difference which is more than chance, from 0 to 1
    #   reported_return  the platform's own figure for each unit of money, lately
    campaigns: pd.DataFrame
    # lever, elasticity, and:
    #   responds  the likelihood ratio, at most 1, that spend moves its figures at all
    #   luck      how far so few campaigns' true returns may follow their qualities by chance
    levers: pd.DataFrame
    # week, city, lever, and two sums over the campaigns, in money:
    #   alike   their effect, if each had the same marginal return at its usual spend
    #   apart   what their qualities add to that
    weeks: pd.DataFrame

    @classmethod
    def of(cls, panel: Panel) -> Self | None:
        """None if no lever has figures for two campaigns that ran side by side."""
        assert panel.campaigns is not None
        rows = panel.campaigns[(panel.campaigns["days"] > 0) & (panel.campaigns["spend"] > 0)]
        # A blank is none, unless a campaign has nothing but blanks: then it is not measured.
        rows = rows[rows.groupby(CAMPAIGN, observed=True)["reported"].transform("count") > 0]
        launch = rows.groupby(CAMPAIGN, observed=True)["first"].transform("min")
        rows = rows.assign(
            reported=rows["reported"].fillna(0).clip(lower=0),
            is_settled=rows["last"] - launch >= SETTLING,
        )
        beside = rows.groupby(["city", "lever", "week"], observed=True)["reported"]
        rows = rows[(beside.transform("size") > 1) & (beside.transform("sum") > 0)]
        fits = [_Lever(own).tables() for _, own in rows.groupby("lever", observed=True)]
        if not fits:
            return None
        return cls(*(pd.concat(tables, ignore_index=True) for tables in zip(*fits)))


class _Lever:
    """One lever's rows, fitted by quasi-Poisson scoring. Arrays are (rows,) or (campaigns,)."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self.rows = rows
        self.campaign: Ints = rows.groupby(CAMPAIGN, observed=True).ngroup().to_numpy()
        self.week: Ints = rows.groupby(["city", "week"], observed=True).ngroup().to_numpy()
        self.reported = rows["reported"].to_numpy()
        self.spend = rows["spend"].to_numpy()
        days = rows["days"].to_numpy(float)
        self.usual = sums(self.campaign, self.spend) / sums(self.campaign, days)
        self.log_pace = np.log(self.spend / days / self.usual[self.campaign])

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """Its part of each of `Reports`' three."""
        measured, error = self._measured_elasticity()
        weight = ELASTICITY.variance / (ELASTICITY.variance + error**2)
        elasticity = np.clip(ELASTICITY.mean + weight * (measured - ELASTICITY.mean), 0, 1.2)
        responds, does_not = (
            log_density(measured, each.mean, np.hypot(each.stdev, error))
            for each in (ELASTICITY, UNRELATED)
        )
        base = self._base(elasticity)
        noise = self._noise(base)

        # Qualities are drawn from one distribution, whose variance is learned with them.
        quality = np.ones(len(self.usual))
        variance = SPREAD**2
        for _ in range(ROUNDS):
            expected = base * self._level(base * quality[self.campaign])
            seen, chance = self._compared(expected, noise, np.ones(len(base)))
            # Its prior is as wide as it is large, and decides where figures are few.
            weights = np.append(0.5 / (variance + chance + 1e-9) ** 2, SPREAD**-4)
            excess = np.append((seen - 1) ** 2 - chance, SPREAD**2)
            variance = max(np.average(excess, weights=weights), 0.0)
            quality = 1 + ratio(variance, variance + chance) * (seen - 1)
        seen, chance = self._compared(
            expected, noise, self._recency * self.rows["is_settled"].to_numpy()
        )
        reliability = ratio(variance, variance + chance)

        earned = sums(self.campaign, self._recency * self.reported)
        campaigns = self._names(CAMPAIGN, self.campaign).assign(
            quality=1 + reliability * (seen - 1),
            reliability=reliability,
            usual=self.usual,
            reported_return=earned / sums(self.campaign, self._recency * self.spend),
        )
        pulls = self.usual**2 * (quality - 1)
        lever = campaigns[["lever"]][:1].assign(
            elasticity=elasticity,
            responds=np.exp(min(responds - does_not, 0)),
            luck=SPREAD * ratio(np.linalg.norm(pulls), pulls @ (quality - 1)),
        )
        weeks = self._names(["week", "city", "lever"], self.week).assign(
            alike=sums(self.week, base),
            apart=sums(self.week, base * (quality[self.campaign] - 1)),
        )
        return campaigns, lever, weeks

    def _base(self, elasticity: float) -> Floats:
        return self.spend * np.exp((elasticity - 1) * self.log_pace)

    def _level(self, expected: Floats) -> Floats:
        """For each row: its week's figures over those `expected` of it."""
        return ratio(sums(self.week, self.reported), sums(self.week, expected))[self.week]

    def _fitted(self, start: Floats, rounds: int) -> Floats:
        """Scaled by turns until it has each week's reported sum, and each campaign's."""
        for _ in range(rounds):
            start = start * self._level(start)
            own = ratio(sums(self.campaign, self.reported), sums(self.campaign, start))
            start = start * own[self.campaign]
        return start

    def _measured_elasticity(self) -> tuple[float, float]:
        """With its standard error. Only a campaign's own changes, against its neighbours', tell."""
        elasticity = ELASTICITY.mean
        fitted = self._base(elasticity)
        pace = self.log_pace
        for _ in range(ROUNDS):
            fitted = self._fitted(fitted, 1)
            for group in (self.week, self.campaign):
                pace = pace - ratio(sums(group, fitted * pace), sums(group, fitted))[group]
            information = fitted @ pace**2
            if information < 1e-6 * fitted.sum():  # budgets have kept their proportions
                return ELASTICITY.mean, 1e3
            scores = pace * (self.reported - fitted)
            step = float(np.clip(scores.sum() / information, -0.5, 0.5))
            elasticity += step
            fitted = fitted * np.exp(step * pace)
        variance = max(scores @ scores, np.square(sums(self.campaign, scores)).sum())
        return elasticity, float(np.sqrt(variance / self._freedom) / information)

    @property
    def _freedom(self) -> float:
        """The share of the rows that the levels and the qualities do not use up."""
        return max(1 - (self.week.max() + self.campaign.max() + 1) / len(self.week), 0.02)

    def _noise(self, base: Floats) -> Floats:
        """A figure's variance is `a x mean + b x mean^2`, for counting and for all else: (a, b)."""
        fitted = self._fitted(base, ROUNDS)
        own = [ratio(fitted, sums(group, fitted)[group]) for group in (self.week, self.campaign)]
        free = (1 - own[0]) * (1 - own[1])
        terms = np.column_stack([fitted, fitted**2]) * free[:, None]
        squares = (self.reported - fitted) ** 2
        # Where some rows earn nothing, the smallest figure is at most one conversion's.
        least = np.array([self.reported[self.reported > 0].min() * (self.reported == 0).any(), 0])
        if not terms.any():  # every campaign has one figure, so chance may be all there is
            return np.maximum(least, [0, 1])
        weights = ratio(1, fitted * (fitted + fitted.mean()))
        for _ in range(3):
            noise = nnls(terms * weights[:, None], squares * weights)[0]
            weights = ratio(1, fitted * (noise[0] + noise[1] * fitted))
        return np.maximum(least, noise)

    def _compared(self, expected: Floats, noise: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Each campaign's figures over those `expected`, and the variance that chance gives."""
        whole = sums(self.campaign, weights * expected)
        variance = sums(self.campaign, weights**2 * expected * (noise[0] + noise[1] * expected))
        seen = ratio(sums(self.campaign, weights * self.reported), whole, 1.0)
        return seen, ratio(variance, whole**2, np.inf)

    @cached_property
    def _recency(self) -> Floats:
        weeks = self.rows["week"]
        age = (weeks.groupby(self.campaign).transform("max") - weeks).dt.days
        return 0.5 ** (age.to_numpy() / HALF_LIFE)

    def _names(self, columns: list[str], group: Ints) -> pd.DataFrame:
        names = self.rows[columns].iloc[np.unique(group, return_index=True)[1]]
        return names.astype({c: object for c in columns if c != "week"}).reset_index(drop=True)


def log_density(value: Any, mean: float, deviation: Any) -> Any:
    """A normal distribution's, but for a constant. SciPy's would add its import to each command."""
    return -0.5 * ((value - mean) / deviation) ** 2 - np.log(deviation)
