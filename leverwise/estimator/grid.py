"""Rows of features as tensors. Cities and weeks are always the last two axes."""

from copy import copy
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from leverwise.arrays import Floats, Ints, ratio
from leverwise.estimator.link import Link, from_link, link_slope, to_link
from leverwise.estimator.scaling import Scaling, relative_prices
from leverwise.inputs.plans import plan_columns

Cities = slice | Tensor  # positions in a grid
BOUND = 6.0  # of every standardised regressor, so that no row has unbounded leverage


class Series(NamedTuple):
    """The outcome, one of several that it sums, or a step."""

    column: str
    link: Link
    size: Tensor  # (cities, 1)
    mix: Tensor  # (heads,) the sum of the heads that moves as it does, on its link's scale


class Grid:
    """Rows that have been through `screen`, on every city and week between their first and last.

    Where a city has no row, or its row is discounted, `observed` is false. A missing week repeats
    the spend and the context of the one before.
    """

    def __init__(self, scaling: Scaling, rows: pd.DataFrame) -> None:
        schema = scaling.schema
        self.scaling = scaling
        self.calendar = schema.calendar
        city, self.cities = pd.factorize(rows["city"], sort=True)
        self.weeks = self.calendar.span(rows["week"].min(), rows["week"].max())
        self.at: tuple[Ints, Ints] = (city, self.weeks.get_indexer(rows["week"]))  # of each row
        self.known = pd.Index(scaling.cities).get_indexer(self.cities)  # -1 for a new city
        self.observed = self.placed(rows["outcome"].notna() & ~rows["discounted"]) > 0
        self.has_past = self.observed.cumsum(1) > self.observed.long()
        behind = self.calendar.between(self.weeks, pd.Timestamp(scaling.last_week))
        self.age = torch.tensor(np.asarray(behind) / self.calendar.per_year)  # (weeks,) in years

        self.size = torch.tensor(scaling.sizes_in(rows).to_numpy())[:, None]
        self.outcome = self.placed(rows["outcome"]).where(self.observed, self.size)
        linked = torch.tensor(to_link(scaling.link, (self.outcome / self.size).numpy()))
        sides = self.placed(np.log(rows[["demand", "supply"] if schema.sides else []]))
        series = rows.reindex(columns=[*schema.series.values()])
        known = self.placed(_newly_measured(series, rows["city"], schema.step_columns)) > 0
        stated = scaling.series_sizes
        sizes = self.size[None][:0] if stated is None else self.by_city(stated)
        self.shares, self.step_sizes = sizes.split([len(schema.outcomes), len(schema.steps)])
        parts, steps = self.placed(series).split([len(schema.outcomes), len(schema.steps)])
        slope = torch.tensor(link_slope(scaling.link, (self.outcome / self.size).numpy()))
        apart = ((parts - self.shares * self.outcome) / (self.size * slope))[:-1]
        # What the model explains: the outcome; demand and supply; each of several outcomes less its
        # usual share of the whole, but for the last, which the others settle; and each step.
        heads = [linked[None], sides, apart, (steps / self.step_sizes - 1).clamp(-BOUND, BOUND)]
        self.measured = (
            self.observed
            & torch.cat(  # where each of them is known
                [
                    self.observed.expand(1 + len(sides), -1, -1),
                    known[: len(apart)],
                    known[len(parts) :],
                ]
            )
        )
        self.heads = torch.cat(heads) * self.measured
        self.first_part = 1 + len(sides)  # places among the heads
        self.first_step = self.first_part + len(apart)

        self.unit = self.size * torch.tensor(scaling.typical)[:, None, None]
        price = self.carried(relative_prices(rows, schema, scaling.prices))
        self.priced_unit = self.unit * price.where(price > 0, 1.0)  # (levers, cities, weeks)
        frequency = self.placed(
            rows.reindex(columns=schema.frequency_columns) / scaling.frequencies
        )
        self.frequency = frequency.where(frequency > 0, 1.0)  # of some levers, over their usual
        self.centre = self.by_city(scaling.centre)
        # A commission follows the outcome, so its ups and downs must explain none of it.
        self.causes = torch.tensor(scaling.causes)[:, None, None]
        spend = self.carried(rows[schema.spend_columns])
        self.spend = spend.where(self.causes, self.centre * self.unit)
        budgets = rows.reindex(columns=plan_columns(schema, "plan"))
        self.planned = self.placed(budgets.notna()) * self.causes > 0
        self.budget = self.placed(budgets)

        numbers = rows[schema.number_columns].to_numpy() - scaling.number_mean
        self.numbers = self.carried(ratio(numbers, scaling.number_sd)).clamp(-BOUND, BOUND)
        log_size = (self.size / scaling.size).log().clamp(-BOUND, BOUND)
        self.log_size = log_size.expand_as(self.outcome)[None]
        codes = [
            pd.Index(levels).get_indexer(rows[column]) + 1  # 0 is unknown
            for column, levels in zip(schema.category_columns, scaling.levels)
        ]
        self.codes = self.carried(np.column_stack([self.known[city] + 1, *codes])).long()
        flags = [c[:, None] == 1 + np.arange(len(v)) for c, v in zip(codes, scaling.levels)]
        self.categories = self.carried(np.hstack([np.zeros((len(rows), 0)), *flags]))

    @property
    def levers(self) -> int:
        """How many there are."""
        return len(self.spend)

    def of_cities(self, cities: Cities) -> Self:
        """With only the `cities` at these positions. It no longer knows the rows' places."""
        own = copy(self)
        for name in vars(self).keys() - {"age", "causes"}:
            if isinstance(getattr(self, name), Tensor):
                setattr(own, name, of_cities(getattr(self, name), cities))
        places = np.arange(len(self.cities))[
            cities if isinstance(cities, slice) else cities.tolist()
        ]
        own.cities = self.cities[places]
        own.known = self.known[places]
        del own.at
        return own

    def series(self, name: str = "") -> Series:
        """That of this `name`; by default the whole outcome."""
        schema = self.scaling.schema
        heads = torch.eye(len(self.heads), dtype=self.heads.dtype)
        if not name:
            return Series("outcome", self.scaling.link, self.size, heads[0])
        if name in schema.steps:
            i = schema.steps.index(name)
            return Series(
                schema.series[name], "identity", self.step_sizes[i], heads[self.first_step + i]
            )
        i = [*schema.outcomes].index(name)
        apart = heads[self.first_part : self.first_step]
        own = torch.cat([apart, -apart.sum(0, keepdim=True)])[i] / self.shares[i].mean()
        return Series(
            schema.series[name], self.scaling.link, self.size * self.shares[i], heads[0] + own
        )

    def results(self, heads: Tensor) -> dict[str, Tensor]:
        """The columns of results (cities, weeks) that would give these `heads`."""
        schema = self.scaling.schema
        relative = from_link(self.scaling.link, heads[0].numpy())
        outcome = self.size * torch.tensor(relative)
        slope = torch.tensor(link_slope(self.scaling.link, relative))
        apart = heads[self.first_part : self.first_step] * self.size * slope
        parts = self.shares * outcome + torch.cat([apart, -apart.sum(0, keepdim=True)])
        return {
            "outcome": outcome,
            **dict(zip(["demand", "supply"], heads[1 : self.first_part].exp())),
            **dict(zip(schema.outcome_columns, parts)),
            **dict(zip(schema.step_columns, self.step_sizes * (1 + heads[self.first_step :]))),
        }

    def chunks(self, rows: int) -> list[slice]:
        """Runs of whole cities, of about so many rows each."""
        step = max(1, rows // len(self.weeks))
        return [slice(start, start + step) for start in range(0, len(self.cities), step)]

    def by_city(self, values: Floats) -> Tensor:
        """From `Scaling`'s (cities + 1, levers) to (levers, cities, 1)."""
        return torch.tensor(values[self.known].T[..., None])

    def weekly(self, values: Tensor) -> Tensor:
        """From (n, weeks) to (n, cities, weeks)."""
        return values[:, None].expand(-1, len(self.cities), -1)

    def harmonics(self, count: int) -> Tensor:
        """The week's place in the year, as a sine and a cosine for each: (2 x count, weeks)."""
        angles = 2 * torch.pi * torch.arange(1, count + 1)[:, None] * self.age
        return torch.stack([angles.sin(), angles.cos()], 1).flatten(0, 1)

    def weekdays(self) -> Tensor:
        """A flag for each day of the week, as (7, weeks). A grid of longer periods has none."""
        flags = torch.arange(7)[:, None] == torch.tensor(self.weeks.weekday.to_numpy())
        return flags.double()[: 7 if self.calendar.period == "day" else 0]

    def placed(self, values: ArrayLike) -> Tensor:
        """From (rows, ...) to (..., cities, weeks), with zero where there is no value."""
        return torch.from_numpy(np.nan_to_num(self._sparse(values)))

    def carried(self, values: ArrayLike) -> Tensor:
        """As `placed`, but a missing week repeats the one before it, or else the first."""
        grid = self._sparse(values)
        present = ~np.isnan(grid)
        first = present.argmax(axis=-1)[..., None]
        latest = np.maximum.accumulate(np.where(present, np.arange(len(self.weeks)), first), -1)
        return torch.from_numpy(np.nan_to_num(np.take_along_axis(grid, latest, -1)))

    def rows(self, values: Tensor | Floats) -> Floats:
        """The inverse of `placed`."""
        return np.asarray(values)[..., self.at[0], self.at[1]].T

    def _sparse(self, values: ArrayLike) -> Floats:
        numbers = np.asarray(values, dtype=np.float64)
        grid = np.full((*numbers.shape[1:], len(self.cities), len(self.weeks)), np.nan)
        grid[..., self.at[0], self.at[1]] = numbers.T
        return grid


def _newly_measured(series: pd.DataFrame, city: pd.Series, steps: list[str]) -> pd.DataFrame:
    """Where each of the `series` is known.

    A survey's figure is often copied to every week of its month. It counts once, in the middle.
    """
    known = series.notna()
    for column in steps:
        is_repeat = series[column] == series[column].groupby(city).shift()
        if is_repeat.sum() > known[column].sum() / 2:
            runs = is_repeat.groupby((~is_repeat).cumsum())
            known[column] &= runs.cumcount() == runs.transform("size") // 2
    return known


def of_cities(values: Tensor, cities: Cities) -> Tensor:
    """Some `cities`' part of (..., cities, weeks). A slice gives a view, and positions a copy."""
    return values[..., cities, :]
