"""A plan's campaigns: their sums, their references and every limit that may name one."""

import numpy as np
import pandas as pd
import pytest

import leverwise
from leverwise.errors import InputError
from tests.support.advertisers import Advertiser

WORLD = Advertiser(3, cities=2, weeks=60, running=4)
TABLE = WORLD.table()
COMING = pd.date_range(TABLE["week"].max(), periods=6, freq="7D")[1:].strftime("%Y-%m-%d")
NOW = TABLE[TABLE["week"] == TABLE["week"].max()]
NAME, OTHER = NOW.query("city == 'city 0' and channel == 'search'")["campaign"][:2]
ENDED = TABLE.query("city == 'city 0' and channel == 'search'")["campaign"]
ENDED = ENDED[~ENDED.isin(NOW["campaign"])].iloc[0]
CELL = ["week", "city", "lever"]


def fitted(table=TABLE, markets=None, limits=None, **budget):
    config = WORLD.config(**budget)
    config["markets"] |= markets or {}
    return leverwise.fit(table, config, readouts=WORLD.tests(), limits=limits)


@pytest.fixture(scope="module")
def model():
    return fitted()


@pytest.fixture(scope="module")
def roomy():
    return fitted(max_change=None)


def own(plan, name=NAME, column="budget"):
    assert_adds_up(plan)
    return plan.campaigns.loc[plan.campaigns["campaign"] == name, column].to_numpy()


def assert_adds_up(plan):
    sums = plan.campaigns.groupby(CELL)[["reference", "budget"]].sum()
    cells = plan.cells.set_index(CELL).loc[sums.index, ["reference", "budget"]]
    assert sums.to_numpy() == pytest.approx(cells.to_numpy(), abs=1e-6)


def rule(bound, amount, name=NAME, **keys):
    return {"campaign": name, "bound": bound, "amount": amount, **keys}


@pytest.mark.parametrize("scenario", [{}, {"weeks": 3}, {"change": -0.1}, {"risk": 0.05}])
def test_those_that_run_add_up_to_their_levers_and_keep_max_change(model, scenario):
    plan = model.plan(scenario=scenario)
    rows = plan.campaigns
    assert_adds_up(plan)
    assert [*rows][:9] == [*CELL, "campaign", "reference", "budget", "iob", "iob_low", "iob_high"]
    assert {*rows["campaign"]} == {*NOW["campaign"]}
    assert ((rows["budget"] - rows["reference"]).abs() <= 0.3 * rows["reference"] + 0.05).all()
    assert rows["daily"].to_numpy() == pytest.approx(rows["budget"] / 7, abs=0.006)
    weighted = (rows["iob"] * rows["budget"]).groupby([rows[key] for key in CELL]).sum()
    cells = plan.cells.set_index(CELL).loc[weighted.index]
    assert weighted.to_numpy() == pytest.approx(cells["iob"] * cells["budget"], rel=1e-4)


def test_references_are_in_the_proportions_of_the_reference_weeks(model):
    recent = TABLE[TABLE["week"] > TABLE["week"].max() - pd.Timedelta(weeks=4)]
    means = recent.groupby("campaign")["spend"].mean()
    rows = model.plan().campaigns
    scale = (rows["reference"] / rows["campaign"].map(means)).groupby([rows.city, rows.lever])
    assert (scale.std() < 1e-4).all()


def test_the_gain_counts_moves_among_campaigns_and_caution_makes_fewer(model):
    fixed = model.plan().cells
    plan = model.plan(score=fixed.assign(budget=fixed["reference"]))
    within = sum(lever["gain"] for lever in plan.summary["platforms"])
    assert plan.summary["gain"] == pytest.approx(within, rel=0.1) != 0
    moved = [
        sum(lever["moved"] for lever in model.plan(scenario=asked).summary["platforms"])
        for asked in ({"risk": 0.5, "max_change": 5}, {"risk": 0.01, "max_change": 5})
    ]
    assert moved[1] < 0.9 * moved[0]


@pytest.mark.parametrize("weeks", [1, 2])
def test_the_optimizer_settles_at_every_total_though_few_campaigns_make_sharp_bends(weeks):
    plan = Advertiser(3, cities=2, weeks=90, running=3).fit(max_change=None, weeks=weeks).plan()
    gains = [total["gain"] for total in plan.summary["frontier"]]
    assert len(gains) >= 5
    assert gains == sorted(gains)


def test_a_target_counts_them_too(roomy):
    wanted = 1.005 * roomy.plan().summary["outcome"]
    assert roomy.plan(target_outcome=wanted).summary["outcome"] == pytest.approx(wanted, rel=3e-4)


@pytest.mark.parametrize("which", ["model", "roomy"])
@pytest.mark.parametrize("factor", [0, 0.9, 3])
def test_a_rule_fixes_one_budget_and_the_others_keep_their_range(request, which, factor):
    model = request.getfixturevalue(which)
    amount = round(factor * own(model.plan(), column="reference")[0])
    plan = model.plan(scenario={"rules": [rule("exactly", amount)]})
    assert own(plan) == [amount]
    assert "A limit that names it" in own(plan, column="reason")[0]
    others = plan.campaigns[plan.campaigns["campaign"] != NAME]
    assert (others["budget"] / others["reference"] - 1).abs().max() < (0.301, 0.45)[
        which == "roomy"
    ]


@pytest.mark.parametrize(("bound", "factor"), [("exactly", 2), ("at most", 0.5), ("at least", 1.6)])
def test_a_rule_on_several_weeks_is_on_their_sum(model, bound, factor):
    amount = round(3 * factor * own(model.plan(), column="reference")[0])
    plan = model.plan(scenario={"weeks": 3, "rules": [rule(bound, amount)]})
    assert own(plan).sum() == pytest.approx(amount, abs=1e-6)


def test_money_already_spent_counts_in_a_rule(model):
    last = f"{TABLE['week'].max():%Y-%m-%d}"
    spent = NOW["spend"][NOW["campaign"] == NAME].sum()
    period = {"start": last, "end": COMING[1]}
    plan = model.plan(scenario=period | {"rules": [rule("exactly", spent + 500)]})
    assert own(plan).sum() == pytest.approx(500)
    for low in (rule("at most", spent / 2), {"lever": "search", "bound": "at most", "amount": 9}):
        with pytest.raises(InputError, match=r"is below the .* that is already spent"):
            model.plan(scenario=period | {"rules": [low]})


def test_a_rule_on_weeks_in_which_its_campaign_was_paused_stops_no_later_plan():
    paused = TABLE["week"].max() - pd.Timedelta(weeks=2)
    table = TABLE[(TABLE["campaign"] != NAME) | (TABLE["week"] != paused)]
    dates = dict.fromkeys(["start", "end"], f"{paused:%Y-%m-%d}")
    found = leverwise.check(table, WORLD.config(rules=[rule("exactly", 0, **dates)]))
    assert found["total"] == leverwise.check(table, WORLD.config())["total"]


def test_a_campaign_that_is_over_runs_again_only_if_it_is_given_money(model):
    assert not len(own(model.plan(scenario={"rules": [rule("at most", 900, ENDED)]}), ENDED))
    plan = model.plan(scenario={"weeks": 2, "rules": [rule("exactly", 900, ENDED)]})
    assert own(plan, ENDED).tolist() == [450, 450]
    assert "is not running" in " ".join(plan.summary["warnings"])


@pytest.mark.parametrize(
    ("rules", "said"),
    [
        ([rule("at most", 5, NAME + "x")], f"which the history lacks. Did you mean '{NAME}'"),
        ([rule("at most", 5, lever="video")], "of 'video', which the history lacks"),
        ([rule("at most", 5, city="city 1")], "no budget for city 1"),
        ([rule("at most", -5)], "below zero"),
        ([rule("at most", 5), rule("at least", 9, lever="search")], "contradict"),
        (
            [
                rule("at least", 900),
                {"city": "city 0", "lever": "search", "bound": "at most", "amount": 800},
            ],
            "campaigns of city 0 / search make at least 900.00, and its own limit is 800.00",
        ),
    ],
)
def test_a_rule_that_cannot_hold_is_refused(model, rules, said):
    with pytest.raises(InputError, match=said):
        model.plan(scenario={"rules": rules})


def test_the_limits_table_names_campaigns_beside_levers(tmp_path):
    limits = pd.DataFrame(
        [
            {"campaign": NAME.upper(), "ceiling": 100},
            {"campaign": NAME, "week": COMING[1], "floor": 4000, "ceiling": 4000},
            {"campaign": OTHER, "floor": 50, "ceiling": 50},
            {"lever": "social", "floor": 9000, "ceiling": 9000},
        ]
    ).assign(city="city 0", lever=lambda rows: rows["lever"].fillna("search"))
    fitted(limits=limits, max_change=None, weeks=2).save(tmp_path)
    plan = leverwise.load(tmp_path).plan()
    assert own(plan).tolist() == [100, 4000]
    assert own(plan, OTHER).tolist() == [50, 50]
    cells = plan.cells.query("city == 'city 0'").groupby("lever")["budget"].min()
    assert cells["social"] == 9000
    assert cells["search"] > 200


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ({"campaign": "c999999"}, "To start a new one"),
        ({"lever": "video"}, "is no campaign of this row's city and lever"),
        ({"round_to": 5}, "is for a whole lever"),
    ],
)
def test_a_row_of_limits_that_fits_no_campaign_is_refused(row, said):
    row = {"city": "city 0", "lever": "search", "campaign": NAME, "ceiling": 5} | row
    with pytest.raises(InputError, match=said):
        leverwise.check(TABLE, WORLD.config(), limits=pd.DataFrame([row]))


def test_a_name_that_two_platforms_have_needs_its_lever():
    table = TABLE.assign(campaign=TABLE["campaign"].replace(NOW["campaign"].iloc[-1], NAME))
    with pytest.raises(InputError, match=r"each have. Name its `lever` too"):
        leverwise.check(table, WORLD.config(rules=[rule("at most", 5)]))
    leverwise.check(table, WORLD.config(rules=[rule("at most", 5, lever="search")]))


def test_a_frozen_levers_campaigns_stay_and_a_new_one_starts_from_its_lever():
    new = NOW[NOW["campaign"] == NAME].assign(campaign="launch", spend=700.0, claimed=0.0)
    plan = fitted(pd.concat([TABLE, new]), frozen=[{"levers": ["video"]}]).plan()
    video = plan.campaigns.query("lever == 'video'")
    assert video["budget"].to_numpy() == pytest.approx(video["reference"], abs=0.011)
    assert own(plan, "launch", "worth") == pytest.approx(1, abs=0.25)
    assert "taken as typical" in own(plan, "launch", "reason")[0]


def test_a_national_buys_campaigns_are_planned_once():
    is_video = TABLE["channel"] == "video"
    video = TABLE[is_video & (TABLE["city"] == "city 0")].assign(city="National", revenue=np.nan)
    table = pd.concat([TABLE[~is_video], video])
    plan = leverwise.fit(table, WORLD.config(weeks=2)).plan()
    assert_adds_up(plan)
    assert {*plan.campaigns.query("lever == 'video'")["city"]} == {"all"}


def test_each_market_has_its_budgets_in_its_own_currency():
    rate = TABLE["city"].map({"city 0": 1, "city 1": 0.1})
    local = TABLE.assign(money=np.where(rate == 1, "EUR", "sek"))
    local[["spend", "claimed", "revenue"]] = local[["spend", "claimed", "revenue"]].div(
        rate, axis=0
    )
    keys = {"currency": "money", "rates": {"EUR": 1, "SEK": 0.1}, "outcome_is_money": True}
    rows = fitted(local, keys).plan().campaigns
    same = fitted().plan().campaigns
    columns = ["budget", "reported_return"]
    assert rows[columns].to_numpy() == pytest.approx(same[columns].to_numpy(), rel=1e-2)
    swedish = rows[rows["city"] == "city 1"]
    assert {*swedish["currency"]} == {"SEK"}
    assert swedish["local_budget"].to_numpy() == pytest.approx(10 * swedish["budget"])
