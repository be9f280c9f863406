"""The series that the model explains, each as a *head* on a scale where its terms add up.

In order, they are:

- the outcome over its city's size, on the link's scale;
- in a marketplace, the logs of demand and supply;
- each of several outcomes less its usual share of the whole, but for the last, which the others
  settle;
- each step over its city's mean, less 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from leverwise.estimator.algebra import centred
from leverwise.estimator.link import Link, from_link, link_slope, to_link
from leverwise.tables.panel import Schema

LARGEST_STEP = 6.0  # times its mean, so that no one figure has unbounded leverage


class Series(NamedTuple):
    """The outcome, one of several that it sums, or a step."""

    column: str
    link: Link
    size: Tensor  # (cities, 1)
    mix: Tensor  # (heads,) the sum of the heads that moves as it does, on its link's scale


@dataclass(frozen=True)
class Heads:
    """Their `values`, and where each was `measured`: both (heads, cities, weeks)."""

    schema: Schema
    link: Link
    size: Tensor  # (cities, 1) of the outcome
    sizes: Tensor  # (series, cities, 1) see `Scaling.series_sizes`
    values: Tensor  # zero where they were not measured
    measured: Tensor

    @classmethod
    def of(
        cls,
        rows: pd.DataFrame,
        placed: Callable[[ArrayLike], Tensor],
        observed: Tensor,
        schema: Schema,
        link: Link,
        sizes: Tensor,
    ) -> Self:
        """From `rows` of features.

        Args:
            rows: With the schema's results.
            placed: From their values (rows, ...) to (..., cities, weeks).
            observed: The cities and weeks whose outcome counts.
            schema: Their columns.
            link: The outcome's.
            sizes: The outcome's own and then `Scaling.series_sizes`, as (1 + series, cities, 1).
        """
        size = sizes[0]
        counts = [len(schema.outcomes), len(schema.steps)]
        series = rows.reindex(columns=[*schema.series.values()])
        parts, steps = placed(series).split(counts)
        shares, step_sizes = sizes[1:].split(counts)
        outcome = placed(rows["outcome"])
        relative = (outcome / size).numpy()
        sides = placed(np.log(rows[["demand", "supply"] if schema.sides else []]))
        apart = (parts - shares * outcome) / (size * torch.tensor(link_slope(link, relative)))
        values = [
            torch.tensor(to_link(link, relative))[None],
            sides,
            apart[:-1],
            (steps / step_sizes).clamp(-LARGEST_STEP, LARGEST_STEP) - 1,
        ]
        has_part, has_step = (placed(_newly_measured(series, rows["city"], schema)) > 0).split(
            counts
        )
        known = [observed.expand(1 + len(sides), -1, -1), has_part[:-1], has_step]
        measured = torch.cat(known) & observed
        return cls(schema, link, size, sizes[1:], torch.cat(values) * measured, measured)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def first_part(self) -> int:
        """The place of the first of several outcomes."""
        return 3 if self.schema.sides else 1

    @property
    def first_step(self) -> int:
        """That of the first step."""
        return len(self) - len(self.schema.steps)

    @property
    def shares(self) -> Tensor:
        """Each of several outcomes' usual share of the whole, as (outcomes, cities, 1)."""
        return self.sizes[: len(self.schema.outcomes)]

    @property
    def centred(self) -> Tensor:
        """The `values` less each city's mean."""
        return centred(self.values, self.measured)

    def of_cities(self, cities: slice | Tensor) -> Self:
        """With only the `cities` at these positions."""
        names = ("size", "sizes", "values", "measured")
        return replace(self, **{name: getattr(self, name)[..., cities, :] for name in names})

    def series(self, name: str = "") -> Series:
        """That of this `name`; by default the whole outcome."""
        heads = torch.eye(len(self), dtype=self.values.dtype)
        if not name:
            return Series("outcome", self.link, self.size, heads[0])
        column = self.schema.series[name]
        size = self.sizes[[*self.schema.series].index(name)]
        if name in self.schema.steps:
            own = heads[self.first_step + self.schema.steps.index(name)]
            return Series(column, "identity", size, own)
        apart = self._of_every_outcome(heads)[[*self.schema.outcomes].index(name)]
        return Series(column, self.link, self.size * size, heads[0] + apart / size.mean())

    def results(self, values: Tensor) -> dict[str, Tensor]:
        """The columns of results (cities, weeks) that would give the heads these `values`."""
        relative = from_link(self.link, values[0].numpy())
        outcome = self.size * torch.tensor(relative)
        slope = self.size * torch.tensor(link_slope(self.link, relative))
        parts = self.shares * outcome + slope * self._of_every_outcome(values)
        steps = self.sizes[len(self.shares) :] * (1 + values[self.first_step :])
        return {
            "outcome": outcome,
            **dict(zip(["demand", "supply"], values[1 : self.first_part].exp())),
            **dict(zip(self.schema.outcome_columns, parts)),
            **dict(zip(self.schema.step_columns, steps)),
        }

    def _of_every_outcome(self, values: Tensor) -> Tensor:
        """From (heads, ...) to (outcomes, ...), with the last one."""
        apart = values[self.first_part : self.first_step]
        return torch.cat([apart, -apart.sum(0, keepdim=True)])


def _newly_measured(series: pd.DataFrame, city: pd.Series, schema: Schema) -> pd.DataFrame:
    """Where each of the `series` is known.

    A survey's figure is often copied to every week of its month. It counts once, in the middle.
    """
    known = series.notna()
    for column in schema.step_columns:
        is_repeat = series[column] == series[column].groupby(city).shift()
        if is_repeat.sum() > known[column].sum() / 2:
            runs = is_repeat.groupby((~is_repeat).cumsum())
            known[column] &= runs.cumcount() == runs.transform("size") // 2
    return known
