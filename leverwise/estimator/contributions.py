"""What each lever added to each past week: the outcome lost had it never been used."""

from copy import copy
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from leverwise.arrays import Z90, Floats, ratio
from leverwise.estimator.curve import from_link, link_slope, squash, to_link
from leverwise.estimator.extrapolation import spread_beyond
from leverwise.estimator.model import Predictions
from leverwise.estimator.parameters import Values
from leverwise.estimator.teacher import STEP
from leverwise.estimator.terms.term import Parts, convolve

FEWEST_DRAWS = 24
AT_ONCE = 300_000  # draws times rows times levers. A small table gets as many draws as fit.


@dataclass(frozen=True)
class Contributions:
    cells: pd.DataFrame  # the columns of `contributions.csv`
    # lever, spend, contribution with its interval, and average_return, over all of history
    levers: pd.DataFrame


def contributions(predictions: Predictions) -> Contributions:
    grid, parts, link = predictions.grid, predictions.parts, predictions.grid.scaling.link
    past = predictions.rows["outcome"].notna().to_numpy()

    def rows(values: Tensor) -> Floats:
        return grid.rows(values)[past]

    level, lifts = rows(grid.level)[:, None], rows(_lifts(parts))
    linked = to_link(link, rows(grid.outcome)[:, None] / level)
    without = from_link(link, linked - lifts)
    mean, worth = level * (from_link(link, linked) - without), level * link_slope(link, without)

    # The stretch of each curve from zero to the least ever spent is assumed, not seen.
    least, most = grid.range_seen()
    lowest = copy(parts)
    lowest.x = least.clamp(min=0)
    unseen = worth * rows(_lifts(lowest)) * spread_beyond(0 * lifts, rows(least), rows(most))
    variance, total_variance = unseen**2, unseen.sum(axis=0) ** 2
    draws = predictions.deviations()
    at_once = max(AT_ONCE // lifts.size, 1)
    count = min(max(FEWEST_DRAWS, at_once), len(draws["amplitude"]) // 2)  # the rest mirror these

    def moved(draw: Values) -> Tensor:
        near = {name: predictions.values[name] + STEP * step for name, step in draw.items()}
        return _lifts(predictions.structure.parts(predictions.values | near))

    for some in torch.arange(count).split(at_once):
        for each in torch.func.vmap(moved)({name: step[some] for name, step in draws.items()}):
            error = worth * (rows(each) - lifts) / STEP
            variance += error**2 / count
            total_variance += error.sum(axis=0) ** 2 / count

    levers, spend = grid.scaling.schema.levers, rows(grid.spend)
    keys = predictions.rows.loc[past, ["week", "city"]]
    cells = keys.loc[keys.index.repeat(len(levers))].assign(
        lever=np.tile(levers, len(keys)), **_columns(spend.ravel(), mean.ravel(), variance.ravel())
    )
    totals = _columns(spend.sum(axis=0), mean.sum(axis=0), total_variance)
    average = ratio(totals["contribution"], totals["spend"], np.nan)
    return Contributions(
        cells.sort_values(["week", "city", "lever"], ignore_index=True),
        pd.DataFrame({"lever": levers, **totals, "average_return": average}),
    )


def _lifts(parts: Parts) -> Tensor:
    """Each lever's part of the outcome on the link's scale, against no spend at all."""
    saturated = parts.curve(parts.stock() * (-parts.stretch).exp())
    lifts = convolve(parts.echo, parts.height() * saturated) * parts.loading[0, ..., None]
    squashed = squash(parts.x)
    for own, other in (parts.pairs, parts.pairs.flip(0)):
        lost = (squashed[own] - squash(torch.zeros(1))) * squashed[other]
        lifts = lifts.index_add(0, own, parts.overlap[:, :1, None] * lost)
    return lifts


def _columns(spend: Floats, mean: Floats, variance: Floats) -> dict[str, Floats]:
    reach = Z90 * np.sqrt(variance)
    return {
        "spend": spend,
        "contribution": mean,
        "contribution_low": mean - reach,
        "contribution_high": mean + reach,
    }
