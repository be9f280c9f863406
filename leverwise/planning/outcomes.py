"""What a plan brings of each outcome and step, in its own unit."""

import numpy as np
import pandas as pd

from leverwise.arrays import Z90, Floats, ratio
from leverwise.config.schema import Budget, OutcomeFloor
from leverwise.estimator.teacher import Teacher
from leverwise.planning.floors import floor_of
from leverwise.planning.pacing import chance_of
from leverwise.tables.panel import Panel


def forecasts_of_each(teacher: Teacher, spend: Floats, panel: Panel) -> dict[str, Floats]:
    """Further columns of `forecast.csv`, each (markets,)."""
    counted = np.where(panel.is_forecast, 1.0, np.nan)
    return {
        f"forecast_{name}": counted * ratio(own.outcome(spend), panel.worth(own.index, name))
        for name, own in zip(panel.schema.series, teacher.others)
    }


def by_outcome(
    teacher: Teacher, spend: Floats, reference: Floats, panel: Panel, budget: Budget
) -> pd.DataFrame:
    """The summary's `outcomes`: each one's `name`, `kind`, `forecast` and `gain`, with intervals.

    The forecast is of the planned weeks, summed. The gain is over the reference, with later weeks.
    One of the `budget.outcome_goals` has its `goal` and `goal_probability` too, which count what a
    fixed period has brought so far. A step has its `worth` and how long that `lasts`.
    """
    rows = []
    for name, own in zip(panel.schema.series, teacher.others):
        worth = panel.worth(own.index, name)
        valued = own.outcome(spend) * panel.is_forecast
        forecast = float(ratio(valued, worth).sum())
        reaches = (
            own.forecast(spend, panel.is_forecast).total,
            Z90 * own.gain_error(spend, reference),
        )
        per_money = float(ratio(forecast, valued.sum(), 1.0))
        row = {"name": name, "kind": "step" if name in panel.schema.steps else "outcome"}
        figures = {"forecast": forecast, "gain": per_money * own.gain(spend, reference)}
        ends = {
            f"{figure}_{end}": value + sign * per_money * reach
            for (figure, value), reach in zip(figures.items(), reaches)
            for end, sign in (("low", -1), ("high", 1))
        }
        aim: dict[str, float | None] = {"goal": None, "goal_probability": None}
        if (goal := budget.outcome_goals.get(name)) is not None:
            so_far = floor_of(OutcomeFloor(name="", min=goal, outcome=name), budget, panel).reached
            chance = chance_of(so_far + forecast - goal, ends["forecast_high"] - forecast)
            aim = {"goal": goal, "goal_probability": chance}
        rows.append(row | figures | ends | aim)
    table = pd.DataFrame(rows)
    return table.merge(teacher.links, how="left") if len(teacher.links) else table
