"""A model that learned by day, as one of weeks.

Its parameters are free of the period, but for this. A lever that works on only some days of the
week saturates as those days' spend does, and lifts those days' outcome. So if its stock is on for a
share of the week, its `duty`, a week's curve is

    level of those days x duty x curve(the week's mean x / duty)
"""

from dataclasses import replace

import numpy as np

from leverwise.arrays import ratio
from leverwise.estimator.inference.gauss_newton import Iterate
from leverwise.estimator.link import link_slope
from leverwise.estimator.model import Days, Estimator
from leverwise.estimator.scaling import Scaling


def in_weeks(model: Estimator, fit: Iterate, weeks: Scaling) -> Estimator:
    """From the `fit` to days that gave the `model`, and the scaling of the same rows' `weeks`."""
    days = model.scaling
    structure = fit.objective.structure
    grid = structure.grid
    stock = structure.predictor(fit.values).response.stock(grid.spend).numpy()
    by_week = stock.reshape(len(stock), -1, 7)
    squares = np.square(by_week.mean(axis=-1)).sum(axis=1)
    duty = ratio(squares, np.square(by_week).mean(axis=-1).sum(axis=1), 1.0)
    slopes = link_slope(days.link, (grid.outcome / grid.size).numpy()) * grid.observed.numpy()
    slopes = slopes.reshape(-1, 7)
    levels = ratio(slopes, slopes.mean(axis=1, keepdims=True), 1.0)
    height = duty * ratio(
        (abs(by_week) * levels).sum(axis=(1, 2)), abs(stock).sum(axis=(1, 2)), 1.0
    )
    # A business that closes on some days has fewer than seven days' outcome in a week.
    open_share = weeks.size / (7 * days.size)
    scaling = replace(
        days,
        schema=weeks.schema,
        last_week=weeks.last_week,
        size=weeks.size,
        sizes=weeks.sizes,
        series_sizes=weeks.series_sizes,
        typical=days.typical * duty / open_share,
        centre=days.centre / duty,
    )
    changed = {"amplitude": model.parameters["amplitude"] * height}
    if days.link == "log" and days.holidays:  # a week's outcome is its days' sum, not their product
        shares = np.minimum([*days.holidays.values()], 7)[:, None] / 7
        changed["holidays"] = np.log1p(shares * np.expm1(model.parameters["holidays"])) / shares
    return replace(
        model,
        scaling=scaling,
        parameters=model.parameters | changed,
        draws=model.draws | {"amplitude": model.draws["amplitude"] * height},
        days=Days(days, {name: model.parameters[name] for name in changed}, height),
    )


def in_days(model: Estimator, days: Days) -> Estimator:
    """The model as it was fitted, for questions about single days. It has no forecaster."""
    return replace(
        model,
        scaling=days.scaling,
        parameters=model.parameters | days.parameters,
        draws=model.draws | {"amplitude": ratio(model.draws["amplitude"], days.height)},
        forecaster=None,
        days=None,
    )
