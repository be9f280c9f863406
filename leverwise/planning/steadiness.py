"""Within a fixed period, the weeks that remain keep their last plan unless there is cause."""

from dataclasses import replace

import numpy as np
import pandas as pd

from leverwise.budget.nearest import nearest_plan
from leverwise.optimizer.problem import Problem, Utility
from leverwise.optimizer.solution import Solution

CAUSE = 0.01  # of the best plan's gain: a change that wins less than this is not made
STAGES = (0.0, 0.25, 0.5, 0.75)  # of the way from the standing plan to the best one


def steadied(problem: Problem, best: Solution, last: pd.DataFrame) -> Solution:
    """The plan nearest the cells of the `last` one that is within `CAUSE` of the `best`."""
    limits = problem.limits
    cells = limits.table().merge(last, how="left", on=["week", "city", "lever"])
    standing = (cells["budget"] - cells["nudge"]).to_numpy().reshape(best.plan.shape)
    standing = np.where(np.isnan(standing), best.plan, standing)
    utility = Utility.of(problem, float(np.abs(best.plan).sum()))

    def value(plan: np.ndarray) -> float:
        return float(utility.expand(problem.columns(plan), order=1).value.sum())

    most = value(best.plan)
    enough = most - CAUSE * (most - value(nearest_plan(limits.without_lots())))
    for stage in STAGES:
        plan = nearest_plan(replace(limits, reference=standing + stage * (best.plan - standing)))
        found = value(plan)
        if found >= enough:
            gap = None if best.gap is None else best.gap + most - found
            return replace(best, plan=plan, gap=gap)
    return best
