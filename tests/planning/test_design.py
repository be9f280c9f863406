"""Designs are carried out on panels whose returns are known, and read back."""

import json

import numpy as np
import pandas as pd
import pytest

import leverwise
from leverwise.config import parse_config
from leverwise.errors import InputError
from leverwise.inputs.reading import read_inputs
from leverwise.planning.advice import left_fixed
from leverwise.planning.design import design
from leverwise.tables.table import Findings
from tests.support import worlds
from tests.support.tables import LEVERS, panel, warned
from tests.support.worlds import invoke, read_csv

CITIES = [f"City {letter}" for letter in "ABCDEFGHI"]
BUDGET = {"reference_weeks": 1, "max_change": 0.5}
CONFIG = {"markets": {"outcome": "sales", "levers": LEVERS}, "budget": BUDGET}
RETURNS = {"radio": 2.0, "search": 4.0}
WEEKS = 60


def steady(cities=CITIES, **options):
    """With spend that varies less than a test changes it."""
    rows = panel(WEEKS + 4, cities, **options)
    for lever, iob in RETURNS.items():
        calmer = (0.8 * (rows.groupby("city")[lever].transform("mean") - rows[lever])).round()
        rows = rows.assign(**{lever: rows[lever] + calmer}, sales=rows["sales"] + iob * calmer)
    return rows


def before(rows):
    return rows[rows["week"] < np.unique(rows["week"])[WEEKS]]


def carried_out(rows, test):
    """The last four weeks as they would have been under the test's limits."""
    rows, later = rows.copy(), ~rows.index.isin(before(rows).index)
    for cell in test.limits.itertuples():
        at = later & (rows["city"] == cell.city)
        rows.loc[at, "sales"] += RETURNS[cell.lever] * (cell.floor - rows[cell.lever])
        rows.loc[at, cell.lever] = cell.floor
    return rows


@pytest.fixture(scope="module")
def rows():
    return steady()


def test_a_design_keeps_the_total_and_the_users_limits(rows):
    own = pd.DataFrame(
        {"city": ["City I", "City A"], "lever": ["radio", "search"], "ceiling": [9500.0, 1200.0]}
    ).assign(floor=[8500.0, np.nan])
    test = leverwise.design(before(rows), CONFIG, lever="radio", limits=own)
    cities = test.cities.set_index("city")
    change = cities["budget"] - cities["usual"]
    assert (change * 100).round().sum() == 0
    assert (change.abs() <= 0.5 * cities["usual"] + 0.01).all()
    assert 8500 <= cities.loc["City I", "budget"] <= 9500
    assert test.readouts["city"][0].split("; ") == [*cities.index[change > 0]]
    assert test.summary["moved"] == pytest.approx(4 * change.clip(lower=0).sum())
    for table, column in ((test.limits, "budget"), (test.limits_after, "usual")):
        assert table.query("lever == 'radio'")["floor"].tolist() == cities[column].tolist()
        assert table.query("lever == 'search'")["ceiling"].tolist() == [1200]
        leverwise.check(before(rows), CONFIG, limits=table)


def test_a_coin_chooses_the_cities_and_the_seed_repeats_it(rows):
    chosen = [
        leverwise.design(before(rows), CONFIG | {"model": {"seed": seed}}).readouts["city"][0]
        for seed in (0, 0, 1, 2)
    ]
    assert chosen[0] == chosen[1]
    assert len({*chosen}) > 1


@pytest.mark.parametrize("shape", ["cities", "one market", "months", "numbered"])
def test_what_is_designed_is_read_back_with_about_the_stated_error(shape):
    options = {"one market": {"cities": ["Ayr"]}, "months": {"freq": "MS", "start": "2019-01-01"}}
    rows = steady(**options.get(shape, {}))
    if shape == "numbered":
        rows["week"] = pd.factorize(rows["week"])[0] + 1
    test = leverwise.design(before(rows), CONFIG, lever="search")
    assert test.summary["by"] == ("time" if shape == "one market" else "city")
    assert warned(test.summary, "not randomised") == (shape == "one market")
    (read,) = leverwise.check(carried_out(rows, test), CONFIG, readouts=test.readouts)["tests"]
    assert read["iob"] == pytest.approx(4, abs=2.5 * read["std_error"])
    assert 0.5 < read["std_error"] / test.summary["std_error"] < 1.35
    # 1.645 + 0.842: a two-sided 90% interval, and a power of 80%.
    assert test.summary["detectable_return"] == pytest.approx(
        2.487 * test.summary["std_error"], 1e-3
    )


def test_a_national_buy_is_tested_over_time(rows):
    rows = before(rows).assign(radio=lambda r: r.groupby("week")["radio"].transform("sum"))
    config = CONFIG | {"markets": CONFIG["markets"] | {"national": ["radio"]}}
    test = leverwise.design(rows, config, lever="radio")
    (cell,) = test.limits.query("lever == 'radio'").itertuples()
    assert (cell.city, cell.floor) == ("all", pytest.approx(rows["radio"].iloc[-1] / 2, abs=0.2))
    budget = {"total": test.summary["total"]}
    leverwise.check(rows, config | {"budget": budget}, limits=test.limits, readouts=test.readouts)


def test_a_constraint_that_ties_other_levers_to_the_change_is_warned_of(rows):
    spend = before(rows).tail(len(CITIES)).set_index("city")[LEVERS].sum(axis=1)
    rules = [{"name": city, "cities": [city], "total": total} for city, total in spend.items()]
    config = CONFIG | {"budget": BUDGET | {"constraints": rules}}
    assert warned(leverwise.design(before(rows), config).summary, "give up 100% of the change")


@pytest.mark.parametrize(
    ("asked", "budget", "said"),
    [
        ({"lever": "raido"}, {}, "Did you mean 'radio'?"),
        ({"weeks": 99}, {}, "Choose from 1 to"),
        ({"weeks": 0}, {}, "Choose from 1 to"),
        ({"lever": "radio"}, {"frozen": [{"levers": ["radio"]}]}, "no room to change"),
    ],
)
def test_a_test_that_cannot_be_run_is_refused(rows, asked, budget, said):
    with pytest.raises(InputError, match=said):
        leverwise.design(before(rows), CONFIG | {"budget": budget}, **asked)


def test_a_lever_under_test_is_passed_over(rows):
    first = leverwise.design(before(rows), CONFIG)
    running = {"readouts": first.readouts, "limits": first.limits}
    second = leverwise.design(before(rows), CONFIG, **running)
    assert {first.summary["lever"], second.summary["lever"]} == {*LEVERS}
    assert warned(second.summary, f"A test of {first.summary['lever']!r} has not ended")
    with pytest.raises(InputError, match="has not ended"):
        leverwise.design(before(rows), CONFIG, lever=first.summary["lever"], **running)


def test_a_cut_ends_at_switching_off(rows):
    test = leverwise.design(before(rows), CONFIG | {"budget": {"max_change": 1.5}})
    assert test.cities["budget"].min() >= 0


def test_the_usual_spend_is_without_the_last_plans_nudges(rows):
    last = before(rows).tail(len(CITIES))
    plans = last[["week", "city"]].assign(lever="radio", budget=last["radio"], nudge=0.0)
    plans.loc[plans.index[:2], "nudge"] = [50.0, -50.0]
    test = leverwise.design(before(rows), CONFIG, lever="radio", plans=plans)
    assert test.cities["usual"].tolist() == (plans["budget"] - plans["nudge"]).tolist()


def read(frames):
    paths = {name: {"path": name} for name in frames if "." not in name}
    settings = paths | {"markets": CONFIG["markets"] | paths["markets"]}
    config = parse_config(settings | {"budget": {"limits": "l"}} if len(frames) > 1 else settings)
    return read_inputs(config, Findings(), frames), config


@pytest.mark.parametrize("lever", LEVERS)
def test_the_last_plan_says_which_lever_is_most_worth_a_test(rows, lever):
    published = {
        "next_experiments": [{"lever": lever, "value": 5.0}],
        "levers": [{"lever": lever, "marginal_return": 0.01}],
    }
    inputs, config = read({"markets": before(rows)})
    test = design(inputs, config.budget, 0, published=published)
    assert test.summary["lever"] == lever
    assert warned(test.summary, "thought to be about 0.01")


def test_limits_that_outlast_their_test_are_warned_of(rows):
    test = leverwise.design(before(rows), CONFIG, lever="radio")
    frames = {"markets": carried_out(rows, test), "readouts": test.readouts}
    (warning,) = left_fixed(read(frames | {"budget.limits": test.limits})[0])
    assert "'radio' has ended" in warning
    assert not left_fixed(read(frames | {"budget.limits": test.limits.assign(floor=0.0)})[0])
    for lever, warnings in (("search", [warning]), ("radio", [])):  # while a next test runs
        tests = pd.concat([test.readouts, leverwise.design(rows, CONFIG, lever=lever).readouts])
        both = frames | {"readouts": tests, "budget.limits": test.limits}
        assert left_fixed(read(both)[0]) == warnings


def test_the_command_writes_files_that_the_configuration_can_name(tmp_path):
    world = worlds.small(experiments=0)
    config, folder = worlds.write(world, tmp_path), tmp_path / "out/design"
    assert "80% of the time" in " ".join(invoke("design", config, "--weeks", 3).split())
    summary = json.loads((folder / "design.json").read_text())
    budget = {"max_change": 0.4, "limits": "out/design/limits.csv"}
    sections = {"budget": budget, "readouts": {"path": "out/design/readouts.csv"}}
    column = world.levers.index(summary["lever"])
    spend = world.spend[:, world.now - 1].copy()
    spend[:, column] = read_csv(folder / "limits.csv")["floor"]
    for _ in range(3):
        worlds.write(world, tmp_path, **sections)
        assert not json.loads(invoke("check", config, "--json"))["tests"]
        world.live_week(spend)
    worlds.write(world, tmp_path, **sections)
    (test,) = json.loads(invoke("check", config, "--json"))["tests"]
    truth = np.average(world.iob(spend, world.now)[:, column], weights=spend[:, column])
    assert test["iob"] == pytest.approx(truth, abs=2.5 * test["std_error"])
    with pytest.raises(InputError, match="write over it"):
        invoke("design", config)
