"""The workbook, as a spreadsheet program reads it."""

import io
from dataclasses import replace
from datetime import datetime

import openpyxl
import pandas as pd
import pytest

from leverwise.config.scenario import Scenario
from leverwise.report.workbook import plan_workbook

RULE = {"lever": "search", "bound": "at most", "amount": 150_000}


@pytest.fixture(scope="module")
def plan(quarter):
    return quarter.plan(scenario={"rules": [RULE]})


@pytest.fixture(scope="module")
def content(plan):
    return plan_workbook(plan._result, Scenario(rules=[RULE]))


def test_it_opens_on_a_summary_with_the_total_the_profit_and_the_question(content, plan):
    sheet = openpyxl.load_workbook(io.BytesIO(content)).active
    assert sheet.title == "Summary"
    rows = {row[0].value: row[1:] for row in sheet.iter_rows()}
    summary = plan.summary
    assert (rows["Spend"][0].value, rows["Spend"][0].number_format) == (
        summary["total"],
        '"£"#,##0',
    )
    profit = [summary[f"profit_gain{end}"] for end in ("", "_low", "_high")]
    assert [cell.value for cell in rows["Change in profit"]] == pytest.approx(profit)
    assert rows["Total"][0].value == pytest.approx(summary["total"] + summary["spent"])
    assert "search: at most £150,000." in rows
    assert any("Money is in GBP" in str(title) for title in rows)


def test_it_has_spend_by_month_and_real_dates(content, plan):
    spent = plan._result.spent.rename(columns={"spend": "budget"})
    cells = pd.concat([spent, plan.cells])
    months = cells.groupby(["lever", cells["week"].dt.strftime("%b %Y")])["budget"].sum()
    sheet = pd.read_excel(io.BytesIO(content), "By month", index_col=0)
    for (lever, month), budget in months.items():
        assert sheet[month][lever] == pytest.approx(budget)
    book = openpyxl.load_workbook(io.BytesIO(content))
    assert book["plan"]["A2"].value == book["calendar"]["A2"].value == datetime(2023, 10, 16)


def test_its_first_sheet_has_the_names_that_programs_read_under_titles_for_people(content, plan):
    first = pd.read_excel(io.BytesIO(content))
    pd.testing.assert_frame_equal(first[[*plan.cells]], plan.cells, check_dtype=False)
    assert first["reason"].str.endswith(".").all()
    header = openpyxl.load_workbook(io.BytesIO(content))["plan"][1]
    assert {cell.value: cell.number_format for cell in header}["iob"] == ';;;"Marginal ROI"'


def test_each_platform_has_a_sheet_in_its_own_currency_and_its_exaggeration(advertiser):
    plan = advertiser.plan()
    content = plan_workbook(replace(plan._result, past=advertiser._fitted.retrospect))
    sheets = pd.read_excel(io.BytesIO(content), sheet_name=None)
    for lever, budget in plan.cells.groupby("lever")["budget"].sum().items():
        rows = sheets[lever]
        assert rows["Budget for the week"].sum() == pytest.approx(budget)
        assert 7 * rows["Daily budget"].sum() == pytest.approx(budget, rel=1e-4)
        assert rows["Why"].str.endswith(".").all()
    billed = sheets["social"]
    assert {*billed["Billed in"]} == {"EUR"}
    assert 0.8 * billed["Daily, as billed"].sum() == pytest.approx(
        billed["Daily budget"].sum(), 1e-4
    )
    assert "Billed in" not in sheets["search"]
    found = sheets["Platforms"].set_index("Platform")
    returns = advertiser.returns().set_index("lever").loc[found.index]
    assert found["Times overstated"].tolist() == pytest.approx(returns["exaggeration"].tolist())
    assert (found["90% interval, from"] < found["Times overstated"]).all()
