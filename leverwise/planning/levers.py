"""A plan lever by lever: its return at the margin, and how long its effect lasts."""

from typing import Any

import numpy as np

from leverwise.arrays import Floats, ratio
from leverwise.estimator.teacher import Teacher

INTERVAL = (0.05, 0.95)
SPENT = 0.9  # the share of an effect that has come when it is said to be over


def mean_by_lever(returns: Floats, spend: Floats) -> Floats:
    """From (..., markets, levers) to (..., levers), weighted by spend if it has any."""
    weights = np.where(spend.any(axis=0), np.abs(spend), 1.0)
    return (returns * weights).sum(axis=-2) / weights.sum(axis=0)


def by_lever(teacher: Teacher, spend: Floats, iob: Floats, draws: Floats) -> list[dict[str, Any]]:
    """`draws` are of `iob`, one on each row. `lags` are each week's effect over their
    absolute sum, the planned week first, until the effect is over. `evidence` is the lever's row of
    the teacher's calibration, if it has one."""
    means = mean_by_lever(iob, spend)
    low, high = np.quantile(mean_by_lever(draws, spend), INTERVAL, axis=0)
    table, rows = teacher.calibration, []
    evidence = {} if table is None else table.set_index("lever").to_dict("index")
    for i, lever in enumerate(teacher.levers):
        lags = np.convolve(teacher.adstock[i], teacher.echo[i])
        lags = ratio(lags, np.abs(lags).sum())
        weeks = int(np.argmax(np.cumsum(np.abs(lags)) >= SPENT)) + 1
        rows.append(
            {
                "lever": lever,
                "budget": float(spend[:, i].sum()),
                "marginal_return": float(means[i]),
                "marginal_return_low": float(min(low[i], means[i])),
                "marginal_return_high": float(max(high[i], means[i])),
                "lasts": weeks,
                "lags": lags[:weeks].round(4).tolist(),
                "evidence": evidence.get(lever),
            }
        )
    return rows
