"""What an analyst asks of a model: its draws beside the prior's, and its fit to history."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch

from leverwise.arrays import Floats, ratio
from leverwise.estimator.inference.draws import prior_draws
from leverwise.estimator.inference.empirical_bayes import EmpiricalBayes
from leverwise.estimator.link import from_link
from leverwise.estimator.response import STEP, Response
from leverwise.planning.curves import lasts_draws
from leverwise.planning.levers import mean_by_lever
from leverwise.planning.model import FittedModel

if TYPE_CHECKING:
    import xarray

PRIOR_DRAWS = 400
PRIOR_CITIES = 20  # stand for all the rest


def posterior_returns(model: FittedModel) -> dict[str, Floats]:
    """Each lever's `average_return`, `marginal_return` and `lasts`, as (draws, levers).

    The first is over all of history, and the second at the reference.
    """
    credit = model.history.contributions
    totals = credit.levers
    spend = totals["spend"] + totals.get("induced_spend", 0)
    teacher = model.student.teacher
    reference = model.limits.reference
    marginal = mean_by_lever(teacher.iob_draws(reference), reference)
    count = min(len(marginal), len(credit.deviations))

    def first(draws: Floats, mean: Floats) -> Floats:
        return mean + draws[:count] - draws[:count].mean(axis=0)

    contributions = first(credit.deviations.sum(axis=2), totals["contribution"].to_numpy())
    return {
        "average_return": ratio(contributions, spend, np.nan),
        "marginal_return": first(marginal, mean_by_lever(teacher.iob(reference), reference)),
        "lasts": lasts_draws(teacher)[:count].astype(float),
    }


def prior_returns(model: FittedModel) -> dict[str, Floats]:
    """Likewise before any data or beliefs, for each city's usual spend in the newest week."""
    whole = model.predictions.structure
    structure = whole.of_cities(slice(None, None, len(whole.grid.cities) // PRIOR_CITIES + 1))
    grid = structure.grid
    rng = np.random.default_rng(model.config.model.seed)
    draws = prior_draws(EmpiricalBayes.stated(structure.layout), PRIOR_DRAWS, rng)
    cities = torch.arange(len(grid.cities))
    newest = torch.full_like(cities, int((grid.age >= 0).sum()) - 1)

    def held(values: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        return structure.predictor(values).response_of().held(cities, newest).arrays()

    arrays = torch.func.vmap(held, chunk_size=PRIOR_DRAWS // 10)(draws)
    response = Response(knots=grid.scaling.knots, **arrays).numpy()
    usual = response.centre * response.unit

    def returned(share: float) -> Floats:
        """By that share of the usual spend, which is taken away."""
        lift = response.effects(usual, (1 - share) * usual)
        lost = grid.size.numpy() * (1 - from_link(grid.scaling.link, lift.clip(max=3)))
        return ratio(lost.sum(axis=(-2, -1)), share * usual.sum(axis=(-2, -1)), np.nan)

    lasts = response.lasts().astype(float)
    return {"average_return": returned(1), "marginal_return": returned(STEP), "lasts": lasts}


def draws_tree(model: FittedModel) -> "xarray.DataTree":
    """Both, as ArviZ's groups `posterior` and `prior`. Draws are independent, so one chain."""
    import xarray

    levers = model.inputs.panel.schema.levers
    groups = {}
    for group, draws in {
        "posterior": posterior_returns(model),
        "prior": prior_returns(model),
    }.items():
        variables = {name: (("chain", "draw", "lever"), own[None]) for name, own in draws.items()}
        places = {"chain": [0], "draw": np.arange(len(draws["lasts"])), "lever": levers}
        groups[group] = xarray.Dataset(variables, places)
    return xarray.DataTree.from_dict(groups)


def fitted_weeks(model: FittedModel, by_city: bool = False) -> pd.DataFrame:
    """Rows of `week, actual, fitted, residual`: each outcome, and its forecast a week ahead."""
    keys = ["week", "city"]
    actual = model.inputs.panel.history[[*keys, "outcome"]].rename(columns={"outcome": "actual"})
    fitted = model.predictions.forecast()[[*keys, "outcome"]].rename(columns={"outcome": "fitted"})
    rows = actual.merge(fitted)
    if not by_city:
        rows = rows.groupby("week", as_index=False)[["actual", "fitted"]].sum()
    return rows.assign(residual=rows["actual"] - rows["fitted"])
