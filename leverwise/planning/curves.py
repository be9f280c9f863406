"""Each lever's response curve and the length of its effect, with the posterior's intervals."""

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, Ints, interval, ratio
from leverwise.errors import InputError, suggest
from leverwise.estimator.response import OVER, STEP
from leverwise.estimator.teacher import Teacher

# Multiples of a lever's budgets. They lie closer near zero, where a curve bends most.
FACTORS = (0.0, 0.05, 0.15, 0.3, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0)


def lever_curves(
    teacher: Teacher, spend: Floats, yields: Floats | float = 1.0, city: str | None = None
) -> pd.DataFrame:
    """What each lever adds as all its budgets are scaled together, beside the others' as they are.

    Args:
        teacher: The posterior.
        spend: The budgets to scale, as (markets, levers). A lever with none has its typical spend.
        yields: What each unit of them is worth, once it is split among campaigns.
        city: Only this one's; by default the sum of all.

    Returns:
        Rows of `lever, spend, outcome, outcome_low, outcome_high`, which is over no spend and has
        later weeks. Also its `marginal_return`, whether history `is_seen` to have had such spend,
        and the standard `error` of its change from the budgets.
    """
    yields = np.broadcast_to(yields, spend.shape)
    if city is not None:
        known = teacher.index["city"]
        if not (known == city).any():
            raise InputError(f"The city {city!r} is not planned. {suggest(city, known.unique())}")
        markets = np.flatnonzero(known == city)
        teacher = teacher.take(markets)
        spend = spend[markets]
        yields = yields[markets]
    money = np.where(spend.any(axis=0), spend, teacher.unit)
    scaled = money * yields
    spend = spend * yields
    base = teacher.carry.stock(spend)

    def gain(factor: float) -> Floats:
        return teacher.stocks.cell_gains(base, teacher.carry.stock(factor * scaled)).sum(axis=0)

    gains = np.array([gain(factor) for factor in FACTORS])
    slopes = (np.array([gain(factor + STEP) for factor in FACTORS]) - gains) / STEP
    deviations = np.array(
        [teacher.steady.gain_deviations(factor * scaled, spend).sum(axis=1) for factor in FACTORS]
    )
    outcome = gains - gains[0]
    low, high = outcome + interval((deviations - deviations[0]).swapaxes(0, 1))
    totals = np.outer(FACTORS, money.sum(axis=0))
    least, most = (seen[:, teacher.city].sum(axis=1) for seen in (teacher.least, teacher.most))
    columns = {
        "spend": totals,
        "outcome": outcome,
        "outcome_low": low,
        "outcome_high": high,
        "marginal_return": ratio(slopes, money.sum(axis=0)),
        "is_seen": (least <= totals) & (totals <= most),
        "error": deviations.std(axis=1),
    }
    levers = {"lever": np.repeat(teacher.levers, len(FACTORS))}
    return pd.DataFrame(levers | {name: values.T.ravel() for name, values in columns.items()})


def from_the_plan(curves: pd.DataFrame) -> list[dict[str, list[float]]]:
    """For each lever: its `spend`, and the `gain` over the plan with its `error`."""
    found = []
    for _, own in curves.groupby("lever", sort=False):
        gain = own["outcome"] - own["outcome"].iloc[FACTORS.index(1.0)]
        found.append(own[["spend", "error"]].assign(gain=gain).to_dict("list"))
    return found


def lasts_draws(teacher: Teacher) -> Ints:
    """How many weeks each lever's effect takes under each posterior draw: (draws, levers)."""
    mode = teacher.response.lags()
    draws = abs(mode + (teacher.perturbed.lags() - mode) / STEP)
    come = draws.cumsum(axis=-1) / draws.sum(axis=-1, keepdims=True)
    return (come >= OVER).argmax(axis=-1) + 1


def lasts_intervals(teacher: Teacher) -> pd.DataFrame:
    """For each lever, `lasts_low` and `lasts_high`: the 90% interval of its effect's length."""
    low, high = np.quantile(lasts_draws(teacher), [0.05, 0.95], axis=0, method="nearest")
    lasts = teacher.response.lasts()
    return pd.DataFrame(
        {"lasts_low": np.minimum(low, lasts), "lasts_high": np.maximum(high, lasts)}
    )
