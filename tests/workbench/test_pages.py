"""Asking, comparing and understanding, in a browser, against what `leverwise plan` writes."""

import io
import json
import shutil
import threading
from itertools import product
from urllib.parse import urlencode

import numpy as np
import openpyxl
import pandas as pd
import pytest
import requests
import yaml
from selenium.webdriver import Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

from leverwise.cli.workbench import understand
from leverwise.cli.workbench.session import Sessions
from leverwise.components.job import Project
from leverwise.config.scenario import Scenario
from leverwise.estimator.model import Estimator
from leverwise.planning.planner import Planner
from tests.support import days, worlds
from tests.support.browsers import barriers, cell, figures, grid, tips
from tests.support.workbench import Person, served, served_here


@pytest.fixture(scope="module")
def config(first_week, tmp_path_factory):
    return (
        shutil.copytree(first_week, tmp_path_factory.mktemp("session") / "copy") / "leverwise.yaml"
    )


@pytest.fixture(scope="module")
def address(config):
    with served(config, "--host-name", "plans.example") as found:
        yield found


@pytest.fixture
def person(browser, address):
    browser.get_log("browser")
    yield Person(browser, address)
    assert [entry for entry in browser.get_log("browser") if entry["source"] == "javascript"] == []


def planned(config, *flags):
    """The summary and the cells of a what-if on the command line."""
    worlds.invoke("plan", config, *flags)
    folder = config.parent / "out/what_if"
    return json.loads((folder / "summary.json").read_text()), worlds.read_csv(folder / "plan.csv")


def downloaded(person, folder):
    (file := folder / "scenario.yaml").write_bytes(person.download("the limits"))
    return file


def assert_shows(person, summary, cells):
    """The page of an answer, by lever."""
    tiles = {"spend": "total", "gain": "gain", "forecast": "outcome"}
    assert [*map(person.exact, tiles)] == [round(summary[name]) for name in tiles.values()]
    person.press("#exact summary")
    interval = figures(person.texts("#exact li")[1].replace("90%", ""))
    assert interval == [round(summary[f"gain{end}"]) for end in ("", "_low", "_high")]
    person.choose("rows", "By lever")
    shown = grid(person.browser)
    for lever, budget in cells.groupby("lever")["budget"].sum().items():
        assert figures(shown[lever]["Budget"])[0] == round(budget)
    person.wait("byId('moves')")
    assert len(tips(person.browser, "#moves"))


def test_each_question_is_answered_as_on_the_command_line(person, config):
    usual, cells = planned(config)
    person.follow("Ask what if")
    assert_shows(person, usual, cells)

    person.edit("[name=figure]", "-20%")
    cut, cells = planned(config, "--total", round(0.8 * usual["total"], 2))
    assert_shows(person, cut, cells)
    spends_less, changes, *_ = figures(person.text("#against"))
    assert spends_less == round(0.2 * usual["total"])
    assert changes == round(cut["gain"] - usual["gain"])

    for question, flag, figure in (
        ("Reach a goal with the least spend", "--target-outcome", round(cut["outcome"])),
        ("Spend until the marginal ROI falls to a target", "--target-return", 1.1),
    ):
        person.find("[name=question]").send_keys(question)
        person.edit("[name=figure]", str(figure))
        assert_shows(person, *planned(config, flag, figure))


def test_a_quarter_with_limits_is_repeated_by_its_download(person, config, world, tmp_path):
    lever = world.levers[0]
    person.open("ask")
    person.edit("[name=figure]", "-10%")
    person.edit("[name=period]", "The next quarter")
    person.edit("[name=risk]", "More: plan for a poor result")
    person.choose("rows", "By city")
    city = [*grid(person.browser)][1]
    person.limit("1,234,567", city=city)
    assert person.browser.switch_to.active_element.text == "1,234,567"
    person.choose("rows", "By lever")
    person.choose("span", "By week")
    week = f"{world.weeks[world.now + 2]:%Y-%m-%d}"
    person.limit("0", lever=lever, start=week, end=week)

    file = downloaded(person, tmp_path)
    summary, cells = planned(config, "--scenario", file)
    assert_shows(person, summary, cells)
    assert summary["total"] == pytest.approx(0.9 * summary["reference_total"])
    assert cells["week"].nunique() == len(grid(person.browser)["Total"]) - 3 == 13
    assert cells.query("city == @city")["budget"].sum() == pytest.approx(1_234_567)
    assert not cells.query("lever == @lever and week == @week")["budget"].any()
    workbook = pd.read_excel(io.BytesIO(person.download("a workbook")), sheet_name=None)
    assert {"plan", "Summary", "By month", "calendar"} <= {*workbook}
    assert workbook["plan"]["budget"].tolist() == cells["budget"].tolist()
    assert f"{summary['gain']:,.0f}" in person.download("a report").decode()

    scenario = yaml.safe_load(file.read_text())
    file.write_text(yaml.safe_dump(scenario | {"rules": scenario["rules"][:1]}))
    cost = summary["gain"] - planned(config, "--scenario", file)[0]["gain"]
    person.wait("document.querySelectorAll('#rules .cost')[1].textContent")
    assert person.numbers("#rules .cost")[1] == round(cost)


def test_a_conflict_is_shown_where_it_is_and_back_undoes_its_way_out(person, world):
    person.open("ask")
    person.limit("900m", lever=world.levers[0])
    assert "No plan keeps all of this" in person.text("#conflict")
    assert world.levers[0] in person.text("#rules .at-fault").lower()
    person.press("Set ")
    assert person.numbers("#grid td:has(.yours)") == figures(person.text("#rules li"))[:1]
    person.browser.back()
    person.wait("byId('conflict')")
    assert "exactly 900,000,000" in person.text("#rules li")


def test_a_year_is_planned_by_month_and_a_month_can_be_capped(person, config, tmp_path):
    person.open("ask")
    person.edit("[name=period]", "The next year")
    months = [*grid(person.browser)["Total"]][3:]
    assert len(months) in (12, 13)
    assert person.browser.execute_script(
        "return byId('grid').offsetWidth <= byId('plan').offsetWidth"
    )
    _, cells = planned(config, "--scenario", downloaded(person, tmp_path))
    in_month = pd.to_datetime(cells["week"]).dt.strftime("%b %Y") == months[3]
    weeks = cells["week"][in_month]
    person.limit("-10%", "at most", start=weeks.min(), end=weeks.max())
    assert grid(person.browser)["Total"][months[3]].endswith("capped")
    _, capped = planned(config, "--scenario", downloaded(person, tmp_path))
    assert capped["budget"][in_month].sum() == pytest.approx(0.9 * cells["budget"][in_month].sum())
    assert capped["budget"].sum() == pytest.approx(cells["budget"].sum())


def test_an_edit_waits_until_it_is_meant_and_nothing_else_is_kept_meanwhile(person, world):
    person.open("ask")
    usual = person.exact("spend")
    person.fill(figure="+5")
    assert person.browser.execute_script("return byId('keep').closest('[inert]') !== null")
    assert "ask=" not in person.browser.current_url
    person.edit("[name=figure]", "+50k")
    assert person.exact("spend") == usual + 50_000

    cell(person.browser, lever=world.levers[0]).click()
    person.fill(amount="12")
    person.browser.execute_async_script("showAnswer().then(arguments[0])")  # as a late one would
    assert not person.texts("#rules li")
    assert person.find("[name=amount]").get_attribute("value") == "12"
    person.find("[name=amount]").send_keys(Keys.ESCAPE)
    assert not person.texts("#rules li")

    person.limit("1.1 million")
    assert person.find("[name=figure]").get_attribute("value") == "1,100,000"


def test_a_download_is_what_its_page_showed_or_nothing(browser, published, world):
    with served(published) as address:
        person = Person(browser, address)
        person.open("ask", change=-0.1)
        link = browser.find_element(By.LINK_TEXT, "a workbook").get_attribute("href")
        token = address.partition("?")[2]
        name = requests.get(f"{link}&{token}", timeout=60).headers["Content-Disposition"]
        assert f'"Plan {world.weeks[world.now]:%Y-%m-%d}, 1 week, ' in name
        worlds.write(world, published.parent, budget={"max_change": 0.1})
        requests.get(address, timeout=60)  # someone else's page takes in the change
        person.follow("#actions a[href*=xlsx]")
        assert "have changed since that page was shown" in person.text(".problem")


def test_the_workbook_that_a_browser_saves_is_named_and_summed_up_as_its_page(
    person, world, tmp_path
):
    saving = {"behavior": "allow", "downloadPath": str(tmp_path)}
    person.browser.execute_cdp_cmd("Browser.setDownloadBehavior", saving)
    person.open("ask", weeks=4, change=-0.1)
    action, total = person.text("#figures h2"), person.text("#spend button")
    person.press("#actions a[href*=xlsx]")
    [file] = WebDriverWait(person.browser, 60).until(lambda _: [*tmp_path.glob("*.xlsx")])
    first = world.weeks[world.now]
    assert file.name == f"Plan {first:%Y-%m-%d}, 4 weeks, {total}.xlsx"
    book = openpyxl.load_workbook(file)
    rows = {row[0]: row[1] for row in book.active.values}
    assert book.active["A1"].value == action
    assert round(rows["Spend"]) == round(rows["Total"]) == (spend := person.exact("spend"))
    assert round(rows["Change in bookings"]) == person.exact("gain")
    assert f"The best split of {spend:,.0f}." in rows
    assert book["plan"]["A2"].value == first


def test_a_hundred_limits_fit_in_an_address(person, world):
    weeks = [f"{week:%Y-%m-%d}" for week in pd.date_range(world.weeks[world.now], None, 5, "7D")]
    rules = [
        {
            "city": city,
            "lever": lever,
            "start": week,
            "end": week,
            "bound": "at most",
            "amount": 1e6,
        }
        for city, lever, week in product(world.cities, world.levers, weeks)
    ]
    person.open("ask", weeks=5, rules=rules[:99])
    person.limit("900k", "at most", lever=world.levers[0])
    links = person.browser.execute_script("return [...document.links].map((link) => link.href)")
    assert max(map(len, [person.browser.current_url, *links])) < 2000
    person.browser.refresh()
    person.wait("byId('rules')")
    assert len(person.texts("#rules li")) == 100
    person.follow("See why")
    assert "Your scenario, for 5 weeks" in person.text(".eyebrow")


def test_errors_name_what_the_page_has_and_lead_on(person, address):
    person.open("ask", start="2030-02-01", end="2030-01-01")
    assert "The last day, 2030-01-01, is before the first day" in person.text("#conflict")
    person.follow("Start afresh")
    assert person.texts("#gain")
    sent = requests.post(address.replace("/?", "/keep?"), {"name": " "}, timeout=60).text
    assert "Give the scenario a name" in sent
    assert "pattern" not in sent.partition("<main")[2].partition("</main")[0]


def test_a_slow_question_blocks_no_other_page(browser, config, monkeypatch):
    begun, released = threading.Event(), threading.Event()
    best = Planner.best

    def slow(planner):
        if planner.config.budget.change:
            begun.set()
            assert released.wait(120)
        return best(planner)

    monkeypatch.setattr(Planner, "best", slow)
    with served_here(config) as address:
        person = Person(browser, address)
        browser.get(f"{person.root}ask?" + urlencode({"ask": '{"change": -0.1}'}))
        assert begun.wait(120)
        WebDriverWait(browser, 60).until(lambda _: person.text("#working").startswith("Working"))
        slow_tab = browser.current_window_handle
        browser.switch_to.new_window()
        for page in ("", "compare", "ask"):
            person.open(page)
            assert not person.texts(".problem")
        assert person.download("a workbook").startswith(b"PK")
        assert requests.get(address.replace("/?", "/published/plan.csv?"), timeout=60).ok
        browser.close()
        browser.switch_to.window(slow_tab)
        assert not person.texts("#gain")
        released.set()
        person.wait("byId('gain')")


def test_the_past_is_shown_from_what_the_run_kept(config, monkeypatch):
    """Until a table changes, no page but the model's has to load the estimator."""
    monkeypatch.setattr(Estimator, "on", None)
    session = Sessions(Project.at(str(config))).refreshed()
    kept = session.champion(Scenario()).retrospect.contributions
    assert understand.past(session).status_code == 200
    published = worlds.read_csv(config.parent / "out/contributions.csv")
    assert kept["contribution"].sum() == pytest.approx(published["contribution"].sum())


def test_a_city_and_a_lever_have_pages_and_the_past_has_a_bridge(person, config, world):
    summary, cells = planned(config)
    person.open("ask", figure=(total := round(0.9 * summary["total"])))
    cells = planned(config, "--total", total)[1]
    person.choose("rows", "By city")
    cell(person.browser, city=(city := world.cities[1])).click()
    person.follow("#cell-links a")
    own = cells[cells["city"] == city]
    assert person.numbers("h1") == [round(own["budget"].sum())]
    dots = [figures(tip) for tip in tips(person.browser, "#price") if "the plan" in tip]
    assert np.ravel(sorted(dots)) == pytest.approx(
        np.ravel(sorted(own[["iob", "budget"]].to_numpy().tolist())), rel=0.01
    )

    lever = own.nlargest(1, "budget")["lever"].item()
    cell(person.browser, city=city, lever=lever).click()
    assert person.texts("#cell-reasons li")
    person.follow("#cell-links a")
    assert person.numbers("h1") == [round(cells["budget"][cells["lever"] == lever].sum())]
    assert "tests" in person.text("#returns")
    assert len(tips(person.browser, "#tests")) == figures(person.texts("#returns small")[-1])[0]

    person.follow("The past")
    weekly = world.markets().groupby("week")["bookings"].sum()[: world.now]
    quarters = weekly.groupby(pd.to_datetime(weekly.index).to_period("Q")).agg(["mean", "size"])[
        -2:
    ]
    asked = [person.find(f"[name={end}]").get_attribute("value") for end in ("before", "after")]
    assert asked == [*map(str, quarters.index)]
    before, after, weeks, change, _ = figures(person.text("#bridge .answer"))
    assert [before, after] == pytest.approx(quarters["mean"].tolist(), abs=1)
    assert weeks == quarters["size"].iloc[1] < quarters["size"].iloc[0]
    assert change == pytest.approx(weeks * (after - before), abs=weeks)
    assert sum(person.numbers("#causes td.number")) == pytest.approx(change, abs=10)
    assert figures(tips(person.browser, "#waterfall")[-1]) == [change]
    assert person.texts("#record")


def test_the_models_page_has_its_checks_and_its_fit(person, world):
    person.follow("The model")
    verdicts = person.texts("#health .badge")
    assert len(verdicts) >= 7
    assert (str(verdicts.count("Look")) in person.text("h1")) == ("Look" in verdicts)
    assert "only version so far" in person.text("#versions")
    newest = world.markets().groupby("week")["bookings"].sum().iloc[world.now - 1]
    actual, fitted = figures(tips(person.browser, "#fit")[-1].partition("Actual")[2])
    assert actual == round(newest)
    residual = figures(tips(person.browser, "#residuals")[-1].partition("Residual")[2])
    assert residual == pytest.approx([actual - fitted], abs=1)


@pytest.mark.parametrize("width", [320, 1280])
def test_every_page_fits_and_has_no_serious_barrier(browser, address, world, width):
    person = Person(browser, address, width)
    rule = {"lever": world.levers[0], "bound": "at least", "amount": 1e9}
    pages = [
        "",
        "why",
        "past",
        "decide",
        "compare",
        "propose",
        "run",
        "model",
        "published/report.html",
    ]
    pages += [f"city?name={world.cities[0]}", f"lever?name={world.levers[0]}", "city?name=Ys"]
    asked = [("ask", {"weeks": 4}), ("ask", {"rules": [rule]})]
    for page, scenario in [*((page, {}) for page in pages), *asked]:
        person.open(page, **scenario)
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width, page
        assert barriers(browser) == [], page


def test_a_name_stays_text(person):
    name = worlds.ODD_NAMES[1]
    person.open("ask", rules=[{"city": name, "bound": "at most", "amount": 1}])
    assert name in person.text("#conflict")
    person.open("ask")
    person.fill(name=name)
    person.follow("keep")
    assert name in person.texts("#headlines th")
    assert person.browser.execute_script("return document.images.length") == 0


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({}, 200),
        ({"params": {}}, 401),
        ({"params": {"token": "é" * 32}}, 401),
        ({"headers": {"Host": "plans.example"}}, 200),
        ({"headers": {"Host": "other.example"}}, 403),
        ({"headers": {"Origin": "http://127.0.0.1:1"}}, 403),
        ({"headers": {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "no-cors"}}, 403),
        ({"headers": {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "navigate"}}, 200),
        ({"method": "POST", "data": b"x" * 100_001}, 413),
        ({"method": "POST", "data": iter([b"x"])}, 411),
        ({"method": "POST"}, 400),
    ],
)
def test_the_guard(address, changes, status):
    root, _, token = address.partition("?token=")
    usual = {"method": "GET", "url": f"{root}decide", "params": {"token": token}}
    with requests.Session() as session:
        session.trust_env = False
        assert session.request(**usual | changes).status_code == status


@pytest.mark.services
def test_the_past_of_a_daily_table_compares_days(browser, tmp_path):
    rows = days.shop()
    rows.to_csv(tmp_path / "days.csv", index=False)
    settings = {
        "markets": days.MARKETS | {"path": "days.csv"},
        "gate": {"allow_observational": True},
    }
    (config := tmp_path / "leverwise.yaml").write_text(yaml.safe_dump(settings))
    worlds.weekly(config)
    months = rows.groupby(rows["day"].dt.strftime("%Y-%m"))["sales"]
    with served_here(config) as address:
        person = Person(browser, address)
        # July has five Mondays and August four, though their days are as many.
        browser.get(f"{person.root}past?before=2023-07&after=2023-08")
        july, august = months.sum()[["2023-07", "2023-08"]]
        assert figures(person.text("#bridge .answer")) == pytest.approx(
            [july, august, august - july], abs=1
        )
        browser.get(f"{person.root}past?before=2023-09&after=2023-10")
        before, after, length, *_ = figures(person.text("#bridge .answer"))
        assert [before, after] == pytest.approx(months.mean()[["2023-09", "2023-10"]], abs=1)
        assert length == 31
