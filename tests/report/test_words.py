"""What the report and a notebook say, read without a browser."""

import html
import re
from dataclasses import replace

import pandas as pd
import pytest

import leverwise
from leverwise.config.schema import Penalty
from leverwise.report import pages, reasons
from tests.support import worlds
from tests.support.plans import published, replanned


def read(model, plan, candidate=None):
    page = pages.plan_page(
        published(plan), model._fitted.inputs.evidence.readouts, candidate and candidate._result
    ).decode()
    return html.unescape(re.sub(r"<[^>]*>", "", page[page.index("<main") : page.index("</main>")]))


def test_with_no_caution_a_budget_is_at_a_limit_or_level_with_the_rest(model):
    plan, _ = replanned(model, risk=0.5, penalty={"weight": 0})
    cells, holds = plan.cells, reasons.holds(plan._result)
    assert set(holds) == {"ceiling", "floor", "level"}
    for side in ("ceiling", "floor"):
        assert ((holds == side) == ((cells["budget"] - cells[side]).abs() < 0.05)).all()
    assert "caution" in set(reasons.holds(replanned(model, risk=0.05)[0]._result))


def test_a_frozen_budget_and_a_binding_constraint_are_named(world, model):
    cap = {"name": "cap", "cities": world.cities[1:3], "max": 0.0}
    free = model.plan().cells
    capped = free["city"].isin(cap["cities"])
    cap["max"] = round((free["budget"] + free["floor"])[capped].sum() / 2)
    plan, _ = replanned(model, frozen=[{"cities": world.cities[:1]}], constraints=[cap])
    holds = reasons.holds(plan._result)
    assert ((holds == "fixed") == (free["city"] == world.cities[0])).all()
    assert "constraint" in set(holds[capped]) - set(holds[~capped])
    assert set(plan._result.detail.bounds["constraint"][capped]) == {"'cap'"}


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
    assert reasons.holds(plan._result)[best.index].item() == "evidence"
    named = [limit["limit"] for limit in plan.summary["binding_limits"]]
    assert named
    assert f"{best['city'].item()} / {best['lever'].item()}" not in named
    assert "1 budget stops where the evidence ends" in read(model, plan)
    assert "where the evidence ends" not in read(model, usual)


def test_money_forced_beyond_the_spend_seen_is_said_before_the_details(world, model):
    most = world.spend[:, : world.now].max(axis=1).sum()
    plan = unlimited(model, model.plan().cells, round(most + 1e6, 2))
    assert (
        "1,000,000.00 more than all budgets" in read(model, plan).partition("The plan, and why")[0]
    )
    assert reasons.most_seen(plan._result) == pytest.approx(most)


def test_a_plan_made_by_hand_does_not_claim_that_no_limit_holds_it(model):
    cells = model.plan().cells
    page = read(model, model.plan(score=cells.assign(budget=cells["reference"])))
    assert "made by hand" in page
    assert "No limit holds" not in page


def test_a_plan_that_moves_nothing_ranks_levers_by_its_candidate_and_has_no_map(model):
    candidate = model.plan()
    cells = candidate.cells
    still = model.plan(score=cells.assign(budget=cells["reference"]))
    for sign in (1, -1):
        moves = sign * (cells["budget"] - cells["reference"])
        other = leverwise.Plan(
            replace(candidate._result, cells=cells.assign(budget=cells["reference"] + moves))
        )
        table = read(model, still, other).partition("What moves")[2]
        ranked = [*moves.groupby(cells["lever"]).sum().sort_values(ascending=False).index]
        assert sorted(ranked, key=table.index) == ranked
    assert "Changes by city" not in table
    assert "Changes by city" in read(model, candidate)


def test_levers_that_cannot_be_identified_are_named_before_the_details(national):
    top = read(national, national.plan()).partition("The plan, and why")[0]
    assert "cannot identify the return on paid_channel_0, paid_channel_1," in top
    assert "No experiment backs it" in top


def test_a_plan_and_a_model_show_themselves(model, national):
    plan = model.plan()
    assert isinstance(plan, leverwise.Plan)
    assert f"Spend {plan.summary['total']:,.0f}" in repr(plan)
    for budget in plan.cells.groupby("lever")["budget"].sum():
        assert f"<td>{budget:,.0f}</td>" in plan._repr_html_()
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
