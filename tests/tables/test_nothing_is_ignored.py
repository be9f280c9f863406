"""What a user gives is read or warned of, and a message names the real cause."""

import pandas as pd
import pytest

from leverwise.config import load_config
from leverwise.inputs.reading import read_inputs
from leverwise.tables.table import Findings
from tests.support.tables import checked, panel, refused, warned

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.parametrize("name", ["2024-03-04", "Ayrr", "radio"])
def test_an_exclusion_that_leaves_nothing_out(name):
    found = checked(panel(), {"exclude": ["cork", name]})
    assert found["city_names"] == ["Ayr", "Bude"]
    assert warned(found, f"markets.exclude has {name!r}, which")


def test_an_exclusion_that_only_an_old_test_needs_is_no_slip():
    tests = pd.DataFrame({"city": ["Deal", "Ayr"], "lever": "radio", "iob": 2, "std_error": 1})
    found = checked(panel(), {"exclude": ["Deal"]}, {"t.csv": tests}, readouts={"path": "t.csv"})
    assert not warned(found, "markets.exclude has")


def test_a_budget_that_comes_out_as_zero():
    rows = panel()
    rows.loc[69:, ["radio", "search"]] = 0
    assert warned(checked(rows, budget={"reference_weeks": 1}), "comes out as 0")
    assert not warned(checked(rows), "comes out as 0")


def test_a_city_of_one_row_whose_name_is_nearly_anothers():
    rows = panel()
    rows.loc[31, "city"] = "Bdue"
    assert warned(checked(rows), "different: 'Bdue' and 'Bude'")
    rows.loc[31, "city"] = "Whitby"
    assert not warned(checked(rows), "different")


def test_a_column_of_limits_that_is_not_known():
    limits = pd.DataFrame({"city": ["Ayr"], "lever": "radio", "floor": 0, "cieling": 9})
    found = checked(panel(), files={"l.csv": limits}, budget={"limits": {"path": "l.csv"}})
    assert warned(found, "'cieling' is not a column of limits")


@pytest.mark.parametrize("column", ["spend", "lift", "std_error"])
def test_a_spreadsheets_error_in_a_test_is_its_only_fault(column):
    test = {"city": ["Ayr"], "lever": "radio", "spend": 100, "lift": 300, "std_error": 50}
    files = {"t.csv": pd.DataFrame(test | {column: "#DIV/0!"})}
    (problem,) = refused(panel(), files=files, readouts={"path": "t.csv"})
    assert f"column {column!r}: '#DIV/0!' is a spreadsheet's error" in problem


def test_an_unreadable_ceiling_is_not_said_to_be_under_its_floor():
    limits = pd.DataFrame({"city": ["Ayr"], "lever": "radio", "floor": 10, "ceiling": "lots"})
    (problem,) = refused(panel(), files={"l.csv": limits}, budget={"limits": {"path": "l.csv"}})
    assert "'lots' is not a number" in problem


def test_a_first_weekday_that_the_table_overrules():
    assert not warned(checked(panel(), {"week_starts": "monday"}), "week_starts")
    assert warned(checked(panel(), {"week_starts": "sunday"}), "week_starts is not used")


def test_a_period_that_does_not_fit_the_weeks():
    found = checked(panel(), budget={"start": "2024-07-01", "end": "2024-09-29"})
    assert not warned(found, "whole weeks")
    found = checked(panel(), budget={"start": "2024-10-01", "end": "2024-12-31"})
    assert warned(found, "covers 2024-10-07 to 2025-01-05")


def test_a_booking_over_several_weeks_is_added_up():
    booking = {"city": ["Ayr"], "lever": "radio", "start": "2024-07-01", "end": "2024-07-21"}
    files = {"l.csv": pd.DataFrame(booking).assign(floor=900, ceiling=900)}
    checked(panel(), files=files, budget={"weeks": 8, "limits": "l.csv"})
    notes = read_inputs(load_config("leverwise.yaml"), Findings()).notes
    assert "books 900 in each of 3 weeks, which is 2,700 in all" in notes[0]
