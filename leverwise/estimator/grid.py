"""Rows of features as tensors. Cities and weeks are always the last two axes."""

from copy import copy
from typing import Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from leverwise.arrays import Floats, Ints, ratio
from leverwise.estimator.heads import Heads
from leverwise.estimator.scaling import Scaling, relative_prices
from leverwise.inputs.plans import plan_columns

Cities = slice | Tensor  # positions in a grid
BOUND = 6.0  # of every standardised regressor, so that no row has unbounded leverage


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
        sizes = self.size[None]
        if scaling.series_sizes is not None:
            sizes = torch.cat([sizes, self.by_city(scaling.series_sizes)])
        self.heads = Heads.of(rows, self.placed, self.observed, schema, scaling.link, sizes)

        self.unit = self.size * torch.tensor(scaling.typical)[:, None, None]
        price = self.carried(relative_prices(rows, schema, scaling.prices))
        self.priced_unit = self.unit * price.where(price > 0, 1.0)  # (levers, cities, weeks)
        frequencies = rows.reindex(columns=schema.frequency_columns)
        frequency = self.placed(frequencies / scaling.frequencies)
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
        places = torch.arange(len(self.cities))[cities].numpy()
        own.heads = self.heads.of_cities(cities)
        own.cities = self.cities[places]
        own.known = self.known[places]
        del own.at
        return own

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


def of_cities(values: Tensor, cities: Cities) -> Tensor:
    """Some `cities`' part of (..., cities, weeks). A slice gives a view, and positions a copy."""
    return values[..., cities, :]
