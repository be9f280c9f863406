"""The reference is what the team would have spent, by calendars whose future is known."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import leverwise
from leverwise.budget.feasibility import require_feasible
from leverwise.inputs.frames import read_frames

START = pd.Timestamp("2026-01-05")
CITIES = ["Ayr", "Bath", "Cork", "Derry"]
USUAL = np.array([[4e3, 2e3], [9e3, 3e3], [1e3, 2e3], [5e3, 5e3]])  # (cities, [radio, search])
MARKETS = {"outcome": "sales", "levers": ["radio", "search"]}


def place(t):
    return t % 52


def flights(t, firsts=(4, 18, 30, 44), length=4):
    return sum((place(t - first) < length) * 1.0 for first in firsts)


def peak(t):
    return 1 + 1.5 * np.exp(-0.5 * (((t - 47 + 26) % 52 - 26) / 3) ** 2)


def moving(t):
    """Each year's flights begin two weeks later than those of the year before."""
    return flights(t - 2 * ((t + 26) // 52))


# Radio's spend over its usual, in each week from the first to plan; and the weeks of history.
CALENDARS = {
    "steady": (lambda t: 1.0 + 0 * t, 156),
    "flights": (flights, 156),
    "flights for sixty weeks": (flights, 60),
    "flights that have moved": (moving, 156),
    "a pulse in a short history": (lambda t: (t % 6 < 3) * 1.0, 30),
    "a winter peak": (peak, 156),
    "a winter peak, seen once": (peak, 58),
    "growth": (lambda t: 1.4 ** (t / 52), 130),
    "flights, a peak and growth": (lambda t: flights(t) * peak(t) * 1.3 ** (t / 52), 156),
    "a lever that began lately": (lambda t: (t >= -5) * 1.0, 104),
    "a lever that stopped": (lambda t: (t < -4) * 1.0, 104),
    "a new level": (lambda t: 1 + 0.8 * (t >= -5), 104),
    "a step of last spring": (lambda t: 1 + 0.8 * (t >= -35), 104),
    "a pause of last year": (lambda t: 1 - ((t >= -45) & (t < -39)) * 1.0, 156),
    "sixteen weeks": (lambda t: 1.0 + 0 * t, 16),
}


def history(calendar, weeks, seed=0, cities=4, noise=0.15):
    rng = np.random.default_rng(seed)
    t = np.arange(-weeks, 0)
    shape = np.column_stack([calendar(t), np.ones(weeks)])
    spend = USUAL[:cities, None] * shape * rng.lognormal(0, noise, (cities, weeks, 2))
    keys = [CITIES[:cities], START + pd.to_timedelta(7 * t, "D")]
    rows = pd.MultiIndex.from_product(keys, names=["city", "week"]).to_frame(index=False)
    rows[["radio", "search"]] = spend.reshape(-1, 2).round(2)
    return rows.assign(sales=(1e5 * rng.lognormal(0, 0.02, len(rows))).round())


def limits_of(rows, budget, **tables):
    inputs, config = read_frames(rows, {"markets": MARKETS, "budget": budget}, **tables)
    limits = inputs.limits(config.budget)
    require_feasible(limits)
    return limits


def weekly(limits, lever="radio", amounts="reference"):
    cells = limits.table(amount=getattr(limits, amounts)).query("lever == @lever")
    return cells.groupby("week")["amount"].sum().to_numpy()


@pytest.mark.parametrize("kind", CALENDARS)
def test_the_forecast_keeps_the_teams_calendar(kind):
    calendar, weeks = CALENDARS[kind]
    count = 24 if kind == "flights that have moved" else 52
    found = weekly(limits_of(history(calendar, weeks), {"weeks": count}))
    truth = calendar(np.arange(count)) * USUAL[:, 0].sum()
    assert ((found > 0) == (truth > 0)).all()
    assert found.sum() == pytest.approx(truth.sum(), rel=0.08)
    assert np.abs(found - truth).sum() <= 0.12 * truth.sum()


@given(
    kind=st.sampled_from(["steady", "flights", "a winter peak", "growth", "a lever that stopped"]),
    cities=st.sampled_from([1, 4]),
    weeks=st.sampled_from([1, 13, 52]),
    age=st.integers(1, 4),
    lever=st.sampled_from(["radio", "search"]),
    factor=st.sampled_from([-5.0, 0.0, 0.5, 1.4, 3.0, 10.0]),
)
def test_no_one_cell_of_the_newest_weeks_moves_the_total(kind, cities, weeks, age, lever, factor):
    rows = history(*CALENDARS[kind], cities=cities)
    clean = limits_of(rows, {"weeks": weeks}).total
    cell = (rows["city"] == "Ayr") & (rows["week"] == START - pd.Timedelta(weeks=age))
    rows.loc[cell, lever] = factor * USUAL[0, MARKETS["levers"].index(lever)]
    limits = limits_of(rows, {"weeks": weeks})
    assert limits.total == pytest.approx(clean, rel=0.03)
    assert limits.floor.min() >= 0


def test_a_credit_note_is_no_part_of_a_flat_mean_and_no_floor_is_below_zero():
    rows = history(*CALENDARS["steady"])
    before = rows["search"].iloc[-2]
    rows.loc[rows.index[-1], "search"] = -20_000
    limits = limits_of(rows, {"reference_weeks": 1, "max_change": 1.5})
    assert limits.reference[-1, 1] == before
    assert limits.floor.min() == 0


def test_a_price_lever_keeps_its_sign_and_crosses_zero_if_asked():
    rows = history(*CALENDARS["steady"]).assign(search=lambda rows: -0.1 * rows["search"])
    usual = limits_of(rows, {})
    assert usual.reference[:, 1] == pytest.approx(-0.1 * USUAL[:, 1], rel=0.1)
    assert (usual.ceiling[:, 1] < 0).all()
    assert (limits_of(rows, {"max_change": 1.5}).ceiling[:, 1] > 0).all()


@pytest.mark.parametrize("times", [0.2, 1, 3])
def test_default_ranges_lie_around_the_reference_scaled_to_any_total(times):
    rows = history(*CALENDARS["flights"])
    reference = limits_of(rows, {"weeks": 13}).reference
    limits = limits_of(rows, {"weeks": 13, "total": round(times * reference.sum(), 2)})
    assert limits.floor == pytest.approx(0.7 * times * reference, abs=0.02)
    assert limits.ceiling == pytest.approx(1.3 * times * reference, abs=0.02)


def test_only_a_limit_that_was_set_refuses_a_total():
    rows = history(*CALENDARS["steady"])
    with pytest.raises(leverwise.InputError, match="above its feasible range"):
        limits_of(rows, {"total": 90_000, "max_change": 0.3})
    without_radio = {"name": "none", "levers": ["radio"], "max": 0}
    assert limits_of(rows, {"total": 90_000, "constraints": [without_radio]}).total == 90_000


def test_a_rule_opens_a_lever_that_the_calendar_has_off():
    rule = {"lever": "radio", "bound": "exactly", "amount": 5000}
    limits = limits_of(history(*CALENDARS["flights"]), {"weeks": 3, "rules": [rule]})
    assert not weekly(limits).any()
    assert weekly(limits, amounts="ceiling").sum() >= 5000


@pytest.mark.parametrize("followed", [True, False])
def test_a_team_that_follows_its_plans_has_the_last_one_as_its_reference(followed):
    rows = history(*CALENDARS["steady"], noise=0.05)
    last = rows["week"] == rows["week"].max()
    moved = USUAL * [1.25, 0.6]
    plans = rows.loc[last, ["week", "city"]].assign(radio=moved[:, 0], search=moved[:, 1])
    plans = plans.melt(["week", "city"], var_name="lever", value_name="budget")
    if followed:
        rows.loc[last, ["radio", "search"]] = moved
    found = limits_of(rows, {}, plans=plans).reference
    assert found == pytest.approx(moved if followed else USUAL, rel=0.06)


def test_a_fixed_periods_reference_stays_as_its_weeks_go_by():
    rows = history(*CALENDARS["flights"])
    budget = {"start": "2025-12-08", "end": "2026-03-01"}
    first = limits_of(rows[rows["week"] < "2025-12-08"], budget)
    assert weekly(limits_of(rows, budget)).tolist() == weekly(first)[4:].tolist()


PLANS = {
    "by week": ({"week": ["2026-01-12", "2026-01-21"], "budget": [700, 900]}, [0, 700, 900, 0]),
    "by month": ({"Month": ["January 2026"], "Budget": [4000]}, [1000] * 4),
    "by flight": (
        {"Start date": ["2026-01-12"], "End date": ["2026-01-25"], "Spend": [3000]},
        [0, 1500, 1500, 0],
    ),
    "within a week": (
        {"start": ["2026-01-14"], "end": ["2026-01-16"], "budget": [9]},
        [0, 9, 0, 0],
    ),
}


@pytest.mark.parametrize("kind", PLANS)
def test_a_media_plan_is_the_reference_and_the_forecast_fills_in_the_rest(kind):
    columns, expected = PLANS[kind]
    rows = history(*CALENDARS["flights"])
    usual = limits_of(rows, {"weeks": 6})
    limits = limits_of(rows, {"weeks": 6}, reference=pd.DataFrame(columns).assign(lever="radio"))
    assert weekly(limits)[:4] == pytest.approx(expected, abs=0.03)
    assert weekly(limits)[4:].tolist() == weekly(usual)[4:].tolist()
    assert weekly(limits, "search").tolist() == weekly(usual, "search").tolist()
    assert limits.total == pytest.approx(limits.reference.sum())


def test_between_a_media_plans_flights_a_flighted_lever_is_off_and_a_steady_one_is_not():
    plan = pd.DataFrame(
        {
            "lever": ["radio", "radio", "search"],
            "city": ["", "", "Cork"],
            "start": ["2026-01-05", "2026-03-02", "2026-01-05"],
            "end": ["2026-01-11", "2026-03-08", "2026-01-11"],
            "budget": [100, 200, 77],
        }
    )
    rows = history(*CALENDARS["flights"])
    limits = limits_of(rows, {"weeks": 9, "reference": plan})
    assert weekly(limits) == pytest.approx([100, *[0] * 7, 200], abs=0.03)
    search = limits.table(reference=limits.reference).query("lever == 'search' and city == 'Cork'")
    assert search["reference"].tolist() == pytest.approx([77, *[USUAL[2, 1]] * 8], rel=0.1)


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"lever": ["tv"], "week": ["2026-01-05"], "budget": [1]}, "'tv'"),
        ({"lever": ["radio"], "budget": [1]}, "not a media plan"),
        ({"lever": ["radio"], "week": ["2026-01-05"], "budget": [-1]}, "below zero"),
        (
            {"lever": ["radio"], "start": ["2026-02-01"], "end": ["2026-01-01"], "budget": [1]},
            "Swap",
        ),
    ],
)
def test_a_media_plan_that_makes_no_sense_is_refused(columns, said):
    with pytest.raises(leverwise.InputError, match=said):
        limits_of(history(*CALENDARS["steady"]), {}, reference=pd.DataFrame(columns))


def test_a_step_that_holds_no_whole_lot_still_leaves_a_plan():
    rows = history(*CALENDARS["steady"], cities=1).assign(radio=4200.0, search=0.0)
    plans = rows.tail(1)[["week", "city"]].assign(lever="radio", budget=4200.0)
    lots = pd.DataFrame({"lever": ["radio"], "round_to": [1000]})
    for weeks in (1, 2, 4):
        budget = {"weeks": weeks, "max_step": 0.05, "max_change": 0.6}
        assert limits_of(rows, budget, limits=lots, plans=plans).total == 4000 * weeks
