"""What each lever added to each past week: the outcome lost had it never been used."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from leverwise.arrays import Bools, Floats, interval, ratio
from leverwise.estimator.feeds import feeds
from leverwise.estimator.link import from_link, link_slope, to_link
from leverwise.estimator.model import Predictions
from leverwise.estimator.response import STEP, Response
from leverwise.estimator.teaching import FEWEST_DRAWS

AT_ONCE = 300_000  # draws times rows times levers
IN_ALL = 1_000_000  # likewise: a small table gets as many draws as fit


@dataclass(frozen=True)
class Contributions:
    """Levers interact, so theirs need not add up to the outcome lost without any of them."""

    cells: pd.DataFrame  # the columns of `contributions.csv`
    # lever, spend, contribution with its interval, and average_return, over all of history
    levers: pd.DataFrame
    weekly: Floats  # (levers, weeks) summed over the cities
    deviations: Floats  # (draws, levers, weeks) of those sums


def contributions(predictions: Predictions, past: Bools) -> Contributions:
    """Of the rows that are `past`, all of which have an outcome."""
    grid = predictions.grid
    schema = grid.scaling.schema
    found = _credit(predictions, past, np.ones(1 + len(grid.weeks)))
    spend = predictions.reported.loc[past, schema.spend_columns].to_numpy()
    mean, variance = (grid.rows(each)[past] for each in (found.mean, found.variance))
    keys = predictions.rows.loc[past, ["week", "city"]]
    cells = keys.loc[keys.index.repeat(grid.levers)].assign(lever=np.tile(schema.levers, len(keys)))
    # Each cell's interval has its own width, and the shape of its lever's total.
    totals = found.deviations.sum(axis=2)
    ends = np.sqrt(variance) * ratio(interval(totals), totals.std(axis=0))[:, None]
    cells = cells.assign(spend=spend.ravel(), **_estimate(mean.ravel(), ends.reshape(2, -1)))
    return Contributions(
        cells.sort_values(["week", "city", "lever"], ignore_index=True),
        _totals(predictions, found, spend.sum(axis=0)),
        found.mean.sum(axis=1),
        found.deviations,
    )


def returns_by(predictions: Predictions, past: Bools, shares: dict[str, Floats]) -> pd.DataFrame:
    """`Contributions.levers` for each `period`, which has these `shares` of the spend.

    Each is of the money that was spent in that period, in whichever past weeks its effect fell.
    The shares broadcast against (levers, cities, weeks).
    """
    grid = predictions.grid
    spend = grid.placed(predictions.reported[grid.scaling.schema.spend_columns].mul(past, axis=0))
    tables = {}
    for period, share in shares.items():
        during = np.concatenate([0 * share[..., :1], share], axis=-1)
        spent = (spend.numpy() * share).sum(axis=(1, 2))
        tables[period] = _totals(predictions, _credit(predictions, past, during), spent)
    return pd.concat(tables, names=["period"]).reset_index("period").reset_index(drop=True)


def outcome_lost(predictions: Predictions, past: Bools, lost: Floats) -> tuple[Floats, Floats]:
    """What losing so much on the link's scale takes from each `past` outcome, and its derivative.

    All are (..., cities, weeks). A row whose zero outcome was discounted loses nothing.
    """
    grid = predictions.grid
    rows = predictions.rows
    column, link, size, _ = grid.heads.series(predictions.name)
    earning = grid.placed(past & ~(rows["discounted"] & (rows["outcome"] == 0)))
    # An ignored outcome teaches nothing, but it is what happened.
    ignored = grid.placed(rows.filter(["ignored"]).any(axis=1)) > 0
    usual = grid.heads.results(grid.heads.values)[column] if predictions.name else grid.outcome
    relative = (grid.placed(rows[column]).where(ignored, usual) / size).numpy()
    earned = (size * earning).numpy()
    without = from_link(link, to_link(link, relative) - lost)
    return earned * (relative - without), earned * link_slope(link, without)


class _Credit(NamedTuple):
    mean: Floats  # (levers, cities, weeks)
    variance: Floats  # likewise
    deviations: Floats  # (draws, levers, weeks)
    induced: Floats  # (levers,) others' spend that each caused, less its own that others did


def _credit(predictions: Predictions, past: Bools, during: Floats) -> _Credit:
    """For the share `during` of each week's spend. A feeder is given the credit for its path.

    That share has one more week in front, which stands for all that came before the history.
    """
    grid = predictions.grid
    weeks = torch.arange(-1, len(grid.weeks)).clamp(min=0)
    spend = grid.spend[..., weeks]
    removed = spend.numpy() * during
    induced = np.zeros(grid.levers)
    paths = []
    for feed in feeds(grid):
        fed_spend = feed.induced(removed, spend.numpy())
        transfer = np.eye(grid.levers)[feed.feeder] - np.eye(grid.levers)[feed.fed]
        induced += transfer * grid.rows(fed_spend[..., 1:])[past].sum()
        paths.append((feed, torch.tensor(fed_spend), transfer[:, None, None]))

    def lost_by(response: Response, scores: Floats) -> Floats:
        """`scores` (..., paths) move each path's rates by so many standard errors."""
        response = replace(
            response, unit=response.unit[..., weeks], height=response.height[..., weeks]
        )
        lost = -response.effects(spend, spend - torch.tensor(removed)).numpy()
        for i, (feed, fed_spend, transfer) in enumerate(paths):
            path = -response.effects(spend, spend - fed_spend).numpy()[..., feed.fed, None, :, :]
            lost += transfer * path * (1 + feed.relative_error * scores[..., i, None, None, None])
        return lost[..., 1:]

    lost = lost_by(predictions.response, np.zeros(len(paths)))
    mean, slope = outcome_lost(predictions, past, lost)
    at_once = max(AT_ONCE // lost.size, 1)
    count = min(max(FEWEST_DRAWS, IN_ALL // lost.size), len(predictions.model.draws["amplitude"]))
    scores = np.random.default_rng(predictions.structure.settings.seed).normal(
        size=(count, len(paths))
    )
    variance = np.zeros(lost.shape)
    weekly = []
    for start in range(0, count, at_once):
        draws = slice(start, min(start + at_once, count))
        moved = lost_by(predictions.perturbed(draws), STEP * scores[draws])
        deviations = slope * (moved - lost) / STEP
        variance += np.square(deviations).sum(axis=0) / count
        weekly.append(deviations.sum(axis=2))
    deviations = np.concatenate(weekly)
    return _Credit(mean, variance, deviations - deviations.mean(axis=0), induced)


def _totals(predictions: Predictions, found: _Credit, spend: Floats) -> pd.DataFrame:
    scaling = predictions.grid.scaling
    table = pd.DataFrame({"lever": scaling.schema.levers, "spend": spend})
    table = table.assign(
        **_estimate(found.mean.sum(axis=(1, 2)), interval(found.deviations.sum(axis=2)))
    )
    table["average_return"] = ratio(table["contribution"], spend + found.induced, np.nan)
    return table.assign(induced_spend=found.induced) if scaling.knowledge.feeds else table


def _estimate(mean: Floats, ends: Floats) -> dict[str, Floats]:
    """`ends` (2, ...) are those of an interval, as deviations from the `mean`."""
    low, high = mean + ends
    return {"contribution": mean, "contribution_low": low, "contribution_high": high}
