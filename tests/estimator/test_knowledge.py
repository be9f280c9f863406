"""What a team can tell the model, each against a truth that it would otherwise miss."""

import numpy as np
import pandas as pd
import pytest

import leverwise
from leverwise.config import parse_config
from leverwise.report import pages
from leverwise.tables.markets import read_markets
from leverwise.tables.table import Findings
from tests.support import shops
from tests.support.plans import published
from tests.support.tables import warned


def test_beliefs_tell_apart_two_levers_that_always_move_together_and_are_no_experiments():
    rows = shops.sold(shops.spent().assign(radio=lambda rows: rows["search"]))
    at_random = {"follows_demand": 0}
    priors = {"radio": {"iob": 1.0, "std_error": 0.1, **at_random}, "search": at_random}
    model = shops.fit(rows, priors)
    assert shops.errors(model, rows).abs().max() < 0.25
    plan = model.plan()
    assert plan.summary["experiments"] == 0
    assert not any(row["evidence"]["informative"] for row in plan.summary["levers"])
    assert [row["verdict"] for row in plan.summary["beliefs"]] == ["nothing added"]
    page = pages.plan_page(published(plan), model._fitted.inputs.evidence.readouts)
    assert b"The data have added nothing." in page


def test_a_belief_that_the_data_contradict_is_named_and_one_that_they_refine_is_not():
    rows = shops.sold(shops.spent())
    priors = {"radio": {"iob": 9.0, "std_error": 1.0}, "search": {"roi": 6.0, "std_error": 3.0}}
    model = shops.fit(rows, priors)
    summary = model.plan().summary
    assert [row["verdict"] for row in summary["beliefs"]] == ["contradicted", "refined"]
    assert warned(summary, "contradict priors.radio.iob")
    average = model.returns().set_index("lever")["average_return"]["search"]
    assert summary["beliefs"][1]["result"] == pytest.approx(average, rel=0.05)


def test_a_believed_length_holds_where_the_data_are_silent():
    rows = shops.sold(shops.spent(40, 1).assign(radio=shops.USUAL))
    summary = shops.fit(rows, {"radio": {"lasts": 8}}).plan().summary
    assert [row["lasts"] for row in summary["levers"]] == [8, 1]


def test_a_belief_that_spend_followed_demand_takes_that_credit_away():
    rows = shops.spent()
    rows["radio"] *= (rows["demand"] / 1e5) ** 30
    rows = shops.sold(rows)
    denied, told = (
        shops.errors(shops.fit(rows, {"radio": {"follows_demand": share}}), rows)["radio"]
        for share in (0, 0.5)
    )
    assert denied > 0.2 > abs(told)


def test_the_effect_is_of_exposure_at_a_price_that_a_planned_row_can_give():
    rows = shops.spent()
    price = np.where(rows["week"] > rows["week"].max() - pd.Timedelta(weeks=8), 4.0, 1.0)
    rows = shops.sold(rows.assign(views=50 * rows["search"] / price), search=rows["search"] / price)
    dear = shops.fit(rows, exposure={"search": "views"})
    assert abs(shops.errors(dear, rows, {"search": 0.5})["search"]) < 0.2
    coming = rows.groupby("city").tail(1)[["city", "week"]]
    coming = coming.assign(week=coming["week"] + pd.Timedelta(weeks=1), search=1.0, views=50.0)
    cheap = shops.fit(pd.concat([rows, coming]), exposure={"search": "views"})
    assert abs(shops.errors(cheap, rows)["search"]) < 0.2


def test_one_mistyped_exposure_sets_no_planned_price():
    rows = shops.sold(shops.spent(20, 1)).assign(views=lambda rows: 50 * rows["search"])
    rows.loc[19, "views"] *= 100
    config = parse_config(shops.config(path="markets", exposure={"search": "views"}))
    assert read_markets(config, Findings(), rows).future["price_1"][0] == pytest.approx(1 / 50)


def test_ignored_outcomes_teach_nothing():
    rows = shops.sold(shops.spent())
    span = {"start": "2023-03-06", "end": "2023-07-30"}
    spoilt = rows["week"].between(*span.values())
    other = rows.assign(sales=rows["sales"] + spoilt * 5 * (rows["radio"] - shops.USUAL))
    first, second = (shops.errors(shops.fit(r, ignore=[span]), r) for r in (rows, other))
    assert first.tolist() == pytest.approx(second.tolist(), abs=0.02)


def test_a_dated_jump_in_a_return_is_followed():
    rows = shops.spent()
    day = rows["week"].max() - pd.Timedelta(weeks=14)
    rows = shops.sold(rows)
    swing = shops.lift(rows["search"], "search") - shops.lift(rows["search"].mean(), "search")
    rows["sales"] -= 0.6 * swing * (rows["week"] >= day)
    model = shops.fit(rows, changes={"search": [f"{day:%Y-%m-%d}"]})
    assert abs(shops.errors(model, rows, {"search": 0.4})["search"]) < 0.25


def test_a_commission_is_named_gets_no_credit_and_stays_at_its_reference():
    rows = shops.sold(shops.spent())
    rows["fees"] = 0.03 * rows["sales"] * np.random.default_rng(1).lognormal(0, 0.01, len(rows))
    model = shops.fit(rows, levers=["fees", *shops.RETURNS])
    plan = model.plan()
    assert plan.summary["commissions"] == ["fees"]
    assert warned(plan.summary, "'fees' moves in proportion")
    fees = plan.cells[plan.cells["lever"] == "fees"]
    assert fees["budget"].tolist() == pytest.approx(fees["reference"].tolist(), abs=0.01)
    assert model.returns()["contribution"][0] == 0
    assert shops.errors(model, rows).abs().max() < 0.25
    denied = shops.config(levers=["fees", *shops.RETURNS], commissions=[])
    assert leverwise.check(rows, denied)["commissions"] == []


def test_a_feeder_is_credited_with_the_spend_that_it_causes():
    rows = shops.spent()
    own = rows["search"] / 2
    rows = shops.sold(rows.assign(search=own + rows["radio"] / 2))
    direct, credited = (
        shops.fit(rows, feeds=feeds).returns().set_index("lever")
        for feeds in ({}, {"radio": ["search"]})
    )
    path = (shops.lift(rows["search"], "search") - shops.lift(own, "search")).sum()
    moved = credited["contribution"] - direct["contribution"]
    assert moved.tolist() == pytest.approx([path, -path], rel=0.35)
    assert credited["induced_spend"]["radio"] == pytest.approx(rows["radio"].sum() / 2, rel=0.3)


@pytest.mark.parametrize(
    ("priors", "markets", "said"),
    [
        ({"serch": {"lasts": 2}}, {}, "priors names 'serch', which is not a lever.*search"),
        ({"radio": {"iob": 1}}, {}, "together with its std_error"),
        ({"radio": {"iob": 1, "roi": 1, "std_error": 1}}, {}, "not both"),
        ({"radio": {"lasts": 160}}, {}, "followed for 157 weeks"),
        ({}, {"changes": {"radio": ["last May"]}}, "markets.changes.radio has 'last May'"),
        ({}, {"ignore": [{"start": "2023-05-01", "end": "2023-04-01"}]}, "before its start"),
        ({}, {"ignore": [{"start": "2020-01-01", "end": "2030-01-01"}]}, "Ignore fewer"),
        ({}, {"changes": {"radio": ["2019-01-01"]}}, "before and after a change"),
        ({}, {"feeds": {"radio": ["radio"]}}, "both feeding and fed"),
        ({"radio": {"lasts": 2}}, {"commissions": ["radio"]}, "says has no effect"),
    ],
)
def test_what_cannot_be_meant_is_refused(priors, markets, said):
    with pytest.raises(leverwise.InputError, match=said):
        leverwise.check(shops.sold(shops.spent(20)), shops.config(priors, **markets))
