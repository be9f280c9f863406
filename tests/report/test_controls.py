"""Each control of the report, used in a browser, against the plan's own tables."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

import leverwise
from leverwise.report import pages
from leverwise.report.units import amount, rounded
from tests.support import shops
from tests.support.browsers import (
    assert_quiet_and_offline,
    barriers,
    cell,
    figures,
    grid,
    texts,
    tips,
    visit,
)
from tests.support.plans import after, changes, published
from tests.support.worlds import changed, under


def saved(model, plan, folder):
    (file := folder / "report.html").write_bytes(
        pages.plan_page(plan, model._fitted.inputs.evidence.readouts)
    )
    return file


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
    return saved(model, published(plan, parts=parts, **summary), folder.mktemp("page"))


@pytest.fixture(scope="module")
def plan(model):
    return model.plan()


@pytest.fixture(scope="module")
def report(model, plan, tmp_path_factory):
    return written(model, plan, tmp_path_factory)


@pytest.fixture(scope="module")
def monthly(national, tmp_path_factory):
    return written(national, national.plan(), tmp_path_factory)


@pytest.fixture(scope="module")
def planned(quarter):
    return quarter.plan()


@pytest.fixture(scope="module")
def quarterly(quarter, planned, tmp_path_factory):
    parts = {"past": quarter._fitted.retrospect}
    return saved(quarter, published(planned, parts=parts), tmp_path_factory.mktemp("page"))


@pytest.fixture(autouse=True)
def sound(browser):
    """Whatever a test has pressed, the page fits its window and shows no broken figure."""
    yield
    main = browser.find_element(By.TAG_NAME, "main").get_attribute("innerHTML")
    main = re.sub(r'<script.*?</script>|data-(key|opens)=".*?"', "", main, flags=re.DOTALL)
    assert not re.findall(r"\b(?:NaN|nan|undefined|Infinity|null|not be drawn)\b", main)
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    assert_quiet_and_offline(browser)


def press(browser, selector):
    browser.find_element(By.CSS_SELECTOR, selector).send_keys(Keys.ENTER)


def numbers(browser, selector):
    return [figures(text)[0] for text in texts(browser, selector)]


def choose(browser, name, text):
    Select(browser.find_element(By.NAME, name)).select_by_visible_text(text)


def search(browser, text):
    browser.find_element(By.ID, "search").send_keys(Keys.CONTROL + "a" + Keys.NULL + text)
    return [*grid(browser)]


def opened(browser, **selection):
    """A cell's figures by name, and its reasons."""
    cell(browser, **selection).send_keys(Keys.ENTER)
    facts = dict(zip(texts(browser, "#cell dt"), texts(browser, "#cell dd")))
    reasons = texts(browser, "#cell li")
    ActionChains(browser).send_keys(Keys.ESCAPE).perform()
    return facts, reasons


def test_the_first_screen_says_what_to_spend_what_it_gains_and_how_far_to_trust_it(
    browser, model, tmp_path_factory
):
    plan = changed(model, "display", currency="GBP", labels={"rider_coupons": "Coupons"}).plan()
    visit(browser, written(model, plan, tmp_path_factory))
    summary = plan.summary
    assert re.match(r"Spend £[\d.]{3,4}[km], with more on \w+ and less on", texts(browser, "h1")[0])
    for tile, name in {"spend": "total", "gain": "gain", "forecast": "outcome"}.items():
        [shown] = texts(browser, f"#{tile} button")
        size = {"k": 1e3, "m": 1e6}[shown[-1]]
        assert size * figures(shown)[0] == pytest.approx(summary[name], rel=0.005)
        press(browser, f"#{tile} button")
        assert numbers(browser, f"#{tile} button") == [round(summary[name])]
    assert texts(browser, "#trust b") == ["Some doubt"]
    sums = plan.cells.groupby("lever")[["budget", "reference"]].sum()
    assert "Coupons: £{:,.0f}, usually £{:,.0f}".format(*sums.loc["rider_coupons"]) in tips(
        browser, "#moves"
    )
    assert browser.execute_script("return byId('outlook').getBoundingClientRect().bottom") < 720
    said = browser.find_element(By.TAG_NAME, "main").text
    assert not re.findall(r"(?i)rider_coupons|\b(?:gate|reference|cells?|nudges?|wMAPE)\b", said)


def test_an_alert_is_on_the_first_screen_and_the_evidence_is_told_one_way(
    browser, world, model, plan, tmp_path
):
    alert = "The spend on rider_coupons has drifted."
    parts = {"past": model._fitted.retrospect}
    # Today's tables have lost the tests that the model learned from.
    result = published(plan, parts=parts, monitor={"alerts": [alert]}, experiments=0)
    visit(browser, saved(model, result, tmp_path))
    assert alert in texts(browser, "#alert")[0]
    assert browser.execute_script("return byId('alert').getBoundingClientRect().bottom") < 300
    assert texts(browser, "#trust > *")[1:] == [
        "Some doubt",
        "Tests measured 2 of 2 levers",
        "The newest data look unusual",
    ]
    press(browser, "#exact summary")
    said = browser.find_element(By.TAG_NAME, "main").text
    assert "Its returns rest on history, with 90 experiments" in said
    assert "No experiment" not in said

    share = model.returns()["contribution"].sum() / world.markets()["bookings"].sum()
    assert re.findall(r"([\d.]+%) of (?:it|bookings|the outcome)\b", said) == [f"{share:.1%}"]
    assert f"{share:.1%}" in model.health().set_index("check")["advice"]["baseline"]


def test_a_valued_outcome_and_a_national_buy_are_named_in_plain_words(browser, tmp_path):
    rows = shops.spent(41, 3)
    rows["radio"] = rows.groupby("week")["radio"].transform("sum")
    rows = shops.sold(rows, radio=rows["radio"] / 3)
    config = shops.config(value=0.1, national=["radio"]) | {"budget": {"weeks": 4}}
    model = leverwise.fit(rows, config)
    result = published(model.plan(), parts={"past": model._fitted.retrospect})
    visit(browser, saved(model, result, tmp_path))
    choose(browser, "rows", "By city")
    assert {*grid(browser)} == {"Total", "National", *rows["city"]}
    browser.execute_script("for (const d of document.querySelectorAll('details')) d.open = true")
    assert "all" not in texts(browser, "td, th")
    said = browser.find_element(By.TAG_NAME, "main").text
    assert "adds to the value of sales" in said
    assert not re.findall(r"(?i)(?:'s|\bits|\bthe) the\b|\bno rows?\b|\ball /|\bin all[,.]", said)


def test_mid_quarter_it_shows_the_pace_and_the_fan_against_the_goal(
    browser, quarterly, quarter, planned
):
    visit(browser, quarterly)
    history = quarter._fitted.inputs.panel.history.query("week >= '2023-10-02'")
    spent = history.filter(like="spend_").to_numpy().sum()
    press(browser, "#spend button")
    assert numbers(browser, "#spend button") == [round(spent)]
    assert "after 2 of 13 weeks" in texts(browser, "#spend small")[0]
    assert figures(tips(browser, "#pace")[1].partition("Spent")[2])[0] == round(spent)
    summary = planned.summary
    so_far = history["outcome"].sum() / 0.1
    ends = [
        so_far + summary[f"own_outcome{end}"] - summary["goal"] for end in ("", "_low", "_high")
    ]
    last = tips(browser, "#outlook")[-1].partition("Forecast")[2]
    assert figures(last) == pytest.approx(ends, abs=1)


def test_the_grid_rolls_up_and_opens_by_lever_city_month_and_week(browser, quarterly, planned):
    visit(browser, quarterly)
    spent = planned._result.spent.rename(columns={"spend": "budget"})
    cells = pd.concat([spent, planned.cells])
    months = cells.groupby(["lever", cells["week"].dt.strftime("%b %Y")])["budget"].sum()
    shown = grid(browser)
    for (lever, month), budget in months.items():
        assert figures(shown[lever][month])[0] == round(budget)
    assert figures(shown["Total"]["Budget"])[0] == round(cells["budget"].sum())

    choose(browser, "rows", "By city")
    choose(browser, "span", "By week")
    browser.find_element(By.XPATH, "//button[.='York']").send_keys(Keys.ENTER)
    shown = grid(browser)
    own = cells.query("city == 'York' and lever == 'radio'")["budget"].sum()
    assert figures(shown["radio"]["Budget"])[0] == round(own)
    assert len(shown["radio"]) == 3 + 13
    choose(browser, "show", "Against usual")
    change = planned.cells.query("week == '2023-12-04'").eval("budget - reference").sum()
    facts, _ = opened(browser, start="2023-12-04", end="2023-12-04")
    assert figures(facts["Against usual spend"]) == pytest.approx([change], abs=0.5)


def test_a_lever_opens_into_its_campaigns(browser, advertiser, tmp_path):
    plan = advertiser.plan()
    parts = {"past": advertiser._fitted.retrospect}
    visit(browser, saved(advertiser, published(plan, parts=parts), tmp_path))
    browser.find_element(By.XPATH, "//button[.='social']").send_keys(Keys.ENTER)
    own = plan.campaigns.query("lever == 'social'")
    shown = grid(browser)
    for campaign, budget in own.groupby("campaign")["budget"].sum().items():
        assert figures(shown[campaign]["Budget"])[0] == round(budget)
    marked = [name for name, row in shown.items() if row["Budget"].endswith("£5.00k booked")]
    assert marked == ["Total", "search"]
    row = own.iloc[0]
    assert search(browser, row.campaign) == [f"social / {row.campaign}"]
    week = f"{row.week:%Y-%m-%d}"
    _, reasons = opened(browser, lever="social", campaign=row.campaign, start=week, end=week)
    assert reasons == [row.reason]
    times = advertiser.returns()["exaggeration"].sort_values().tolist()
    assert sorted(numbers(browser, "#platforms td:last-child")) == pytest.approx(times, rel=0.01)


def test_only_the_money_that_is_booked_or_spent_is_marked_so(browser, quarterly):
    visit(browser, quarterly)
    choose(browser, "span", "By week")
    shown = grid(browser)
    assert shown["radio"]["20 Nov 2023"].endswith("£3.00k booked")
    assert [name for name, row in shown.items() if "booked" in str(row)] == ["Total", "radio"]
    weeks = [name for name, text in shown["search"].items() if text.endswith("k spent")]
    assert weeks == ["Budget", "2 Oct 2023", "9 Oct 2023"]
    search(browser, "York / radio")
    _, reasons = opened(browser, city="York", lever="radio", start="2023-11-20", end="2023-11-20")
    assert reasons == ["It is booked, so the plan cannot change it."]


def test_each_budgets_reason_agrees_with_its_figures(browser, report, plan):
    visit(browser, report)
    price = plan.summary["marginal_return"]
    for row in plan.cells.itertuples():
        search(browser, f"{row.city} / {row.lever}")
        facts, [reason] = opened(browser, city=row.city, lever=row.lever)
        assert figures(facts["Budget"]) == [np.floor(row.budget + 0.5)]  # a browser rounds half up
        now, _, *interval = figures(facts["Marginal ROI"])
        assert [now, *interval] == pytest.approx([row.iob, row.iob_low, row.iob_high], rel=0.006)
        before, whole = (
            figures(facts[f"Marginal ROI {of}"])[0]
            for of in ("at usual spend", "of the whole plan")
        )
        assert whole == pytest.approx(price, rel=0.005)
        if reason.startswith("It rises"):
            assert (row.budget > row.reference, before > whole) == (True, True)
        if reason.startswith("It falls"):
            assert (row.budget < row.reference, before < whole) == (True, True)
        if "largest move" in reason:
            side = row.ceiling if "higher" in reason else row.floor
            assert row.budget == pytest.approx(side, rel=1e-3)


def test_the_curves_pass_through_the_plans_own_returns(browser, quarterly, planned):
    visit(browser, quarterly)
    for chart in ("#price", "#lever-curves"):
        assert {"radio", "search"} <= {*texts(browser, f"{chart} text")}
    dots = [tip for tip in tips(browser, "#price") if "the plan" in tip]
    expected = [[row["marginal_return"], row["budget"]] for row in planned.summary["levers"]]
    assert np.ravel(sorted(map(figures, dots))) == pytest.approx(np.ravel(sorted(expected)), 0.01)


def test_a_search_tells_names_apart_and_needs_no_accents(browser, quarterly, planned):
    visit(browser, quarterly)
    assert search(browser, "York") == ["York"]
    assert search(browser, "new york") == ["New York"]
    assert sorted(search(browser, "Yor")) == ["New York", "York"]
    assert search(browser, "Sao Paulo") == ["São Paulo"]
    assert search(browser, "Leeds / Search") == search(browser, "sea lee") == ["Leeds / search"]
    own = planned.cells.query("city == 'Leeds' and lever == 'search'")
    shown = grid(browser)["Leeds / search"]["Against usual"]
    assert figures(shown)[0] == round(own["budget"].sum() - own["reference"].sum())
    assert search(browser, "ork") == ["Nothing matches."]


@pytest.mark.parametrize(
    ("typed", "read"),
    {
        "+50k": 1_050_000,
        "-50,000": 950_000,
        "=-500": -500,
        "7.5 million": 7.5e6,
        "GBP 7,500,000": 7.5e6,
        "£1.1m": 1.1e6,
        "0%": 1e6,
        "\N{MINUS SIGN}10 %": 9e5,
        "20%": None,
        "1,5": None,
        "0,500": None,
        "5 apples": None,
    }.items(),
)
def test_amounts_are_read_as_people_type_them(browser, quarterly, typed, read):
    visit(browser, quarterly)
    assert browser.execute_script("return typedAmount(arguments[0], 1e6)", typed) == read


def test_the_page_and_python_write_figures_alike(browser, quarterly):
    visit(browser, quarterly)
    values = [0.93, -88.1, 2.66e-20, 0.004, 999.6, 1_799_999.99, -71_498, 999_950, 2.5e9, 280_642.5]
    script = "return arguments[0].map((v) => [money(v), rounded(v), amount(v)])"
    shown = browser.execute_script(script, values)
    assert shown == [[amount(v, symbol="£"), rounded(v, symbol="£"), amount(v)] for v in values]
    assert [row[1] for row in shown] == [
        *("£0.93", "-£88.10", "£0", "£0.00400", "£1.00k", "£1.80m", "-£71.5k", "£1.00m"),
        *("£2.50bn", "£281k"),
    ]


def test_the_slider_agrees_with_a_what_if(browser, report, model, plan):
    visit(browser, report)
    assert set(numbers(browser, "#split td:nth-child(3)")) == {0}
    for keys in (Keys.RIGHT * 5, Keys.LEFT * 12):
        browser.find_element(By.ID, "slider").send_keys(keys)
        total, _, _, gain = figures(texts(browser, "#at-total")[0])
        exact = model.plan(total=total)
        assert gain == pytest.approx(exact.summary["gain"] - plan.summary["gain"], rel=0.05)
        split = exact.cells.groupby("lever")["budget"].sum()[
            texts(browser, "#split td:first-child")
        ]
        assert numbers(browser, "#split td:nth-child(2)") == pytest.approx(split.tolist(), rel=0.03)


def test_a_typed_total_has_its_profit(browser, quarterly, quarter, planned):
    visit(browser, quarterly)
    browser.find_element(By.ID, "typed-total").send_keys("-10%")
    total, less, share, _, profit = figures(texts(browser, "#at-total")[0])
    summary = planned.summary
    assert [total, less] == pytest.approx(summary["total"] * np.array([0.9, 0.1]), abs=1)
    assert share == 10
    exact = quarter.plan(total=total + summary["spent"]).summary
    assert profit == pytest.approx(exact["whole_profit"] - summary["whole_profit"], rel=0.1)
    assert profit > 0
    assert "more profit" in texts(browser, "#better")[0]


def test_limits_are_summed_over_the_period_and_named_for_what_they_are(browser, quarterly, planned):
    visit(browser, quarterly)
    rows = [text.split("\n") for text in texts(browser, "#binding tbody tr")]
    [booked] = [row for row in rows if "Booked" in row[1]]
    assert "max_change" not in str(booked)
    assert booked[2].strip().startswith("£3,000")
    cells = planned.cells
    capped = cells[(cells["budget"] > cells["ceiling"] - 1) & (cells["floor"] < cells["ceiling"])]
    shown = {row[0]: row[2] for row in rows if "Capped by the largest move" in row[1]}
    assert len(shown)
    for lever, own in capped.groupby("lever")["budget"]:
        assert shown[lever].strip() == f"£{own.sum():,.0f}{len(own)} budgets"


def test_the_sources_the_last_plan_and_the_ledger(browser, report, model):
    visit(browser, report)
    press(browser, "nav a[href='#sources']")
    assert 0 <= browser.execute_script("return byId('sources').getBoundingClientRect().top") < 50
    rows = model.returns().sort_values("spend", ascending=False)
    for name, column in (("spend", "spend"), ("effect", "contribution")):
        shares = [f"{share:.1%} of {name}" for share in rows[column] / rows[column].sum()]
        assert [text for text in texts(browser, "#shares small") if name in text] == shares
    average = (rows["contribution"] / rows["spend"]).tolist()
    assert numbers(browser, "#shares td:nth-child(4)") == pytest.approx(average, rel=0.01)
    assert set(texts(browser, "#layers text")) >= set(rows["lever"])
    assert "90% interval" in texts(browser, "#sources .answer")[0]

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
    assert not re.findall(r"(?i).*\b(?:weeks?|city|cities|national)\b.*", said)
    assert "10 other levers" in texts(browser, "#layers text")
    assert "7 others" in texts(browser, "#moves text")
    assert len(grid(browser)) == 15
    assert len(texts(browser, "#shares tbody tr")) == 10
    press(browser, "#sources .more")
    assert len(texts(browser, "#shares tbody tr")) == 14


@pytest.mark.parametrize("page", ["report", "monthly", "quarterly"])
def test_on_a_phone_no_table_but_the_grid_is_cut_off_and_no_amount_breaks(browser, request, page):
    visit(browser, request.getfixturevalue(page), width=320)
    browser.execute_script("for (const d of document.querySelectorAll('details')) d.open = true")
    tables = "[...document.querySelectorAll('.scroll:not(.panel), nav')]"
    cut = browser.execute_script(f"return {tables}.filter((t) => t.scrollWidth > t.clientWidth)")
    assert [table.text for table in cut] == []
    broken = browser.execute_script(
        """const found = [];
        const nodes = document.createTreeWalker(byId("main"), NodeFilter.SHOW_TEXT);
        for (let node; (node = nodes.nextNode()); ) {
          for (const match of node.data.matchAll(/[+-]£[\\d,.]*\\d/g)) {
            const range = new Range();
            range.setStart(node, match.index);
            range.setEnd(node, match.index + match[0].length);
            if (range.getClientRects().length > 1) found.push(node.data);
          }
        }
        return found"""
    )
    assert broken == []


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_charts_follow_the_theme_and_nothing_is_a_serious_barrier(browser, quarterly, theme):
    visit(browser, quarterly)
    features = [{"name": "prefers-color-scheme", "value": theme}]
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})
    fill = browser.execute_script("return getComputedStyle(document.querySelector('text')).fill")
    found = barriers(browser)
    cell(browser, lever="radio").click()
    found += barriers(browser)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": []})
    assert (figures(fill.replace(",", " "))[0] > 128) == (theme == "dark")
    assert found == []


def test_a_chart_has_tooltips_and_saves_as_svg_and_png(browser, report):
    visit(browser, report)
    mark = browser.find_element(By.CSS_SELECTOR, "#moves path:has(title)")
    tip = tips(browser, "#moves")[0]
    ActionChains(browser).move_to_element(mark).perform()
    assert texts(browser, "#tooltip") == [tip]
    script = """const done = arguments[1];
        HTMLAnchorElement.prototype.click = function () { done([this.download, this.href]) };
        document.querySelector(`#moves [data-save=${arguments[0]}]`).click()"""
    for form, start in {"svg": "data:image/svg+xml,%3Csvg", "png": "data:image/png"}.items():
        name, content = browser.execute_async_script(script, form)
        assert (name, content[: len(start)]) == (f"Where the money goes.{form}", start)
        assert len(content) > 2000


def test_without_scripts_the_charts_and_the_budgets_are_there(browser, quarterly, planned):
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    visit(browser, quarterly)
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": False})
    assert len(texts(browser, "figure svg")) == 8
    assert not texts(browser, "select, input, .saves")
    names = texts(browser, "#grid tbody th")
    assert {*names} == {*planned.cells["lever"], *planned.cells["city"]}
    whole = planned.summary["total"] + planned.summary["spent"]
    assert sum(numbers(browser, "#grid tbody td:nth-child(2)")) == pytest.approx(2 * whole, abs=3)


def test_paper_has_every_table_and_no_control(browser, report):
    visit(browser, report)
    browser.execute_script("dispatchEvent(new Event('beforeprint'))")
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    rows = [len(texts(browser, f"{part} tbody tr")) for part in ("#grid", "#since details")]
    controls = texts(browser, "nav, input, select, .saves")
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    browser.execute_script("dispatchEvent(new Event('afterprint'))")
    assert (rows, controls) == ([1 + 2 + 20, 10], [])
    assert len(texts(browser, "#grid tbody tr")) == 3


def test_thousands_of_markets_make_a_small_file(browser, model, plan, tmp_path):
    copies = [plan.cells.assign(city=plan.cells["city"] + f" {i}") for i in range(250)]
    parts = {"cells": pd.concat(copies, ignore_index=True)}
    parts["reasons"] = pd.concat([plan._result.reasons] * 250, ignore_index=True)
    file = saved(model, published(plan, parts=parts, cities=2500), tmp_path)
    assert file.stat().st_size < 1.5e6
    visit(browser, file)
    choose(browser, "rows", "By city")
    assert [*grid(browser)][-1] == "Show more (2,480 left)"
    press(browser, "#grid .rest button")
    assert len(grid(browser)) == 1 + 100 + 1
    assert browser.execute_script("return document.activeElement.closest('tr').rowIndex") == 22
    smallest = plan.cells.groupby("city")["budget"].sum().idxmin()
    assert search(browser, f"{smallest} 249") == [f"{smallest} 249"]
    assert opened(browser, city=f"{smallest} 249")[1]


def test_after_back_the_controls_and_the_figures_agree(browser, report, world):
    def state():
        controls = browser.find_elements(By.CSS_SELECTOR, "[name=rows], #slider, #search")
        values = [control.get_attribute("value") for control in controls]
        return values, texts(browser, "#at-total, #grid td")

    visit(browser, report)
    untouched = state()
    choose(browser, "rows", "By city")
    browser.find_element(By.ID, "slider").send_keys(Keys.LEFT * 5)
    search(browser, world.cities[5])
    touched = state()
    browser.get("data:,")
    browser.back()
    assert touched != untouched
    assert state() in (touched, untouched)


def test_a_negative_budget_is_called_a_charge(browser, model, plan, tmp_path):
    cells = plan.cells.assign(budget=-130.0, reference=-100.0)
    visit(browser, saved(model, replace(published(plan), cells=cells), tmp_path))
    assert opened(browser, lever="rider_coupons")[0]["Budget, which is a charge"] == "-1,300"


def test_the_keyboard_follows_links_and_moves_among_the_figures(browser, quarterly):
    visit(browser, quarterly)
    assert texts(browser, "#contents a") == texts(browser, "section[id] > h2")
    cell(browser).send_keys(Keys.DOWN, Keys.RIGHT)
    assert browser.switch_to.active_element.accessible_name.endswith(", Oct 2023")
    press(browser, "#contents a[href='#limits']")
    assert browser.switch_to.active_element.get_attribute("id") == "limits"
    browser.back()
    assert "#" not in browser.current_url
