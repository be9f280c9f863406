"""The experiment penalty of eq. 4, and the cross-validation that chooses its weight, lambda.

A readout is from another week and spend, so it is carried to the planned week as its residual
from the teacher, scaled from the week's own return to the whole one. Lambda is in units of the
teacher's own precision for the cell: at 1, a readout as precise as the teacher moves the slope
halfway to itself.
"""

import numpy as np
import pandas as pd

from leverwise.arrays import Floats
from leverwise.estimator.steady import Steady
from leverwise.estimator.teacher import Teacher

CANDIDATES = np.array([0, 0.1, 0.3, 1, 3, 10])


def pooled_residuals(readouts: pd.DataFrame, stocks: Steady) -> tuple[Floats, Floats]:
    """Each cell's mean residual, and its precision over the teacher's, as (rows, levers)."""
    sums = readouts.assign(pull=readouts["weight"] * readouts["residual"])
    sums = sums.groupby(["city", "lever"])[["weight", "pull"]].sum()
    cells = pd.MultiIndex.from_product([stocks.cities, stocks.levers])
    weight, pull = (
        sums.reindex(cells, fill_value=0.0).to_numpy(float).T.reshape(2, *stocks.unit.shape)
    )
    return pull / np.maximum(weight, 1e-300), weight


def cross_validate(readouts: pd.DataFrame) -> float:
    """The least lambda within a standard error of the best, leaving out one readout at a time.

    The teacher has seen the readouts, so each is first taken out of the teacher too: with
    leverage h, its residual would have been 1 / (1 - h) times as large. If pulling toward the
    other readouts only counts them twice, the answer is zero.
    """
    if len(readouts) < 2:
        return 0.0
    cell = [readouts["city"], readouts["lever"]]
    weight, residual = readouts["weight"], readouts["residual"]
    unseen = residual / (1 - readouts["leverage"])
    others = weight.groupby(cell).transform("sum") - weight
    pull = (weight * residual).groupby(cell).transform("sum") - weight * residual
    pull += others * (unseen - residual)
    candidates = CANDIDATES[:, None]
    shift = candidates * pull.to_numpy() / (1 + candidates * others.to_numpy())
    variance = readouts["variance"] * (1 + weight)
    losses = (unseen.to_numpy() - shift) ** 2 / variance.to_numpy()
    excess = losses - losses[losses.mean(axis=1).argmin()]
    error = excess.std(axis=1, ddof=1) / np.sqrt(len(readouts))
    return float(CANDIDATES[np.argmax(excess.mean(axis=1) <= error)])


def weighted_readouts(teacher: Teacher, stock: Floats) -> pd.DataFrame:
    """The teacher's residuals, each with a `weight`: its precision over the teacher's own."""
    if teacher.residuals.empty:
        return teacher.residuals.assign(weight=0.0)
    own = pd.DataFrame(teacher.stocks.iob_deviations(stock).var(axis=0), columns=teacher.levers)
    own = own.groupby(teacher.stocks.cities).first().rename_axis(columns="lever").stack()
    readouts = teacher.residuals.join(own.rename("own"), on=["city", "lever"], how="inner")
    multipliers = dict(zip(teacher.levers, teacher.response.long_run_multiplier))
    whole = readouts["lever"].map(multipliers).astype(float)
    readouts["residual"] *= whole
    readouts["variance"] *= np.maximum(whole**2, 1)
    return readouts.assign(weight=readouts["own"] / readouts["variance"]).reset_index(drop=True)
