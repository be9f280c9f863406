"""Each budget's floor and ceiling: the user's own, and the default range around the reference.

Arrays are (buys,): see `Buys`.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from leverwise.arrays import Bools, Floats

MOST_GROWTH = 20.0  # times its reference: a budget beyond that is a slip of units, not a plan


@dataclass(frozen=True)
class Ranges:
    """A side that is not `stated` follows from the reference, and may give way to one that is."""

    floor: Floats
    ceiling: Floats
    floor_is_stated: Bools
    ceiling_is_stated: Bools
    is_booked: Bools  # fixed by a dated row of the limits table
    least: Floats  # zero, or minus infinity for a lever that may go below it
    most: Floats | float = np.inf  # what the limits on its campaigns leave

    @classmethod
    def around(cls, exact: Floats, decimals: int, move: float | None, is_signed: Bools) -> Self:
        """Within a share of the reference, both as it is published and before it was rounded.

        Args:
            exact: The reference.
            decimals: To which it is rounded.
            move: That share. With None a budget may go from zero to `MOST_GROWTH` times it.
            is_signed: Whether a budget may be below zero.
        """
        reference = exact.round(decimals)
        if move is None:
            floor = np.minimum(MOST_GROWTH * reference, 0)
            ceiling = np.maximum(MOST_GROWTH * reference, 0)
        else:
            both = np.stack([exact, reference])
            floor = np.minimum((both - move * np.abs(both)).max(axis=0), reference)
            ceiling = np.maximum((both + move * np.abs(both)).min(axis=0), reference)
        least = np.where(is_signed, -np.inf, 0.0)
        none = np.zeros(len(exact), bool)
        return cls(np.maximum(floor, least), ceiling, none, none, none, least)

    @classmethod
    def stated(cls, floor: Floats, ceiling: Floats) -> Self:
        """With every side the user's own."""
        every = np.ones(len(floor), bool)
        return cls(floor, ceiling, every, every, ~every, floor)

    def stating(self, floor: Floats, ceiling: Floats, books: bool = False) -> Self:
        """With these in their place, where they are not NaN. A side that they cross gives way.

        If it `books`, a budget that they fix is a booking.
        """
        has_floor = ~np.isnan(floor)
        has_ceiling = ~np.isnan(ceiling)
        return replace(
            self,
            floor=np.where(has_floor, floor, np.fmin(self.floor, ceiling)),
            ceiling=np.where(has_ceiling, ceiling, np.fmax(self.ceiling, floor)),
            floor_is_stated=self.floor_is_stated | has_floor,
            ceiling_is_stated=self.ceiling_is_stated | has_ceiling,
            is_booked=np.where(has_floor | has_ceiling, books & (floor == ceiling), self.is_booked),
        )

    def fixing(self, chosen: Bools, amounts: Floats) -> Self:
        """With the `chosen` budgets fixed at their `amounts`."""
        fixed = np.where(chosen, amounts, np.nan)
        return self.stating(fixed, fixed)

    def reaching(self, chosen: Bools, least: float, most: float, sizes: Floats) -> Self:
        """Widened as far as lets the `chosen` budgets sum to between `least` and `most`.

        No stated side moves, and no floor falls below what its lever allows. Budgets that are all
        zero share the money by their `sizes`.
        """
        rising = chosen & ~self.ceiling_is_stated
        weights = np.abs(self.ceiling) * rising
        if not weights.any():
            weights = sizes * rising
        ceiling = self.ceiling + _shared(least - self.ceiling[chosen].sum(), weights)
        ceiling = np.minimum(ceiling, self.most)
        weights = np.abs(self.floor) * (chosen & ~self.floor_is_stated)
        floor = self.floor - _shared(self.floor[chosen].sum() - most, weights)
        return replace(
            self, floor=np.maximum(floor, np.minimum(self.least, self.floor)), ceiling=ceiling
        )

    def narrowed(self, centre: Floats, move: float, reference: Floats) -> Self:
        """With each side that is not stated within a `move` of the allowed plan `centre`.

        A budget with no `reference` keeps its floor.
        """
        reach = move * np.abs(centre)
        floor = np.maximum(self.floor, centre - reach)
        ceiling = np.minimum(self.ceiling, centre + reach)
        return replace(
            self,
            floor=np.where(self.floor_is_stated | (reference == 0), self.floor, floor),
            ceiling=np.where(self.ceiling_is_stated, self.ceiling, ceiling),
        )


def _shared(gap: float, weights: Floats) -> Floats:
    """A `gap` shared by some `weights`; nothing if there is no gap, or nobody to take it."""
    if gap <= 0 or not weights.any():
        return np.zeros(len(weights))
    return gap * weights / weights.sum()
