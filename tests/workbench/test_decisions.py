"""What people keep and decide in the workbench, while runs go on beside it."""

import json
from functools import partial
from types import SimpleNamespace

import pytest
from selenium.webdriver.support.wait import WebDriverWait

from leverwise.cli.workbench import running
from leverwise.components import proposing
from leverwise.components.champion import ModelInUse
from leverwise.components.job import Project, Reading
from leverwise.components.scenarios import ScenarioStore
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError
from leverwise.model_registry import gate
from leverwise.planning.decision import Signature
from tests.support import worlds
from tests.support.browsers import barriers, figures, tips
from tests.support.workbench import Person, served

pytestmark = pytest.mark.services


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def keep(person, name, **scenario):
    """Returns the gain that was shown."""
    person.open("ask", **scenario)
    gain = person.exact("gain")
    person.fill(name=name)
    person.follow("keep")
    return gain


def put_forward(person, name, **scenario):
    person.open("propose", **scenario)
    person.fill(name=name, by="finance", reason="Cash is short.")
    person.follow("propose")


def test_scenarios_outlast_a_restart_and_a_new_champion(browser, published):
    present = summary_in(published.parent / "out")
    totals = [round(share * present["total"]) for share in (0.8, 0.9, 1.1, 1.2)]
    with served(published) as address:
        person = Person(browser, address)
        gains = [keep(person, f"Total {total}", figure=total) for total in totals]
        assert person.numbers("#headlines tr:nth-child(2) td") == [
            round(present["total"]),
            *totals[:0:-1],
        ]
        assert person.numbers("#headlines tr:last-child td.number") == pytest.approx(
            [gain - present["gain"] for gain in gains[:0:-1]], abs=1
        )
        assert not person.find("#kept tr:last-child input").is_enabled()
        assert "older" not in person.text()
        drawn = [tip for tip in tips(browser, "#frontier") if tip.startswith("Total ")]
        assert [figures(tip)[1:] for tip in drawn] == [*map(list, zip(gains, totals))][:0:-1]

    world = worlds.small()
    world.live_week(world.spend[:, world.now])
    assert worlds.weekly(worlds.write(world, published.parent))["model_version"] == 2
    (published.parent / ".leverwise/scenarios/leverwise/0.json").touch()
    with served(published) as address:
        person = Person(browser, address, 320)
        person.follow("Compare")
        assert person.numbers("#headlines tr:nth-child(4) td")[1:] == gains[:0:-1]
        assert person.text("#kept").count("from an older model, version 1") == 4
        assert "Restore that scenario from a backup, or delete it" in person.text(".wary")
        person.follow("#kept tr:last-child a")
        assert person.exact("spend") == totals[0]
        assert "model version 2" in person.text("#figures")
        person.follow("Compare")
        assert barriers(browser) == []
        assert_the_versions_are_compared(person, world)


def assert_the_versions_are_compared(person, world):
    """The second has one more week, and the same settings."""
    person.follow("The model")
    in_use = [figures(tip)[0] for tip in tips(person.browser, "#sureness") if "usual spend" in tip]
    person.follow("Compare them")
    assert person.text("h1") == "From version 1 to version 2"
    rows = [person.numbers(f"#causes tr:nth-child({i + 1}) td.number") for i in range(2)]
    for before, restated, weeks, tests, settings, after in rows:
        assert restated == settings == 0 != weeks
        assert before + weeks + tests == pytest.approx(after, abs=0.012)
    assert sorted(row[-1] for row in rows) == pytest.approx(sorted({*in_use}), abs=0.012)
    assert all(0 < error < 10 for error in person.numbers("#unseen td:nth-child(2)"))
    assert len(person.texts("#both-tests tbody tr")) == 2 * len(world.levers)
    assert barriers(person.browser) == []
    assert person.browser.execute_script("return document.documentElement.scrollWidth") <= 320
    person.open("versions?first=1&second=3")
    assert "has no version '3'" in person.text(".problem")


def test_a_scenario_is_put_forward_rejected_and_approved(browser, published, world):
    out = published.parent / "out"
    worlds.write(world, published.parent, publishing={"approval": True})
    first = summary_in(out)
    total = round(0.9 * first["total"])
    with served(published) as address:
        person = Person(browser, address)
        rule = {"city": world.cities[0], "bound": "at least", "amount": 1000}
        put_forward(person, "Lean", figure=total, rules=[rule])
        assert person.texts("#asked li") == [f"{world.cities[0]}: at least 1,000"]
        assert person.numbers("#headlines tr:nth-child(2) td") == [round(first["total"]), total]
        person.fill(by="the board", reason="Too deep.")
        person.follow("reject")
        assert summary_in(out) == first

        put_forward(person, "Less lean", figure=total + 1000)
        first_tab = browser.current_window_handle
        browser.switch_to.new_window()
        put_forward(person, "Leaner", figure=total - 1000)
        browser.close()
        browser.switch_to.window(first_tab)
        person.fill(by="the board", reason="Agreed.")
        person.follow("approve")
        assert person.texts(".problem")
        assert summary_in(out) == first

        person.follow("Decide")
        person.fill(by="the board", reason="Agreed.")
        person.follow("approve")
        approved = summary_in(out)
        assert (approved["total"], approved["approval"]["by"]) == (total - 1000, "the board")
        worlds.assert_sound(worlds.read_csv(out / "plan.csv"), total - 1000)
        person.follow("Present plan")
        assert person.exact("spend") == total - 1000
        person.follow("Ask what if")
        assert person.exact("spend") == total - 1000
    kept, _ = ScenarioStore(str(published.parent / ".leverwise"), approved["name"]).everything()
    assert [each.name for each in kept] == ["Leaner", "Less lean", "Lean"]


def test_a_scenario_that_fails_a_check_of_any_plan_is_not_published(published, monkeypatch):
    before = summary_in(published.parent / "out")
    project = Project.at(str(published))
    scenario = Scenario(change=0.1)
    monkeypatch.setattr(gate, "UNSEEN", -1)
    models = partial(ModelInUse.of, project, Reading.of(project, project.open()))
    with pytest.raises(InputError, match="The plan fails a check"):
        proposing.propose(project, models, scenario, "More", Signature("finance", "Why not"))
    assert summary_in(published.parent / "out") == before


def test_with_no_champion_it_says_why_and_starts_a_run(browser, tmp_path):
    world = worlds.small(experiments=0)
    config = worlds.write(world, tmp_path, gate={})
    with served(config) as address:
        person = Person(browser, address)
        assert "No model has been trained" in person.text("#why-not")
        person.follow("start")
        assert person.text("h1") == "The run is under way."
        assert barriers(browser) == []
        WebDriverWait(browser, 600).until(lambda _: person.texts("#result"))
        assert len(person.texts("#stages .done")) == len(person.texts("#stages li"))
        person.follow("result")
        assert "The plan is held" in person.text("h1")
        assert person.text("#held li").startswith("Test a lever Recommended")
        person.follow("Ask")
        assert "Act on history alone" in person.text("#why-not")

        worlds.write(world, tmp_path)  # which takes that advice
        for page in ("", "ask"):
            person.open(page)
            assert "Act on history alone" not in person.text()
            assert "A new run will show whether that has mended it" in person.text()
        worlds.invoke("models", config, "promote", "1", "--reason", "to look at it")
        person.follow("Ask")
        assert person.exact("gain") > 0

        (tmp_path / "markets.csv").write_text("week,city\n")
        person.follow("Run")
        person.follow("start")
        WebDriverWait(browser, 600).until(lambda _: person.texts(".problem"))
        assert person.text("h1") == "The run failed, and the present plan stays."
        assert "markets.csv" in person.text(".wary")


def test_a_port_in_use_is_named(published):
    with served(published) as address:
        port = address.split(":")[2].partition("/")[0]
        with pytest.raises(InputError, match=f"Port {port} cannot be used"):
            worlds.invoke("serve", published, "--port", port, "--no-browser")


def test_a_step_that_only_reports_its_progress_is_not_done(monkeypatch):
    lines = "validate  Checking the tables   1.2 s\\ntrain     round 4 of the fit lowered its loss"
    monkeypatch.setattr(running, "COMMAND", f"import sys; sys.exit('{lines}')")
    runs = running.Runs(SimpleNamespace(config="leverwise.yaml", out="out"))
    runs.start()
    runs._newest[0].wait()
    assert runs.progress() == (1, {"validate"}, [])
