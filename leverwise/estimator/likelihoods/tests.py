"""The likelihood of tests: each is compared with what the model says it would have measured.

A test is made of tracks, one for each of its cities and levers: the spend with and without the
test, over its window. A marginal return is a track of one week, with a tiny change.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from leverwise.estimator.curve import Curve, link_slope, squash
from leverwise.estimator.grid import At, Grid
from leverwise.estimator.terms.term import Parts, lag_matrix
from leverwise.experiments.evidence import Evidence

WEEKLY_SPREAD = 0.1  # how far one cell's return in one week strays from the model's, relatively
STEP = 0.005  # of x, either way, for a marginal return
OUTLYING = 3.0  # standard errors, beyond which a test loses weight


@dataclass(frozen=True)
class Tracks:
    test: Tensor  # (tracks,)
    city: Tensor
    lever: Tensor
    held: Tensor  # each level is held for good, so all of its carry-over counts
    on_outcome: Tensor  # measured on the outcome itself, and not through the stated elasticities
    weeks: Tensor  # (tracks, n)
    worth: Tensor  # (tracks, n) the test's return for a unit of the link in that week
    levels: Tensor  # (tracks, 2, n) x at treated and at control

    def within(self, cities: Tensor, count: int) -> Self:
        """Those in some of the `count` cities, numbered as they are there."""
        place = torch.full((count,), -1).index_put((cities,), torch.arange(len(cities)))
        keep = place[self.city] >= 0
        kept = {field.name: getattr(self, field.name)[keep] for field in fields(self)}
        return type(self)(**kept | {"city": place[kept["city"]]})

    def predicted(self, parts: Parts, stock: Tensor, multiplies: bool) -> Tensor:
        """Each track's part of its test's return."""
        lever, count = self.lever, self.weeks.shape[1]
        at, held = (lever[:, None], self.city[:, None], self.weeks), self.held[:, None, None]
        spent, curve = parts.x[at][:, None], parts.curve
        own = Curve(curve.half[lever], curve.power[lever], curve.bends[:, lever], curve.knots)
        shrink = (-parts.stretch[lever, self.city]).exp()[:, None]
        before = stock[at][:, None]
        after = before + (self.levels - spent) @ lag_matrix(parts.adstock, count)[lever]
        saturated = own(torch.cat([before, torch.where(held, self.levels, after)], 1) * shrink)
        direct = parts.height()[at][:, None] * (saturated[:, 1:] - saturated[:, :1])
        lifts = direct @ lag_matrix(parts.echo, count)[lever]
        lifts = torch.where(held, direct * parts.echo.sum(1)[lever, None, None], lifts)
        loading = torch.where(self.on_outcome, parts.loading[0, lever, self.city], 1.0)
        lifts = lifts * loading[:, None, None]

        involved = (parts.pairs[..., None] == lever).double()  # (2, pairs, tracks)
        others = squash(parts.x[:, self.city[:, None], self.weeks][parts.pairs.flip(0)])
        partner = torch.einsum("p,spk,spkn->kn", parts.overlap[:, 0], involved, others)
        lifts = lifts + (squash(self.levels) - squash(spent)) * partner[:, None]
        outcomes = lifts.clamp(max=3).exp() if multiplies else lifts
        return ((outcomes[:, 0] - outcomes[:, 1]) * self.worth).sum(1)


class Tests:
    def __init__(self, grid: Grid, evidence: Evidence, half_life: float) -> None:
        rows, self.grid = evidence.readouts, grid
        self.measured = torch.tensor(rows["iob"].to_numpy(float))
        self.error = torch.tensor(rows["std_error"].to_numpy(float))
        self.week = torch.tensor(grid.weeks.get_indexer(rows["week"]))
        age = (pd.Timestamp(grid.scaling.last_week) - rows["week"]) / pd.Timedelta(weeks=1)
        self.fade = 0.5 ** (torch.tensor(age.to_numpy(float)).clamp(min=0) / half_life)
        self.weights = self.fade / self.variance(self.measured)
        # Windows are padded to one length, so those of one week go apart from the others.
        cells = _cells(grid, evidence)
        long = cells.groupby("test")["week"].transform("nunique") > 1
        self.tracks = [_tracks(grid, part) for _, part in cells.groupby(long)]
        # The rows of history that a result was read from, which must not count a second time.
        read = cells[(rows["kind"] == "read").to_numpy()[cells["test"]]]
        self.read_from = torch.zeros_like(grid.observed)
        self.read_from[read["city"].tolist(), read["week"].tolist()] = True

    def __len__(self) -> int:
        return len(self.measured)

    def of_cities(self, at: At) -> list[Tracks]:
        cities = torch.arange(len(self.grid.cities))
        found = (tracks.within(cities[at], len(cities)) for tracks in self.tracks)
        return [tracks for tracks in found if len(tracks.test)]

    def by_track(self, parts: Parts, stock: Tensor, tracks: list[Tracks]) -> Tensor:
        multiplies = self.grid.scaling.link == "log"
        each = (group.predicted(parts, stock, multiplies) for group in tracks)
        return torch.cat([self.measured.new_zeros(0), *each])

    def predicted(self, parts: Parts, stock: Tensor, tracks: list[Tracks] | None = None) -> Tensor:
        """Each test's return; or its part in the `tracks` of the cities that `parts` are of."""
        tracks = self.tracks if tracks is None else tracks
        each = self.by_track(parts, stock, tracks)
        return torch.zeros_like(self.measured).index_add(0, joined(tracks, "test"), each)

    def misfit(self, predicted: Tensor) -> Tensor:
        return (self.weights * (self.measured - predicted).square()).sum()

    def misfits_in(self, parts: Parts, stock: Tensor, at: At) -> Tensor:
        """Each test's misfit if it lies wholly in the cities `at`, and otherwise zero."""
        tracks = self.of_cities(at)
        test, count = joined(tracks, "test"), len(self)
        whole = test.bincount(minlength=count) == joined(self.tracks, "test").bincount(None, count)
        misses = self.measured - self.predicted(parts, stock, tracks)
        return whole * self.weights * misses.square()

    def variance(self, predicted: Tensor) -> Tensor:
        return self.error**2 + (WEEKLY_SPREAD * predicted) ** 2

    def update(self, predicted: Tensor) -> None:
        variance = self.variance(predicted)
        distance = (self.measured - predicted).abs() / variance.sqrt()
        self.weights = self.fade / variance * (OUTLYING / distance).clamp(max=1)


def joined(tracks: list[Tracks], name: str) -> Tensor:
    return torch.cat([torch.zeros(0, dtype=torch.long), *(getattr(t, name) for t in tracks)])


def _cells(grid: Grid, evidence: Evidence) -> pd.DataFrame:
    """Every test as contrasts, with places in the grid for names."""
    readouts, levers = evidence.readouts, pd.Index(grid.scaling.schema.levers)
    marginal = readouts.loc[readouts["kind"] == "marginal", ["week", "city", "lever"]]
    tables = [marginal.assign(test=marginal.index, covered=1.0), evidence.contrasts]
    cells = pd.concat([t for t in tables if len(t)] or tables[1:], ignore_index=True)
    cells = cells.reindex(columns=evidence.contrasts.columns)
    cells = cells.assign(
        lever=levers.get_indexer(cells["lever"]),
        city=grid.cities.get_indexer(cells["city"]),
        week=grid.weeks.get_indexer(cells["week"].clip(upper=grid.weeks[-1])),
        held=(readouts["kind"] == "typical").to_numpy()[cells["test"]],
        on_outcome=readouts["raw_iob"].isna().to_numpy()[cells["test"]],
    )
    cells = cells[(cells["city"] >= 0) & (cells["week"] >= 0)]
    at = tuple(cells[name].to_numpy() for name in ("lever", "city", "week"))
    spend, step = grid.spend.numpy()[at], STEP * grid.scale.numpy()[at]
    control = np.where(np.abs(spend) < step, spend, spend - step)
    cells = cells.assign(
        treated=cells["treated"].astype(float).fillna(pd.Series(spend + step, cells.index)),
        control=cells["control"].astype(float).fillna(pd.Series(control, cells.index)),
    )
    change = (cells["treated"] - cells["control"]).groupby(cells["test"]).transform("sum")
    return cells.assign(share=cells["covered"] / change)


def _tracks(grid: Grid, cells: pd.DataFrame) -> Tracks:
    groups = cells.groupby(["test", "city", "lever"])
    first = groups[["week", "held", "on_outcome"]].min().reset_index()
    track = groups.ngroup().to_numpy()
    offset = cells["week"].to_numpy() - first["week"].to_numpy()[track]
    weeks = (first[["week"]].to_numpy() + np.arange(offset.max() + 1)).clip(max=len(grid.weeks) - 1)
    at = (first[["lever"]].to_numpy(), first[["city"]].to_numpy(), weeks)

    levels = np.repeat(grid.x.numpy()[at][:, None], 2, axis=1)
    scale, level = grid.scale.numpy()[at][track, offset], grid.level.numpy()[at[1:]]
    levels[track, :, offset] = cells[["treated", "control"]].to_numpy() / scale[:, None]
    outcome = np.where(grid.observed.numpy()[at[1:]], grid.outcome.numpy()[at[1:]], level)
    shares = np.zeros(weeks.shape)
    shares[track, offset] = cells["share"]
    worth = shares * level * link_slope(grid.scaling.link, outcome / level)
    keys = (first[name].to_numpy() for name in ("test", "city", "lever", "held", "on_outcome"))
    return Tracks(*map(torch.tensor, (*keys, weeks, worth, levels)))
