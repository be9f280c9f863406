"""What the report and a notebook say, read without a browser."""

import html
import re
from dataclasses import replace

import pandas as pd
import pytest

import leverwise
from leverwise.config.schema import Penalty
from leverwise.report import pages, reasons, trust, words
from tests.support import worlds
from tests.support.plans import published

SURE = {"gain_low": 1.0}


def read(model, plan, **particulars):
    readouts = model._fitted.inputs.evidence.readouts
    page = pages.plan_page(published(plan, **particulars), readouts).decode()
    page = re.sub(r"<script.*?</script>", "", page, flags=re.DOTALL)
    return html.unescape(re.sub(r"<[^>]*>", "", page[page.index("<main") : page.index("</main>")]))


def unlimited(model, cells, total):
    """The plan in which those `cells` have no ceiling to speak of."""
    inputs = replace(
        model._fitted.inputs, overrides=cells[["city", "lever"]].assign(floor=0, ceiling=1e12)
    )
    config = model._fitted.config.changed("budget", risk=0.5, penalty=Penalty(weight=0))
    return worlds.under(model, inputs, config).plan(total=total)


def test_the_end_of_the_evidence_is_not_one_of_the_limits(model):
    usual = model.plan()
    best = usual.cells.nlargest(1, "iob")
    plan = unlimited(model, best, round(1.39 * usual.summary["total"]))
    assert "the evidence ends here" in reasons.sentences(plan._result)["reason"][best.index].item()
    named = [limit["limit"] for limit in plan.summary["binding_limits"]]
    assert named
    assert f"{best['city'].item()} / {best['lever'].item()}" not in named
    assert "1 budget stops where the evidence ends" in read(model, plan)
    assert "where the evidence ends" not in read(model, usual)


def test_money_forced_beyond_the_spend_seen_is_said_before_the_details(world, model):
    most = world.spend[:, : world.now].max(axis=1).sum()
    plan = unlimited(model, model.plan().cells, round(most + 1e6, 2))
    assert "1,000,000.00 more than all budgets" in read(model, plan).partition("Budgets\n")[0]
    assert plan.summary["most_seen"] == pytest.approx(most)


def test_a_plan_made_by_hand_does_not_claim_that_no_limit_holds_it(model):
    cells = model.plan().cells
    page = read(model, model.plan(score=cells.assign(budget=cells["reference"])))
    assert "made by hand" in page
    assert "No limit holds" not in page


def test_a_held_plans_advice_says_which_way_to_choose_and_follows_what_is_done(national):
    failed = {"name": "marginal_efficiency", "passed": False, "value": None, "threshold": None}
    checks = [failed | {"advice": "Set `gate.allow_observational`."}]
    top = read(national, national.plan(), status="held", checks=checks).partition("Budgets\n")[0]
    assert "Test a lever Recommended" in top
    assert "Let plans carry small random changes" in top
    nudged = {"checks": checks, "exploration": {"cells": 9, "cost": 1.0}}
    ways = [way.title for way in trust.remedies(nudged)]
    assert ways == ["Spend this plan as it stands", "Test a lever", "Act on history alone"]


def test_a_drift_alert_is_on_the_first_screen_and_lowers_the_trust(model):
    plan = model.plan()
    assert trust.trust(plan.summary | SURE).tone == "good"
    monitor = {"alerts": ["Spend has drifted."]}
    top = read(model, plan, monitor=monitor, **SURE).partition("Where the money goes")[0]
    assert "The data look unusual. Spend has drifted." in top
    assert "Some doubt" in top


def test_a_model_that_tests_have_measured_is_never_said_to_have_none(model):
    summary = model.plan().summary | SURE | {"experiments": 0}  # today's tables have lost them
    assert trust.trust(summary).verdict == "Tests have measured its returns."
    assert words.backing(summary).startswith("Its returns rest on history, with")


def test_an_effect_is_said_to_last_only_where_its_interval_shows_that(national):
    summary = national.plan().summary  # no lever there has any carry-over
    assert {row["lasts_low"] for row in summary["levers"]} == {1}
    assert "outlast" not in words.sureness(summary)


def test_levers_that_cannot_be_identified_are_named_before_the_details(national):
    top = read(national, national.plan()).partition("Budgets\n")[0]
    assert "cannot identify the return on paid_channel_0, paid_channel_1," in top
    assert "No experiment backs it" in top


def test_a_plan_and_a_model_show_themselves(model, national):
    plan = model.plan()
    assert isinstance(plan, leverwise.Plan)
    assert f"Spend {plan.summary['total']:,.0f}" in repr(plan)
    for budget in plan.cells.groupby("lever")["budget"].sum():
        assert f"<td>{budget:,.0f}</td>" in plan._repr_html_()
    assert repr(model.plan(scenario={"weeks": 3})).startswith("Plan for 3 weeks from the week of")
    assert "14 levers in one market.\nFitted on 72 months" in repr(national)
    for row in model.returns().itertuples():
        assert f"<td>{row.contribution:,.0f}</td>" in model._repr_html_()
    assert "cannot identify paid_channel_0" in national._repr_html_()


@pytest.mark.parametrize("compared", [False, True])
def test_an_allocation_shows_itself_with_its_names_as_text(compared):
    curves = pd.DataFrame({"city": "a", "lever": "<b>tv", "spend": [0, 400], "outcome": [0, 800]})
    reference = curves[:1].assign(spend=100) if compared else None
    shown = leverwise.allocate(curves, 300, reference=reference)._repr_html_()
    assert "Spend 300 for an outcome of 600." in shown
    assert ("that is +400" in shown) == compared
    assert "&lt;b&gt;tv" in shown
