"""The posterior in the weeks to plan, with all but spend held fixed. It needs only NumPy.

Every figure that is reported of a plan comes from here. A market is one city in one planned week,
and spend comes as (markets, levers).

A plan is valued through time: each week's spend carries into the next, and after the last one spend
is back at its base. A single week that sets the next one's reference is the case in which nothing
comes after: it `is_held`, and valued as if it went on.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from leverwise.arrays import Z90, Bools, Floats, Ints, ratio
from leverwise.estimator import migration
from leverwise.estimator.carry import Carry
from leverwise.estimator.convergence import Status
from leverwise.estimator.link import Link, from_link, link_slope
from leverwise.estimator.response import STEP, Response
from leverwise.estimator.steady import Steady
from leverwise.tables.periods import Calendar

NEGLIGIBLE = 5e-4  # an adstock's weight
KEPT = 12  # valuations of a path, at the mode or in the draws


class Forecast(NamedTuple):
    """90% intervals for what the planned weeks will bring, noise included."""

    below: Floats  # (markets,) from the forecast down to the interval's lower end
    above: Floats
    total: float  # from the forecasts' sum to either end of its interval
    weekly: Floats  # likewise for each planned week's sum, in order


class Valued(NamedTuple):
    """One path of spend, at the mode or with an axis of draws in front."""

    linked: Floats  # (cities, weeks) its outcomes, on the link's scale
    gain: Floats  # its present value over the base spend's, in units of outcome


@dataclass(frozen=True)
class Teacher:
    """Its time axis starts one week before the planned ones, and may go on after them."""

    index: pd.DataFrame  # week, city: a row for each market
    city: Ints  # (markets,) positions on the axis of cities
    week: Ints  # (markets,) and on the time axis
    levers: list[str]
    link: Link
    response: Response  # at the posterior's mode
    # A `STEP` of the way toward each posterior draw. The posterior is Gaussian only to first order,
    # so a draw's deviation is the difference from the mode, over that step.
    perturbed: Response
    sizes: Floats  # (cities,) in units of outcome; zero where the outcome is no longer tracked
    base_spend: Floats  # (levers, cities, weeks): the reference, or in a past week the actual
    base_forecast: Floats  # (cities, weeks) at that spend, on the link's scale
    variance: Floats  # (cities, weeks) of the outcome around that forecast, on the link's scale
    total_variance: float  # of the planned weeks' summed outcome, in its own units
    least: Floats  # (levers, cities) the range of spend that training saw
    most: Floats
    # city, lever, residual, variance, leverage: how each marginal test differs from the estimator
    residuals: pd.DataFrame
    confounding: dict[str, float]  # these and the rest are the estimator's
    unidentified: dict[str, str]
    calibration: pd.DataFrame
    weekly_variance: Floats  # (weeks,) of each one's summed outcome
    beliefs: pd.DataFrame = field(default_factory=pd.DataFrame)
    credited: float = 0.0
    later_weeks: int = 0  # after the plan, in which its stocks still count
    others: "list[Teacher]" = field(default_factory=list)  # of the schema's `others`, in order
    frequencies: pd.DataFrame = field(default_factory=pd.DataFrame)  # see `best_frequencies`
    links: pd.DataFrame = field(default_factory=pd.DataFrame)  # see `step_links`
    suspected: list[str] = field(default_factory=list)
    patience: float = 1.0  # what an effect is worth if it comes one period later
    status: Status = "converged"

    from_format_1 = staticmethod(migration.teacher_of_format_1)
    from_format_2 = staticmethod(migration.teacher_of_format_2)
    from_format_3 = staticmethod(migration.teacher_of_format_3)

    @property
    def is_held(self) -> bool:
        return not self.later_weeks

    @property
    def unit(self) -> Floats:
        """Each cell's typical spend for a city of its size, as (markets, levers)."""
        return self.response.unit[:, self.city, self.week].T

    @property
    def base_plan(self) -> Floats:
        """The base spend in the planned markets, as (markets, levers)."""
        return self.base_spend[:, self.city, self.week].T

    def around(self, calendar: Floats) -> Self:
        """With another base: a `calendar` of (levers, cities, weeks), from the first planned week.

        Where it is shorter than the time axis, its last week goes on.
        """
        weeks = np.arange(self.base_spend.shape[-1] - 1).clip(max=calendar.shape[-1] - 1)
        path = np.concatenate([self.base_spend[..., :1], calendar[..., weeks]], axis=-1)
        return replace(
            self,
            base_spend=path,
            base_forecast=self._linked(self.response, path),
            others=[other.around(calendar) for other in self.others],
        )

    def discounted(self, yearly_rate: float, calendar: Calendar) -> Self:
        """With later effects at their present value, in every gain and return."""
        patience = (1 + yearly_rate) ** (-1 / calendar.per_year)
        others = [replace(other, patience=patience) for other in self.others]
        return replace(self, patience=patience, others=others)

    def paid_back(self, weeks: Ints) -> Floats:
        """The share of each lever's return that has come after so many `weeks`: (n, levers)."""
        lags = self.response.lags()
        come = (lags * self.patience ** np.arange(lags.shape[-1])).cumsum(axis=-1)
        return ratio(come[:, weeks.clip(max=come.shape[-1]) - 1].T, come[:, -1], 1.0)

    def take(self, markets: Ints | slice) -> Self:
        """With only these `markets`."""
        cities, city = np.unique(self.city[markets], return_inverse=True)
        return replace(
            self,
            index=self.index.iloc[markets].reset_index(drop=True),
            city=city,
            week=self.week[markets],
            response=self.response.of_cities(cities),
            perturbed=self.perturbed.of_cities(cities),
            **{n: getattr(self, n)[cities] for n in ("sizes", "base_forecast", "variance")},
            **{n: getattr(self, n)[:, cities] for n in ("base_spend", "least", "most")},
        )

    @cached_property
    def steady(self) -> Steady:
        """The planned markets, each as if its spend went on."""
        return self._steady(self.city, self.week, self.base_spend, 1.0)

    @cached_property
    def stocks(self) -> Steady:
        """The value through time in separate parts: a market for each row of `carry`'s stocks.

        A week's lift is weighted by the outcomes of the weeks that its lag kernel reaches.
        """
        if self.is_held:
            return self.steady
        kernel = self._present(self.response).lag_kernel
        slope = link_slope(self.link, from_link(self.link, self.base_forecast))
        reached = np.arange(slope.shape[1])[:, None] + np.arange(kernel.shape[1])
        slopes = np.column_stack([slope, slope.mean(axis=1)])  # the last stands for all later weeks
        echo = np.einsum("lk,ctk->lct", kernel, slopes[:, reached.clip(max=slope.shape[1])])
        weight = ratio(echo, kernel.sum(axis=1)[:, None, None] * slope, 1.0)
        base_stock = self.response.stock(self.base_spend) * self.response.unit
        return self._steady(*self._stock_rows, base_stock, weight)

    @cached_property
    def carry(self) -> Carry:
        """From a plan to the spend of `stocks`."""
        if self.is_held:
            return Carry.held(self.unit.shape)
        adstock = self.response.adstock
        levers = len(self.levers)
        row_at = np.full((len(self.sizes), self.base_spend.shape[-1] + adstock.shape[1]), -1)
        row_at[self._stock_rows] = np.arange(len(self.stocks.sizes))
        entries = []
        for lag, weights in enumerate(adstock.T):
            rows = row_at[self.city, self.week + lag]
            market, lever = np.nonzero((rows >= 0)[:, None] & (abs(weights) > NEGLIGIBLE))
            price = self.stocks.unit[rows[market], lever] / self.unit[market, lever]
            places = (each * levers + lever for each in (rows[market], market))
            entries.append((weights[lever] * price, *places))
        values, stock_at, spend_at = map(np.concatenate, zip(*entries))
        base = self.stocks.base_spend
        matrix = sparse.csr_array((values, (stock_at, spend_at)), (base.size, self.unit.size))
        return Carry(matrix, base - (matrix @ self.base_plan.ravel()).reshape(base.shape))

    def path(self, spend: Floats) -> Floats:
        """A plan within the base spend, as (levers, cities, weeks)."""
        path = self.base_spend.copy()
        path[:, self.city, self.week] = spend.T
        return path

    def outcome(self, spend: Floats) -> Floats:
        """Each market's outcome (markets,), with what earlier planned weeks still give."""
        linked = self._linked(self.response, self.path(spend))[self.city, self.week]
        return self.sizes[self.city] * from_link(self.link, linked)

    def outcome_alone(self, markets: Ints, spend: Floats, others: Floats) -> Floats:
        """The outcome in each of some `markets`, if its `spend` alone differs from the `others`."""
        path = self.path(others)
        city = self.city[markets]
        local, before = self._last_two_weeks(path, markets)
        change = local(np.stack([before[..., 0], spend.T], -1)) - local(before)
        linked = self._linked(self.response, path)[city, self.week[markets]] + change[0, :, 1]
        return self.sizes[city] * from_link(self.link, linked)

    def forecast(self, spend: Floats, counted: Bools) -> Forecast:
        """How far from `outcome` the weeks may turn out. Sums are of the `counted` (markets,)."""
        path = self.path(spend)
        linked = self._linked(self.response, path)[self.city, self.week]
        deviations = (self._linked(self.perturbed, path)[:, self.city, self.week] - linked) / STEP
        reach = Z90 * np.sqrt(self.variance[self.city, self.week] + deviations.var(axis=0))
        ends = linked + np.array([[-1], [0], [1]]) * reach
        below, above = np.diff(self.sizes[self.city] * from_link(self.link, ends), axis=0)
        weeks = np.unique(self.week)
        of_returns = (deviations * self._slope(linked) * counted) @ (self.week[:, None] == weeks)
        total = np.sqrt(self.total_variance + of_returns.sum(axis=1).var())
        weekly = np.sqrt(self.weekly_variance[weeks] + of_returns.var(axis=0))
        return Forecast(below, above, Z90 * float(total), Z90 * weekly)

    def outcome_slopes(self, spend: Floats, counted: Floats) -> Floats:
        """The derivative of `counted @ outcome(spend)` by each cell, as (markets, levers)."""
        path = self.path(spend)
        weights = np.zeros(self.base_forecast.shape)
        linked = self._linked(self.response, path)[self.city, self.week]
        weights[self.city, self.week] = counted * self._slope(linked)
        slopes = np.zeros(spend.shape)
        for week in np.unique(self.week):
            step = STEP * self.response.unit * (np.arange(path.shape[-1]) == week)
            rises = (self.response.effects(path, path + step) * weights).sum(axis=-1)
            at = self.week == week
            slopes[at] = (rises / step[..., week])[:, self.city[at]].T
        return slopes

    def gain(self, spend: Floats, before: Floats) -> float:
        """What a plan adds to the outcome of the plan `before`, in its own weeks and later ones."""
        if self.is_held:
            return float((self.steady.value(spend) - self.steady.value(before)).sum())
        return float(self._gain(self.response, spend, before))

    def gain_error(self, spend: Floats, before: Floats) -> float:
        """The posterior standard deviation of that gain."""
        if self.is_held:
            return float(self.steady.gain_deviations(spend, before).sum(axis=(1, 2)).std())
        return float(self._gain(self.perturbed, spend, before).std() / STEP)

    def weekly_gains(
        self, spend: Floats, before: Floats, iob: Callable[[Floats], Floats]
    ) -> Floats:
        """The part of a gain that each planned week's money brings, now or later: (..., weeks).

        It is the return along the straight way between the two plans (Aumann and Shapley, 1974).
        `iob` is this teacher's `iob`, or its `iob_draws`.
        """
        nodes, weights = np.polynomial.legendre.leggauss(3)
        move = spend - before
        mean = sum(w / 2 * iob(before + (1 + node) / 2 * move) for node, w in zip(nodes, weights))
        return (mean * move).sum(axis=-1) @ (self.week[:, None] == np.unique(self.week))

    def cell_gains(self, plan: Floats, others: Floats) -> Floats:
        """What each cell adds in all weeks, if it alone goes from the `plan` to each of `others`.

        Those and the result are (plans, markets, levers).
        """
        moves = self.carry.moves(np.arange(len(plan)))
        reached = self.stocks.take(moves.stock)
        before = self.carry.stock(plan)[moves.stock]
        afters = (before + moves.weights * (other - plan)[moves.market] for other in others)
        return np.array([moves.summed(reached.cell_gains(before, a), len(plan)) for a in afters])

    def iob(self, spend: Floats) -> Floats:
        """Each cell's marginal return at the mode, whenever it comes: (markets, levers)."""
        return self.carry.returns(self.stocks.iob(self.carry.stock(spend)))

    def iob_draws(self, spend: Floats) -> Floats:
        """That under each posterior draw, as (draws, markets, levers)."""
        deviations = self.stocks.iob_deviations(self.carry.stock(spend))
        return self.iob(spend) + self.carry.returns(deviations)

    def iob_now(self, spend: Floats) -> Floats:
        """The part of the return that falls within the market's own week."""
        path = self.path(spend)
        local, before = self._last_two_weeks(path, np.arange(len(spend)))
        step = STEP * local.unit * [0, 1]
        slope = self._slope(self._linked(self.response, path)[self.city, self.week])
        return (local.effects(before, before + step)[..., 1] * slope / step[..., 1]).T

    @cached_property
    def _stock_rows(self) -> tuple[Ints, Ints]:
        """The city and week of each: the markets, then each city in each of the `later_weeks`."""
        last = np.flatnonzero(self.week == self.week.max())
        later = np.tile(last, self.later_weeks)
        lags = np.arange(1, self.later_weeks + 1).repeat(len(last))
        return np.append(self.city, self.city[later]), np.append(self.week, self.week[later] + lags)

    def _steady(self, city: Ints, week: Ints, base: Floats, weight: Floats | float) -> Steady:
        """In these cities and weeks, from a `base` and a `weight` on the lifts' time axis."""

        def held(response: Response) -> Response:
            weights = np.broadcast_to(weight, base.shape)[:, city, week, None]
            own = self._present(response).held(city, week)
            return replace(own, height=own.height * weights)

        names = self.index["city"].groupby(self.city).first()
        return Steady(
            cities=names.iloc[city].reset_index(drop=True),
            levers=self.levers,
            link=self.link,
            response=held(self.response),
            draws=partial(held, self.perturbed),
            sizes=self.sizes[city],
            base_spend=base[:, city, week].T,
            base_forecast=self.base_forecast[city, week],
        )

    def _last_two_weeks(self, path: Floats, markets: Ints) -> tuple[Response, Floats]:
        """The response in each market's week and the one before it, and the spend there."""
        city = self.city[markets]
        weeks = self.week[markets, None] + np.arange(-1, 1)
        local = self.response.window(city, weeks, path, self.response.stock(path))
        return local, path[:, city[:, None], weeks]

    def _linked(self, response: Response, path: Floats) -> Floats:
        """Outcomes on the link's scale, by this teacher's `response` or its `perturbed` one."""
        return self._valued(response, path).linked

    def _valued(self, response: Response, path: Floats) -> Valued:
        """The last few are kept: one answer asks often of its plan, and all of their reference."""
        key = response is self.response, path.tobytes()
        found = self._kept.pop(key, None) or self._value(response, path)
        self._kept[key] = found
        for old in [*self._kept][:-KEPT]:
            self._kept.pop(old, None)
        return found

    def _value(self, response: Response, path: Floats) -> Valued:
        """What comes after the time axis is summed in closed form."""
        base = self._base if response is self.response else self._perturbed_base
        now, present, later = map(np.subtract, self._responses(response, path), base)
        level = from_link(self.link, self.base_forecast)
        rise = from_link(self.link, self.base_forecast + present) - level
        gain = (rise.sum(-1) + link_slope(self.link, level).mean(axis=1) * later) @ self.sizes
        return Valued(self.base_forecast + now, gain)

    def _responses(self, response: Response, path: Floats) -> tuple[Floats, Floats, Floats]:
        """The outcome's (..., cities, weeks), its present value, and that of all later weeks."""
        saturation = response.saturation(response.stock(path))
        valued = self._present(response)
        now = response.at(path, saturation)[..., 0, :, :]
        present = now if valued is response else valued.at(path, saturation)[..., 0, :, :]
        kernel = valued.lag_kernel
        left = kernel.sum(-1, keepdims=True) - kernel.cumsum(-1)  # after so many lags
        beyond = left[..., np.arange(path.shape[-1])[::-1].clip(max=kernel.shape[-1] - 1), None]
        later = valued.loading[..., 0, :, :, :] * ((valued.height * saturation) @ beyond)
        return now, present, later.sum((-3, -1))

    @cached_property
    def _kept(self) -> dict[tuple[bool, bytes], Valued]:
        return {}

    @cached_property
    def _base(self) -> tuple[Floats, Floats, Floats]:
        return self._responses(self.response, self.base_spend)

    @cached_property
    def _perturbed_base(self) -> tuple[Floats, Floats, Floats]:
        return self._responses(self.perturbed, self.base_spend)

    def _slope(self, linked: Floats) -> Floats:
        """Each market's outcome for one unit of the link."""
        return self.sizes[self.city] * link_slope(self.link, from_link(self.link, linked))

    def _gain(self, response: Response, spend: Floats, before: Floats) -> Floats:
        """A change's present value."""
        after, earlier = (self._valued(response, self.path(plan)) for plan in (spend, before))
        return after.gain - earlier.gain

    def _present(self, response: Response) -> Response:
        """With each effect at its present value, as of the week of the spend."""
        if self.patience == 1:
            return response
        adstock, kernel = (
            each * self.patience ** np.arange(each.shape[-1])
            for each in (response.adstock, response.lag_kernel)
        )
        return replace(response, lag_kernel=kernel * adstock.sum(-1, keepdims=True))
