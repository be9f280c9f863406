"""A scenario's rules are kept to the cent, and each way out of a conflict gives a plan."""

import numpy as np
import pytest

from leverwise.config.loading import parsed
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError
from leverwise.planning.conflicts import conflict


def planned(model, scenario):
    return model._fitted.plan(scenario, brief=True)


def rows_of(cells, rule):
    names = rule.model_dump(include={"city", "lever"}, exclude_none=True)
    return cells[(cells[[*names]] == [*names.values()]).all(axis=1)]


def test_a_brief_plan_has_the_figures_of_the_whole_one(model):
    brief = planned(model, Scenario())
    whole = model.plan()
    assert brief.cells.equals(whole.cells)
    for figure in ("outcome", "outcome_low", "gain", "gain_low", "average_return"):
        assert brief.summary[figure] == whole.summary[figure]


@pytest.mark.parametrize("seed", range(12))
def test_rules_are_kept_or_every_way_out_works(model, world, seed):
    rng = np.random.default_rng(seed)
    usual = model.plan().cells
    rules = []
    for _ in range(3):
        names = {"city": rng.choice(world.cities[:3]), "lever": rng.choice(world.levers)}
        names.pop(rng.choice(["city", "lever", "neither"]), None)
        rules.append(names | {"bound": rng.choice(["exactly", "at most", "at least"]), "amount": 0})
    scenario = Scenario(rules=rules)
    for place, rule in enumerate(scenario.rules):
        amount = round(rows_of(usual, rule)["reference"].sum() * rng.uniform(0, 2.5), 2)
        scenario.rules[place] = rule.model_copy(update={"amount": amount})

    ways_out = conflict(scenario, model._fitted.inputs, model._fitted.config.budget).ways_out
    if ways_out:
        with pytest.raises(InputError):
            planned(model, scenario)
    for allowed in [way.scenario for way in ways_out] or [scenario]:
        cells = planned(model, allowed).cells
        assert cells["budget"].sum() == pytest.approx(allowed.figure or usual["budget"].sum())
        for rule in allowed.rules:
            excess = round(rows_of(cells, rule)["budget"].sum() - rule.amount, 2)
            kept = {"exactly": excess == 0, "at most": excess <= 0, "at least": excess >= 0}
            assert kept[rule.bound]


def test_a_rule_that_the_best_plan_keeps_changes_nothing(model, world):
    usual = model.plan().cells
    rules = [{"lever": world.levers[0], "bound": "at most", "amount": usual["budget"].sum()}]
    budgets = planned(model, Scenario(rules=rules)).cells["budget"]
    assert budgets.tolist() == pytest.approx(usual["budget"].tolist(), rel=1e-3)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ({"question": "target_return"}, "give the target return"),
        ({"weeks": 4, "start": "2026-01-05", "end": "2026-02-02"}, "not both"),
        ({"rule": []}, "rules"),
        ({"rules": [{"lever": "tv", "bound": "at most", "amount": 1}]}, "names the lever 'tv'"),
        ({"rules": [{"bound": "at most", "amount": -1}]}, "below zero"),
        ({"rules": [{"start": "2040-01-02", "bound": "at most", "amount": 1}]}, "no budget for"),
    ],
)
def test_a_scenario_that_makes_no_sense_is_refused(model, content, said):
    with pytest.raises(InputError, match=said):
        planned(model, parsed(Scenario, content, "The scenario"))
