"""Each budget's stated reason, against what the budget does once that cause is taken away."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from leverwise.config.scenario import Scenario
from leverwise.optimizer.admm import QUICK, solve
from tests.support import worlds

KEYS = ["city", "lever"]
EASING = 0.03  # of a budget


def planned(model, table=None, rules=(), **budget):
    """The typed plan and its planner, under a limits `table` and other settings."""
    fitted = model._fitted
    config = fitted.config.changed("budget", **budget)
    config = config.model_copy(update={"budget": type(config.budget)(**dict(config.budget))})
    other = worlds.under(model, replace(fitted.inputs, overrides=table), config)._fitted
    scenario = Scenario(rules=list(rules))
    plan = other.plan(scenario, brief=True)
    return plan.cells.join(plan.reasons), other.planner(scenario)


@pytest.fixture(scope="module")
def terms(model, world):
    """A plan's terms with a cause of each kind, each of which binds."""
    free = model.plan().cells
    rising = free[free["budget"] > 1.1 * free["reference"]]
    falling = free[free["budget"] < 0.9 * free["reference"]]
    booked, capped, ruled = (rising.iloc[i] for i in range(3))
    table = pd.DataFrame(
        [
            {**booked[KEYS], "floor": booked.reference, "ceiling": booked.reference}
            | {"start": booked.week, "end": booked.week},
            {**capped[KEYS], "ceiling": round(1.02 * capped.reference)},
        ]
    )
    rest = falling[~falling["city"].isin([booked.city, capped.city, ruled.city])]
    cities = [*rest["city"].unique()]
    lever = rest["lever"].iloc[-1]
    usual = free[free["city"].isin(cities[-2:]) & (free["lever"] == lever)]["reference"].sum()
    return {
        "table": table,
        "rules": [{**ruled[KEYS], "bound": "at most", "amount": round(ruled.reference)}],
        "frozen": [{"cities": cities[:1]}],
        "constraints": [{"name": "deal", "cities": cities[-2:], "levers": [lever], "min": usual}],
        "max_change": 0.3,
        "risk": 0.2,
    }


def without(cell, terms):
    """The same terms, less the one that the `cell`'s reason names."""
    table = terms["table"]
    others = table[(table[KEYS] != cell[KEYS]).any(axis=1)]
    if cell.hold == "booked" or cell.limit == "table":
        return terms | {"table": others}
    if cell.limit == "range":
        eased = {**cell[KEYS], cell.hold: cell.budget * (1 + cell.wants * EASING)}
        return terms | {"table": pd.concat([table, pd.DataFrame([eased])], ignore_index=True)}
    return terms | {{"rule": "rules", "frozen": "frozen", "'deal'": "constraints"}[cell.limit]: []}


def test_without_its_stated_cause_each_budget_moves_the_stated_way(model, terms):
    cells, planner = planned(model, **terms)
    assert {*zip(cells["hold"], cells["limit"])} >= {
        ("booked", ""),
        ("ceiling", "table"),
        ("ceiling", "rule"),
        ("ceiling", "range"),
        ("floor", "range"),
        ("fixed", "frozen"),
        ("rule", "'deal'"),
        ("caution", ""),
    }
    problem = planner.pose().problem
    for place, cell in cells[cells["wants"] != 0].iterrows():
        if cell.hold == "caution":
            penalty = problem.penalty.copy()
            penalty.flat[place] = 0
            freed = solve(replace(problem, penalty=penalty), QUICK).plan.flat[place]
        else:
            freed = planned(model, **without(cell, terms))[0]["budget"][place]
        assert cell.wants * (freed - cell.budget) > 1e-3 * cell.budget, cell


def test_between_budgets_that_are_level_no_move_gains_anything(model):
    cells, planner = planned(model, risk=0.5, penalty={"weight": 0}, max_change=0.9)
    assert {*cells["hold"]} <= {"ceiling", "floor", "level", "smoothed", "evidence"}
    level = np.flatnonzero(cells["hold"] == "level")
    assert len(level) >= 3
    teacher = planner.student.teacher
    spend = cells["budget"].to_numpy().reshape(teacher.unit.shape)
    step = 0.01 * spend.flat[level].min()
    for giver, taker in zip(level, np.roll(level, 1)):
        moved = spend.copy()
        moved.flat[[giver, taker]] += [-step, step]
        assert abs(teacher.gain(moved, spend)) < 0.05 * step * cells["iob"][taker]


def test_a_round_amount_is_the_cause_where_it_stops_a_budget_short(model):
    free = planned(model, risk=0.2)[0]
    cell = free[free["hold"].isin(["caution", "level"])].nlargest(1, "budget").iloc[0]
    lot = round(cell.budget / 4.3)  # halfway between two lots, a ceiling would be as true a cause
    cells, _ = planned(
        model,
        pd.DataFrame([{**cell[KEYS], "round_to": lot}]).assign(floor=np.nan, ceiling=np.nan),
        risk=0.2,
    )
    own = cells.loc[cell.name]
    assert own.hold == "lots"
    assert own.wants == np.sign(cell.budget - own.budget)


def test_the_end_of_the_evidence_is_not_one_of_the_limits(model):
    usual = model.plan().cells
    best = usual.nlargest(1, "iob")
    bold = {"risk": 0.5, "penalty": {"weight": 0}, "total": round(1.39 * usual["budget"].sum())}
    cells, _ = planned(model, best[KEYS].assign(floor=0, ceiling=1e12), **bold)
    assert cells.loc[best.index[0], ["hold", "wants"]].tolist() == ["evidence", 1]
