"""Each control of the report, used in a browser, against the plan's own tables."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver import Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

from leverwise.planning.result import Detail
from leverwise.report import pages
from tests.support.browsers import assert_quiet_and_offline, figures, texts, visit
from tests.support.plans import after, changes, published
from tests.support.worlds import changed, fit, under


def written(model, plan, folder):
    """The report of the second week in which `model` plans. The first plan moved nothing."""
    first = plan.cells.assign(budget=plan.cells["reference"])
    inputs, summary = model._fitted.inputs, {}
    if plan.summary["period"] == "week":
        inputs = after(model, first)
        found = changes(model, first, plan, model._fitted.config)
        summary["changes"] = found | {
            "week": "2024-11-25",
            "model_version": None,
            "unexplained": None,
        }
    parts = {"past": under(model, inputs)._fitted.retrospect}
    page = pages.plan_page(published(plan, parts=parts, **summary), inputs.evidence.readouts)
    (file := folder.mktemp("page") / "report.html").write_bytes(page)
    return file


@pytest.fixture(scope="module")
def plan(model):
    return model.plan()


@pytest.fixture(scope="module")
def report(model, plan, tmp_path_factory):
    return written(model, plan, tmp_path_factory)


@pytest.fixture(scope="module")
def monthly(national, tmp_path_factory):
    return written(national, national.plan(), tmp_path_factory)


@pytest.fixture(autouse=True)
def sound(browser):
    """Whatever a test has pressed, the page fits its window and shows no broken figure."""
    yield
    main = browser.find_element(By.TAG_NAME, "main").get_attribute("innerHTML")
    assert not re.findall(r"\b(?:NaN|nan|undefined|Infinity|null)\b", main)
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    assert_quiet_and_offline(browser)


def press(browser, selector):
    browser.find_element(By.CSS_SELECTOR, selector).send_keys(Keys.ENTER)


def numbers(browser, selector):
    return [float(text.replace(",", "")) for text in texts(browser, selector)]


def test_the_plan_is_paged_sorted_searched_and_explained(browser, report, plan):
    visit(browser, report)
    cells, budgets = plan.cells, "#plan-table td:nth-child(4)"
    assert numbers(browser, budgets) == cells["budget"].nlargest(15).round().tolist()
    press(browser, "#plan-more")
    press(browser, "#sort-budget")
    assert numbers(browser, budgets) == sorted(cells["budget"].round())

    cell = cells[cells["budget"] == cells["ceiling"]].nlargest(1, "iob").iloc[0]
    browser.find_element(By.ID, "search").send_keys(f"{cell.city.lower()} {cell.lever}")
    browser.find_element(By.CSS_SELECTOR, ".ask button").click()
    price = plan.summary["solver"]["marginal_return"]
    before = plan._result.detail.bounds["iob_before"][cell.name]
    assert texts(browser, ".why")[0].startswith(
        f"Raised by {cell.budget - cell.reference:,.0f}, because at usual spend its marginal ROI "
        f"is {before:#.3g}, above the {price:#.3g} of the plan as a whole. It stops at its "
        f"ceiling, where its marginal ROI is {cell.iob:#.3g}"
    )
    press(browser, ".why a")
    assert texts(browser, "#city-curves h3")[0] == cell.lever
    assert browser.find_element(By.ID, "city").get_attribute("value") == cell.city
    press(browser, ".ask button")
    assert not texts(browser, ".why")


def test_a_curve_has_its_band_its_spend_seen_and_its_tests(browser, report, world, model, plan):
    visit(browser, report)
    readouts, city = model._fitted.inputs.evidence.readouts, world.cities[2]
    Select(browser.find_element(By.ID, "city")).select_by_visible_text(city)
    lever = texts(browser, "#city-curves h3")[0]
    cell = plan.cells.set_index(["city", "lever"]).loc[city, lever]
    curve, returns = browser.find_elements(By.CSS_SELECTOR, "#city-curves svg")[:2]

    def drawn(selector, name):
        return curve.find_element(By.CSS_SELECTOR, selector).get_attribute(name)

    # The dots of the reference and the plan give the scale, by which the rest is read back.
    ends = [float(drawn(f".dot.{kind}", "cx")) for kind in ("reference", "plan")]
    pixel = np.poly1d(np.polyfit(cell[["reference", "budget"]].astype(float), ends, 1))
    spent = world.spend[2, : world.now, world.levers.index(lever)]
    left = float(drawn(".seen", "x"))
    bar, frame = [left, left + float(drawn(".seen", "width"))], (52, curve.size["width"] - 14)
    assert bar == pytest.approx(pixel([spent.min(), spent.max()]).clip(*frame), abs=2)
    band = np.array(re.split("[ ,]", drawn(".band", "points")), float).reshape(2, -1, 2)
    widths = band[0, :, 1] - band[1, ::-1, 1]
    assert band[0, widths.argmin(), 0] == pytest.approx(ends[1], abs=1)
    assert min(widths[0], widths[-1]) > widths.min() == 0
    tests = readouts[(readouts["city"] == city) & (readouts["lever"] == lever)]
    dots = returns.find_elements(By.CSS_SELECTOR, ".dot.experiment title")
    assert len(tests)
    assert [float(dot.get_attribute("textContent").split()[1]) for dot in dots] == pytest.approx(
        tests["iob"].tolist(), rel=0.01
    )

    other = texts(browser, "#map a")[0]
    press(browser, "#map a")
    assert browser.find_element(By.ID, "city").get_attribute("value") == other != city


def test_the_slider_agrees_with_a_what_if(browser, report, model, plan):
    visit(browser, report)
    assert set(numbers(browser, "#split td:nth-child(4)")) == {0}
    for keys in (Keys.RIGHT * 5, Keys.LEFT * 12):
        browser.find_element(By.ID, "slider").send_keys(keys)
        said = texts(browser, "#at-total")[0]
        total, _, _, gain, _ = figures(said)
        exact = model.plan(total=total)
        assert gain == pytest.approx(exact.summary["gain"] - plan.summary["gain"], rel=0.05)
        split = exact.cells.groupby("lever")["budget"].sum()[
            texts(browser, "#split td:first-child")
        ]
        assert numbers(browser, "#split td:nth-child(3)") == pytest.approx(split.tolist(), rel=0.03)


def test_the_sources_the_last_plan_and_the_ledger(browser, report, model):
    visit(browser, report)
    press(browser, "nav a[href='#sources']")
    assert 0 <= browser.execute_script("return byId('sources').getBoundingClientRect().top") < 50
    rows = model.returns().sort_values("spend", ascending=False)
    for name, column in (("spend", "spend"), ("effect", "contribution")):
        shares = [f"{share:.1%} of {name}" for share in rows[column] / rows[column].sum()]
        assert [text for text in texts(browser, ".shares span") if name in text] == shares
    average = (rows["contribution"] / rows["spend"]).tolist()
    assert numbers(browser, "#shares td:nth-child(3)") == pytest.approx(average, rel=0.01)
    assert set(texts(browser, "#layer-keys span")) == set(rows["lever"])
    Select(browser.find_element(By.ID, "lever")).select_by_visible_text("rider_coupons")
    assert texts(browser, "#layer-keys span") == ["rider_coupons"]

    assert "The largest cause is a new model." in texts(browser, "#since .answer")[0]
    assert not texts(browser, "#since details td")
    press(browser, "#since summary")
    assert len(texts(browser, "#since details tbody tr")) == 10
    assert "1 planned week has changed bookings" in texts(browser, "#verdict")[0]
    assert "cannot yet be told from zero" in texts(browser, "#verdict")[0]


def test_one_market_with_many_levers_by_the_month(browser, monthly):
    visit(browser, monthly)
    said = browser.find_element(By.TAG_NAME, "main").text
    assert "Plan for January 2024" in said
    assert not re.findall(r"(?i).*\b(?:weeks?|city|cities)\b.*", said)
    assert "10 other levers" in texts(browser, "#layer-keys span")
    for button, shown, first in (
        ("#curves-more", "#city-curves h3", 6),
        ("#sources .more", "#shares tbody tr", 10),
    ):
        assert len(texts(browser, shown)) == first
        press(browser, button)
        assert len(texts(browser, shown)) == 14


@pytest.mark.parametrize("page", ["report", "monthly"])
def test_on_a_phone_no_table_is_cut_off(browser, request, page):
    visit(browser, request.getfixturevalue(page), width=320)
    press(browser, ".ask button")
    tables = "[...document.querySelectorAll('.scroll, nav')]"
    cut = browser.execute_script(f"return {tables}.filter((t) => t.scrollWidth > t.clientWidth)")
    assert [table.text for table in cut] == []


def test_paper_has_every_row_and_no_control(browser, report, plan):
    visit(browser, report)
    browser.execute_script("dispatchEvent(new Event('beforeprint'))")
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    rows = [len(texts(browser, f"{part} tbody tr")) for part in ("#plan-table", "#since details")]
    controls = texts(browser, "nav, input, .ask")
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    browser.execute_script("dispatchEvent(new Event('afterprint'))")
    assert (rows, controls) == ([len(plan.cells), 10], [])
    assert len(texts(browser, "#plan-table tbody tr")) == 15


def test_thousands_of_markets_make_a_small_file(browser, model, plan, tmp_path):
    def copied(table):
        return pd.concat(
            [table.assign(city=table["city"] + f" {i}") for i in range(250)], ignore_index=True
        )

    one = plan._result.detail
    curves = np.tile(one.curves, (250, 1, 1))
    detail = Detail(curves, np.tile(one.spreads, (250, 1)), copied(one.bounds))
    large = published(plan, parts={"cells": copied(plan.cells), "detail": detail}, cities=2500)
    (file := tmp_path / "report.html").write_bytes(
        pages.plan_page(large, model._fitted.inputs.evidence.readouts)
    )
    assert file.stat().st_size < 1.5e6
    visit(browser, file)
    assert "only the largest 2,000 of 2,500 have curves" in texts(browser, "#response")[0]
    shown = len(texts(browser, "#map th[scope=row]"))
    press(browser, "#map-more")
    assert len(texts(browser, "#map th[scope=row]")) == 4 * shown
    smallest = plan.cells.groupby("city")["budget"].sum().idxmin()
    browser.find_element(By.ID, "search").send_keys(f"{smallest} 249")
    press(browser, ".ask button")
    assert "its marginal ROI is" in texts(browser, ".why")[0]


def test_every_budget_has_a_reason_before_what_stopped_it(browser, report, plan):
    visit(browser, report)
    reasons = browser.execute_script("return cells.map(why)")
    assert len(reasons) == len(plan.cells)
    for reason, change in zip(reasons, plan.cells["budget"] - plan.cells["reference"]):
        assert reason.startswith("Raised" if change > 0 else "Cut")
        assert "at usual spend its marginal ROI is" in reason.partition(". ")[0]


def test_after_back_the_controls_and_the_charts_agree(browser, report, world):
    def state():
        controls = [browser.find_element(By.ID, name) for name in ("city", "slider", "search")]
        values = [control.get_attribute("value") for control in controls]
        return values, texts(browser, "#city-curves .note, #at-total, #plan-table td")

    visit(browser, report)
    untouched = state()
    Select(browser.find_element(By.ID, "city")).select_by_visible_text(world.cities[4])
    browser.find_element(By.ID, "slider").send_keys(Keys.LEFT * 5)
    browser.find_element(By.ID, "search").send_keys(world.cities[5])
    touched = state()
    browser.get("data:,")
    browser.back()
    assert touched != untouched
    assert state() in (touched, untouched)


def test_the_headline_has_units_and_the_verdict_is_beside_it(browser, model, tmp_path_factory):
    labels = {"rider_coupons": "Coupons"}
    plan = changed(model, "display", currency="GBP", labels=labels).plan()
    visit(browser, written(model, plan, tmp_path_factory))
    assert texts(browser, "h1")[0].startswith(f"Spend £{plan.summary['total']:,.0f}, moving £")
    assert "bookings, against keeping usual spend" in texts(browser, ".lead")[0]
    by_lever = plan.cells.groupby("lever")[["budget", "reference"]].sum().diff(axis=1)["reference"]
    assert figures(texts(browser, "#moved")[0]) == pytest.approx(
        [plan.summary["moved"], by_lever.abs().sum() / 2], abs=1
    )
    assert texts(browser, "#trust p b") == ["Tests support it, but some doubt remains."]
    assert texts(browser, "#trust li")
    assert "90% interval" in texts(browser, "#sources .answer")[0]
    said = browser.find_element(By.TAG_NAME, "main").text
    assert "Coupons" in said
    assert not re.findall(r"(?i)rider_coupons|\b(?:gate|reference|cells?|nudges?|wMAPE)\b", said)


def test_a_limit_has_its_amount_and_its_setting(browser, report, plan):
    visit(browser, report)
    limits = plan.summary["binding_limits"][:10]
    assert numbers(browser, "#binding td:nth-child(3)")[:10] == [round(x["amount"]) for x in limits]
    assert set(texts(browser, "#binding code")) == {"max_change"}


def test_a_total_can_be_typed(browser, report, plan):
    visit(browser, report)
    browser.find_element(By.ID, "typed-total").send_keys("-10%")
    total, less, share, *_ = figures(texts(browser, "#at-total")[0])
    assert [total, less] == pytest.approx(plan.summary["total"] * np.array([0.9, 0.1]), abs=1)
    assert share == 10


def test_several_weeks_have_a_calendar_in_order(browser, world, tmp_path_factory):
    model = fit(world, budget={"weeks": 3})
    plan = model.plan()
    (file := tmp_path_factory.mktemp("weeks") / "report.html").write_bytes(
        pages.plan_page(published(plan), model._fitted.inputs.evidence.readouts)
    )
    visit(browser, file)
    totals = plan.cells.groupby("week")["budget"].sum().round()
    assert texts(browser, "#weeks tbody td:first-child") == [*totals.index.astype(str)]
    assert numbers(browser, "#weeks tbody td:nth-child(4)") == totals.tolist()
    assert len(texts(browser, "#map th[scope=row]")) == len(world.cities)


def test_a_charge_that_grows_is_raised(browser, report):
    visit(browser, report)
    charge = {"reference": -100, "budget": -130, "change": -30}
    said = browser.execute_script("return why({...cells[0], ...arguments[0]})", charge)
    assert said.startswith("The charge is raised by 30.0")


def test_the_keyboard_follows_links_and_new_rows(browser, report):
    visit(browser, report)
    assert texts(browser, "#contents a") == texts(browser, "section[id] > h2")
    press(browser, "#plan-more")
    row = browser.execute_script("return document.activeElement.closest('tr').sectionRowIndex")
    assert row == 15
    press(browser, "#contents a[href='#limits']")
    assert browser.switch_to.active_element.get_attribute("id") == "limits"
    browser.back()
    assert "#" not in browser.current_url


def test_a_search_finds_the_start_of_a_word_and_gives_a_total(browser, model, plan, tmp_path):
    names = dict(zip(plan.cells["city"].unique(), ["Falbury", "Albury"]))
    renamed = replace(published(plan), cells=plan.cells.replace({"city": names}))
    (file := tmp_path / "report.html").write_bytes(
        pages.plan_page(renamed, model._fitted.inputs.evidence.readouts)
    )
    visit(browser, file)
    browser.find_element(By.ID, "search").send_keys("Albury")
    assert set(texts(browser, "#plan-table td.city")) == {"Albury"}
    total = renamed.cells.groupby("city")["budget"].sum()["Albury"]
    assert figures(texts(browser, "#found")[0])[0] == round(total)
    Select(browser.find_element(By.ID, "city")).select_by_visible_text("All cities together")
    planned = [figures(note)[0] for note in texts(browser, "#city-curves .note")]
    assert sorted(planned) == sorted(plan.cells.groupby("lever")["budget"].sum().round())
