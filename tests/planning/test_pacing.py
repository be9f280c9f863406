"""A fixed period week by week, its goal, and the questions that finance asks."""

import io
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

import leverwise
from leverwise.report import pages, timetable, workbook
from tests.support import shops, worlds
from tests.support.plans import published
from tests.support.tables import warned

PERIOD = {"start": "2023-10-09", "end": "2023-11-19", "reference_weeks": 8, "total": 150_000}


def fit(rows, plans=None, limits=None, **budget):
    config = shops.config(value=0.5, second_outcome="joined") | {"budget": PERIOD | budget}
    return leverwise.fit(rows, config, plans=plans, limits=limits)


@pytest.fixture(scope="module")
def rows():
    """Forty weeks before the period, and one of it. Radio brings new customers, and search few."""
    rows = shops.sold(shops.spent(41, 3))
    noise = np.random.default_rng(1).normal(0, 2, len(rows))
    return rows.assign(joined=300 + np.sqrt(rows["radio"]) * 2 + noise)


@pytest.fixture(scope="module")
def first(rows):
    booking = {
        "city": "shop 0",
        "lever": "radio",
        "week": "2023-10-23",
        "floor": 5e3,
        "ceiling": 5e3,
    }
    return fit(rows[rows["week"] < PERIOD["start"]], limits=pd.DataFrame([booking]), max_change=0.6)


def test_the_chance_of_the_goal_and_what_it_costs_to_raise(first):
    summary = first.plan().summary
    goal = summary["own_outcome_high"]
    assert goal == pytest.approx(summary["outcome_high"] / 0.5)
    aiming = worlds.changed(first, "budget", goal=goal)
    found = aiming.plan().summary
    assert found["goal_probability"] == pytest.approx(0.05, abs=1e-3)
    even = found["goal_costs"][0]
    more = aiming.plan(total=round(PERIOD["total"] + even["extra"])).summary
    assert more["goal_probability"] == pytest.approx(even["probability"], abs=0.15)
    assert "is 5%. About" in timetable.goal(found)


def test_the_next_week_counts_what_was_spent_and_leaves_the_rest_alone(rows, first):
    before = first.plan().cells
    past = rows[rows["week"] < PERIOD["start"]]
    spent = before[before["week"] == PERIOD["start"]].pivot(
        index="city", columns="lever", values="budget"
    )
    week = rows[rows["week"] == PERIOD["start"]].set_index("city").assign(**spent).reset_index()
    week = shops.sold(week)
    limits = first._fitted.inputs.overrides.filter(
        ["city", "lever", "start", "end", "floor", "ceiling"]
    )
    model = fit(pd.concat([past, week]), before, limits, max_change=0.6, goal=2.6e6)
    plan = model.plan()
    summary = plan.summary
    assert summary["spent"] == pytest.approx(spent.sum().sum())
    assert summary["spent"] + summary["total"] == pytest.approx(PERIOD["total"])
    assert summary["pacing"]["outcome_so_far"] == pytest.approx(0.5 * week["sales"].sum())
    error = (summary["outcome_high"] - summary["outcome"]) / 1.6449
    whole = NormalDist(summary["pacing"]["expected_outcome"], error) / 0.5  # in sales, as a goal is
    assert summary["goal_probability"] == pytest.approx(1 - whole.cdf(2.6e6), abs=1e-4)
    assert "After 1 of 6 weeks" in timetable.pace(summary)

    def moved(cells):
        return (
            (
                cells["budget"]
                - cells.drop(columns="budget").merge(before, on=["week", "city", "lever"])["budget"]
            )
            .abs()
            .sum()
        )

    model = worlds.under(model, replace(model._fitted.inputs, standing=None))
    assert moved(plan.cells) < 0.5 * moved(model.plan().cells)


def test_the_most_profit_is_more_than_at_other_totals(first):
    free = worlds.changed(
        first,
        "budget",
        risk=0.5,
        penalty=first._fitted.config.budget.penalty.model_copy(update={"weight": 0}),
    )
    best = free.plan(most_profit=True).summary
    assert best["profit"] == pytest.approx(best["outcome"] - best["total"])
    doubled = worlds.changed(free, "budget", weights={f"shop {i}": 2 for i in range(3)})
    assert doubled.plan(most_profit=True).summary["total"] == pytest.approx(best["total"])
    for share in (0.95, 1.05):
        assert (
            free.plan(total=round(share * best["total"])).summary["profit_gain"]
            < best["profit_gain"]
        )


def test_the_most_that_can_be_spent_at_an_average_return_or_a_cost(first):
    usual = first.plan().summary
    target = 0.97 * usual["average_return"]
    found = first.plan(average_return=target).summary
    assert found["total"] > usual["total"]
    assert found["average_return"] == pytest.approx(target, rel=2e-3)
    assert first.plan(unit_cost=0.5 / target).summary["total"] == pytest.approx(
        found["total"], rel=0.02
    )
    with pytest.raises(leverwise.InputError, match="out of reach"):
        first.plan(average_return=100)


def test_a_second_outcome_is_kept_above_its_floor_or_the_miss_is_named(first):
    from leverwise.config.schema import OutcomeFloor

    def joined(plan):
        return (300 + 2 * np.sqrt(plan.cells["budget"][plan.cells["lever"] == "radio"])).sum()

    def above(least):
        floor = OutcomeFloor(name="new", outcome="joined", min=least)
        return worlds.replanned(first, "budget", outcome_floors=[floor])

    free = joined(first.plan())
    kept = above(free + 300)
    assert joined(kept) == pytest.approx(free + 300, abs=80)
    assert not warned(kept.summary, "is missed")
    assert warned(above(2 * free).summary, "floor 'new' is missed")


def test_the_workbook_has_a_calendar_with_its_booking(first):
    plan = published(first.plan())
    assert plan.summary["bookings"] == [{"week": "2023-10-23", "city": "shop 0", "lever": "radio"}]
    sheet = pd.read_excel(io.BytesIO(workbook.plan_workbook(plan)), "calendar")
    radio = plan.cells[plan.cells["lever"] == "radio"].groupby("week")["budget"].sum()
    assert sheet["radio"].tolist() == pytest.approx(radio.tolist())
    assert sheet["booked"].tolist() == [0, 0, 5e3, 0, 0, 0]
    assert (sheet["outcome_low"] < sheet["outcome"]).all()


def test_a_frontier_that_fails_costs_no_plan(first, monkeypatch):
    def fail(*_):
        raise ValueError("no room")

    monkeypatch.setattr("leverwise.planning.valuation.best_for", fail)
    plan = first.plan()
    assert plan.summary["total"] == PERIOD["total"]
    assert warned(plan.summary, "other totals could not be worked out")
    assert pages.plan_page(published(plan), first._fitted.inputs.evidence.readouts)
