"""A plan's marginal return, in all and lever by lever, and how long each lever's effect lasts."""

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, interval
from leverwise.budget.limits import Limits
from leverwise.estimator.teacher import Teacher
from leverwise.tables.periods import Calendar

REACHED = 1e-3  # of a budget's range: one that is this near an end stands at it


def mean_by_lever(returns: Floats, spend: Floats) -> Floats:
    """From (..., markets, levers) to (..., levers), weighted by spend if it has any."""
    weights = np.where(spend.any(axis=0), np.abs(spend), 1.0)
    return (returns * weights).sum(axis=-2) / weights.sum(axis=0)


def marginal_return(iob: Floats, spend: Floats, limits: Limits) -> float:
    """What one more unit of the total returns: the mean `iob` of the budgets that would take it.

    Those are the budgets that no limit of the user's holds. At either end of the total's range,
    they are all that are not fixed. Both arrays are (markets, levers).
    """
    room = _room(spend, limits)
    is_free = (spend > limits.floor + room) & (spend < limits.ceiling - room)
    if limits.follows_total is not None:
        is_free |= limits.follows_total.reshape(spend.shape)
    for row in limits.rows:
        amount = np.dot(row.weights, spend.flat[row.cells])
        is_binding = min(amount - row.lower, row.upper - amount) <= room.flat[row.cells].sum()
        if is_binding and set(row.weights) == {1}:
            is_free.flat[row.cells] = False
    choices = (np.abs(spend) * is_free, np.abs(spend) * (limits.ceiling > limits.floor))
    return float(np.average(iob, weights=next((each for each in choices if each.any()), None)))


def falling_return(iob: Floats, spend: Floats, limits: Limits) -> float:
    """`marginal_return`, but one that goes on falling with the total to both ends of its range.

    At the top it is the return of the last budget to fill, and at the bottom the first to rise.
    """
    room = _room(spend, limits)
    movable = iob[limits.ceiling > limits.floor]
    if movable.size and (spend >= limits.ceiling - room).all():
        return float(movable.min())
    if movable.size and (spend <= limits.floor + room).all():
        return float(movable.max())
    return marginal_return(iob, spend, limits)


def _room(spend: Floats, limits: Limits) -> Floats:
    """How near to a limit each budget may be, and count as standing at it."""
    return REACHED * np.minimum(limits.ceiling - limits.floor, np.abs(spend)) + limits.cent


def by_lever(
    teacher: Teacher, spend: Floats, iob: Floats, draws: Floats, calendar: Calendar
) -> pd.DataFrame:
    """The summary's `levers`, from each cell's `iob` and its posterior `draws`.

    `lags` are each week's effect over their absolute sum, the planned week first, until the effect
    is over. `evidence` is the lever's row of the teacher's calibration, if it has one.
    """
    mean = mean_by_lever(iob, spend)
    low, high = interval(mean_by_lever(draws, spend))
    weeks_left = teacher.week.max() - teacher.week + 1
    year = np.array([round(calendar.per_year)])
    lags = teacher.response.lags()
    lasts = teacher.response.lasts()
    evidence = teacher.calibration.set_index("lever").to_dict("index")
    columns = {
        "lever": teacher.levers,
        "budget": spend.sum(axis=0),
        "marginal_return": mean,
        "marginal_return_low": low,
        "marginal_return_high": high,
        "return_within_plan": mean_by_lever(iob * teacher.paid_back(weeks_left), spend),
        "return_within_year": mean * teacher.paid_back(year)[0],
        "lasts": lasts,
        "lags": [own[:weeks].round(4).tolist() for own, weeks in zip(lags, lasts)],
        "evidence": [evidence.get(lever) for lever in teacher.levers],
    }
    return pd.DataFrame(columns)
