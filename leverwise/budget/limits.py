"""The set of allowed plans, and its one unit of money."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, SupportsInt

import numpy as np
import pandas as pd
from scipy import sparse

from leverwise.arrays import Bools, Floats, Ints
from leverwise.budget.national import Buys
from leverwise.tables.panel import EVERYWHERE
from leverwise.tables.periods import Calendar, Period

CENTS = 2
FINEST = 7  # further decimal places, at most


@dataclass(frozen=True)
class Row:
    """`lower <= weights @ plan.flat[cells] <= upper`."""

    name: str
    cells: list[int]
    weights: list[float]
    lower: float = -np.inf
    upper: float = np.inf


@dataclass(frozen=True)
class Limits:
    """Arrays are (markets, levers), where a market is a city in one week."""

    index: pd.DataFrame  # a row for each market: city, and week if there is one
    levers: list[str]
    reference: Floats
    floor: Floats
    ceiling: Floats
    total: float
    rows: list[Row] = field(default_factory=list)
    decimals: int = CENTS
    # Each national buy's share in each market, (markets,), which add up to 1 in each week.
    national: dict[str, Floats] = field(default_factory=dict)
    # These three are (buys,): see `Buys`.
    steps: Floats | None = None  # the most that each may differ from its own of the week before
    min_buy: Floats | None = None  # zero where there is no such rule
    round_to: Floats | None = None
    period: Period = "week"
    spent: float = 0.0  # already, within a fixed period. The `total` is what remains.
    warnings: list[str] = field(default_factory=list)  # of limits that had to give way
    missed_total: str = ""  # why the total is not the one that was asked for, if it is not
    signed: list[str] = field(default_factory=list)  # the levers that may go below zero
    booked: Bools | None = None  # (buys,) fixed by a dated row of the limits table
    # Where no `max_change` is set: the totals that the user's own limits allow, and the (cells,)
    # whose ranges would move with the total.
    possible_totals: tuple[float, float] | None = None
    follows_total: Bools | None = None
    campaigns: pd.DataFrame | None = None  # within the buys: see `CampaignTerms`

    @cached_property
    def buys(self) -> Buys:
        """The budgets that can be chosen."""
        return Buys.of(self.index, self.levers, self.national)

    @cached_property
    def budgets(self) -> pd.DataFrame:
        """`week, city, lever` of each buy. A national one is in the city "all"."""
        rows = self.table().iloc[self.buys.first].reset_index(drop=True)
        return rows.assign(city=rows["city"].mask(rows["lever"].isin(self.national), EVERYWHERE))

    @cached_property
    def successions(self) -> tuple[Ints, Ints]:
        """The buys that have a step to keep, and each one's own of the week before."""
        if self.steps is None:
            return np.zeros(0, int), np.zeros(0, int)
        in_time = self.budgets.reset_index().sort_values("week")
        before = in_time.groupby(["city", "lever"])["index"].shift()
        before = before.sort_index().where(np.isfinite(self.steps)).dropna()
        return before.index.to_numpy(), before.to_numpy(int)

    @property
    def has_lots(self) -> bool:
        """Whether there are minimum buys or round amounts."""
        return self.min_buy is not None

    def lots(self) -> tuple[Floats, Floats]:
        """Each buy's minimum and its round amount; zero where it has none."""
        if self.min_buy is None or self.round_to is None:
            return np.zeros(len(self.buys)), np.zeros(len(self.buys))
        return self.min_buy, self.round_to

    def without_lots(self) -> Self:
        """The limits that are linear."""
        return replace(self, min_buy=None, round_to=None) if self.has_lots else self

    def with_ranges(self, floor: Floats, ceiling: Floats, total: float) -> Self:
        """With each buy's `floor` and `ceiling` (buys,), tightened to whole units.

        The unit is made finer only if the total, or some range, could not be kept otherwise.
        """
        for places in range(self.decimals, self.decimals + FINEST):
            low = _up(floor, places)
            high = -_up(-ceiling, places) + 0.0
            is_exact = np.isclose(round(total, places), total, rtol=1e-9, atol=0)
            is_lost = floor.sum() <= total <= ceiling.sum() and not low.sum() <= total <= high.sum()
            if (low <= high).all() and is_exact and (not is_lost or places >= self.decimals + 4):
                break
        else:
            low = floor.round(places)
            high = ceiling.round(places)
        low = self.buys.split(low, places).reshape(self.floor.shape)
        high = self.buys.split(high, places).reshape(self.floor.shape)
        amount = round(float(total), places)
        return replace(
            self, floor=low, ceiling=np.maximum(low, high), total=amount, decimals=places
        )

    def with_box(self, changed: Bools, floor: Floats, ceiling: Floats) -> Self:
        """With another `floor` and `ceiling` for the `changed` buys. All three are (buys,)."""
        cells = changed[self.buys.of_cell].reshape(self.floor.shape)
        floor, ceiling = _up(floor, self.decimals), -_up(-ceiling, self.decimals)
        ends = (np.where(changed, end, 0) for end in (np.minimum(floor, ceiling), ceiling))
        low, high = (self.buys.split(end, self.decimals).reshape(cells.shape) for end in ends)
        low = np.where(cells, low, self.floor)
        high = np.where(cells, np.maximum(low, high), self.ceiling)
        return replace(self, floor=low, ceiling=high)

    @property
    def cent(self) -> float:
        """The least amount of money that a plan can hold."""
        return 10.0**-self.decimals

    def within(self, low: Floats, high: Floats) -> Self:
        """With floors of at least `low` and ceilings of at most `high`, in whole units."""
        floor = self.buys.summed(self.floor)
        ceiling = self.buys.summed(self.ceiling)
        low = np.maximum(self.buys.summed(low), floor)
        high = np.minimum(self.buys.summed(high), ceiling)
        return self.with_box((low > floor) | (high < ceiling), low, high)

    def system(self) -> tuple[sparse.csr_array, Floats, Floats]:
        """The total, the `rows` and then the steps: `lower <= matrix @ plan.ravel() <= upper`."""
        return self._system

    @cached_property
    def _system(self) -> tuple[sparse.csr_array, Floats, Floats]:
        size = self.floor.size
        cells = np.concatenate([np.arange(size), *(np.array(r.cells, int) for r in self.rows)])
        weights = np.concatenate([np.ones(size), *(row.weights for row in self.rows)])
        starts = np.cumsum([0, size, *(len(row.cells) for row in self.rows)])
        matrix = sparse.csr_array((weights, cells, starts), shape=(len(starts) - 1, size))
        lower = np.array([self.total, *(row.lower for row in self.rows)])
        upper = np.array([self.total, *(row.upper for row in self.rows)])
        if self.steps is None:
            return matrix, lower, upper
        later, earlier = self.successions
        changes = self.buys.summing[later] - self.buys.summing[earlier]
        steps = self.steps[later]
        return (
            sparse.vstack([matrix, changes], "csr"),
            np.append(lower, -steps),
            np.append(upper, steps),
        )

    def row_name(self, place: SupportsInt) -> str:
        """Of a row of the `system`."""
        row = int(place)
        if row <= len(self.rows):
            return self.rows[row - 1].name if row else "the total"
        cell = self.buys.first[self.successions[0][row - 1 - len(self.rows)]]
        return f"the largest step of {self.cell_name(cell, dated=True)}"

    def allows(self, plan: Floats) -> bool:
        """Whether a plan keeps the floors, ceilings and rows, to within half a cent."""
        slack = 0.5 * self.cent
        if (
            abs(plan.sum() - self.total) > slack
            or (plan.clip(self.floor, self.ceiling) != plan).any()
        ):
            return False
        if not self.rows and self.steps is None:
            return True
        matrix, lower, upper = self.system()
        sums = matrix @ plan.ravel()
        return bool((abs(sums.clip(lower, upper) - sums) <= slack).all())

    def cell_name(self, cell: SupportsInt, dated: bool = False) -> str:
        """Its city and lever. In a plan of several weeks, a `dated` name has its week too."""
        market, lever = divmod(int(cell), len(self.levers))
        city, name = self.index["city"].iloc[market], self.levers[lever]
        name = name if name in self.national or city == EVERYWHERE else f"{city} / {name}"
        if not dated or not self._has_several_weeks:
            return name
        return f"{name} in {Calendar(self.period).phrase(self.index['week'].iloc[market])}"

    @cached_property
    def _has_several_weeks(self) -> bool:
        return "week" in self.index and self.index["week"].nunique() > 1

    def pooled(self, returns: Floats) -> Floats:
        """Returns (..., markets, levers), with a national buy's as that of one more unit in all."""
        returns = returns.copy()
        for lever, shares in self.national.items():
            column = returns[..., self.levers.index(lever)]
            for at in self.index.groupby("week").indices.values():
                column[..., at] = (column[..., at] @ shares[at])[..., None]
        return returns

    def money(self, amount: float) -> str:
        return f"{amount + 0.0:,.{self.decimals}f}"

    def table(self, **columns: Floats) -> pd.DataFrame:
        """A row for each cell, with the given (markets, levers) arrays as columns."""
        keys = {name: own.array.repeat(len(self.levers)) for name, own in self.index.items()}
        keys["lever"] = np.tile(np.array(self.levers, object), len(self.index))
        return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})

    @classmethod
    def between(
        cls,
        index: pd.DataFrame,
        levers: list[str],
        reference: Floats,
        box: tuple[Floats, Floats],
        total: float,
        decimals: int = CENTS,
    ) -> Self:
        """With only a floor and a ceiling, each (markets, levers), and a total."""
        signed = np.array(levers)[(box[0] < 0).any(axis=0)].tolist()
        blank = cls(index, levers, reference, *box, total, decimals=decimals, signed=signed)
        return blank.with_ranges(box[0].ravel(), box[1].ravel(), total)


def decimals_for(amounts: Floats) -> int:
    """Cents, or enough places to keep four figures of the mean amount."""
    size = np.abs(amounts).sum() / max(np.count_nonzero(amounts), 1)
    return max(CENTS, 3 - int(np.floor(np.log10(size)))) if size else CENTS


def _up(amounts: Floats, places: int) -> Floats:
    """Round up, except by the error that binary fractions leave in a decimal amount."""
    units = amounts * 10.0**places
    return np.ceil(units - np.minimum(1e-6 + 4e-16 * np.abs(units), 0.4)) / 10.0**places + 0.0
