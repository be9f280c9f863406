"""Dated limits, sums, steps, lots and fixed periods, from the user's tables to a plan."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import leverwise
from leverwise.budget.feasibility import require_feasible
from leverwise.budget.nearest import nearest_plan
from leverwise.inputs.frames import read_frames
from leverwise.optimizer.admm import QUICK, solve
from leverwise.optimizer.problem import Problem
from tests.support import problems
from tests.support.tables import CITIES, LEVERS, panel, warned

COMING = pd.date_range("2024-06-17", periods=6, freq="7D")  # two weeks of June, and four of July
AROUND_LAST_WEEK = {"reference_weeks": 1, "max_change": 0.3}
PERIOD = {"start": "2024-06-03", "end": "2024-07-28"}  # of which two weeks are past


def limits_of(table=None, plans=None, rows=None, national=(), **budget):
    config = {"markets": {"outcome": "sales", "levers": LEVERS, "national": [*national]}}
    budget = budget if "start" in budget else {"weeks": len(COMING)} | budget
    table = None if table is None else pd.DataFrame(table)
    rows = panel() if rows is None else rows
    inputs, settings = read_frames(
        rows, config | {"budget": AROUND_LAST_WEEK | budget}, limits=table, plans=plans
    )
    limits = inputs.limits(settings.budget)
    require_feasible(limits)
    return limits


def column(limits, values, city="Ayr", lever="radio"):
    cells = limits.table(value=values)
    return cells["value"][(cells["city"] == city) & (cells["lever"] == lever)].tolist()


def test_a_dated_row_overrides_an_undated_one_and_a_shorter_one_a_longer():
    cell = {"city": "Ayr", "lever": "radio"}
    table = [
        cell | {"week": COMING[3], "ceiling": 4},
        cell | {"ceiling": 2000},
        cell | {"start": "2024-06-25", "end": "2024-07-15", "ceiling": 3},
    ]
    limits = limits_of(table, total=66_000)
    assert column(limits, limits.ceiling) == [2000, 2000, 3, 4, 3, 2000]


def test_a_lever_starts_on_a_date():
    table = [{"city": "Ayr", "lever": "radio", "start": "2024-07-01", "floor": 500, "ceiling": 900}]
    limits = limits_of(table, rows=panel().assign(radio=0.0), max_step=0.6)
    assert column(limits, nearest_plan(limits)) == [0, 0, 500, 500, 500, 500]


def test_a_city_starts_with_its_first_row():
    rows = pd.concat([panel(), pd.DataFrame({"week": [COMING[4]], "city": "Deal"})])
    assert limits_of(rows=rows).index.groupby("city").size().to_dict() == {
        **dict.fromkeys(CITIES, 6),
        "Deal": 2,
    }


@pytest.mark.parametrize(
    ("table", "budget", "said"),
    [
        (
            [{"city": "Ayr", "lever": "radio", "week": COMING[2], "floor": 5000, "ceiling": 5000}],
            {"max_step": 0.2},
            "step of Ayr / radio in the week of 2024-07-0.*bookings of Ayr / radio in the week",
        ),
        (
            None,
            {"constraints": [{"name": "cap", "per": "month", "max": 25_000}]},
            "'cap' in July 2024",
        ),
        ([{"city": "Ayr", "lever": "radio", "week": "2024-06-18", "floor": 1}], {}, "Tuesday"),
        (
            [
                {
                    "city": "Ayr",
                    "lever": "radio",
                    "start": "2024-06-18",
                    "end": "2024-06-20",
                    "floor": 1,
                }
            ],
            {},
            "no week's first day",
        ),
        (
            [{"city": "Ayr", "lever": "radio", "floor": 10, "ceiling": 90, "round_to": 100}],
            {},
            "No budget of Ayr / radio in the week of 2024-06-17",
        ),
        (None, {"start": "2024-01-29", "end": "2024-03-31"}, "Give the next period's dates"),
        (None, {"start": "2024-06-17", "end": "2027-01-01"}, "104 is the most"),
        (None, {"weeks": 3, **PERIOD}, "not both"),
    ],
)
def test_what_cannot_hold_is_named_with_its_dates(table, budget, said):
    with pytest.raises(leverwise.InputError, match=said):
        limits_of(table, **budget)


def test_a_fixed_period_counts_what_was_spent_and_keeps_its_reference():
    rows = panel()
    past = rows[rows["week"] >= PERIOD["start"]]
    deal = {"name": "deal", "levers": ["radio"], "per": "plan", "total": 45_000}
    limits = limits_of(total=96_000, max_change=0.5, constraints=[deal], **PERIOD)
    assert limits.spent == past[LEVERS].sum().sum() == 96_000 - limits.total
    before = rows[rows["week"] == "2024-05-27"].set_index("city")
    assert column(limits, limits.reference) == [before["radio"]["Ayr"]] * 6
    assert nearest_plan(limits)[:, 0].sum() == pytest.approx(45_000 - past["radio"].sum(), abs=1e-6)


def test_limits_that_spending_has_put_out_of_reach_give_way_and_say_so():
    cap = {"name": "June", "end": "2024-06-30", "per": "plan", "max": 30_000}
    limits = limits_of(total=50_000, constraints=[cap], **PERIOD)
    assert nearest_plan(limits) == pytest.approx(limits.floor, abs=0.02)
    assert warned(vars(limits), "puts the constraint 'June'")
    assert "a total of 50,000.00 is out of reach" in limits.missed_total


def test_round_amounts_come_as_near_the_total_as_they_can_without_going_over():
    table = [{"city": city, "lever": lever, "round_to": 100} for city in CITIES for lever in LEVERS]
    limits = limits_of(table, total=70_070)
    assert nearest_plan(limits).sum() == 70_000
    assert "70.00 under" in limits.missed_total


def test_a_step_holds_from_last_weeks_plan_as_far_as_the_other_limits_allow():
    usual = limits_of()
    last = usual.table(budget=1.25 * usual.reference).query("week == @COMING[0]")
    last = last.assign(week=COMING[0] - pd.Timedelta(weeks=1))
    booking = [{"city": "Bude", "lever": "radio", "week": COMING[0], "floor": 9, "ceiling": 9}]
    limits = limits_of(booking, last, weeks=1, max_step=0.1, total=1.02 * usual.total / 6)
    reference = column(limits, limits.reference)[0]
    assert column(limits, limits.floor)[0] == pytest.approx(1.15 * reference, abs=0.02)
    assert column(limits, limits.ceiling, "Bude") == [9]
    lower = limits_of(None, last, weeks=1, max_step=0.1, total=usual.total / 6)
    assert nearest_plan(lower) == pytest.approx(lower.reference, abs=0.1)


def test_context_that_is_not_given_is_the_usual_for_the_time_of_year():
    rows = panel(150)

    def truth(weeks):
        years = (weeks - rows["week"].min()).dt.days / 364
        return pd.DataFrame({"warmth": 10 * np.sin(2 * np.pi * years), "fair": years % 1 < 0.01})

    rows = rows.join(truth(rows["week"]).astype(float))
    rows["luck"] = np.random.default_rng(0).normal(5, 1, len(rows))
    markets = {"outcome": "sales", "levers": LEVERS, "context": ["fair", "luck", "warmth"]}
    inputs, _ = read_frames(rows, {"markets": markets, "budget": {"weeks": 30}})
    future = inputs.panel.future
    wanted = truth(future["week"]).astype(float)
    assert future["number_2"].tolist() == pytest.approx(wanted["warmth"].tolist(), abs=0.1)
    assert future["number_0"].tolist() == pytest.approx(wanted["fair"].tolist(), abs=0.01)
    assert (future["number_1"] - 5).abs().max() < 0.5
    assert warned({"warnings": inputs.warnings}, "usual for the time of year")


@settings(max_examples=30)
@given(st.integers(0, 2**32))
def test_any_rules_that_some_plan_keeps_give_a_plan_that_keeps_them_to_the_cent(seed):
    """The rules are drawn around a witness, often with no room at all, and are checked here."""
    rng, rows = np.random.default_rng(seed), panel()
    national = ["radio"] * int(rng.integers(2))
    if national:
        rows["radio"] = rows.groupby("week")["radio"].transform("sum")
    usual = limits_of(rows=rows, national=national)

    def shown(plan):
        cells = usual.table(budget=plan, reference=usual.reference)
        cells.loc[cells["lever"].isin(national), "city"] = "all"
        return cells.groupby(["city", "lever", "week"], as_index=False).sum().round(2)

    cells = shown(usual.reference)
    cells["budget"] = (cells["reference"] * rng.uniform(0.75, 1.25, len(cells))).round(2)
    cells[["floor", "ceiling", "min_buy", "round_to"]] = np.nan
    kind = rng.choice(
        5, len(cells), p=[0.6, 0.1, 0.1, 0.1, 0.1] if seed % 2 else [0.8, 0.1, 0.1, 0, 0]
    )
    cells.loc[kind == 1, "floor"] = cells.loc[kind <= 2, "ceiling"] = cells["budget"]
    cells.loc[kind == 0, "ceiling"] = np.nan
    cells.loc[kind == 3, ["floor", "min_buy"]] = cells.assign(floor=0, min_buy=cells["budget"])
    cells.loc[kind == 4, "round_to"] = 50
    cells.loc[kind == 4, "budget"] = (cells["budget"] / 50).round() * 50

    def sums(cells, rule):
        own = cells[
            cells["lever"].isin(rule["levers"])
            & cells["city"].isin(rule.get("cities", cells["city"]))
        ]
        own = own[own["week"].between(rule["start"], rule["end"])]
        by = {"week": own["week"], "month": own["week"].dt.month, "plan": own["week"].dt.year}
        return own["budget"].groupby(by[rule["per"]]).sum().round(2)

    def steps(cells):
        return cells.groupby(["city", "lever"])["budget"].diff().abs().fillna(0).round(2)

    rules = []
    for i in range(rng.integers(0, 12)):
        start, end = (f"{day:%Y-%m-%d}" for day in COMING[np.sort(rng.integers(0, 6, 2))])
        rule = {
            "name": str(i),
            "start": start,
            "end": end,
            "per": str(rng.choice(["week", "month", "plan"])),
        }
        rule |= (
            {"levers": ["search"], "cities": CITIES[i % 3 :]}
            if i % 2
            else {"levers": LEVERS[: 1 + i % 4]}
        )
        room, found = rng.choice([0, 0.01, 200]), sums(cells, rule)
        rules.append(rule | {"min": found.min() - room, "max": found.max() + room})
    step = float((steps(cells) / cells["reference"]).max()) + 1e-9
    table = cells.drop(columns=["budget", "reference"])[kind > 0]
    total = round(cells["budget"].sum(), 2)
    limits = limits_of(table, None, rows, national, total=total, max_step=step, constraints=rules)

    surfaces = problems.concave(rng, len(limits.floor), 2)
    surfaces = type(surfaces)(**vars(surfaces) | {"high": 2 * limits.ceiling})
    plan = solve(Problem(surfaces, limits), QUICK).plan
    found = cells.assign(budget=shown(plan)["budget"])
    budget = found["budget"]
    assert (plan == plan.round(2)).all()
    assert round(budget.sum(), 2) == total
    assert not (
        (budget < cells["floor"]) | (budget > cells["ceiling"]) | (budget % cells["round_to"] > 0)
    ).any()
    assert not budget.between(0, cells["min_buy"], "neither").any()
    assert (steps(found) <= step * cells["reference"] + 1e-6).all()
    for rule in rules:
        assert sums(found, rule).between(rule["min"] - 1e-6, rule["max"] + 1e-6).all()


def test_lots_reach_the_total_whatever_the_ceilings():
    cells = [{"city": city, "lever": lever} for city in CITIES for lever in LEVERS]
    limits = limits_of(
        [c | {"floor": 0, "ceiling": 6000, "round_to": 500} for c in cells], weeks=1, total=9000
    )
    assert nearest_plan(limits.within(limits.floor, 2.1 * limits.reference)).sum() == 9000


def test_spend_that_is_not_round_does_not_stop_a_contract_in_lots():
    table = [{"city": city, "lever": "radio", "round_to": 100} for city in CITIES]
    deal = {"name": "deal", "levers": ["radio"], "per": "plan", "total": 45_000}
    limits = limits_of(table, total=96_000, max_change=0.5, constraints=[deal], **PERIOD)
    assert 0 < limits.rows[0].upper - nearest_plan(limits)[:, 0].sum() < 100
    assert warned(vars(limits), "whole lots cannot meet the constraint 'deal'")


def test_a_constraint_that_does_nothing_or_is_already_broken_is_named():
    typo = {"name": "typo", "start": "2042-06-01", "max": 1}
    past = {"name": "past", "end": "2024-06-16", "per": "plan", "max": 100}
    limits = limits_of(constraints=[typo, past], **PERIOD)
    assert warned(vars(limits), "'typo' has no planned week")
    assert warned(vars(limits), "puts the constraint 'past'")
