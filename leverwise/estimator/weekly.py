"""A model that learned by day, as one of weeks.

Its parameters are free of the period, but for one thing. A lever that works on only some days of
the week saturates as those days' spend does. So if its stock is on for a share of the week, its
`duty`, a week's curve is

    duty x curve(the week's mean x / duty)
"""

from dataclasses import replace

import numpy as np

from leverwise.arrays import Floats, ratio
from leverwise.estimator.model import Estimator
from leverwise.estimator.scaling import Scaling


def in_weeks(model: Estimator, stock: Floats, weeks: Scaling) -> Estimator:
    """From its fitted `stock` (levers, cities, days of whole weeks), and the `weeks`' scaling."""
    days = model.scaling
    by_week = stock.reshape(len(stock), -1, 7)
    squares = np.square(by_week.mean(axis=-1)).sum(axis=1)
    duty = ratio(squares, np.square(by_week).mean(axis=-1).sum(axis=1), 1.0)
    # A business that closes on some days has fewer than seven days' outcome in a week.
    open_share = weeks.size / (7 * days.size)
    scaling = replace(
        days,
        schema=weeks.schema,
        last_week=weeks.last_week,
        size=weeks.size,
        sizes=weeks.sizes,
        typical=days.typical * duty / open_share,
        centre=days.centre / duty,
    )
    parameters = model.parameters | {"amplitude": model.parameters["amplitude"] * duty}
    if days.link == "log" and days.holidays:  # a week's outcome is its days' sum, not their product
        shares = np.minimum([*days.holidays.values()], 7)[:, None] / 7
        parameters["holidays"] = np.log1p(shares * np.expm1(parameters["holidays"])) / shares
    draws = model.draws | {"amplitude": model.draws["amplitude"] * duty}
    return replace(model, scaling=scaling, parameters=parameters, draws=draws)
