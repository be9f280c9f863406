"""Every key of the configuration, through every way in."""

import html
import io
import json
import shutil

import pandas as pd
import pytest
import requests
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel

import leverwise
from leverwise.components.job import Project, Snapshot
from leverwise.config import Config, parse_config
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError
from leverwise.planning.model import FittedModel
from tests.support import projects, worlds
from tests.support.workbench import served

PROJECTS = [projects.marketplace, projects.retailer, projects.exports]


def named(kind, key):
    """By the section that declares it, so that a key which all tables have counts once."""
    owner = next(
        base for base in reversed(kind.__mro__) if key in getattr(base, "model_fields", ())
    )
    return f"{owner.__name__}.{key}"


def all_keys(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for key, field in annotation.model_fields.items():
            yield named(annotation, key)
            yield from all_keys(field.annotation)
    for part in getattr(annotation, "__args__", ()):
        yield from all_keys(part)


def used_keys(value):
    if isinstance(value, BaseModel):
        yield from (named(type(value), key) for key in value.model_fields_set)
        value = dict(value)
    if isinstance(value, list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from used_keys(part)


def downloaded(address, scenario):
    """The workbench's budgets for a scenario, or else its page of problems."""
    asked = {"ask": json.dumps(scenario), "file": "plan.xlsx"}
    response = requests.get(address.replace("/?", "/download?"), asked, timeout=120)
    if response.status_code == 400:
        return response.text
    assert response.ok, response.text
    sheets = pd.read_excel(io.BytesIO(response.content), sheet_name=None)
    cells = next(sheet for sheet in sheets.values() if {"budget", "ceiling"} <= {*sheet})
    return cells["budget"].tolist()


def test_the_projects_use_every_key(tmp_path_factory):
    contents = [project(tmp_path_factory.mktemp("project")) for project in PROJECTS]
    used = {key for content in contents for key in used_keys(parse_config(content))}
    assert {*all_keys(Config)} - used == set()


@pytest.mark.services
@pytest.mark.parametrize("project", PROJECTS)
def test_a_project_goes_through_every_door(project, tmp_path):
    config = tmp_path / "leverwise.yaml"
    config.write_text(yaml.safe_dump(project(tmp_path)))
    out = tmp_path / "out"
    total = json.loads(worlds.invoke("check", config, "--json"))["total"]

    worlds.command("run", config)
    summary = json.loads((out / "summary.json").read_text())
    assert summary["status"] == "promoted", summary["checks"]
    assert "could not" not in " ".join(summary["monitor"]["alerts"])
    worlds.assert_sound(worlds.read_csv(out / "plan.csv"), total)
    worlds.invoke("plan", config)
    asked = worlds.read_csv(out / "what_if/plan.csv")
    worlds.assert_sound(asked, total)
    assert "wMAPE" in worlds.command("backtest", config).stdout
    worlds.command("monitor", config)
    assert (out / "monitor.html").exists()

    with served(config) as address:
        assert downloaded(address, {}) == pytest.approx(asked["budget"].tolist(), abs=0.011)
        for page in ("", "ask", "answer", "why", "past", "compare", "propose", "decisions"):
            response = requests.get(address.replace("/?", f"/{page}?"), timeout=120)
            assert response.ok, (page, response.text[-2000:])

    # Python takes frames, so the keys that say where the tables are stop at the reader.
    snapshot = Snapshot.take(Project.at(str(config)))
    leverwise.Model(FittedModel.fit(snapshot.inputs, snapshot.config)).save(tmp_path / "model")
    cells = leverwise.load(tmp_path / "model").plan().cells
    assert cells["budget"].tolist() == pytest.approx(asked["budget"].tolist(), rel=0.01, abs=0.011)


@pytest.fixture(scope="module")
def both(first_week, world, model, tmp_path_factory):
    config = shutil.copytree(first_week, tmp_path_factory.mktemp("both") / "copy")
    with served(config / "leverwise.yaml") as address:
        yield model, address


@st.composite
def scenarios(draw):
    world = worlds.small()
    usual = world.spend[:, world.now - 1]
    weeks = draw(st.sampled_from([1, 1, 3]))
    rules = []
    for _ in range(draw(st.integers(0, 3))):
        city = draw(st.none() | st.integers(0, 1))
        lever = draw(st.none() | st.integers(0, 1)) if city is not None else draw(st.integers(0, 1))
        part = usual[slice(None) if city is None else city, slice(None) if lever is None else lever]
        rule = {
            "city": None if city is None else world.cities[city],
            "lever": None if lever is None else world.levers[lever],
            "bound": draw(st.sampled_from(["exactly", "at most", "at least"])),
            "amount": round(weeks * part.sum() * draw(st.sampled_from([0, 0.7, 1, 1.3, 30]))),
        }
        rules.append(rule)
    change = draw(st.sampled_from([-0.6, -0.2, 0.0, 0.1, 0.3]))
    return Scenario(weeks=weeks, change=change, rules=rules).given()


@pytest.mark.services
@settings(max_examples=30)
@given(scenarios())
def test_python_and_the_workbench_give_one_plan_or_one_conflict(both, scenario):
    model, address = both
    shown = downloaded(address, scenario)
    try:
        plan = model.plan(scenario=scenario)
    except InputError as error:
        assert html.escape(error.problems[0][:40]).replace("&#x27;", "&#39;") in shown
        names = [rule.get(key) for rule in scenario.get("rules", ()) for key in ("city", "lever")]
        assert any(name in str(error) for name in [*filter(None, names), "total"])
        return
    cells = plan.cells
    assert shown == pytest.approx(cells["budget"].tolist(), rel=1e-3, abs=1)
    assert cells["budget"].min() >= 0
    assert cells["budget"].sum() == pytest.approx(
        (1 + scenario["change"]) * cells["reference"].sum(), abs=0.5
    )
    for rule in scenario.get("rules", ()):
        own = cells
        for key in {"city", "lever"} & {*rule}:
            own = own[own[key] == rule[key]]
        excess = own["budget"].sum() - rule["amount"]
        assert excess <= 0.005 or rule["bound"] == "at least"
        assert excess >= -0.005 or rule["bound"] == "at most"
