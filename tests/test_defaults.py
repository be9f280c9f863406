"""Whole runs on a business that has set nothing but its columns."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml

import leverwise
from leverwise.errors import InputError
from leverwise.evaluation import drift
from tests.support import shops, worlds
from tests.support.tables import warned

LEVERS = [*shops.RETURNS]


def written(folder, rows, markets=None, **sections):
    rows.drop(columns="demand").to_csv(folder / "markets.csv", index=False)
    markets = {"path": "markets.csv", "outcome": "sales", "levers": LEVERS} | (markets or {})
    content = {"markets": markets, "gate": {"allow_observational": True}} | sections
    (folder / "leverwise.yaml").write_text(yaml.safe_dump(content))
    return folder / "leverwise.yaml"


def published(folder):
    return worlds.read_csv(folder / "out/plan.csv")


@pytest.fixture(scope="module")
def rows():
    return shops.sold(shops.spent())


def test_a_credit_note_in_the_newest_week_leaves_the_published_plan(rows, tmp_path):
    clean = leverwise.fit(rows, {"markets": {"outcome": "sales", "levers": LEVERS}}).plan().cells
    odd = rows.copy()
    odd.loc[odd.index[-1], "search"] = -20_000
    assert worlds.weekly(written(tmp_path, odd))["status"] == "promoted"
    assert published(tmp_path)["budget"].tolist() == pytest.approx(clean["budget"], rel=0.05)


def test_a_total_far_beyond_any_past_spend_is_held_with_the_models_interval(rows, tmp_path):
    total = 10 * 8 * shops.USUAL
    summary = worlds.weekly(written(tmp_path, rows, budget={"total": total}))
    assert [c["name"] for c in summary["checks"] if not c["passed"]] == ["spend_within_history"]
    assert summary["status"] == "held"
    assert 0 < summary["gain_low"] < summary["gain"] < summary["gain_high"]
    assert summary["gain"] - summary["gain_low"] == pytest.approx(
        summary["gain_high"] - summary["gain"]
    )


def test_a_what_if_rests_on_todays_limits_and_on_no_earlier_question(rows, tmp_path):
    config = written(tmp_path, rows)
    worlds.weekly(config)

    def asked(max_change):
        worlds.invoke("plan", written(tmp_path, rows, budget={"max_change": max_change}))
        return worlds.read_csv(tmp_path / "out/what_if/plan.csv")

    wide = asked(0.9)
    narrow = asked(0.05)
    assert (narrow["budget"] / narrow["reference"]).between(0.949, 1.051).all()
    assert (wide["budget"] / wide["reference"]).max() > 1.5
    content = yaml.safe_load(config.read_text()) | {"budget": {"max_change": 0.9}}
    fresh = leverwise.fit(rows, content).plan().cells
    assert wide["budget"].tolist() == pytest.approx(fresh["budget"], rel=1e-3)


def test_the_champion_has_no_say_on_what_the_team_has_since_corrected(rows, tmp_path):
    wrong = {"radio": {"iob": 12, "std_error": 0.01}}
    worlds.weekly(written(tmp_path, rows, priors=wrong))
    worlds.invoke("models", tmp_path / "leverwise.yaml", "promote", "1", "--reason", "to begin")
    summary = worlds.weekly(written(tmp_path, rows, priors={"radio": {"iob": 1, "std_error": 0.2}}))
    assert (summary["status"], summary["model_version"]) == ("promoted", 2)
    assert "plan_vs_champion" not in [check["name"] for check in summary["checks"]]


def test_a_rule_cannot_be_lifted_in_the_configuration(rows, tmp_path):
    config = written(tmp_path, rows, budget={"rules": [{"lever": "radio", "bound": "none"}]})
    with pytest.raises(InputError, match="only a scenario lifts"):
        worlds.invoke("check", config)


def test_a_flight_that_comes_each_year_is_no_drift(tmp_path):
    rows = shops.spent(weeks=3 * 52, cities=6)
    is_on = (rows.groupby("city").cumcount() % 52) >= 48
    rows["radio"] *= np.where(is_on, 4, 1)
    worlds.invoke("monitor", written(tmp_path, shops.sold(rows)))
    columns = json.loads((tmp_path / "out/monitor.json").read_text())["drift"]["columns"]
    assert not columns["radio"]["drifted"]
    assert columns["radio"]["distance"] < drift.LEAST["spend"]  # whatever earlier flights allow


@pytest.mark.services
def test_the_ledger_holds_the_true_gain_of_most_quarters():
    """Each quarter's plan is followed exactly, and is then valued by a model that has seen it."""
    held = []
    for seed in range(20):
        whole = shops.spent(weeks=70 + 13, seed=seed)
        is_past = whole.groupby("city").cumcount() < 70
        config = {"markets": {"outcome": "sales", "levers": LEVERS}, "budget": {"weeks": 13}}
        cells = leverwise.fit(shops.sold(whole[is_past]), config).plan().cells
        budgets = cells.pivot(index=["city", "week"], columns="lever", values="budget")
        whole.loc[~is_past, LEVERS] = budgets[LEVERS].to_numpy()
        truth = sum(
            (shops.lift(own["budget"], lever) - shops.lift(own["reference"], lever)).sum()
            for lever, own in cells.groupby("lever")
        )
        later = leverwise.fit(shops.sold(whole), config, plans=cells)
        weeks = pd.DataFrame(later._fitted.retrospect.ledger.weeks)
        assert len(weeks) == 13
        last = weeks.iloc[-1]
        held.append(last["running_gain_low"] <= truth <= last["running_gain_high"])
    print(f"held {sum(held)} of {len(held)}")
    assert np.mean(held) >= 0.8


def test_spend_that_has_no_outcome_yet_counts_from_a_joined_file_too(rows, tmp_path):
    weeks = rows["week"].drop_duplicates().dt.strftime("%Y-%m-%d").tolist()
    budget = {"start": weeks[-3], "end": "2024-05-26", "total": 200_000, "goal": 1}
    late = rows.assign(sales=rows["sales"].mask(rows["week"] == weeks[-1]))
    wide = json.loads(worlds.invoke("check", written(tmp_path, late, budget=budget), "--json"))
    rows[["week", "city", *LEVERS]].to_csv(tmp_path / "ads.csv", index=False)
    sales = late.dropna().drop(columns=LEVERS)
    config = written(tmp_path, sales, {"join": [{"path": "ads.csv"}]}, budget=budget)
    assert json.loads(worlds.invoke("check", config, "--json")) == wide
    assert wide["spent"] == pytest.approx(rows[rows["week"] >= weeks[-3]][LEVERS].sum().sum())

    content = {"markets": {"outcome": "sales", "levers": LEVERS}, "budget": budget}
    model = leverwise.fit(late, content)
    expected = model.plan().summary["pacing"]["expected_outcome"]
    assert expected == pytest.approx(6 * rows.groupby("week")["sales"].sum().mean(), rel=0.03)
    assert model.plan(target_outcome=expected).summary["total"] == pytest.approx(
        wide["total"], rel=0.02
    )


def test_the_end_of_a_flight_in_the_newest_week_is_no_odd_cell(tmp_path):
    rows = shops.spent(weeks=45)
    rows["radio"] *= (rows.groupby("city").cumcount() % 13) < 5
    found = json.loads(worlds.invoke("check", written(tmp_path, shops.sold(rows)), "--json"))
    assert not warned(found, "Nothing is learned")
