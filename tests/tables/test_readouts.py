"""Tests as people report them. Expected errors are from tables of the normal distribution."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import leverwise
from leverwise.config import load_config
from leverwise.inputs.reading import read_inputs
from leverwise.tables.table import Findings
from tests.support.tables import CITIES, check, checked, panel, refused, save, warned
from tests.support.worlds import invoke

pytestmark = pytest.mark.usefixtures("folder")
WINDOW = {"lever": "radio", "city": "Ayr; Cork", "start": "2024-03-06", "end": "2024-03-26"}
RESULT = {"spend": 2000, "lift": 5000, "std_error": 1000}


def read(*tests, how=checked, **settings):
    files = {"tests.csv": pd.DataFrame(tests)}
    return how(panel(), files=files, readouts={"path": "tests.csv", **settings})


def inputs():
    return read_inputs(load_config("leverwise.yaml"), Findings())


@pytest.mark.parametrize(
    ("result", "error"),
    [
        (RESULT, 0.5),
        ({"spend": -2000, "lift": -5000, "std_error": 1000}, 0.5),
        ({"spend": 2000, "lift": 5000, "low": 3040, "high": 6960, "confidence": 0.95}, 0.5),
        ({"spend": 2000, "lift": 5000, "low": 3355, "high": 6645, "confidence": "90%"}, 0.5),
        ({"Extra spend": 2000, "Uplift": 5000, "80% CI lower": 3718, "80% CI upper": 6282}, 0.5),
        ({"spend": 2000, "lift": 5000, "p_value": 0.0455}, 1.25),
        ({"spend": 2000, "lift": 5000, "confidence": 0.9545}, 1.25),
        ({"iROAS": 2.5, "SE": 0.5}, 0.5),
        (RESULT | {"margin_of_error": "33%"}, 0.5),
        ({"iROAS": "250%", "SE": "50%"}, 0.5),
        ({"iROAS": 2.5, "80% CI lower": 1.859, "80% CI upper": 3.141, "confidence": 0.9999}, 0.5),
    ],
)
def test_each_way_to_give_a_result(result, error):
    (test,) = read(WINDOW | result)["tests"]
    assert (test["iob"], test["std_error"]) == pytest.approx((2.5, error), rel=1e-3)
    assert (test["cities"], test["start"], test["end"]) == (
        ["Ayr", "Cork"],
        "2024-03-06",
        "2024-03-26",
    )


@pytest.mark.parametrize(
    "result",
    [
        RESULT | {"std_error": "15%"},
        {"spend": 2000, "lift": 5000, "Margin of error": "±25%", "confidence": 0.9},
        {"iROAS": 2.5, "margin_of_error": "40%", "confidence": 0.9},
    ],
)
def test_an_error_in_percent_of_a_plain_result_is_refused(result):
    (problem,) = read(WINDOW | result, how=refused)
    assert "is a percentage, and the result is not" in problem


def test_spend_in_thousands_is_warned_of():
    found = read(WINDOW | {"Spend ($k)": 2, "lift": 5000, "std_error": 1000})
    assert warned(found, "'Spend ($k)' seems to be in thousands")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_window_is_one_test_whose_contrasts_add_up_to_its_spend(sign):
    read(WINDOW | RESULT | {"spend": sign * 2000, "lift": sign * 5000})
    evidence = inputs().evidence
    rows = evidence.contrasts
    assert (len(evidence), len(rows)) == (1, 8)
    assert (rows["treated"] - rows["control"]).sum() == pytest.approx(sign * 2000)
    assert rows.groupby("week")["covered"].first().tolist() == pytest.approx([5 / 7, 1, 1, 2 / 7])
    assert rows["treated"].tolist() == rows.merge(panel())["radio"].tolist()


def test_robyns_layout_with_joint_levers_in_all_cities():
    dates = {"liftStartDate": "2024-02-01", "liftEndDate": "2024-02-20"}
    row = {"channel": "radio+search", **dates, "liftAbs": 900, "spend": 300, "confidence": 0.95}
    (test,) = read(row | {"metric": "sales", "calibration_scope": "immediate"})["tests"]
    assert (test["levers"], test["cities"], test["iob"]) == (["radio", "search"], CITIES, 3)
    assert test["std_error"] == pytest.approx(3 / 1.96, rel=1e-3)


def test_pymc_marketings_layout_starts_from_its_own_level_of_spend():
    row = {"channel": "search", "geo": "Bude", "x": 1500, "delta_x": 500, "delta_y": 800}
    (test,) = read(row | {"sigma": 100})["tests"]
    assert (test["start"], test["iob"], test["std_error"]) == (None, 1.6, 0.2)
    assert inputs().evidence.contrasts[["control", "treated"]].to_numpy().tolist() == [[1500, 2000]]


def test_a_setting_maps_other_names():
    row = {"Kanal": "radio", "Mehrumsatz": 900, "Kosten": 300, "Fehler": 60}
    names = dict(zip(["lever", "lift", "spend", "std_error"], row))
    assert read(row, columns=names)["tests"][0]["std_error"] == 0.2


def test_a_test_may_name_a_lever_without_its_word_for_spend():
    rows = panel().rename(columns={"search": "paid_search_spend"})
    files = {"t.csv": pd.DataFrame([WINDOW | RESULT | {"lever": "Paid Search"}])}
    found = checked(
        rows, {"levers": ["radio", "paid_search_spend"]}, files, readouts={"path": "t.csv"}
    )
    assert found["tests"][0]["levers"] == ["paid_search_spend"]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"lift": "4%"}, "is a percentage"),
        ({"city": "Ayr; Crok"}, "'Crok', which is unknown. Did you mean 'Cork'?"),
        ({"end": "2024-03-01"}, "is before the row's start"),
        ({"spend": 0}, "is no change"),
        ({"std_error": None}, "has no error"),
        ({"std_error": None, "low": 1.5, "high": 3.5, "confidence": 0.9}, "in one unit"),
        ({"std_error": None, "low": 4000, "high": 6000}, "unknown level"),
    ],
)
def test_a_row_that_cannot_be_read_rightly_is_refused(change, said):
    (problem,) = read(WINDOW | RESULT | change, how=refused)
    assert "tests.csv, row 2" in problem
    assert said in problem


def test_a_total_pasted_as_a_return_and_a_result_copied_over_rows():
    cell = {"week": "2024-03-04", "city": "Ayr", "lever": "radio"}
    assert not warned(read(cell | {"iob": 2, "std_error": 0.5}), "implausible")
    assert warned(read(cell | {"iob": 5000, "std_error": 1000}), "implausible")
    copies = [cell | {"city": city, "iob": 2, "std_error": 0.5} for city in CITIES]
    assert warned(read(*copies), "3 tests of 'radio' have the same result")


def arm(cost, iob, base=20, **labels):
    outcome = base + iob * cost + np.tile([-1.0, 1.0], 20)
    labels = {"week": "2024-03-04", "city": "Ayr", "lever": "radio"} | labels
    return pd.DataFrame(labels | {"cost": cost, "outcome": outcome})


UNITS = {
    "arms": [arm(0, 0, treated="holdout"), arm(2, 3, treated="small"), arm(9, 1, treated="large")],
    "a shared control": [
        arm(0, 0, treated=0, lever=None),
        arm(2, 3, treated=1),
        arm(9, 1, treated=1, lever="search"),
    ],
    "two experiments in one cell": [
        *(arm(2 * on, 3, treated=on, experiment="new users") for on in (0, 1)),
        *(arm(9 * on, 1, 70, treated=on, experiment="regulars") for on in (0, 1)),
    ],
}


@pytest.mark.parametrize("design", UNITS)
def test_each_arm_is_compared_with_its_own_control(design):
    units = pd.concat(UNITS[design])
    found = checked(panel(), files={"units.csv": units}, experiments={"path": "units.csv"})
    assert sorted(test["iob"] for test in found["tests"]) == pytest.approx([1, 3])
    assert sorted(leverwise.readout(units)["iob"]) == pytest.approx([1, 3])


def written(header, *rows):
    """Through `init`, which must first know the file for one of tests."""
    save({"markets.csv": panel()})
    Path("tests.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
    invoke("init", "markets.csv", "tests.csv")
    return check()


WHEN, THEN = "lever,city,start,end,", "radio,Ayr;Cork,2024-03-04,2024-03-24,"
HOW, THUS = ",spend,lift,se", ",2000,5000,1000"
REPORTS = {
    "a vendor's": (
        "Name,Channel,Test Markets,Control Markets,Start Date,End Date,Added Cost,Sales Lift,SE",
        'Q1,Radio,"Ayr, Cork",Bude,3/4/2024,3/24/2024,"$2,000","$5,000","$1,000"',
    ),
    "German": (
        "Kanal;Regionen;Beginn;Ende;Zusatzkosten;Mehrumsatz;Standardfehler",
        "radio;Ayr und Cork;04.03.2024;24.03.2024;2.000,00;5.000,00;1.000,00",
    ),
    "an interval in one cell": (WHEN + "spend,lift,95% CI", THEN + '2000,5000,"[3040, 6960]"'),
    "a margin": (WHEN + "spend,lift,+/-,confidence", THEN + "2000,5000,1960,0.95"),
    "quantiles": (WHEN + "spend,lift,lift_p5,lift_p95", THEN + "2000,5000,3355,6645"),
    "unnamed ends": (WHEN + "spend,lift,worst,best,alpha", THEN + "2000,5000,3355,6645,0.1"),
    "both results, the lift's error": (WHEN + "spend,lift,iroas,se", THEN + "2000,5000,2.5,1000"),
    "both results, the return's": (WHEN + "spend,lift,iroas,se", THEN + "2000,5000,2.5,0.5"),
    "a platform's return beside": (WHEN + "roas,p" + HOW, THEN + "9,<0.001" + THUS),
    "a percentage beside": (WHEN + "lift,cost,extra_sales,se", THEN + "4%" + THUS),
    "two levels": (WHEN + "usual_spend,test_spend,lift,se", THEN + "7000,9000,5000,1000"),
    "a range": ("lever,where,period" + HOW, "radio,Ayr & Cork,2024-03-04 to 2024-03-24" + THUS),
    "a length": ("lever,city,week,n_weeks" + HOW, "radio,All except Bude,2024-03-04,3" + THUS),
    "whole weeks": ("lever,city,first_week,last_week" + HOW, THEN[:-3] + "18" + THUS),
}


@pytest.mark.parametrize("report", REPORTS)
def test_one_test_in_each_way_of_reporting_it(report):
    (test,) = written(*REPORTS[report])["tests"]
    assert (test.pop("iob"), test.pop("std_error")) == pytest.approx((2.5, 0.5), rel=1e-3)
    where = {"levers": ["radio"], "cities": ["Ayr", "Cork"]}
    assert test == where | {"start": "2024-03-04", "end": "2024-03-24"}


@pytest.mark.parametrize(
    ("report", "said"),
    [
        ([WHEN + "spend,lift,se", THEN + "2000,0.04,0.01"], "looks like a share"),
        ([WHEN + "spend,extra_orders,se", THEN + "2000,500,100"], "measured 'extra_orders'"),
        ([WHEN + "spend,lift,confidence", THEN + "2000,5000,0.03"], "If it is a p-value"),
        ([WHEN + "spend,lift,z,confidence", THEN + "2000,5000,5,0.9"], "read as 1 - p. If 'z'"),
        (
            [WHEN + HOW[1:], *(THEN.replace("Ayr;Cork", c) + THUS[1:] for c in CITIES[1:])],
            "one test",
        ),
    ],
)
def test_a_report_that_may_mean_something_else_is_pointed_out(report, said):
    assert warned(written(*report), said)


def test_several_files_of_tests_each_in_its_own_layout():
    other = pd.DataFrame([{"channel": "search", "delta_x": 500, "delta_y": 2000, "sigma": 100}])
    save({"m.csv": panel(), "a.csv": pd.DataFrame([WINDOW | RESULT]), "b.csv": other})
    invoke("init", "m.csv", "a.csv", "b.csv")
    assert sorted(test["iob"] for test in check()["tests"]) == [2.5, 4]


@pytest.mark.parametrize(
    "units",
    [
        pd.concat(UNITS["two experiments in one cell"]).rename(columns={"experiment": "study"}),
        pd.concat(UNITS["arms"])
        .eval("arm = treated")
        .assign(treated=lambda u: 1 * (u["cost"] > 0)),
    ],
)
def test_a_column_that_splits_an_experiment_is_pointed_out_and_init_maps_it(units):
    found = checked(panel(), files={"units.csv": units}, experiments={"path": "units.csv"})
    assert warned(found, "are taken as one")
    Path("leverwise.yaml").unlink()
    invoke("init", "markets.csv", "units.csv")
    assert sorted(test["iob"] for test in check()["tests"]) == pytest.approx([1, 3])
