"""Markets in a steady state: each one's spend as if it went on, with its whole effect.

Such markets are independent of each other, which is what the splines need. Spend is (..., markets,
levers), and results are in units of outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import pandas as pd

from leverwise.arrays import Floats, Ints
from leverwise.estimator.deviations import Deviations
from leverwise.estimator.link import Link, from_link, link_slope
from leverwise.estimator.response import STEP, Response


@dataclass(frozen=True)
class Steady:
    """Each market is one of its responses' cities, on a time axis of one week."""

    cities: pd.Series  # (markets,) their names
    levers: list[str]
    link: Link
    response: Response  # at the posterior's mode
    draws: Callable[[], Response] | None  # gives it a `STEP` of the way toward each draw
    sizes: Floats  # (markets,)
    base_spend: Floats  # (markets, levers)
    base_forecast: Floats  # (markets,) at that spend, on the link's scale

    @property
    def unit(self) -> Floats:
        """Each cell's typical spend for a city of its size, as (markets, levers)."""
        return self.response.unit[..., 0].T

    def take(self, markets: Ints | slice) -> Self:
        """With only these `markets`, and only the posterior's mode."""
        return replace(
            self,
            cities=self.cities.iloc[markets],
            response=self.response.of_cities(markets),
            draws=None,
            sizes=self.sizes[markets],
            base_spend=self.base_spend[markets],
            base_forecast=self.base_forecast[markets],
        )

    def value(self, spend: Floats) -> Floats:
        """Each market's forecast at its base spend, plus the whole effect of holding `spend`."""
        return self._outcome(self._linked(spend))

    def along(self, levers: list[int], others: Floats) -> Callable[[Floats], Floats]:
        """`value` as a function of spend (..., markets, n) on n `levers`, beside the `others`."""
        some = self.response.of_levers(levers)
        rest = self._linked(others) - _lift(some, others[:, levers])
        return lambda spend: self._outcome(rest + _lift(some, spend))

    def cell_gains(self, before: Floats, after: Floats) -> Floats:
        """What each cell adds if it alone goes from `before` to `after`: (markets, levers)."""
        linked = self._linked(before)
        return (
            self._outcome(linked + _effects(self.response, before, after)) - self._outcome(linked)
        ).T

    def iob(self, spend: Floats) -> Floats:
        """The marginal return at the posterior's mode, per unit of money: (markets, levers)."""
        step = STEP * self.unit
        return (_effects(self.response, spend, spend + step) * self._slope(spend)).T / step

    def iob_deviations(self, spend: Floats) -> Floats:
        """That under each posterior draw, less the mode's: (draws, markets, levers)."""
        step = STEP * self.unit
        return self.gain_deviations(spend + step, spend) / step

    def gain_deviations(self, spend: Floats, before: Floats) -> Floats:
        """The gains over `before` in each draw, less the mode's: (draws, markets, levers)."""
        moved = self._deviations.of_effects(before, spend)
        return (moved * (self._slope((before + spend) / 2) / STEP)).swapaxes(-1, -2)

    @cached_property
    def _deviations(self) -> Deviations:
        assert self.draws is not None
        return Deviations.between(self.response, self.draws())

    @cached_property
    def _level(self) -> Floats:
        return self.base_forecast - _lift(self.response, self.base_spend)

    def _linked(self, spend: Floats) -> Floats:
        return self._level + _lift(self.response, spend)

    def _outcome(self, linked: Floats) -> Floats:
        return self.sizes * from_link(self.link, linked)

    def _slope(self, spend: Floats) -> Floats:
        """Each market's outcome for one unit of the link."""
        return self.sizes * link_slope(self.link, from_link(self.link, self._linked(spend)))


def _lift(response: Response, spend: Floats) -> Floats:
    """The outcome's response (..., markets) on the link's scale."""
    return response(spend.swapaxes(-1, -2)[..., None])[..., 0, :, 0]


def _effects(response: Response, before: Floats, after: Floats) -> Floats:
    """Each lever's own effect (..., levers, markets) on the link's scale."""
    return response.effects(before.T[..., None], after.T[..., None])[..., 0]
