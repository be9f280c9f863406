"""An advertiser whose campaigns come and go, and whose true returns are known.

Its curves are logarithms and its campaigns tire, so the product's own model is not the truth here.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import leverwise

# Each channel's typical marginal return, its platform's exaggeration, and its daily carry-over.
CHANNELS = {"search": (2.0, 3.0, 0.0), "social": (1.2, 1.5, 0.5), "video": (1.6, 0.6, 0.85)}
ORDER = 80.0  # what one conversion is worth
MOVE = 0.3
REFERENCE_WEEKS = 4


@dataclass
class Advertiser:
    """Arrays are (campaigns, days). `figures` says what the platforms report:

    money, conversions   what each campaign earned, exaggerated; or a Poisson count of that
    unrelated            amounts that have nothing to do with spend
    proportional         its spend times chance
    favourites           its spend times a factor of its own that means nothing, times chance
    """

    seed: int = 0
    cities: int = 1
    weeks: int = 104
    running: int = 8  # in each channel and city
    figures: str | None = "money"
    is_daily: bool = False
    spread: float = 0.7  # of the logarithms of the campaigns' sizes
    channels: tuple = tuple(CHANNELS)

    def __post_init__(self):
        rng = self.rng = np.random.default_rng(self.seed)
        count = 7 * self.weeks
        self.days = pd.date_range("2023-01-02", periods=count)
        step = 1 if self.is_daily else 7
        rows = []
        for city, channel, _ in np.ndindex(self.cities, len(self.channels), self.running):
            ends = np.unique([0, *(step * rng.integers(1, count // step, count // 300)), count])
            rows += [(city, channel, first, last) for first, last in pairwise(ends)]
        self.city, self.channel, first, last = np.array(rows).T
        truths = [CHANNELS.get(name, (1.5, 2.0, 0.2)) for name in self.channels]
        typical, inflation, self.kept = np.array(truths)[self.channel].T
        age = np.arange(count) - first[:, None]
        self.alive = (age >= 0) & (np.arange(count) < last[:, None])
        shape = self.alive.shape

        size = 40_000 * rng.lognormal(0, 0.4, self.cities)
        own = rng.lognormal(-(self.spread**2) / 2, self.spread, len(rows))
        self.usual = (0.12 / len(self.channels) * size[self.city] / self.running * own)[:, None]
        tiring = np.exp(-age.clip(min=0) * rng.uniform(0, 0.001, (len(rows), 1)))
        self.worth = (typical * rng.lognormal(0, 0.45, len(rows)))[:, None] * tiring
        together = self.wander(0.2, (self.cities, len(self.channels), count))[
            self.city, self.channel
        ]
        self.spend = self.usual * self.alive * together * self.wander(0.2, shape)
        self.earned = self.effect(self.spend)
        season = 1 + 0.1 * np.cos(2 * np.pi * np.arange(count) / 365)
        demand = size[:, None] * season * self.wander(0.015, (self.cities, count))
        self.revenue = demand * rng.lognormal(0, 0.03, demand.shape) + self.by_city(self.earned)

        claimed = self.earned * (inflation * rng.lognormal(0, 0.2, len(rows)))[:, None] * season
        chance = np.repeat(rng.lognormal(0, 0.4, (len(rows), count // step)), step, axis=1)
        self.reported = {
            "money": lambda: claimed * chance**0.5,
            "conversions": lambda: rng.poisson(claimed / ORDER).astype(float),
            "unrelated": lambda: claimed[self.alive].mean() * chance,
            "proportional": lambda: 4 * self.spend * chance,
            "favourites": lambda: self.spend * rng.lognormal(1, 0.5, (len(rows), 1)) * chance,
            None: lambda: np.full(shape, np.nan),
        }[self.figures]()

    def wander(self, size, shape):
        """It changes each week, and half remembers the week before."""
        shocks = self.rng.normal(0, size * np.sqrt(0.75), (*shape[:-1], self.weeks))
        return np.exp(lfilter([1], [1, -0.5], shocks)).repeat(7, axis=-1)

    def effect(self, spend, days=slice(None)):
        return 2 * self.worth[:, days] * self.usual * np.log1p(spend / self.usual)

    def by_city(self, earned):
        """What reaches each city's revenue on each day."""
        sums = np.zeros((self.cities, earned.shape[1]))
        for kept in np.unique(self.kept):
            own = self.kept == kept
            start = earned[own, :1]
            np.add.at(
                sums, self.city[own], lfilter([1 - kept], [1, -kept], earned[own] - start) + start
            )
        return sums

    def table(self):
        """A row for each campaign and date, with its city's revenue repeated."""
        step = 1 if self.is_daily else 7

        def summed(values):
            return values.reshape(len(values), -1, step).sum(axis=-1)

        which, date = summed(self.alive).nonzero()
        return pd.DataFrame(
            {
                "week": self.days[::step][date],
                "city": np.array([f"city {i}" for i in range(self.cities)])[self.city[which]],
                "channel": np.array(self.channels)[self.channel[which]],
                "campaign": np.char.add("c", np.arange(len(self.city)).astype(str))[which],
                "spend": summed(self.spend)[which, date].round(2),
                "claimed": summed(self.reported)[which, date].round(2),
                "revenue": summed(self.revenue)[self.city[which], date].round(2),
            }
        )

    def tests(self):
        """One for each channel: what half of its spend added everywhere, over six weeks."""
        rng = np.random.default_rng(self.seed)
        rows = []
        for i, name in enumerate(self.channels):
            first = len(self.days) - 7 * (10 + 7 * (i % 5))
            cut = np.zeros(self.spend.shape)
            cut[self.channel == i, first : first + 42] = 0.5
            lost = self.by_city(self.earned - self.effect(self.spend * (1 - cut)))
            lift = lost[:, first : first + 42].sum()
            rows.append(
                {"lever": name, "start": self.days[first], "end": self.days[first + 41]}
                | {"spend": (self.spend * cut).sum(), "lift": rng.normal(lift, 0.1 * lift)}
                | {"std_error": 0.1 * lift}
            )
        return pd.DataFrame(rows)

    def config(self, **budget):
        markets = {"outcome": "revenue", "levers": [*self.channels], "channel": "channel"}
        markets |= {"campaign": "campaign", "reported": "claimed"}
        budget = {"max_change": MOVE, "reference_weeks": REFERENCE_WEEKS} | budget
        return {"markets": markets, "budget": budget}

    def fit(self, **budget):
        return leverwise.fit(self.table(), self.config(**budget), readouts=self.tests())

    def truth(self, campaigns, budgets):
        """What each row of a plan's `campaigns` earns in a week at some budget, and its slope."""
        at = campaigns["campaign"].str[1:].astype(int).to_numpy()
        usual = 7 * self.usual[at, 0]
        worth = self.worth[at, -1]
        budgets = np.asarray(budgets)
        return 2 * worth * usual * np.log1p(budgets / usual), 2 * worth / (1 + budgets / usual)

    def grade(self, plan):
        """As shares of the attainable gain: what it earns, and what it promises beyond that.

        `keeping shares` is what its levers' budgets would earn with no move among campaigns.
        """
        rows = plan.campaigns
        reference = rows["reference"].to_numpy()
        now, slope = self.truth(rows, reference)
        steepest = self.truth(rows, 0 * reference)[1]
        usual = reference / (steepest / slope - 1)
        cheap, dear = 1e-3, 1e3
        for _ in range(60):
            price = np.sqrt(cheap * dear)
            best = (usual * (steepest / price - 1)).clip(*np.outer([1 - MOVE, 1 + MOVE], reference))
            cheap, dear = (price, dear) if best.sum() > reference.sum() else (cheap, price)
        sums = rows.groupby(["city", "lever"])[["budget", "reference"]].transform("sum")
        plans = (best, rows["budget"], reference * sums["budget"] / sums["reference"])
        attainable, gain, kept = ((self.truth(rows, each)[0] - now).sum() for each in plans)
        slope = self.truth(rows, rows["budget"])[1]
        return {
            "captured": gain / attainable,
            "keeping shares": kept / attainable,
            "overpromised": (plan.summary["gain"] - gain) / attainable,
            "coverage": ((rows["iob_low"] <= slope) & (slope <= rows["iob_high"])).mean(),
        }
