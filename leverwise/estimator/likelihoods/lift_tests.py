"""The lift-test likelihood: each test is Gaussian around what the model says it would measure.

A test is made of sites, one for each of its cities. A site has two arms: the spend with the test
and without it, over a window of weeks. A marginal return is a window of one week, with a tiny
change.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from leverwise.estimator.grid import Cities, Grid
from leverwise.estimator.link import link_slope
from leverwise.estimator.predictor import Predictor
from leverwise.estimator.priors import PRIORS
from leverwise.experiments.evidence import Evidence

MARGINAL_STEP = 0.005  # of x, either way
OUTLYING = 3.0  # standard errors, beyond which a test loses weight (Huber's)


@dataclass(frozen=True)
class Sites:
    """Sites whose windows have one length.

    A window starts with the week before the test, which is the same in both arms. A test with no
    dates has a window of one week, which the response takes as held for good.
    """

    series: str  # what their tests measured: see `Grid.series`
    log_link: bool
    test: Tensor  # (sites,)
    city: Tensor  # (sites,)
    on_outcome: Tensor  # (sites,) measured on it directly, and not through the stated elasticities
    weeks: Tensor  # (sites, length)
    weight: Tensor  # (sites, length) the test's return for one unit of the link in that week
    arms: Tensor  # (sites, 2, levers, length) the spend when treated, and in the control

    def within(self, cities: Tensor, count: int) -> Self:
        """Those in some of the `count` cities, which are numbered by their place in `cities`."""
        place = torch.full((count,), -1).index_put((cities,), torch.arange(len(cities)))
        keep = place[self.city] >= 0
        kept: Any = {name: own[keep] for name, own in vars(self).items() if torch.is_tensor(own)}
        return replace(self, **kept | {"city": place[kept["city"]]})

    def returns(self, predictor: Predictor, spend: Tensor, stock: Tensor) -> Tensor:
        """Each lever's part of each site's part of its test's return, as (levers, sites)."""
        response = predictor.response_of(self.series)
        if self.weeks.shape[1] == 1:
            local = response.held(self.city, self.weeks[:, 0])
        else:
            local = response.window(self.city, self.weeks, spend, stock)
        local = replace(local, loading=local.loading.where(self.on_outcome[:, None], 1.0))
        spent = spend[:, self.city[:, None], self.weeks]
        effects = local.effects(spent, self.arms.permute(1, 2, 0, 3))
        treated, control = effects.clamp(max=3).exp() if self.log_link else effects
        return ((treated - control) * self.weight).sum(-1)


class LiftTests:
    """The `evidence` on a `grid`. A test's weight halves with each `half_life` weeks of age."""

    def __init__(self, grid: Grid, evidence: Evidence, half_life: float) -> None:
        readouts = evidence.readouts
        self.grid = grid
        self.readouts = readouts
        self.measured = torch.tensor(readouts["iob"].to_numpy(float))
        self.std_error = torch.tensor(readouts["std_error"].to_numpy(float))
        self.week = torch.tensor(grid.weeks.get_indexer(readouts["week"]))
        age = (pd.Timestamp(grid.scaling.last_week) - readouts["week"]) / pd.Timedelta(weeks=1)
        self.recency = 0.5 ** (torch.tensor(age.to_numpy(float)).clamp(min=0) / half_life)
        is_test = ~readouts["kind"].isin(["iob", "roi"])  # the others are beliefs
        self._strays = PRIORS.weekly_return_error * torch.tensor(is_test.to_numpy(float))
        self.stated_weights = self.recency / self.variance(self.measured)
        cells = _cells(grid, evidence)
        # Windows are padded to one length, so the shortest and the longest go apart from the rest.
        weeks = cells.groupby("test")["week"].transform("nunique")
        lengths = [weeks > 1, weeks > len(grid.weeks) / 2]
        self.sites = [_sites(grid, part) for _, part in cells.groupby([*lengths, "held", "series"])]
        # The rows of history that a result was read from, which must not count a second time.
        read = cells[(readouts["kind"] == "read").to_numpy()[cells["test"]]]
        self.read_from = torch.zeros_like(grid.observed)
        self.read_from[read["city"].tolist(), read["week"].tolist()] = True

    def __len__(self) -> int:
        return len(self.measured)

    def of_cities(self, cities: Cities) -> list[Sites]:
        """The sites that lie in some `cities`."""
        every = torch.arange(len(self.grid.cities))
        found = (sites.within(every[cities], len(every)) for sites in self.sites)
        return [sites for sites in found if len(sites.test)]

    def predicted(self, predictor: Predictor) -> Tensor:
        """The return that each test would have measured, as (tests,)."""
        spend = self.grid.spend
        each = by_site(self.sites, predictor, spend, predictor.response.stock(spend)).sum(0)
        return torch.zeros_like(self.measured).index_add(0, joined(self.sites, "test"), each)

    def variance(self, predicted: Tensor) -> Tensor:
        """Of each test's result around its `predicted` return."""
        return self.std_error**2 + (self._strays * predicted) ** 2

    def weights_at(self, predicted: Tensor) -> Tensor:
        """Each test's weight, given how far it is from its `predicted` return."""
        variance = self.variance(predicted)
        distance = (self.measured - predicted).abs() / variance.sqrt()
        return self.recency / variance * (OUTLYING / distance).clamp(max=1)


def by_site(sites: list[Sites], predictor: Predictor, spend: Tensor, stock: Tensor) -> Tensor:
    """`Sites.returns` of all these `sites`, which are of the predictor's cities."""
    each = (group.returns(predictor, spend, stock) for group in sites)
    return torch.cat([spend.new_zeros(len(spend), 0), *each], 1)


def joined(sites: list[Sites], name: str) -> Tensor:
    """The `test` or the `city` of every site."""
    return torch.cat([torch.zeros(0, dtype=torch.long), *(getattr(s, name) for s in sites)])


def _cells(grid: Grid, evidence: Evidence) -> pd.DataFrame:
    """Every test as contrasts, with places in the grid for names."""
    readouts = evidence.readouts
    marginal = readouts.loc[readouts["kind"] == "marginal", ["week", "city", "lever"]]
    tables = [marginal.assign(test=marginal.index, covered=1.0), evidence.contrasts]
    cells = pd.concat([t for t in tables if len(t)] or tables[1:], ignore_index=True)
    cells = cells.reindex(columns=evidence.contrasts.columns).assign(
        lever=pd.Index(grid.scaling.schema.levers).get_indexer(cells["lever"]),
        city=grid.cities.get_indexer(cells["city"]),
        week=grid.weeks.get_indexer(cells["week"].clip(upper=grid.weeks[-1])),
        held=readouts["kind"].isin(["typical", "iob"]).to_numpy()[cells["test"]],
        series=readouts["outcome"].to_numpy()[cells["test"]],
        on_outcome=readouts["raw_iob"].isna().to_numpy()[cells["test"]],
    )
    cells = cells[(cells["city"] >= 0) & (cells["week"] >= 0)]
    spend = pd.Series(grid.spend.numpy()[cells["lever"], cells["city"], cells["week"]], cells.index)
    step = MARGINAL_STEP * grid.unit.numpy()[cells["lever"], cells["city"], 0]
    treated = cells["treated"].astype(float).fillna(spend + step)
    control = cells["control"].astype(float).fillna(spend.where(spend.abs() < step, spend - step))
    change = (treated - control).groupby(cells["test"]).transform("sum")
    return cells.assign(treated=treated, control=control, share=cells["covered"] / change)


def _sites(grid: Grid, cells: pd.DataFrame) -> Sites:
    groups = cells.groupby(["test", "city"])
    first = groups[["week", "on_outcome"]].min().reset_index()
    start = first["week"].to_numpy() - (not cells["held"].any())
    site = groups.ngroup().to_numpy()
    offset = cells["week"].to_numpy() - start[site]
    weeks = (start[:, None] + np.arange(offset.max() + 1)).clip(0, len(grid.weeks) - 1)
    city = first[["city"]].to_numpy()

    spent = grid.spend.numpy()[:, city, weeks].swapaxes(0, 1)
    arms = np.stack([spent, spent], axis=1)
    arms[site, :, cells["lever"], offset] = cells[["treated", "control"]].to_numpy()
    shares = np.zeros(weeks.shape)
    shares[site, offset] = cells["share"]
    name = cells["series"].iloc[0]
    series = grid.heads.series(name)
    level = grid.heads.results(grid.heads.values)[series.column] if name else grid.outcome
    size = series.size.numpy()[city, 0]
    weight = shares * size * link_slope(series.link, level.numpy()[city, weeks] / size)
    keys = (first[name].to_numpy() for name in ("test", "city", "on_outcome"))
    return Sites(name, series.link == "log", *map(torch.tensor, (*keys, weeks, weight, arms)))
