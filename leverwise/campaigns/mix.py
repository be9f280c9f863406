"""The best split of each budget among its campaigns, and what that split is worth.

A campaign's effect is `worth x share ^ (1 - power) x budget ^ power`. So any split does what some
other amount would do in today's shares: its `effective` spend. The fitted model is asked about that
amount, and so carry-over, the season and the intervals need nothing new.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from leverwise.arrays import Floats, Ints, ratio
from leverwise.campaigns.sharing import shared, sums

STEEPEST = 10.0  # a campaign's return is not followed below this part of its share


@dataclass(frozen=True)
class Mix:
    """A group is one lever's budget in one market. Arrays are (campaigns,), in order of group."""

    group: Ints
    share: Floats  # of its group's reference; 0 for a campaign that a limit starts
    worth: Floats  # its marginal return over its group's, in those shares
    believed: Floats  # that worth as it is acted on, after caution; 1 where shares are kept
    power: Floats  # the same throughout a group, between 0 and 1
    low: Floats  # its range, which gives way where the group's amount needs it
    high: Floats
    least: Floats  # what the user's limits allow, which does not
    most: Floats

    def take(self, groups: Ints) -> tuple[Self, Ints]:
        """With these `groups`, which may repeat, numbered anew; and their campaigns' places."""
        counts = np.bincount(self.group)[groups]
        group = np.repeat(np.arange(len(groups)), counts)
        within = np.arange(len(group)) - (counts.cumsum() - counts)[group]
        places = np.searchsorted(self.group, groups)[group] + within
        taken = {name: values[places] for name, values in vars(self).items()}
        return replace(type(self)(**taken), group=group), places

    def parts(self, amounts: Floats) -> Floats:
        """Each group's amount (groups,), split so that marginal returns are as equal as may be."""
        group = self.group
        is_under = (amounts < sums(group, self.low))[group]
        is_over = (amounts > sums(group, self.high))[group]
        best = self.share * self.believed ** (1 / (1 - self.power))
        parts = shared(
            amounts.clip(min=0),
            group,
            np.where(is_under | is_over, self.share, best),
            np.select([is_under, is_over], [self.least, self.high], self.low),
            np.select([is_under, is_over], [self.low, self.most], self.high),
        )
        # Budgets made by hand may break even the user's own limits, or be below zero.
        is_missed = ~np.isclose(sums(group, parts), amounts, rtol=1e-9, atol=1e-9)
        return np.where(is_missed[group], self.share * amounts[group], parts)

    def yields(self, parts: Floats) -> Floats:
        """Each group's effective spend for each unit of its money: (groups,).

        Money for a campaign that a limit starts counts as any of its lever's does.
        """
        effective = self._of_running(parts) + sums(self.group, parts * (self.share == 0))
        return ratio(effective, sums(self.group, parts), 1.0)

    def slopes(self, parts: Floats) -> Floats:
        """The effective spend that one more unit for each campaign adds."""
        own = self.share * self._of_running(parts)[self.group]
        thinness = ratio(own, parts, STEEPEST).clip(0, STEEPEST)
        return self.worth * np.where(own > 0, thinness, 1.0) ** (1 - self.power)

    def _of_running(self, parts: Floats) -> Floats:
        effects = self.worth * self.share ** (1 - self.power) * abs(parts) ** self.power
        power = sums(self.group, self.share * self.power)
        return np.sign(sums(self.group, parts)) * sums(self.group, effects) ** (1 / power)
