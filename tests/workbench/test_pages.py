"""Asking, comparing and understanding, in a browser, against what `leverwise plan` writes."""

import io
import json
import shutil

import pandas as pd
import pytest
import requests
import yaml

from tests.support import worlds
from tests.support.browsers import barriers, figures
from tests.support.workbench import Person, served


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


def assert_shows(person, summary, cells):
    """The page of an answer, by lever."""
    person.press("by-lever")
    assert person.numbers("#figures h2") == [round(summary["total"])]
    shown = figures(" ".join(person.texts("#figures :is(dt, dd)")).replace("90%", ""))
    assert shown[:6] == [
        round(summary[name + end]) for name in ("outcome", "gain") for end in ("", "_low", "_high")
    ]
    returns = [summary["average_return"], summary["solver"]["marginal_return"]]
    assert shown[6:] == pytest.approx(returns, rel=0.005)
    budgets = cells.groupby("lever")["budget"].sum().round()
    assert sorted(person.numbers("#sheet .budget")) == sorted(budgets)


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
    person.press("by-city")
    city, next_city = person.texts("#sheet tbody a")[:2]
    person.edit(f"amount-{city}", "1,234,567")
    assert person.browser.switch_to.active_element.text == next_city
    person.press("by-lever-week")
    week = person.text("#sheet tbody tr:nth-child(3) td:nth-child(2)")
    person.edit(f"amount-{lever}-{week}-{week}", "0")

    (file := tmp_path / "scenario.yaml").write_bytes(person.download("the limits"))
    summary, cells = planned(config, "--scenario", file)
    assert_shows(person, summary, cells)
    assert summary["total"] == pytest.approx(0.9 * summary["reference_total"])
    assert cells["week"].nunique() == len(person.texts("#weeks tbody tr")) == 13
    assert cells.query("city == @city")["budget"].sum() == pytest.approx(1_234_567)
    assert not cells.query("lever == @lever and week == @week")["budget"].any()
    workbook = pd.read_excel(io.BytesIO(person.download("a workbook")), sheet_name=None)
    assert [*workbook] == ["plan", "calendar"]
    assert workbook["plan"]["budget"].tolist() == cells["budget"].tolist()
    assert f"{summary['gain']:,.0f}" in person.download("a report").decode()

    scenario = yaml.safe_load(file.read_text())
    file.write_text(yaml.safe_dump(scenario | {"rules": scenario["rules"][:1]}))
    cost = summary["gain"] - planned(config, "--scenario", file)[0]["gain"]
    person.wait("document.querySelectorAll('#rules .cost')[1].textContent")
    assert person.numbers("#rules .cost")[1] == round(cost)


def test_a_conflict_is_shown_where_it_is_and_back_undoes_its_way_out(person, world):
    person.open("ask")
    person.edit(f"amount-{world.levers[0]}", "900m")
    assert "No plan keeps all of this" in person.text("#conflict")
    assert person.text("#sheet .at-fault td") == world.levers[0]
    person.press("Set ")
    assert person.numbers("#sheet .ruled .budget") == figures(person.text("#rules li"))[:1]
    person.browser.back()
    person.wait("byId('conflict')")
    assert person.find(f"amount-{world.levers[0]}").get_attribute("value") == "900,000,000"


def test_a_city_and_a_lever_have_pages_and_the_past_has_a_bridge(person, config, world):
    summary, cells = planned(config)
    person.open("ask", figure=(total := round(0.9 * summary["total"])))
    cells = planned(config, "--total", total)[1]
    person.press("by-city")
    person.follow(city := world.cities[1])
    own = cells[cells["city"] == city]
    assert person.numbers("h1") == [round(own["budget"].sum())]
    person.press("Why?")
    assert "at usual spend its marginal ROI is" in person.text(".why")
    assert len(person.texts("#city-curves svg")) == 2 * len(own)

    lever = own.nlargest(1, "budget")["lever"].item()
    person.follow("#plan-table tbody a")
    assert person.numbers("h1") == [round(cells["budget"][cells["lever"] == lever].sum())]
    assert "tests" in person.text("#returns")

    person.follow("The past")
    weekly = world.markets().groupby("week")["bookings"].sum()[: world.now]
    before, after, change = figures(person.text("#bridge .answer"))
    assert [before, after] == pytest.approx([weekly[-26:-13].sum(), weekly[-13:].sum()])
    assert sum(person.numbers("#causes td.number")) == pytest.approx(change, abs=10)
    assert person.texts("#record")


@pytest.mark.parametrize("width", [320, 1280])
def test_every_page_fits_and_has_no_serious_barrier(browser, address, world, width):
    person = Person(browser, address, width)
    rule = {"lever": world.levers[0], "bound": "at least", "amount": 1e9}
    pages = ["", "why", "past", "decide", "compare", "propose", "published/report.html"]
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
