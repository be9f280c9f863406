"""A finance director's quarter in a browser, against plain sums of the tables."""

import json
import sqlite3
from contextlib import closing

import pandas as pd
import pytest
import requests
import yaml
from sqlalchemy import Engine, event

from leverwise.cli.workbench.session import Sessions
from leverwise.components.job import Project
from leverwise.config.scenario import Scenario
from tests.support import worlds
from tests.support.browsers import barriers, grid
from tests.support.workbench import Person, served

pytestmark = pytest.mark.services
WEEKS = 13
RUNS = (1, 2, 4, 12)  # after so many weeks, the model is trained again


def day(world, week):
    return f"{world.weeks[week]:%Y-%m-%d}"


def follow_the_plan(world, folder):
    plan = worlds.read_csv(folder / "out/plan.csv")
    own = plan[plan["week"] == day(world, world.now)]
    budgets = own.pivot(index="city", columns="lever", values="budget")
    world.live_week(budgets.loc[world.cities, world.levers].to_numpy())


def account(person):
    return dict(zip(person.texts("#account th"), person.texts("#account td")))


def decide(person, verdict, by, reason):
    person.open("decide")
    person.fill(by=by, reason=reason)
    person.follow(verdict)


def test_a_quarter_with_a_cut_in_its_third_week_ends_on_its_review(browser, tmp_path):
    world = worlds.small(cities=6, spare_weeks=WEEKS + 1)
    first = world.now
    usual = world.spend[:, first - 1].sum(axis=0)
    agreed = round(WEEKS * usual.sum())
    cut = round(0.85 * agreed)
    fixed = round(0.8 * WEEKS * usual[0])
    goal = round(WEEKS * 0.5 * world.markets().query("week == @world.weeks[0]")["bookings"].sum())
    budget = {"start": day(world, first), "end": day(world, first + WEEKS - 1)}
    budget |= {"total": agreed, "goal": goal}
    sections = {"budget": budget, "publishing": {"approval": 0.1, "approvers": ["Ann", "Bo"]}}
    config = worlds.write(world, tmp_path, **sections)

    def table():
        rows = pd.read_csv(tmp_path / "markets.csv").dropna(subset="bookings")
        return rows[rows["week"] >= budget["start"]]

    def spent():
        return table()[world.levers].to_numpy().sum()

    def planned():
        plan = worlds.read_csv(tmp_path / "out/plan.csv")
        return plan[plan["week"] >= day(world, world.now)]

    def run():
        if worlds.weekly(config)["pending"]:
            decide(person, "approve", "Bo", "As the model says.")

    with served(config) as address:
        person = Person(browser, address)
        run()
        for done in range(1, WEEKS + 1):
            follow_the_plan(world, tmp_path)
            worlds.write(world, tmp_path, **sections)
            if done in RUNS:
                run()
            if done == 2:
                rule = {"lever": world.levers[0], "bound": "exactly", "amount": fixed}
                person.open("propose", figure=cut, rules=[rule])
                person.fill(name="The cut", by="Ann", reason="Cash is short.")
                person.follow("propose")
                spends, totals = (
                    person.numbers(f"#headlines tr:nth-child({row}) td") for row in (2, 3)
                )
                assert totals == [agreed, cut]
                assert spends == pytest.approx([agreed - spent(), cut - spent()], abs=1)
                decide(person, "approve", "Ann", "Mine.")
                assert "another of" in person.text(".problem")
                decide(person, "approve", "Bo", "Agreed.")
            if done == 6:  # two weeks after the last run
                person.open("ask")
                assert f"{fixed:,}" in person.text("#standing")
                assert "In line with the plan" in person.text("#spend")
                assert grid(browser)[world.levers[0]]["Budget"].endswith("spent agreed")

            person.open("")
            total = cut if done >= 2 else agreed
            shown = person.numbers("#account td")[:4]
            sums = [total, spent(), planned()["budget"].sum(), table()["bookings"].sum()]
            assert shown == pytest.approx(sums, abs=1)
            assert sums[1] + sums[2] == pytest.approx(total, abs=1)

        assert table()[world.levers[0]].sum() == pytest.approx(fixed, abs=1)
        assert person.text("h1") == "The period is over."
        assert "was reached" in person.text(".lead")
        assert barriers(browser) == []
        review = json.loads(worlds.invoke("review", config, "--json"))
        assert review["spent"] == pytest.approx(spent())
        person.follow("See whether the plans worked")
        assert "13 planned weeks" in person.text("#record")
        person.follow("Decisions")
        assert "Proposed: The cut" in person.text("#decisions")
        assert "Cash is short." in person.text("#decisions")
        assert barriers(browser) == []
        person.follow("Present plan")
        person.follow("next")
        start = world.weeks[first + WEEKS]
        assert f"{WEEKS} weeks from {start.day} {start:%b %Y}" in person.text("#figures")


def test_behind_a_proxy_its_header_says_who_decides(published, world):
    worlds.write(world, published.parent, publishing={"approval": True})
    (published.parent / "lean.yaml").write_text("change: -0.1")
    worlds.invoke("propose", published, "--scenario", published.parent / "lean.yaml")
    run = json.loads((published.parent / "out/pending/summary.json").read_text())["run"]
    form = {"run": run, "verdict": "approve", "by": "The chairman", "reason": "Fine."}
    with served(published, "--host-name", "plans.example") as address:
        decide = address.replace("/?", "/decide?")
        assert 'name="by"' not in requests.get(decide, timeout=60).text
        assert "sent no X-Forwarded-User" in requests.post(decide, form, timeout=60).text
        for _ in range(2):
            named = {"X-Forwarded-User": "cfo"}
            sent = requests.post(decide, form, headers=named, timeout=60, allow_redirects=False)
            assert sent.status_code == 303
    record = json.loads(worlds.invoke("decisions", published, "--json"))["decisions"]
    assert [entry["by"] for entry in record if entry["act"] == "approved"] == ["cfo"]


def test_a_page_view_sends_no_query(published):
    database = published.parent / "warehouse.db"
    with closing(sqlite3.connect(database)) as connection:
        pd.read_csv(published.parent / "markets.csv").to_sql("markets", connection, index=False)
    content = yaml.safe_load(published.read_text())
    del content["markets"]["path"]
    content["markets"] |= {"url": f"sqlite:///{database}", "query": "select * from markets"}
    published.write_text(yaml.safe_dump(content))
    sessions = Sessions(Project.at(str(published)))
    sessions.refreshed().plan(Scenario(), brief=True)
    sent = []

    def note(_connection, _cursor, statement, *_):
        sent.append(statement)

    event.listen(Engine, "before_cursor_execute", note)
    try:
        sessions.refreshed().plan(Scenario(weeks=2), brief=True)
        assert "select * from markets" not in sent
        sessions.refreshed(with_queries=True)
        assert "select * from markets" in sent
    finally:
        event.remove(Engine, "before_cursor_execute", note)
