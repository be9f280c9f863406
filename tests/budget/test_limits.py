import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

import leverwise
from leverwise.budget.feasibility import require_feasible
from leverwise.budget.limits import Row
from leverwise.errors import InputError
from leverwise.optimizer.admm import solve
from leverwise.planning.advice import binding_limits
from leverwise.planning.policy import Policy
from leverwise.report import workbook
from leverwise.simulation import files
from tests.support import problems, worlds


def box(floor, ceiling, total, rows=()):
    floor, ceiling = (np.array(side, float)[:, None] for side in (floor, ceiling))
    return problems.limits(floor, floor, ceiling, total, rows)


@pytest.mark.parametrize(
    ("limits", "said"),
    [
        (
            box([60, 60], [200, 200], 100),
            "below its feasible range, 120.00 to 400.00. .* floors of city 0",
        ),
        (
            box([0, 0], [200, 200], 500),
            "above its feasible range, 0.00 to 400.00. .* ceilings of city 0",
        ),
    ],
)
def test_a_total_out_of_reach_is_refused_with_the_range(limits, said):
    with pytest.raises(InputError, match=said):
        require_feasible(limits)


def test_only_the_constraints_that_conflict_are_named():
    rows = [Row(f"innocent {i}", [i, i + 1], [1, 1], upper=150) for i in range(2, 9)]
    rows += [Row("north", [0, 1], [1, 1], upper=50), Row("capital", [0], [1], lower=80)]
    with pytest.raises(InputError, match="north, capital") as raised:
        require_feasible(box([0] * 10, [100] * 10, 300, rows))
    assert "innocent" not in str(raised.value)


def test_constraints_narrow_the_range():
    rows = [Row("pair", [0, 1], [1, 1], 30, 120)] * 2
    assert require_feasible(box([0, 0, 5], [100, 100, 10], 50, rows)) == (35, 130)


@pytest.fixture
def planned(world, model):
    def plan(**budget):
        inputs, config = worlds.read(world, budget=budget)
        return worlds.under(model, inputs, config).plan()

    return plan


def test_frozen_cells_do_not_move_by_a_cent(world, planned):
    cells = planned(frozen=[{}]).cells
    assert cells["budget"].equals(cells["reference"])
    total = round(1.2 * cells["reference"].sum(), 2)
    cells = planned(
        total=total, frozen=[{"cities": world.cities[:1], "levers": world.levers[:1]}]
    ).cells
    worlds.assert_sound(cells, total)
    assert cells["budget"][0] == cells["reference"][0]


def test_each_kind_of_constraint_is_kept_and_priced(world, planned):
    free, (drivers, riders), north = planned().cells, world.levers, world.cities[:3]
    lever_cap = round(free["reference"][free["lever"] == drivers].sum())
    group = round(free["reference"][free["city"].isin(north)].sum())
    share = free["reference"][1] / free["reference"][:2].sum()
    plan = planned(
        constraints=[
            {"name": "drivers", "levers": [drivers], "max": lever_cap},
            {"name": "north", "cities": north, "total": group},
            {
                "name": "mix",
                "each_city": True,
                "cities": north[:1],
                "levers": [riders],
                "min_share": share - 0.01,
                "max_share": share + 0.01,
            },
        ]
    )
    budgets = plan.cells.pivot(index="city", columns="lever", values="budget")
    worlds.assert_sound(plan.cells, free["budget"].sum())
    assert budgets[drivers].sum() <= lever_cap + 1e-6
    assert budgets.loc[north].to_numpy().sum() == pytest.approx(group, abs=1e-6)
    assert abs(budgets[riders].iloc[0] / budgets.iloc[0].sum() - share) <= 0.01 + 1e-9
    assert "'north'" in [limit["limit"] for limit in plan.summary["binding_limits"]]


def test_each_citys_share_without_levers_is_of_all_spend(world, planned):
    free = planned().cells.groupby("city")["budget"].sum()
    cap = 0.97 * free.max() / free.sum()
    cells = planned(constraints=[{"name": "cap", "each_city": True, "max_share": cap}]).cells
    spent = cells.groupby("city")["budget"].sum()
    assert spent.max() / spent.sum() == pytest.approx(cap, abs=1e-6)


def test_the_end_of_a_surfaces_range_is_not_named_as_a_limit(world, model):
    inputs, config = worlds.read(world, budget={"max_change": 0.1})
    narrow = inputs.limits(config.budget)
    solution = solve(
        Policy.of(config).pose(model._fitted.student, narrow).problem, config.optimizer
    )
    assert {*binding_limits(narrow, solution)["side"]} == {"floor", "ceiling"}
    loose = replace(narrow, ceiling=1e6 * narrow.ceiling)
    assert {*binding_limits(loose, solution)["side"]} == {"floor"}


def test_the_end_of_a_curve_is_told_from_a_row_of_the_limits():
    slopes = {"a": 3.0, "b": 2.0, "c": 1.0}
    points = [(city, "ads", x, slope * x) for city, slope in slopes.items() for x in (0, 50, 100)]
    curves = pd.DataFrame(points, columns=["city", "lever", "spend", "outcome"])
    limits = pd.DataFrame({"city": ["b"], "lever": ["ads"], "ceiling": [60]})
    binding = leverwise.allocate(curves, 200, limits=limits).summary["binding_limits"]
    assert {row["limit"]: row["set_by"] for row in binding} == {
        "a / ads": "curve",
        "b / ads": "limits",
    }


def test_a_plan_too_long_for_one_sheet_goes_on_in_the_next(model, monkeypatch):
    monkeypatch.setattr(workbook, "SHEET_ROWS", 8)
    plan = model.plan()
    book = CalamineWorkbook.from_filelike(io.BytesIO(workbook.plan_workbook(plan._result)))
    names = ["plan", "plan 2", "plan 3"]
    assert book.sheet_names == [*names, "Summary"]
    rows = [row for name in names for row in book.get_sheet_by_name(name).to_python()[1:]]
    assert [row[4] for row in rows] == plan.cells["budget"].tolist()


def test_a_heavy_penalty_on_one_city_holds_it_near_its_reference(world, planned):
    def moves(**budget):
        cells = planned(**budget).cells
        return (cells["budget"] / cells["reference"] - 1).abs().groupby(cells["city"]).max()

    city = moves().idxmax()
    held = moves(penalty={"cities": {city: 1e4}})
    assert held[city] < 0.01
    assert held.max() > 0.1


def test_one_total_over_two_weeks():
    world = worlds.small()
    markets = world.markets()
    later = markets.tail(10).assign(week=f"{world.weeks[world.now + 1]:%Y-%m-%d}", holiday=1)
    config = worlds.configuration(world, budget={"weeks": 2, "reference_weeks": 1})
    cells = (
        leverwise.fit(pd.concat([markets, later]), config, experiments=files.experiments(world))
        .plan()
        .cells
    )
    worlds.assert_sound(cells, 2 * world.spend[:, world.now - 1].sum())
    ordinary, holiday = cells.groupby("week")["budget"].sum()
    assert holiday > ordinary
